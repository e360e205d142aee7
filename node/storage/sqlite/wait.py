"""Waiting for a lock in Python, where Ctrl-C is seen. SQLite's own busy timeout sleeps in C."""

import time
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import Final

BUSY_SECONDS: Final = 60


def pause(attempt: int, deadline: float) -> bool:
    """Sleep before the next attempt, or return `False` if the deadline has passed."""
    if time.monotonic() >= deadline:
        return False
    time.sleep(min(0.001 * (attempt + 1), 0.02))
    return True


def wait_until(succeeds: Callable[[], bool], seconds: float) -> bool:
    """Call `succeeds` until it does, or the time is up. Says whether it did."""
    deadline, attempts = time.monotonic() + seconds, count()
    while not succeeds():
        if not pause(next(attempts), deadline):
            return False
    return True


def without(error: type[Exception], call: Callable[[], object]) -> Callable[[], bool]:
    """An attempt for `wait_until` that succeeds if `call` does not raise `error`."""

    def succeeds() -> bool:
        with suppress(error):
            call()
            return True
        return False

    return succeeds


class BusyHandler:
    """One connection's answer to SQLite's question whether to try a lock again."""

    def __init__(self) -> None:
        self.cancelled = False
        self._deadline = 0.0

    def __call__(self, attempt: int) -> bool:
        if attempt == 0:
            self._deadline = time.monotonic() + BUSY_SECONDS
        return not self.cancelled and pause(attempt, self._deadline)
