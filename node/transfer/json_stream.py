"""Reading JSON records one at a time: JSON Lines, an array, or objects one after another.

Memory follows the largest record, not the file. What JSON leaves open, such as a repeated key, is
an error and never a guess.
"""

import json
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, Final

from ...proto.errors import InputError
from ...proto.limits import KIB, MAX_DEPTH, MIB
from ..files.text import UNDECODABLE

MAX_RECORD_CHARACTERS: Final = 128 * MIB
_CHUNK: Final = 256 * KIB
_LONGEST_TOKEN: Final = 16
"""An error this near the end of the buffer may only mean that a literal or an escape is cut."""

# Joining files leaves byte-order marks between records, and JSON text sequences have separators.
_CONTENT: Final = re.compile("[^ \t\r\n\ufeff\x1e]")


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    data = dict(pairs)
    if len(data) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise InputError(f"the key {key!r:.60} appears twice in one object")
    return data


def _float(text: str) -> float:
    number = float(text)
    if math.isinf(number) or (not number and text.lower().partition("e")[0].strip("-0.")):
        raise InputError(f"the number {text:.40} does not fit a 64-bit float; put it in quotes")
    return number


_decode: Final = json.JSONDecoder(object_pairs_hook=_object, parse_float=_float).raw_decode


class RecordReader:
    """Yields each record with the line in which it starts, and its length in characters."""

    def __init__(self, name: str, read: Callable[[int], str]) -> None:
        self._name = name
        self._read = read
        self._buffer = ""
        self._at = 0
        self._line = 1
        """The line of `_at`."""
        self._count = 0
        self._starts = (0, 0)
        """The lines in which the last two records start."""

    def __iter__(self) -> Iterator[tuple[int, int, dict[str, Any]]]:
        while start := self._peek():
            if start == "[":
                yield from self._array()
            else:
                yield self._record()

    def _array(self) -> Iterator[tuple[int, int, dict[str, Any]]]:
        self._at += 1
        if self._peek() != "]":
            yield self._record()
            while (mark := self._peek()) == ",":
                self._at += 1
                if self._peek() == "]":
                    raise self._error("JSON allows no comma after the last record")
                yield self._record()
            if mark != "]":
                raise self._error(f"expected ',' or ']' after a record, {self._found()}")
        self._at += 1

    def _record(self) -> tuple[int, int, dict[str, Any]]:
        start = self._peek()
        self._count, self._starts = self._count + 1, (self._starts[1], self._line)
        if start != "{":
            raise self._error(f"expected a record, which is a JSON object, {self._found()}")
        while True:
            try:
                record, end = _decode(self._buffer, self._at)
                break
            except json.JSONDecodeError as error:
                is_cut = len(self._buffer) - error.pos <= _LONGEST_TOKEN
                if not ((is_cut or error.msg.startswith("Unterminated")) and self._fill()):
                    raise self._syntax_error(error) from None
            except InputError as error:
                raise self._error(str(error)) from None
            except ValueError:
                raise self._error("an integer does not fit 64 signed bits") from None
            except RecursionError:
                raise self._error(f"the record nests deeper than {MAX_DEPTH} levels") from None
        line, length = self._line, end - self._at
        self._advance(end)
        return line, length, record

    def _peek(self) -> str:
        """Move to the next character that is not white space. It is empty at the end."""
        while not (found := _CONTENT.search(self._buffer, self._at)):
            self._advance(len(self._buffer))
            if not self._fill():
                return ""
        self._advance(found.start())
        return found[0]

    def _advance(self, to: int) -> None:
        self._line += self._buffer.count("\n", self._at, to)
        self._at = to

    def _fill(self) -> bool:
        """Read on. Doubling the buffer keeps the cost of a long record linear."""
        kept = len(self._buffer) - self._at
        if kept >= MAX_RECORD_CHARACTERS:
            raise self._error(
                f"the record is longer than {MAX_RECORD_CHARACTERS:,} characters; if it only wraps "
                "the real records, import the array that holds them"
            )
        try:
            more = self._read(max(kept, _CHUNK))
        except UnicodeError as error:  # From a stream that decodes for itself.
            raise self._error(f"the text from here on cannot be decoded ({error})") from None
        if not more:
            return False
        self._buffer, self._at = self._buffer[self._at :] + more, 0
        if found := UNDECODABLE.search(self._buffer, kept):
            self._advance(found.start())
            raise self._error(
                f"the byte 0x{ord(found[0]) & 0xFF:02x} is not valid in the file's encoding; save "
                "the file as UTF-8, or give its encoding (such as cp1252)"
            )
        return True

    def _found(self) -> str:
        text = self._buffer[self._at : self._at + 30].partition("\n")[0]
        return f"but found {text!r}" if text else "but the file ends"

    def _syntax_error(self, error: json.JSONDecodeError) -> InputError:
        start = self._line
        self._advance(error.pos)
        cause = error.msg.removesuffix(" at").removesuffix(" starting")
        if cause == "Invalid control character":
            cause = "A string is not closed, or has an unescaped line break or tab"
        where = "" if start == self._line else f" in the record that starts in line {start}"
        found = "" if "string" in cause else f", {self._found()}"
        return self._error(f"invalid JSON{where}: {cause[0].lower()}{cause[1:]}{found}")

    def _error(self, cause: str) -> InputError:
        return self.error_in(self._line, cause)

    def error_in(self, line: int, cause: str) -> InputError:
        """An error in or after the latest record, which is numbered if it shares its line."""
        record = f", record {self._count:,}" if self._starts == (line, line) else ""
        return InputError(f"{self._name}, line {line}{record}: {cause}")
