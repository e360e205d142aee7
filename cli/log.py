"""`log`: one entity's history, as a graph in the terminal, as JSON, or as an SVG."""

import os
import shutil
import sys
from collections import defaultdict
from collections.abc import Collection
from itertools import islice
from typing import Any, Final

import click

from ..node.files.output_file import FileKind, check_output, open_output
from ..node.history.conflicts import lost_writes
from ..proto.errors import NotFoundError
from ..proto.event import Event
from ..proto.ids import EventId, describe
from ..proto.tagged_json import to_json
from . import log_svg, log_terminal
from .database import db_argument, open_node, storage_of
from .log_layout import Row, lay_out
from .log_summary import action, changes, moment
from .output import counted, json_option, print_json, safe
from .paths import FileArgument

_SVG: Final = FileKind("an SVG picture", r"(<[?!][^>]*>\s*)*<svg\b", (".svg",))


@click.command("log")
@db_argument
@click.argument("collection")
@click.argument("id")
@click.option(
    "-n", "--limit", type=click.IntRange(min=1), metavar="N", help="Only the first N events."
)
@click.option("--svg", type=FileArgument(), help="Draw the graph into this file.")
@json_option
def log_command(
    db: str, collection: str, id: str, limit: int | None, svg: str | None, as_json: bool
) -> None:
    """Draw an entity's history, newest first.

    Each line has an event's id, time (UTC), writer and changes. A ringed dot is in the head.
    "(lost)" marks a write that a concurrent write or deletion hides.
    """
    with open_node(db) as node:
        events = node.history(collection, id)
        if svg is not None:
            check_output(svg, _SVG, storage_of(node))
    if not events:
        raise NotFoundError(f"{describe((collection, id))} has no history in this database")
    by_id = {event.id: event for event in events}
    lost: defaultdict[EventId, list[str]] = defaultdict(list)
    for field, _, event, _ in lost_writes(events):
        lost[event.id].append(field)

    def summary(event: Event) -> tuple[str, str]:
        parents = [by_id[parent] for parent in event.parents if parent in by_id]
        return action(event, parents), changes(event, lost[event.id])

    rows = list(islice(lay_out(events), min(limit or len(events), len(events))))
    summaries = {row.event.id: summary(row.event) for row in rows}
    count = counted(len(events), "event")
    if len(rows) < len(events):
        count = f"{len(rows):,} of {count}"
    if svg:
        drawing = log_svg.draw(
            safe(f"{collection}/{id}"), f"{count}, newest first", rows, summaries
        )
        with open_output(svg, _SVG) as file:
            file.writelines(f"{line}\n".encode() for line in drawing)
    if as_json:
        for row in rows:
            print_json(_event_json(row, summaries[row.event.id][0], lost[row.event.id]))
    elif svg:
        _print(f"drew {count} in {safe(svg)}")
    else:
        room = shutil.get_terminal_size().columns if sys.stdout.isatty() else None
        for line in log_terminal.draw(rows, summaries, room):
            _print(line)
        if len(rows) < len(events):
            _print(click.style(f"… {count}", dim=True))


def _print(line: str) -> None:
    """In UTF-8 whatever the locale is, and in colour only on a terminal that wants it."""
    in_colour = sys.stdout.isatty() and not os.environ.get("NO_COLOR")
    click.echo((line if in_colour else click.unstyle(line)).rstrip().encode())


def _event_json(row: Row, action: str, lost: Collection[str]) -> dict[str, Any]:
    event, time = row.event, moment(row.event)
    return {
        "id": event.id.hex(),
        "parents": [parent.hex() for parent in event.parents] if row.parents else [],
        "generation": event.generation,
        "head": row.is_head,
        "time": time and time.isoformat(timespec="milliseconds"),
        "writer": event.writer.hex(),
        "action": action,
        "operations": {
            backend: {field: to_json(operation) for field, operation in fields.items()}
            for backend, fields in event.operations.items()
        },
        "lost": lost,
    }
