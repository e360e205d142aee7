"""Checks of arguments that would otherwise fail late, or not at all."""

import threading
from inspect import iscoroutinefunction

from ...proto.errors import ValidationError


def check_callback(function: object, what: str, hint: str = "") -> None:
    """A coroutine would never run, and its truth would pass for a yes."""
    if not callable(function) or iscoroutinefunction(function):
        raise ValidationError(f"{what} must be a plain function, not {function!r:.60}{hint}")


def check_count(number: object, what: str, least: int = 1) -> None:
    if isinstance(number, bool) or not isinstance(number, int) or number < least:
        raise ValidationError(f"{what} must be an integer of at least {least}, not {number!r:.40}")


def wait_limit(timeout: float | None) -> float | None:
    """A timeout that locks and loops accept. One too long for them is none."""
    if timeout is not None and (not isinstance(timeout, int | float) or timeout != timeout):
        raise ValidationError(f"a timeout must be seconds or None, not {timeout!r:.40}")
    return None if timeout is None or timeout > threading.TIMEOUT_MAX / 2 else timeout
