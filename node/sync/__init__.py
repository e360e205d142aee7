"""Sync: a protocol without I/O (`session`), and the transports that drive it."""
