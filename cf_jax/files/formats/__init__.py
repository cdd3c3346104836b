"""From bytes to tables and variables."""
