"""Traced functions, the caches of their compiled code, and the devices that run them."""
