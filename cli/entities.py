"""`put`, `get` and `delete`: one entity, in one transaction."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import click

from ..backends.counter import Counter
from ..backends.text.field import Text
from ..node.node import Node
from ..node.write.transaction import Transaction
from ..proto.errors import InputError, NotFoundError
from ..proto.ids import describe
from ..proto.values import Value
from .assignments import assignments, split_pair
from .database import db_argument, is_missing, open_node
from .output import entity_json, json_option, print_json, print_line, safe, show


@dataclass(frozen=True, slots=True)
class _Put:
    collection: str
    id: str
    values: Sequence[tuple[str, Value]]
    appends: Sequence[tuple[str, str]]
    increments: Sequence[tuple[str, int]]
    removals: Sequence[str]

    def __post_init__(self) -> None:
        seen = set()
        for field in chain((field for field, _ in self.values), set(self.removals)):
            if field in seen:
                raise InputError(f"the field {field!r} is given twice")
            seen.add(field)

    def write(self, tx: Transaction) -> bool:
        """Returns whether the entity is new."""
        found = tx.get(self.collection, self.id)
        edit = found or tx.create(self.collection, id=self.id)
        for field in self.removals:
            edit.pop(field, None)
        edit.update(self.values)
        for field, text in self.appends:
            edit.text(field).append(text)
        for field, amount in self.increments:
            edit.increment(field, amount)
        return found is None


def _amount(pair: str) -> tuple[str, int]:
    field, text = split_pair(pair)
    try:
        return field, int(text)
    except ValueError:
        raise InputError(f"the counter {field!r} takes a whole number, not {text!r:.60}") from None


@click.command("put")
@db_argument
@click.argument("collection")
@click.argument("id")
@click.argument("fields", nargs=-1, metavar="[FIELD=VALUE | JSON | -]...")
@click.option("--string", multiple=True, metavar="FIELD=TEXT", help="Set a string, never JSON.")
@click.option("--text", multiple=True, metavar="FIELD=TEXT", help="Set a text, whose edits merge.")
@click.option("--append", multiple=True, metavar="FIELD=TEXT", help="Add to the end of a text.")
@click.option("--counter", multiple=True, metavar="FIELD=N", help="Set a counter.")
@click.option("--increment", multiple=True, metavar="FIELD[=N]", help="Add N, or 1, to a counter.")
@click.option("--unset", multiple=True, metavar="FIELD", help="Remove a field.")
@json_option
def put_command(
    db: str,
    collection: str,
    id: str,
    fields: Sequence[str],
    string: Sequence[str],
    text: Sequence[str],
    append: Sequence[str],
    counter: Sequence[str],
    increment: Sequence[str],
    unset: Sequence[str],
    as_json: bool,
) -> None:
    """Create an entity, or change some of its fields.

    A VALUE is JSON if it parses as JSON, and otherwise a string. Fields may also come as a JSON
    object, or as - for one on standard input. DB is created if it is missing.

    \b
      anabranch put app.db notes n1 title=Plan done=false 'tags=["a","b"]'
      anabranch put app.db notes n1 --text body=Hello --increment stars
      anabranch put app.db notes n1 - < note.json
    """
    values = [
        *assignments(fields),
        *map(split_pair, string),
        *[(field, Text(value)) for field, value in map(split_pair, text)],
        *[(field, Counter(value)) for field, value in map(_amount, counter)],
    ]
    increments = [_amount(pair if "=" in pair else f"{pair}=1") for pair in increment]
    put = _Put(collection, id, values, list(map(split_pair, append)), increments, unset)
    # With fields after it, an id that ends in "=" is more likely Base64.
    is_pair = "=" in (id.rstrip("=") if values else id)[1:]
    if is_pair or id == "-" or id.lstrip().startswith('{"'):
        print_line(
            f"Warning: {id!r:.60} is taken as the ID, not as a field; the ID comes before the "
            "fields: put DB COLLECTION ID FIELD=VALUE",
            stderr=True,
        )
    if is_missing(db):  # A write that is refused must not leave a new file behind.
        with Node() as rehearsal:
            rehearsal.transact(put.write)
    with open_node(db, create=True) as node:
        is_new = node.transact(put.write)
        if as_json:
            entity = node.get(collection, id)
            print_json(entity_json(entity) if entity else _deleted(collection, id))
        else:
            print_line(f"{'created' if is_new else 'updated'} {collection}/{id}")


@click.command("get")
@db_argument
@click.argument("collection")
@click.argument("id")
@json_option
def get_command(db: str, collection: str, id: str, as_json: bool) -> None:
    """Print an entity. Exits with 1 if there is none."""
    with open_node(db) as node:
        entity = node.get(collection, id)
    if entity is None:
        raise NotFoundError(f"{describe((collection, id))} does not exist")
    if as_json:
        print_json(entity_json(entity))
        return
    # Importing rich for two columns would add half to the time that this command takes.
    width = max([len(safe(field)) for field in entity], default=0)
    print_line(f"{collection}/{id} (revision {entity.revision})")
    for field, value in entity.items():
        print_line(f"  {safe(field):{width}}  {show(value)}")


@click.command("delete")
@db_argument
@click.argument("collection")
@click.argument("id")
@json_option
def delete_command(db: str, collection: str, id: str, as_json: bool) -> None:
    """Delete an entity, here and on every peer.

    Its history stays. Exits with 1 if there is no such entity.
    """
    with open_node(db) as node:
        node.transact(lambda tx: tx.delete(collection, id))
    if as_json:
        print_json(_deleted(collection, id))
    else:
        print_line(f"deleted {collection}/{id}")


def _deleted(collection: str, id: str) -> dict[str, object]:
    return {"collection": collection, "id": id, "deleted": True}
