"""Sync through files, and getting records in and out."""
