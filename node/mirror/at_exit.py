"""What runs when the interpreter exits: the last flush of each mirror that is still open.

It is registered when Anabranch is imported, so it follows the application's own exit handlers,
which may still write. A forked child inherits none of its parent's flushes.
"""

import atexit
import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Final

exit_flushes: Final[set[Callable[[], None]]] = set()


@atexit.register
def _flush_all() -> None:
    with ExitStack() as stack:  # One failure must not keep the others from running.
        for flush in exit_flushes.copy():
            stack.callback(flush)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=exit_flushes.clear)
