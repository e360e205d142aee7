"""Unsaved changes over a node."""
