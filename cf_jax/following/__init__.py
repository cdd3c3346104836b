"""Policies along a track, and what their changes cost."""
