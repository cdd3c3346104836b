"""The learned policies and their stored weights."""
