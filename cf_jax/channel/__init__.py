"""From positions to channel estimates: geometry, path loss, fading and the network."""
