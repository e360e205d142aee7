"""A simulated machine's database: real storage that outlives its node, can be copied, and fails.

A crash never closes an SQLite file politely. The files are copied as they lie, so the next node
recovers from the write-ahead log as it would after `kill -9`.
"""

import os
import shutil
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from types import MethodType
from typing import Any, Final, Protocol, cast

from ..backends import PropertyBackend
from ..node.engine.log import by_transaction
from ..node.engine.receiving import receive
from ..node.engine.replica import Replica
from ..node.engine.state import EntityState, make_registry
from ..node.node import Node
from ..node.runtime.core import core_of
from ..node.storage.memory.storage import MemoryStorage
from ..node.storage.sqlite import SqliteStorage
from ..node.storage.storage import Record, Storage, Stored, Write
from ..proto.errors import ClosedError, StorageError
from ..proto.event import Event, decode_event, load_event

_FILES: Final = ("", "-wal")


class InjectedError(StorageError):
    """A write that the simulation made fail."""


class Disk(Protocol):
    def open(self) -> Storage: ...

    def crash(self) -> None:
        """Keep what has been written, and release the rest."""

    def copy(self) -> "Disk": ...


def read_log(storage: Storage, after: int = 0) -> list[Stored]:
    return storage.log(after, storage.log_end(), 2**62)


class MemoryDisk:
    """Memory has no file to copy, so a copy replays the log when it is first opened."""

    def __init__(self, backends: Iterable[type[PropertyBackend]], log: Iterable[bytes] = ()):
        self._backends = tuple(backends)
        self._log = tuple(log)
        self._storage: Storage | None = None

    def open(self) -> Storage:
        if self._storage is None:
            self._storage = MemoryStorage()
            if self._log:
                with Node(Drive(self._storage).storage, backends=self._backends) as node:
                    groups = list(by_transaction(map(decode_event, self._log)))
                    receive(core_of(node).replica, groups)  # `apply` would take no parts.
        return self._storage

    def crash(self) -> None:
        """Every write went straight to the tables."""

    def copy(self) -> "MemoryDisk":
        if self._storage is None:
            return MemoryDisk(self._backends, self._log)
        return MemoryDisk(self._backends, [stored.data for stored in read_log(self._storage)])


class LightMemoryDisk:
    """A light node's states do not follow from its log, so a copy loads them from their dumps."""

    def __init__(self, backends: Iterable[type[PropertyBackend]]) -> None:
        self._backends = tuple(backends)
        self._storage = MemoryStorage()

    def open(self) -> Storage:
        return self._storage

    def crash(self) -> None:
        """Every write went straight to the tables."""

    def copy(self) -> "LightMemoryDisk":
        copy, registry = LightMemoryDisk(self._backends), make_registry(self._backends)
        log = [load_event(stored.id, stored.data) for stored in read_log(self._storage)]
        histories: dict[tuple[str, str], list[Event]] = {}
        for event in log:
            histories.setdefault(event.key, []).append(event)
        writes = []
        for key, record in self._storage.records(histories).items():
            assert isinstance(record.state, EntityState)
            state = EntityState.load(record.state.dump(), registry)
            after = record._replace(state=state, fields=state.fields)
            writes.append(Write(Record.absent(key), after, histories[key], rebased=True))
        storage = copy.open()
        Replica(storage, registry).write(histories, lambda _: (writes, log, ()), None)
        for name, value in self._storage.metadata().items():
            storage.set_metadata(name, value)
        return copy


class SqliteDisk:
    def __init__(self, new_path: Callable[[], str]) -> None:
        self._new_path = new_path
        self.path = new_path()
        self._storage: Storage | None = None

    def open(self) -> Storage:
        self._storage = SqliteStorage(self.path, durable=False)
        return self._storage

    def crash(self) -> None:
        if self._storage is not None:
            storage, self._storage = self._storage, None
            old, self.path = self.path, self.copy().path
            storage.close()
            os.remove(old)

    def copy(self) -> "SqliteDisk":
        copy = SqliteDisk(self._new_path)
        for suffix in _FILES:
            with suppress(FileNotFoundError):
                shutil.copyfile(self.path + suffix, copy.path + suffix)
        return copy


class Drive:
    """One node's access to any storage. Closing it leaves the storage open."""

    shared = False
    """No other process writes, so the node starts no thread to watch for one."""

    def __init__(
        self,
        storage: Storage,
        before_write: Callable[[], object] = lambda: None,
        after_write: Callable[[Sequence[Write]], object] = lambda writes: None,
    ) -> None:
        self._storage: Storage | None = storage
        self._before_write = before_write
        self._after_write = after_write
        self._methods: list[str] = []

    @property
    def storage(self) -> Storage:
        return cast(Storage, self)

    def __getattr__(self, name: str) -> Any:
        if self._storage is None:
            raise ClosedError("the node has crashed; take the restarted one from the cluster")
        found = getattr(self._storage, name)
        if isinstance(found, MethodType) and not hasattr(Drive, name):
            self._methods.append(name)
            setattr(self, name, found)  # Later calls skip the failed lookup that leads here.
        return found

    def write(self, writes: Sequence[Write], *arguments: Any, **options: Any) -> bool:
        write = self.__getattr__("write")
        self._before_write()
        written: bool = write(writes, *arguments, **options)
        if written:
            self._after_write(writes)
        return written

    def check_health(self) -> None:
        self.__getattr__("check_health")()

    def close(self) -> None:
        self._storage = None
        while self._methods:
            delattr(self, self._methods.pop())
