"""Sync through a file of events."""
