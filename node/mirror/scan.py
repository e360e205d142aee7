"""One pass over a mirror's bytes: its events, its bad lines and its hash, all of the same bytes."""

import copy
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO, Final, NamedTuple

from blake3 import blake3

from ...proto.errors import InputError, VersionError
from ...proto.event import Event
from ...proto.limits import MIB
from ..engine.inbox import Part
from ..files.text import TextSource
from .lines import LINE_START, decode_line

_CONFLICT_MARKER: Final = re.compile(r"(<{7,}|\|{7,}|>{7,})( .*)?|={7,}")
_EVENT_START: Final = LINE_START + '1,"collection":'


@dataclass(frozen=True, slots=True)
class MirrorProblem:
    """A line of a mirror that was not applied, and why."""

    line: int
    cause: str

    def __str__(self) -> str:
        return f"line {self.line}: {self.cause}"


class BadLine(NamedTuple):
    text: str
    cause: str


class Content:
    """The running hash of the first `size` bytes of a file."""

    def __init__(self) -> None:
        self.hasher = blake3()
        self.size = 0
        self.lines = 0
        self.last_byte = b"\n"

    def add(self, data: bytes) -> bytes:
        if data:
            self.hasher.update(data)
            self.size += len(data)
            self.lines += data.count(b"\n")
            self.last_byte = data[-1:]
        return data

    def digest(self) -> bytes:
        return self.hasher.digest()

    def copy(self) -> "Content":
        twin = copy.copy(self)
        twin.hasher = self.hasher.copy()
        return twin

    @classmethod
    def of_start(cls, file: BinaryIO, size: int) -> "Content":
        content = cls()
        while content.add(file.read(min(size - content.size, MIB))):
            pass
        return content


def first_line_end(file: BinaryIO) -> bytes:
    """How the first line of `file` ends, or LF if it does not."""
    file.seek(0)
    while chunk := file.read(4096):
        if found := re.search(rb"\r\n?|\n", chunk + file.read(chunk.endswith(b"\r"))):
            return found[0]
    return b"\n"


class Scan:
    """The numbered lines that follow `content` in `file`. Reading them extends `content`."""

    def __init__(self, path: str, file: BinaryIO, content: Content) -> None:
        self._path = path
        self._first = content.lines + 1
        self._is_continued = content.size > len(_EVENT_START)
        self._text = TextSource(
            lambda size: content.add(file.read(size)), "utf-8" if content.size else None
        )
        self.damaged = not self._text.encoding.startswith("utf-8")
        """Whether anything so far calls for a full export."""
        self._first_text = ""
        self._event_lines = self._other_lines = 0

    @property
    def is_foreign(self) -> bool:
        """Whether the lines so far are those of another kind of file, not of a damaged mirror."""
        if self._is_continued or self._first_text.startswith(_EVENT_START):
            return False
        # A crash in the very first flush may leave next to nothing, or zeros.
        if self._other_lines == 1 and _EVENT_START.startswith(self._first_text.strip("\0")):
            return False
        return self._other_lines > 3 * self._event_lines

    def __iter__(self) -> Iterator[tuple[int, Event | Part | BadLine]]:
        for number, line in enumerate(self._text, self._first):
            text = line.strip(" \t\n\ufeff")
            if not text:
                continue
            if text[0] != "{" and _CONFLICT_MARKER.fullmatch(text):
                self.damaged = True
                continue
            self._first_text = self._first_text or text
            try:
                yield number, decode_line(text)
                self._event_lines += 1
            except InputError as error:
                self.damaged = True
                if text.lstrip("\0").startswith(_EVENT_START):
                    self._event_lines += 1
                else:
                    self._other_lines += 1
                yield number, BadLine(text, str(error))
            except VersionError as error:
                raise VersionError(f"{self._path}, line {number}: {error}") from None
