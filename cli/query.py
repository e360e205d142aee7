"""`anabranch query`: a query's result as a table or as JSON lines, once or as it changes."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import TYPE_CHECKING, Final

import click

from ..node.engine.entity import Entity
from ..node.query.live import Live
from ..proto.tagged_json import from_json
from .assignments import json_or_string
from .database import db_argument, open_node
from .output import console, counted, entity_json, json_option, print_json, show, table

if TYPE_CHECKING:
    from rich.console import RenderableType

_CELL_CHARACTERS: Final = 200
_NARROWEST_COLUMN: Final = 10
_UNLIMITED_WIDTH: Final = 1_000_000


@click.command(context_settings={"ignore_unknown_options": True})  # A parameter may be -1.
@db_argument
@click.argument("collection")
@click.argument("query", required=False)
@click.argument("params", nargs=-1)
@click.option("--watch", is_flag=True, help="Keep following the result, until Ctrl-C.")
@json_option
def query_command(
    db: str, collection: str, query: str | None, params: Sequence[str], watch: bool, as_json: bool
) -> None:
    """Print the entities that match QUERY, or all of them.

    Each ? in QUERY takes one of PARAMS, which is read as JSON if it is JSON, and otherwise as a
    string; write '"1"' for the string 1. With --watch --json, each line has a "change": added,
    updated or removed.

    \b
    anabranch query app.db notes "stars > 3 ORDER BY title LIMIT 10"
    anabranch query app.db notes "author.name = ?" Ada --watch
    """
    values = [from_json(json_or_string(text)) for text in params]
    with open_node(db) as node:
        if watch:
            with suppress(KeyboardInterrupt), node.live(collection, query, *values) as live:
                (_watch_json if as_json else _watch_table)(live)
        elif as_json:
            for entity in node.fetch(collection, query, *values):
                print_json(entity_json(entity))
        else:
            _print_table(node.fetch(collection, query, *values))


def _watch_json(live: Live[Entity]) -> None:
    for changes in live.changes(initial=True):
        for change in ("removed", "updated", "added"):
            for entity in getattr(changes, change):
                print_json({"change": change, **entity_json(entity)})


def _watch_table(live: Live[Entity]) -> None:
    from rich.live import Live as Display

    screen = console()
    changes = live.changes(initial=True)
    shown = None
    display = Display(console=screen, auto_refresh=False) if screen.is_terminal else nullcontext()
    with display as view:
        for _ in changes:
            items = live.items
            heads = [(item.id, item.head) for item in items]
            if heads == shown:  # The last table was already newer than this batch.
                continue
            shown = heads
            if view is None:
                _print_table(items)
            else:
                view.update(_table(items[: max(screen.height - 4, 1)], len(items)), refresh=True)


def _print_table(entities: Sequence[Entity]) -> None:
    screen = console()
    fields = {field for entity in entities for field in entity}
    # Columns that are squeezed to nothing hide their values, and a pipe has no width to keep to.
    if not screen.is_terminal or len(fields) * _NARROWEST_COLUMN > screen.width:
        screen.size = (_UNLIMITED_WIDTH, screen.height)
    screen.print(_table(entities, len(entities)))


def _table(entities: Sequence[Entity], total: int) -> "RenderableType":
    from rich.console import Group

    count = counted(total, "entity", "entities")
    if not entities:
        return count
    fields = sorted({field for entity in entities for field in entity})
    rows = [[entity.id, *[_cell(entity, field) for field in fields]] for entity in entities]
    return Group(table(["id", *["`id`" if f == "id" else f for f in fields]], rows), count)


def _cell(entity: Entity, field: str) -> str:
    text = show(entity[field]) if field in entity else ""
    return text if len(text) <= _CELL_CHARACTERS else text[: _CELL_CHARACTERS - 3] + "..."
