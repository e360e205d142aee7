"""What the features of a node share, and their common end."""

import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Final, Protocol, Self, TypeVar
from weakref import WeakSet

from ...proto.errors import ClosedError
from ..engine.replica import Replica
from ..engine.writer import Writer
from .awaiting import in_thread

if TYPE_CHECKING:
    from .loop import LoopHandle, LoopThread

T = TypeVar("T")


class Closeable(Protocol):
    def close(self) -> None: ...


class Closing(ABC):
    """`with` for the things that a node starts."""

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClosing(Closing):
    async def aclose(self) -> None:
        """`close` for trio and asyncio."""
        await in_thread(self.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()


class Core:
    """Closing it ends all that the node started, newest first, and then the storage."""

    def __init__(self, replica: Replica, writer: Writer) -> None:
        self.replica = replica
        self.writer = writer
        self.closed = False
        self.hooks: list[Any] = []
        """The `Hook`s that take part in every transaction."""
        self._lock = threading.RLock()
        self._owned: dict[int, Closeable] = {}
        self._features: dict[object, Any] = {}
        self._thread: LoopThread | None = None
        self._why_closed = "the node is closed"
        _cores.add(self)

    def check_open(self) -> None:
        if self.closed:
            raise ClosedError(self._why_closed)

    def feature(self, kind: Callable[["Core"], T]) -> T:
        """The node's one `kind(core)`, made on first use."""
        self.check_open()
        if kind not in self._features:
            with self._lock:
                if kind not in self._features:
                    self._features[kind] = kind(self)
        feature: T = self._features[kind]
        return feature

    def own(self, item: Closeable, start: Callable[[], object] = lambda: None) -> None:
        """Close `item` with the node. `start` runs only if the node is open, and keeps it so."""
        with self._lock:
            self.check_open()
            self._owned[id(item)] = item
            try:
                start()
            except BaseException:
                self.disown(item)
                raise

    def disown(self, item: Closeable) -> None:
        self._owned.pop(id(item), None)

    def loop(self) -> "LoopHandle":
        """The node's own trio loop, started on first use."""
        from .loop import LoopThread

        with self._lock:
            self.check_open()
            self._thread = self._thread or LoopThread()
            return self._thread.handle

    def close(self) -> None:
        with self._lock:
            if self.closed:
                return
            self.closed = True
            items: list[Closeable | None] = [self.replica, self._thread, *self._owned.values()]
        with ExitStack() as stack:  # One failure must not leave the others running.
            for item in items:
                if item is not None:
                    stack.callback(item.close)

    def after_fork(self) -> None:
        """The child has none of the parent's threads, and must not write under its name."""
        self._lock = threading.RLock()
        if self.replica.storage.shared or self._thread or self._owned:
            self.closed = True
            self._why_closed = "the node was opened before this process forked; open a new one"
        else:
            self.writer.renew()


class HasCore:
    """The base of `Node`, by which the layers beneath it know one."""

    _core: Core


def core_of(node: HasCore) -> Core:
    return node._core  # noqa: SLF001 (an attribute of `Node` would be a public name)


_cores: Final[WeakSet[Core]] = WeakSet()


def _after_fork() -> None:
    for core in _cores:
        core.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
