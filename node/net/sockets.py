"""Making the sockets of links and servers. A forked child keeps none of them.

The child only closes its copies. A shutdown, or telling trio, would act on the parent's too.
"""

import os
import socket
import threading
from collections.abc import Callable
from typing import Final
from weakref import WeakSet

_sockets: Final[WeakSet[socket.socket]] = WeakSet()
_lock: Final = threading.RLock()
"""Keeps a fork from coming between making a socket and recording it."""


def close_on_fork(make: Callable[[], socket.socket]) -> socket.socket:
    """Returns the socket from `make`, which must not block."""
    with _lock:
        _sockets.add(made := make())
        return made


def _close_in_child() -> None:
    _lock.release()
    for inherited in _sockets:
        inherited.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_close_in_child
    )
