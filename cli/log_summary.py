"""What an event did, in one short line of safe text."""

from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from itertools import islice
from typing import Final

from ..backends.counter import CounterBackend
from ..backends.text.backend import TextBackend
from ..backends.text.yrs_update import parse
from ..node.engine.state import LWW, UNSET
from ..proto.event import Event
from ..proto.values import Value
from .output import counted, safe, show

_LONGEST_VALUE: Final = 40
_MOST_FIELDS: Final = 6
_EPOCH: Final = datetime(1970, 1, 1, tzinfo=UTC)


def moment(event: Event) -> datetime | None:
    """When the writer says it wrote, or `None` if no calendar has that day."""
    try:
        return _EPOCH + timedelta(milliseconds=event.time)
    except OverflowError:
        return None


def when(event: Event) -> str:
    time = moment(event)
    return "time out of range".ljust(20) if time is None else f"{time.isoformat(' ')[:19]}Z"


def who(event: Event) -> str:
    return event.writer[:3].hex()


def action(event: Event, parents: Collection[Event]) -> str:
    if event.deletes:
        return "delete"
    if all(parent.life < event.life for parent in parents):
        return "create"
    return "merge" if len(parents) > 1 else "edit"


def changes(event: Event, lost: Collection[str]) -> str:
    """The first few fields that `event` wrote. Those in `lost` are marked."""
    operations = sorted(
        (field, backend) for backend, fields in event.operations.items() for field in fields
    )
    parts = [
        f"{_cut(safe(field))}{_change(backend, event.operations[backend][field])}"
        + (" (lost)" if field in lost else "")
        for field, backend in islice(operations, _MOST_FIELDS)
    ]
    if len(operations) > _MOST_FIELDS:
        parts.append(f"and {len(operations) - _MOST_FIELDS:,} more")
    return ", ".join(parts)


def _change(backend: str, operation: Value) -> str:
    if backend == LWW:
        return f"={_cut(show(operation))}"
    if backend == UNSET:
        return " removed"
    if backend == CounterBackend.name:
        return f" {operation:+}"
    if backend != TextBackend.name:
        return f" {_cut(safe(backend))}({_cut(show(operation))})"
    initial, update = operation if type(operation) is list else ("", operation)
    _, _, blocks, deleted = parse(update)
    inserted = initial + "".join([text for *_, text in blocks])
    removed = sum([end - start for _, start, end in deleted])
    insertion = f" +{_cut(show(inserted))}" if inserted or not removed else ""
    return f"{insertion} -{counted(removed, 'char')}" if removed else insertion


def _cut(text: str) -> str:
    return text if len(text) <= _LONGEST_VALUE else f"{text[: _LONGEST_VALUE - 1]}…"
