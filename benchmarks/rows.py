"""The rows of the benchmark: the work, who does it, the targets, and where the work differs."""

from dataclasses import dataclass, field
from typing import Literal

NAMES = {
    "anabranch": "Anabranch",
    "automerge": "Automerge",
    "loro": "Loro",
    "pycrdt": "pycrdt",
    "floor": "Floor",
}
PEERS = ("automerge", "loro", "pycrdt")
GROWTH = 10
MOST_GROWTH = 1.5


@dataclass(frozen=True)
class Target:
    """Anabranch's figure is at most `limit` times something else."""

    against: Literal["one", "first", "smaller", "best", "automerge", "pycrdt", "floor"]
    """The number one, its own first visits, its own figure before growth, or a contestant's."""
    limit: float


@dataclass(frozen=True)
class Line:
    """One line of the table. `{size}` and `{grown}` in its title stand for the sizes."""

    title: str
    target: Target | None = None
    figure: str = "time"
    grown: bool = False
    """It shows the run at ten times the size."""
    charted: bool = False


@dataclass(frozen=True)
class Row:
    name: str
    work: str
    """The function of each contestant that does it."""
    size: int
    rivals: tuple[str, ...]
    lines: tuple[Line, ...]
    note: str
    options: dict[str, object] = field(default_factory=dict)
    grows: bool = True
    whole: bool = False
    """Its figures are of one operation on a database, so the unit of growth is the entity."""
    repeat: int = 5
    smallest: int = 20


_FLAT = Target("smaller", MOST_GROWTH)
_AUTOMERGE = Target("automerge", 1)

