"""How two heads relate."""

from .ready import ReadySet

__all__ = ["ReadySet"]
