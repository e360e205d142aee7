"""`status`: what a database holds, and what its peers and mirrors have yet to get.

A link's note may come from a process that has since died, so it is only ever shown as the past.
What is pending is counted now, from the log and the watermark.
"""

from array import array
from bisect import bisect_right
from datetime import UTC, datetime
from typing import Any, Final

import click

from ..node.engine.log import log_between
from ..node.storage.storage import MIRROR_PREFIX, PEER_PREFIX, Watermark
from ..node.sync.status import LinkNote
from ..proto.fingerprint import total
from ..proto.packing import unpack_trusted
from .database import db_argument, open_node, storage_of
from .output import counted, json_option, print_json, print_line

_UNITS: Final = (("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1))


@click.command("status")
@db_argument
@json_option
def status_command(db: str, as_json: bool) -> None:
    """Show what peers and mirrors have yet to get.

    Prints the size and digest of DB, each peer that it has dialled with the last thing that the
    link reported, and each mirror. It contacts nobody.
    """
    with open_node(db) as node:
        storage = storage_of(node)
        marks = sorted(storage.watermarks().items())
        # The log has gaps where events were discarded or evicted, so a position is not a count.
        positions = array("q", (e.position for e in log_between(storage, 0, storage.log_end())))
        summary = total(storage.fingerprints(""))

    def pending(mark: Watermark) -> int:
        return len(positions) - bisect_right(positions, mark.position)

    peers = [_peer(url, mark, pending(mark)) for url, mark in _named(PEER_PREFIX, marks)]
    mirrors: list[dict[str, Any]] = [
        {"path": path, "pending": pending(mark)} for path, mark in _named(MIRROR_PREFIX, marks)
    ]
    size = {
        "entities": summary.entities,
        "events": len(positions),
        "digest": summary.digest().hex(),
    }
    if as_json:
        print_json({**size, "peers": peers, "mirrors": mirrors})
        return
    print_line(f"entities  {summary.entities:,} (with deleted ones)")
    print_line(f"events    {len(positions):,}")
    print_line(f"digest    {size['digest']}")
    for peer in peers:
        _print_section(f"peer {peer['url']}", _peer_rows(peer))
    for mirror in mirrors:
        _print_section(
            f"mirror {mirror['path']}", {"not yet mirrored": _at_most(mirror["pending"])}
        )


def _named(prefix: str, marks: list[tuple[str, Watermark]]) -> list[tuple[str, Watermark]]:
    return [(name.removeprefix(prefix), mark) for name, mark in marks if name.startswith(prefix)]


def _peer(url: str, mark: Watermark, pending: int) -> dict[str, Any]:
    # A later release may add to the end of the note.
    note = LinkNote(*unpack_trusted(mark.note)[: len(LinkNote.__annotations__)])
    return {
        "url": url,
        "last_state": note.state,
        "last_seen": datetime.fromtimestamp(note.time, UTC).isoformat(),
        "last_error": note.last_error,
        "pending": pending,
        "incoming": note.incoming,
        "refusals": note.refusals,
        "first_refusal": note.first_refusal,
    }


def _peer_rows(peer: dict[str, Any]) -> dict[str, str | None]:
    seen = datetime.fromisoformat(peer["last_seen"])
    return {
        "last report": f"was {peer['last_state']} {_ago(seen)} ({seen:%Y-%m-%d %H:%M:%S} UTC)",
        "not yet stored": _at_most(peer["pending"]),
        "still to arrive": peer["incoming"] and f"about {counted(peer['incoming'], 'event')}",
        "refused": peer["refusals"] and counted(peer["refusals"], "transaction"),
        "because": peer["first_refusal"],
        "last error": peer["last_error"],
    }


def _print_section(title: str, rows: dict[str, str | None]) -> None:
    print_line("")
    print_line(title)
    for label, text in rows.items():
        if text:
            print_line(f"  {label:16}  {text}")


def _at_most(events: int) -> str:
    return f"up to {counted(events, 'event')}" if events else "nothing"


def _ago(moment: datetime) -> str:
    seconds = int((datetime.now(UTC) - moment).total_seconds())
    for unit, length in _UNITS:
        if seconds >= length:
            return f"{counted(seconds // length, unit)} ago"
    return "a moment ago"