ROWS = (
    Row(
        "commit",
        "commit",
        20_000,
        (*PEERS, "floor"),
        (Line("Commit one field, in memory", _AUTOMERGE, charted=True),),
        "{size} transactions, each setting one integer, twenty to an entity, the entities in turn. "
        "Anabranch and Automerge "
        "encode and hash a change for each. Loro joins successive commits into one change and "
        "hashes nothing; pycrdt discards the overwritten values. The floor packs, hashes and "
        "inserts Anabranch's own events, here into SQLite in memory.",
    ),
    Row(
        "commit-hot",
        "commit",
        20_000,
        PEERS,
        (Line("The same, always the same field", _AUTOMERGE),),
        "As `commit`, on one entity. Automerge slows down as one key's history grows.",
        {"hot": True},
        repeat=3,
    ),
    Row(
        "commit-durable",
        "commit",
        2_000,
        ("floor",),
        (Line("Commit one field, durable", Target("floor", 1.5), charted=True),),
        "{size} transactions. Both use apsw, WAL and `synchronous=FULL`. The floor inserts one "
        "row into one table with one index, and keeps no state. The peers have no storage.",
        {"durable": True},
    ),
    Row(
        "catch-up",
        "catch_up",
        20_000,
        (*PEERS, "floor"),
        (
            Line("Catch up on {size} events, per event", _AUTOMERGE, charted=True),
            Line("Bytes on the wire for that, per event", _AUTOMERGE, "bytes", charted=True),
        ),
        "A replica that has the first commit gets those of `commit` that followed, from one "
        "in memory. Both are in one process, "
        "so the time and the memory are those of both ends. Anabranch runs its sync protocol "
        "into a durable SQLite file, and its bytes are those of every frame, both ways. The peers "
        "receive into memory: Automerge by its sync protocol, Loro and pycrdt by a version vector "
        "and one update, and pycrdt's holds no overwritten value. The floor unpacks, hashes and "
        "stores uncompressed events in one durable transaction, and has no sender.",
    ),
    Row(
        "catch-up-hot",
        "catch_up",
        20_000,
        (*PEERS, "floor"),
        (
            Line("Catch up on {size} writes of one field, per event", _AUTOMERGE),
            Line("Bytes on the wire for that, per event", _AUTOMERGE, "bytes"),
        ),
        "As `catch-up`, with the commits of `commit-hot`.",
        {"hot": True},
        repeat=3,
    ),
    Row(
        "first-sync",
        "catch_up",
        20_000,
        PEERS,
        (
            Line("First sync of an empty replica, {size} events, per event"),
            Line("Bytes on the wire for that, per event", figure="bytes"),
        ),
        "As `catch-up`, but the receiver has nothing. Automerge then sends its whole document in "
        "compressed columns in place of single changes, which suits these counting values well.",
        {"empty": True},
        grows=False,
        repeat=3,
    ),
    Row(
        "open",
        "open_and_read",
        100_000,
        (*PEERS, "floor"),
        (Line("Open {size} entities and read one", Target("best", 0.01), charted=True),),
        "Entities of three fields, in a file that the system has cached; the process's first "
        "open, after its imports. The peers hold all entities in one document, which they load.",
        whole=True,
    ),
    Row(
        "trace",
        "replay",
        18_335,
        ("loro", "pycrdt", "floor"),
        (Line("Replay `sveltecomponent` in memory, per edit", Target("pycrdt", 3), charted=True),),
        "{size} edits, one commit each. Bare pycrdt encodes no update, and is handed positions "
        "already in UTF-8 bytes. Automerge's binding has no splice. At ten times the size the "
        "trace is typed ten times over into one text. The floor stores the events and has no text.",
        {"trace": "sveltecomponent"},
        repeat=3,
    ),
    Row(
        "trace-durable",
        "replay",
        18_335,
        ("floor",),
        (
            Line("Replay `sveltecomponent`, durable, per edit"),
            Line("The same, ten times over in one text", _FLAT, grown=True),
        ),
        "As `trace`, with each commit on disk before the next.",
        {"trace": "sveltecomponent", "durable": True},
        repeat=1,
    ),
    Row(
        "trace-unicode",
        "replay",
        21_411,
        ("loro", "pycrdt", "floor"),
        (
            Line("Replay the non-ASCII `json-crdt-blog-post` in memory, per edit"),
            Line("The same, ten times over in one text", _FLAT, grown=True),
        ),
        "As `trace`. Anabranch and Loro convert positions inside the timed part; pycrdt does not.",
        {"trace": "json-crdt-blog-post"},
        repeat=3,
    ),
    Row(
        "merge",
        "merge",
        10_000,
        PEERS,
        (Line("Merge two branches of {size} events, per event", _AUTOMERGE, charted=True),),
        "In memory, one entity, twenty writes to a field; both sides write half of the fields. "
        "One side takes in the other's branch and reads the result. Automerge merges from a "
        "live document, and the others decode bytes.",
        repeat=3,
    ),
    Row(
        "merge-hot",
        "merge",
        10_000,
        PEERS,
        (Line("The same, each side writing two fields", _AUTOMERGE),),
        "As `merge`. Automerge slows down as one key's history grows.",
        {"hot": True},
        repeat=3,
    ),
    Row(
        "latency",
        "latency",
        500,
        ("pycrdt",),
        (
            Line("Commit to remote observer, median", Target("pycrdt", 2), charted=True),
            Line("Commit to remote observer, p99", Target("pycrdt", 2), "p99"),
        ),
        "Writer, hub and observer are three processes on loopback, all in memory, with {size} "
        "commits sent one at a time. The pycrdt column is pycrdt-websocket on asyncio, over the "
        "same websockets library. Its hub forwards updates; Anabranch's first validates and "
        "stores them, and acknowledges them. The memory is the observer's.",
        repeat=3,
    ),
    Row(
        "reopen",
        "reopen",
        1_000,
        ("loro", "pycrdt"),
        (
            Line("Open, edit one text, close: the first times", figure="first"),
            Line("The same, after {size} times", Target("first", 3), "last"),
        ),
        "Medians of the first and the last twenty. Each open is a new writer. Anabranch commits "
        "durably; the peers rewrite a file and do not sync it. Past the 1,000th time, a run "
        "stops after 45 s.",
        repeat=2,
    ),
    Row(
        "import",
        "start",
        1,
        (*PEERS, "floor"),
        (
            Line("`import`, beyond a bare interpreter", Target("one", 0.060), "beyond"),
            Line("The same, with the interpreter"),
        ),
        "With warm bytecode. The floor imports apsw, blake3 and msgpack.",
        grows=False,
        repeat=3,
    ),
    Row(
        "get",
        "command",
        100_000,
        (),
        (
            Line("`anabranch get`, beyond a bare interpreter", figure="beyond"),
            Line("The same, with the interpreter", Target("one", 0.200)),
        ),
        "With warm bytecode, on a database of {size} entities.",
        whole=True,
        repeat=3,
    ),
    Row(
        "reconnect",
        "reconnect",
        100_000,
        (),
        (
            Line("Reconnect, 10 of {size} entities differing", Target("one", 64_000), "bytes"),
            Line("Round trips for that", Target("one", 8), "trips"),
            Line("Reconnect, 10 of {grown} differing", Target("smaller", 2), "bytes", grown=True),
            Line("Round trips for that", figure="trips", grown=True),
        ),
        "Two copies of one file that have never met, each with five edits of its own. The bytes "
        "are those of both directions. Round trips count from after the handshake until the "
        "client knows that both sides have stored everything.",
        whole=True,
        repeat=1,
    ),
    Row(
        "catch-up-million",
        "catch_up_over_socket",
        1_000_000,
        (),
        (
            Line("Catch up on {size} events over a socket, memory", Target("one", 300e6), "peak"),
            Line("Time for that, per event"),
        ),
        "20 events to an entity, from memory to durable SQLite. The sender is another process, "
        "and the memory is the receiver's.",
        grows=False,
        repeat=1,
    ),
    Row(
        "crowd",
        "crowd",
        500,
        (),
        (
            Line("One hub with {size} clients, memory", figure="peak"),
            Line("Time until all have every write"),
        ),
        "The hub is durable. A tenth of the clients each commit ten entities of 1 KiB, and wait "
        "for the hub after each. One client stays connected and reads nothing until the clock has "
        "stopped; then every digest is compared. The clients share three processes on the same "
        "machine, so the time includes their work.",
        grows=False,
        repeat=1,
        smallest=4,
    ),
)
BY_NAME = {row.name: row for row in ROWS}
