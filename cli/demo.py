"""`demo`: three nodes part, disagree and converge. All that it shows is read from the nodes."""

from collections.abc import Mapping, Sequence
from typing import Final, NamedTuple

import click
from rich.console import RenderableType
from rich.padding import Padding
from rich.text import Text as Styled

from ..backends.counter import Counter
from ..backends.text.field import Text
from ..node.net.link import Link
from ..node.node import Node
from ..proto.event import Event
from ..proto.ids import short
from ..proto.values import Value
from .output import console, show, table

_NOTE: Final = ("notes", "trip")
_FIELDS: Final = ("title", "day", "body", "stars")
_TIMEOUT: Final = 60


class _Write(NamedTuple):
    node: str
    event: Event


@click.command("demo")
def demo_command() -> None:
    """Watch three nodes part, disagree and converge.

    They run in memory and talk over WebSockets on loopback. Exits with 1 if they end up different.
    """
    with Node() as hub, Node() as laptop, Node() as phone:
        nodes = {"laptop": laptop, "hub": hub, "phone": phone}
        url = hub.serve().url
        laptop_link, phone_link = laptop.connect(url), phone.connect(url)

        _heading("1. Three nodes share a note")
        _say(f"The laptop and the phone connect to the hub at {url}.")
        with laptop.begin() as tx:
            fields = {"title": "Trip", "day": None, "body": Text("Pack tea"), "stars": Counter(1)}
            tx.create(_NOTE[0], fields, id=_NOTE[1])
        _settle(laptop_link, phone_link)
        _show(nodes)

        _heading("2. The phone is cut off, and both sides edit the same fields")
        phone_link.close()
        writes = _edit_apart(laptop, phone)
        _settle(laptop_link)
        _show(nodes)

        _heading("3. The phone reconnects")
        _settle(phone.connect(url), laptop_link)
        _show(nodes)
        _require_agreement(nodes)

        _heading("4. Why")
        _explain(writes, _note_of(hub))
        _heading(f"All three nodes converged, on the digest {hub.digest()[:10]}.", "bold green")


def _edit_apart(laptop: Node, phone: Node) -> list[_Write]:
    with laptop.begin() as first:
        note = first.edit(*_NOTE)
        note["title"] = "River trip"
        note.text("body").insert(5, "hot ")
        note.increment("stars", 2)
    with laptop.begin() as second:
        second.edit(*_NOTE)["day"] = "Friday"
    _say('laptop  sets the title, inserts "hot ", adds 2 stars; then sets the day')
    with phone.begin() as offline:
        note = offline.edit(*_NOTE)
        note.update(title="Lake trip", day="Sunday")
        note.text("body").append(", maps")
        note.increment("stars", 4)
    _say('phone   sets the title and the day, appends ", maps", adds 4 stars')
    commits = [("laptop", first), ("laptop", second), ("phone", offline)]
    return [_Write(name, event) for name, tx in commits for event in tx.events]


def _settle(*links: Link) -> None:
    for link in links:
        link.wait_synced(_TIMEOUT)


def _note_of(node: Node) -> Mapping[str, Value]:
    return node.get(*_NOTE) or {}


def _require_agreement(nodes: Mapping[str, Node]) -> None:
    (first, reference), *others = nodes.items()
    for name, node in others:
        if node.digest() != reference.digest() or _note_of(node) != _note_of(reference):
            raise click.ClickException(f"the nodes differ: the {name} and the {first} disagree")


def _explain(writes: Sequence[_Write], merged: Mapping[str, Value]) -> None:
    _say("A plain field goes to the write with the greatest (generation, event id).")
    _say("A generation counts the edits that lead up to a write. No clock is asked.")
    rows = []
    for field in ("title", "day"):
        rivals = [write for write in writes if field in write.event.operations.get("lww", {})]
        winner, loser = sorted(rivals, key=lambda w: (w.event.generation, w.event.id), reverse=True)
        if winner.event.operations["lww"][field] != merged[field]:
            raise click.ClickException(f"the nodes agree on the wrong {field}")
        is_tie = winner.event.generation == loser.event.generation
        reason = "wins: greater id" if is_tie else "wins: later generation"
        for label, (name, event), verdict in ((field, winner, reason), ("", loser, "")):
            value = show(event.operations["lww"][field])
            rows.append([label, name, value, f"({event.generation}, {short(event.id)})", verdict])
    console().line()
    _say(table(["", "by", "value", "generation, id", ""], rows))
    console().line()
    _say(f"The body is a text, so both insertions are kept: {show(merged['body'])}.")
    _say(f"The stars are a counter, so each increment counts once: 1 + 2 + 4 = {merged['stars']}.")


def _show(nodes: Mapping[str, Node]) -> None:
    notes = [_note_of(node) for node in nodes.values()]
    rows = [[field, *[show(note.get(field)) for note in notes]] for field in _FIELDS]
    rows.append(["digest", *[node.digest()[:10] for node in nodes.values()]])
    grid = table(["", *nodes], rows)
    for column in grid.columns[1:]:
        column.min_width = 20  # The three tables line up.
    for row, (_, *cells) in zip(grid.rows, rows, strict=True):
        row.style = "yellow" if len(set(cells)) > 1 else None
    console().line()
    _say(grid)


def _heading(text: str, style: str = "bold cyan") -> None:
    console().print(Styled(f"\n{text}", style))


def _say(content: RenderableType) -> None:
    console().print(Padding(content, (0, 0, 0, 3), expand=False))
