"""An online backup: a new SQLite file that appears whole, or not at all."""

import os
import stat
from collections.abc import Callable
from contextlib import closing, suppress

import apsw

from ...proto.errors import StorageError, ValidationError
from ...proto.limits import MIB
from ..engine.log import by_transaction, read_log
from ..engine.receiving import receive
from ..engine.replica import Replica
from ..files import disk
from ..files.output_file import check_name_is_usable
from ..storage.sqlite import SqliteStorage


def backup(replica: Replica, target: disk.FilePath, require_history: Callable[[str], None]) -> None:
    storage = replica.storage
    if not isinstance(storage, SqliteStorage):
        require_history("back up from anything but an SQLite file")
    path = disk.resolve(target, storage)
    # SQLite would replay a journal that an earlier database of this name has left.
    for taken in (path, f"{path}-wal", f"{path}-journal"):
        if os.path.exists(taken):
            raise _exists(taken)
    with disk.failing_as(f"write the backup {path!r}"), disk.draft_of(path) as draft:
        check_name_is_usable(target)
        model = storage.path if isinstance(storage, SqliteStorage) else path
        os.close(disk.create(draft, like=model))
        if not (mode := os.stat(draft).st_mode) & stat.S_IWUSR:  # The database is read-only.
            os.chmod(draft, mode | stat.S_IWUSR)
        if isinstance(storage, SqliteStorage):
            storage.copy_to(draft)
        else:
            with closing(Replica(SqliteStorage(draft, durable=False), replica.registry)) as copy:
                _copy_log(replica, copy)
        with closing(apsw.Connection(draft)) as connection:
            # In WAL mode even a reader must create files, which a read-only folder forbids.
            connection.pragma("journal_mode", "DELETE")
        with open(draft, "rb+") as file:
            disk.sync_descriptor(file.fileno())
        try:
            os.link(draft, path)  # Unlike a rename, it fails if the name was taken meanwhile.
        except OSError:
            if os.path.lexists(path):
                raise _exists(path) from None
            disk.publish(draft, path)  # The file system has no hard links.
        with suppress(FileNotFoundError):
            os.unlink(draft)
        disk.sync_folder(path)


def _exists(path: str) -> ValidationError:
    return ValidationError(f"{path!r} exists, and a backup overwrites nothing; name a new file")


def _copy_log(replica: Replica, copy: Replica) -> None:
    storage, after = replica.storage, 0
    end = storage.log_end()
    while page := read_log(storage, after, end, MIB):
        events = (stored.load() for stored in page)
        if rejections := receive(copy, list(by_transaction(events))).rejections:
            raise StorageError(f"the log cannot be copied: {rejections[0].error}")
        after = page[-1].position
    for index in storage.indexes():
        copy.storage.create_index(index, copy.states.with_fields)
