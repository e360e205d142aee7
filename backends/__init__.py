"""Merge rules for fields, and the protocols that an application's own backend implements."""

from .backend import BackendTransaction, PropertyBackend

__all__ = ["BackendTransaction", "PropertyBackend"]
