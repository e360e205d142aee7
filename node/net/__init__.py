"""Transports, and the links and servers that drive sessions over them."""
