"""Printing. Whatever came from a user or a peer stays text: never markup, never an escape code."""

import json
import re
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import click

from ..node.engine.entity import Entity
from ..proto.tagged_json import to_json
from ..proto.values import Value

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress
    from rich.table import Table

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")

_BIDI_CONTROLS = [*range(0x202A, 0x202F), *range(0x2066, 0x206A)]
_UNSAFE = [*range(0x20), *range(0x7F, 0xA0), 0x2028, 0x2029, *_BIDI_CONTROLS]
_ESCAPES = {code: json.dumps(chr(code))[1:-1] for code in _UNSAFE} | {0x7F: "\\u007f"}
# A URL that was taken for a path has lost one of its slashes.
_PASSWORD = re.compile(r"(://?[^/:\s]*:)\S*(?=@)|(password=)[^&\s]*")


def safe(text: str, keep: str = "") -> str:
    """`text` with its control characters, except `keep`, spelt out as JSON would."""
    escapes = _ESCAPES | {ord(character): character for character in keep} if keep else _ESCAPES
    return text.translate(escapes).encode(errors="backslashreplace").decode()


def without_passwords(text: str) -> str:
    """`text` with stars for the password of each URL in it."""
    return _PASSWORD.sub(r"\1\2***", text)


def counted(number: int, singular: str, plural: str = "") -> str:
    """Such as "1 event" and "2,000 events"."""
    return f"{number:,} {singular if number == 1 else plural or singular + 's'}"


def print_line(text: str, *, stderr: bool = False) -> None:
    """One flushed line, with escapes for whatever the stream's encoding lacks."""
    encoding = (sys.stderr if stderr else sys.stdout).encoding or "utf-8"
    click.echo(safe(text).encode(encoding, "backslashreplace").decode(encoding), err=stderr)


def print_json(data: Any) -> None:
    """One line of UTF-8, whatever the locale is."""
    click.echo(safe(json.dumps(data, ensure_ascii=False, allow_nan=False)).encode())


def entity_json(entity: Entity) -> dict[str, Any]:
    """The one JSON shape in which every command prints an entity."""
    return {
        "collection": entity.collection,
        "id": entity.id,
        "fields": {field: to_json(value) for field, value in entity.items()},
        "head": [tip.hex() for tip in entity.head],
        "revision": entity.revision,
    }


def show(value: Value) -> str:
    """A value for a person to read. Strings keep their quotes, so `"1"` is not taken for `1`."""
    return safe(json.dumps(to_json(value), ensure_ascii=False))


def console(*, stderr: bool = False) -> "Console":
    from rich.console import Console

    stream: Any = sys.stderr if stderr else sys.stdout
    if hasattr(stream, "reconfigure"):
        stream.reconfigure(errors="backslashreplace")
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> "Table":
    from rich import box
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column in columns:
        grid.add_column(Text(safe(column)), overflow="fold")
    for row in rows:
        grid.add_row(*[Text(safe(cell)) for cell in row])
    return grid


def progress() -> "Progress":
    """A progress bar on standard error. It shows only on a terminal, and leaves nothing behind."""
    from rich import progress as bars

    return bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        console=console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    )
