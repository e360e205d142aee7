"""A mirror's file, kept in step with the log: loading, appending and the full export.

Every write holds the lock and first takes in whatever the file has gained. No line is ever lost:
a full export keeps the events that the node cannot apply, and sets other lines aside.

Git refuses to go on while a file differs from what it checked out. So in a work tree, only a new
event or a request causes a write; events that the file once had, and damage, wait for that.
"""

import logging
import os
import struct
from array import array
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from io import BufferedReader, BytesIO
from pathlib import Path
from typing import Final

from ...proto.errors import InputError, StorageError
from ...proto.event import Event
from ...proto.limits import MIB
from ..engine.inbox import Inbox, Part
from ..engine.log import log_between
from ..engine.replica import Replica
from ..files import disk
from ..storage.storage import MIRROR_PREFIX, Watermark
from .backlog import Backlog
from .canonical import Sorter
from .lock import MirrorLock
from .scan import BadLine, Content, MirrorProblem, Scan, first_line_end
from .stamp import ABSENT, Stamp, settles, stamp_of

_ATTEMPTS: Final = 5
_LOGGED_PROBLEMS: Final = 10
_WAITING: Final = "its event waits for a parent, or for the rest of its transaction"

_NOTE: Final = struct.Struct(">BQ32s")
"""A version, and the size and hash of a sound file with exactly the log up to the watermark."""
_NOTE_VERSION: Final = 1
_MIRRORED_NOTE: Final = b"\x02"
"""Starts the note of a file that has lost events. `MirrorFile._mirrored` follows, in 8 bytes."""

log = logging.getLogger("anabranch.mirror")


