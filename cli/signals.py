"""Turning signals into exceptions, so that a command that is stopped cleans up."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Final

_TERMINATIONS: Final = [s for s in signal.Signals if s.name in ("SIGTERM", "SIGHUP")]


@contextmanager
def until_stopped() -> Iterator[None]:
    """Let Ctrl-C and SIGTERM end the block, as the normal way to stop."""
    with _interrupted_by([signal.SIGINT, signal.SIGTERM]), suppress(KeyboardInterrupt):
        yield


@contextmanager
def unwinding_on_termination() -> Iterator[None]:
    """Let a signal that would end the process at once unwind the block first, as Ctrl-C does."""
    fatal = [number for number in _TERMINATIONS if signal.getsignal(number) == signal.SIG_DFL]
    is_main = threading.current_thread() is threading.main_thread()
    with _interrupted_by(fatal if is_main else []) as received:
        try:
            yield
        finally:
            if received:
                signal.raise_signal(received[0])


@contextmanager
def _interrupted_by(numbers: list[signal.Signals]) -> Iterator[list[int]]:
    """Raise `KeyboardInterrupt` at the first of these signals, and put it in the list."""
    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        for each in numbers:  # A second signal ends the process, should closing ever hang.
            signal.signal(each, signal.SIG_DFL)
        received.append(number)
        raise KeyboardInterrupt

    with ExitStack() as stack:
        for number in numbers:
            stack.callback(signal.signal, number, signal.signal(number, interrupt))
        yield received
