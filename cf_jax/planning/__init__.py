"""Demands in Mb/s: the least power that meets them, the APs that they need, and coverage."""