class MirrorFile:
    """Blocking and thread-safe."""

    def __init__(self, replica: Replica, path: str) -> None:
        self.path = path
        self.inbox = Inbox(replica)
        self.problems: tuple[MirrorProblem, ...] = ()
        self._storage = replica.storage
        self._counters = replica.counters
        self.lock = MirrorLock(f"{path}.lock")

        self._backlog = Backlog(self._storage)
        self._content: Content | None = None
        """What has been loaded or written. The backlog is relative to it."""
        self._line_end = b"\n"
        self._stamp = ABSENT
        self._settled = False
        self._damaged = False
        self._owes_export = False
        self._mirrored = 0
        """The position up to which every event has been in the file at some time."""
        self._has_written = False

    @property
    def dirty(self) -> bool:
        return self._damaged or self._owes_export or self._storage.log_end() > self._backlog.saved

    @property
    def is_due(self) -> bool:
        """Whether there is something to write without a request."""
        return self._has_new() or (self.dirty and self._restores_itself())

    @property
    def is_read_only(self) -> bool:
        can_write = not self.lock.failure and disk.is_writable(self.path)
        return not can_write and os.path.isdir(os.path.dirname(self.path))

    @property
    def lacks_unsaved_events(self) -> bool:
        """Whether events that were written from memory may have left the file again."""
        in_memory = not self._storage.shared
        return in_memory and self._has_written and self._storage.log_end() > self._backlog.saved

    def load(self, *, rehash: bool = True) -> int:
        """Take in outside changes, and return how many events were new."""
        with disk.failing_as(f"read the mirror {self.path!r}"):
            if not rehash and self._is_unchanged():
                return 0
            if not self._content and not os.path.isdir(folder := os.path.dirname(self.path)):
                raise StorageError(f"the folder {folder!r} of the mirror does not exist")
            with self.lock.hold():
                return self._load_changes(rehash)

    def flush(self, full: bool = False, *, requested: bool = True) -> None:
        with disk.failing_as(f"write the mirror {self.path!r}"), self.lock.hold():
            self._owes_export |= full
            for _ in range(_ATTEMPTS):
                self._load_changes(rehash=full)
                is_behind = self.dirty or self._stamp == ABSENT
                if not (is_behind and (requested or self._has_new() or self._restores_itself())):
                    return
                if self.lock.failure or self.is_read_only:
                    raise self.lock.failure or PermissionError("it is read-only")
                end = self._storage.log_end()  # Noted first: a write from now on stays dirty.
                if self._export(end) if self._owes_export or self._damaged else self._append(end):
                    self._has_written = True
                    self._backlog.written(end)
                    self._save_mark()
                    return
                self._settled = False
            raise StorageError(f"another program keeps changing {self.path!r}; try again")

    def _has_new(self) -> bool:
        return self._owes_export or self._storage.log_end() > self._mirrored

    def _restores_itself(self) -> bool:
        in_git = any(os.path.exists(folder / ".git") for folder in Path(self.path).parents)
        return not in_git and not self.is_read_only

    def _settles(self, stamp: Stamp) -> bool:
        return settles(stamp, None if self.lock.failure else self.lock.path)

    def _open(self) -> BufferedReader:
        if os.path.exists(self.path) and not os.path.isfile(self.path):
            raise StorageError(f"{self.path!r} is not a regular file, so it cannot be a mirror")
        try:
            return open(self.path, "rb")
        except FileNotFoundError:
            return BufferedReader(BytesIO())

    def _is_unchanged(self) -> bool:
        return self._settled and stamp_of(self.path) == self._stamp

    def _load_changes(self, rehash: bool) -> int:
        if not rehash and self._is_unchanged():
            return 0
        self._settled = False
        stamp = stamp_of(self.path)
        settled = self._settles(stamp)
        stored = 0
        with self._open() as file:
            content, backlog = self._skip_loaded(file)
            if not content.size or file.peek():
                stored = self._read(file, content, backlog)
            self._line_end = first_line_end(file)
        self._content, self._backlog = content, backlog
        self._stamp, self._settled = stamp, settled
        self._save_mark()
        return stored

    def _skip_loaded(self, file: BufferedReader) -> tuple[Content, Backlog]:
        """Pass over the start of the file if its hash shows that it has been loaded already."""
        size, digest, backlog = 0, b"", self._backlog
        if self._content:
            size, digest = self._content.size, self._content.digest()
        elif len((mark := self._read_mark()).note) == _NOTE.size and mark.note[0] == _NOTE_VERSION:
            _, size, digest = _NOTE.unpack(mark.note)
            backlog = Backlog(self._storage, mark.position)
        content = Content.of_start(file, size)
        if size and content.digest() == digest:
            can_go_on = content.last_byte == b"\n" and not self._damaged and not self.problems
            if can_go_on or not file.peek():
                return content, backlog
        file.seek(0)
        return Content(), Backlog(self._storage)

    def _read(self, file: BufferedReader, content: Content, backlog: Backlog) -> int:
        scan = Scan(self.path, file, content)
        ids, numbers = bytearray(), array("q")
        problems: list[MirrorProblem] = []

        def events() -> Iterator[Event | Part]:
            for number, item in scan:
                if isinstance(item, BadLine):
                    problems.append(MirrorProblem(number, item.cause))
                else:
                    ids.extend(item.event.id if isinstance(item, Part) else item.id)
                    numbers.append(number)
                    yield item

        delivery = self.inbox.deliver(events())
        self._counters["mirror_loaded"] += delivery.stored
        if scan.is_foreign:
            raise InputError(
                f"{self.path}, {problems[0]}. This file is not a mirror, and is left as it is; "
                "to read records from it, import it"
            )
        causes = {
            e.id: str(refusal.error) for refusal in delivery.rejections for e in refusal.events
        }
        for index, event_id in backlog.found(ids).items():
            problems.append(MirrorProblem(numbers[index], causes.get(event_id, _WAITING)))
        self._damaged = scan.damaged
        self.problems = tuple(sorted(problems, key=lambda problem: problem.line))
        for problem in self.problems[:_LOGGED_PROBLEMS]:
            log.warning("%s, %s", self.path, problem)
        if len(problems) > _LOGGED_PROBLEMS:
            log.warning("%s has %d lines that were not applied", self.path, len(problems))
        return delivery.stored

    def _read_mark(self) -> Watermark:
        return self._storage.watermarks().get(MIRROR_PREFIX + self.path, Watermark(0))

    def _save_mark(self) -> None:
        assert self._content
        backlog, before, note = self._backlog, self._read_mark(), b""
        noted = int.from_bytes(before.note[1:]) if before.note[:1] == _MIRRORED_NOTE else 0
        self._mirrored = backlog.held_from(max(self._mirrored, before.position, noted))
        if self._mirrored > backlog.saved:
            note = _MIRRORED_NOTE + self._mirrored.to_bytes(8)
        elif not (backlog.missing or backlog.unapplied or self._damaged):
            note = _NOTE.pack(_NOTE_VERSION, self._content.size, self._content.digest())
        if (mark := Watermark(backlog.saved, note)) != before:
            has_lost = mark.position < before.position
            self._storage.set_watermark(MIRROR_PREFIX + self.path, mark, lower=has_lost)

    def _append(self, end: int) -> bool:
        """Add what the file lacks. `False` if somebody else changed it meanwhile."""
        assert self._content
        content, written = self._content.copy(), 0
        with open(self.path, "ab", buffering=0) as file:
            opened = stamp_of(file.fileno())
            if opened.size if self._stamp == ABSENT else opened != self._stamp:
                return False
            try:
                for chunk in _chunks(self._backlog.lines(end)):
                    written += chunk.count(b"\n")
                    rest = chunk if content.last_byte in b"\r\n" else b"\n" + chunk
                    rest = rest.replace(b"\n", self._line_end)
                    while rest:
                        rest = rest[len(content.add(rest[: file.write(rest)])) :]
                disk.sync_descriptor(file.fileno())
            except BaseException:
                with suppress(OSError):  # Leave no torn line, unless others have written too.
                    if stamp_of(file.fileno()).size == content.size:
                        file.truncate(opened.size)
                raise
            stamp = stamp_of(file.fileno())
        if self._stamp == ABSENT:
            disk.sync_folder(self.path)
        self._counters["mirror_written"] += written
        return self._note_written(content, stamp)

    def _export(self, end: int) -> bool:
        """Replace the file. `False` if somebody else changed it meanwhile."""
        assert self._content
        target = os.path.realpath(self.path)  # A link may have taken the file's place.
        disk.remove_drafts(target)  # The lock is ours, so they are those of a killed process.
        with closing(Sorter()) as sorter, disk.draft_of(target) as draft:
            for stored in log_between(self._storage, 0, end):
                sorter.add(stored.load(), offered=1)
            bad_lines = self._add_file_events(sorter)
            content = Content()
            with disk.open_synced(disk.create(draft, like=self.path)) as file:
                file.writelines(map(content.add, _chunks(sorter.lines())))
            if stamp_of(self.path) != self._stamp:
                return False
            self._set_aside(bad_lines)
            written = stamp_of(draft)
            disk.publish(draft, target)
        self._counters["mirror_written"] += content.lines
        # The rename moves the status-change time, so that is the one part to take afresh.
        if not self._note_written(content, written._replace(changed=stamp_of(self.path).changed)):
            return False
        self._line_end = b"\n"
        self._damaged = self._owes_export = False
        return True

    def _add_file_events(self, sorter: Sorter) -> list[str]:
        """Give `sorter` the events that only the file has, and return its bad lines.

        Even a sound file is read, for the node may have dropped old events since it wrote them.
        """
        bad_lines = []
        with self._open() as file:
            for _, item in Scan(self.path, file, Content()):
                if isinstance(item, BadLine):
                    bad_lines.append(item.text)
                elif isinstance(item, Part):
                    sorter.add(*item)
                else:
                    sorter.add(item, item.transaction.size)
        return bad_lines

    def _set_aside(self, bad_lines: list[str]) -> None:
        if bad_lines:
            rejected = f"{self.path}.rejected"
            if os.path.islink(rejected):
                raise StorageError(f"{rejected!r} is a symbolic link; remove it")
            if not os.path.exists(rejected):
                os.close(disk.create(rejected, like=self.path))
            with disk.open_synced(rejected, "ab") as file:
                for line in bad_lines:
                    file.write((line + os.linesep).encode(errors="backslashreplace"))
            disk.sync_folder(rejected)
            log.warning("moving %d bad lines to %s", len(bad_lines), rejected)

    def _note_written(self, content: Content, stamp: Stamp) -> bool:
        """Record what was just written as loaded. `False` if the file has changed again."""
        settled = self._settles(stamp)
        if stamp.size != content.size or stamp_of(self.path) != stamp:
            return False
        self._content, self._stamp, self._settled = content, stamp, settled
        return True


def _chunks(lines: Iterable[bytes]) -> Iterator[bytes]:
    chunk = bytearray()
    for line in lines:
        chunk += line
        if len(chunk) >= MIB:
            yield bytes(chunk)
            chunk.clear()
    if chunk:
        yield bytes(chunk)
