"""Decisions without learning: pilots, clusters, powers and the policies made of them."""
