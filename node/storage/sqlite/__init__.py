"""Storage in an SQLite file."""

from .storage import SqliteStorage

__all__ = ["SqliteStorage"]
