"""The signal chain, as the textbook writes it."""
