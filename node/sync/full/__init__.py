"""Sync between two full nodes."""
