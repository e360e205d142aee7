"""The one place where files become text, and JSON becomes a line of a file."""

import codecs
import io
import json
import re
from collections.abc import Callable
from typing import Any, Final

from ...proto.errors import ValidationError

UNDECODABLE: Final = re.compile("[\ud800-\udfff]")
"""Finds what `TextSource` puts in the place of bytes that the encoding does not allow."""

# Tools split lines at some of these, and terminals and diff viewers obey the others.
_UNSAFE: Final = re.compile("[\x7f-\x9f\u2028-\u202e\u2066-\u2069\ufeff]")
_encode: Final = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode


def dump_line(data: Any) -> bytes:
    """One line of UTF-8 JSON, with its end."""
    return _UNSAFE.sub(lambda found: f"\\u{ord(found[0]):04x}", _encode(data)).encode() + b"\n"


def _mark(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return "".join(chr(0xDC00 + byte) for byte in error.object[error.start : error.end]), error.end


codecs.register_error("anabranch.mark", _mark)


class _Chunks(io.RawIOBase):
    """A function that reads, as a stream. Closing it leaves the function's file open."""

    def __init__(self, read: Callable[[int], bytes], start: bytes) -> None:
        self._read = read
        self._start = start

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._start or self._read(len(buffer))
        data, self._start = data[: len(buffer)], data[len(buffer) :]
        buffer[: len(data)] = data
        return len(data)


class TextSource(io.TextIOWrapper):
    """Text in UTF-8, 16 or 32, whichever its start shows, with every kind of line end as LF.

    Decoding never raises, so that the reader can say in which line the bad bytes are.
    """

    def __init__(self, read: Callable[[int], bytes], encoding: str | None = None) -> None:
        start = b""
        while len(start) < 4 and (more := read(4 - len(start))):
            start += more
        marked = start.startswith(
            (codecs.BOM_UTF8, codecs.BOM_LE, codecs.BOM_BE, codecs.BOM_UTF32_BE)
        )
        if encoding is None or marked:
            # A crash can leave zeros at the start of a file, and they are no sign of UTF-32.
            encoding = json.detect_encoding(start) if any(start) else "utf-8"
        try:
            super().__init__(io.BufferedReader(_Chunks(read, start)), encoding, "anabranch.mark")
        except LookupError:
            raise ValidationError(f"{encoding!r} is not the name of a text encoding") from None
