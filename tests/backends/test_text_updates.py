"""Peers' updates: what is refused, and that whatever is accepted converges."""

import re
import subprocess
import sys
from random import Random

import pycrdt
import pytest

from anabranch.backends.text import backend as text
from anabranch.backends.text import yrs_update
from anabranch.backends.text.backend import TextBackend
from anabranch.backends.text.yrs_ledger import Ledger
from anabranch.backends.text.yrs_update import writer_client
from anabranch.proto.errors import LimitError, ValidationError
from tests.data import PROJECT

from .text_tools import (
    A,
    B,
    C,
    D,
    apply,
    causal_order,
    deletion,
    event,
    insertion,
    reload,
    varints,
    write,
)

EMPTY = TextBackend()
a, b = writer_client(A), writer_client(B)
GOOD = insertion(b, 0, None, None, "x")


def made_by_pycrdt(name, value):
    doc = pycrdt.Doc(client_id=b)
    doc[name] = value
    return doc.get_update()


@pytest.mark.parametrize(
    "operation",
    [
        *[None, 1, "x", [], ["x"], ["", GOOD], [b"x", GOOD], ["x", "y"], ["x", GOOD, 1]],
        *[GOOD[:length] for length in range(len(GOOD))],
        GOOD + b"\0",
        GOOD.replace(b"\1x", b"\1\xff"),
        GOOD.replace(b"\1x", b"\3\xed\xa0\xbd"),
        GOOD.replace(b"\1x", b"\x81\0x"),
        GOOD.replace(b"\4\1\1t", b"\x24\1\1t"),
        b"\2" + GOOD[1:-1] * 2 + b"\0",
        b"\1" + b"\xff" * 1000,
        varints(1, 0, b, 0, 0),
        varints(0, 1, a, 0),
        varints(0, 1, a, 2, 3, 1, 1, 1),
        varints(0, 2, a, 1, 0, 1, a, 1, 2, 1),
        varints(0, 1, a, 2**30),
        insertion(b, 0, None, None, ""),
        insertion(2**53, 0, None, None, "x"),
        insertion(b, 2**31 - 1, None, None, "x"),
        deletion(a, 0, 0),
        deletion(a, 0, 2**32),
        made_by_pycrdt("other", pycrdt.Text("x")),
        made_by_pycrdt("t", pycrdt.Array([pycrdt.Array()])),
        made_by_pycrdt("t", pycrdt.Map({"k": 1})),
    ],
    ids=lambda operation: repr(operation)[:30],
)
def test_a_malformed_operation_is_refused_before_yrs_sees_it(operation, monkeypatch):
    monkeypatch.setattr(text, "Document", None)
    with pytest.raises(ValidationError):
        TextBackend.check(operation)


@pytest.mark.parametrize("short_tail", [0, 2048])
@pytest.mark.parametrize(
    ("update", "cause"),
    [
        (insertion(a, 6, None, None, "x"), "another writer"),
        (insertion(b, 1, None, None, "x"), "skips or repeats"),
        (insertion(b, 0, (a, 6), None, "x"), "does not exist"),
        (insertion(b, 0, None, (7, 0), "x"), "does not exist"),
        (insertion(b, 0, (b, 0), None, "x"), "does not exist"),
        (deletion(a, 5, 2), "does not exist"),
        (insertion(b, 0, (a, 1), None, "x"), "middle of a character"),
        (insertion(b, 0, None, (a, 4), "x"), "middle of a character"),
        (deletion(a, 0, 2), "half of a character"),
        (deletion(a, 4, 2), "half of a character"),
        (insertion(b, 0, (a, 0), (a, 0), "x"), "never adjoined"),
        (insertion(b, 0, (a, 5), (a, 0), "x"), "never adjoined"),
        (insertion(b, 0, (a, 0), (a, 5), "x"), "never adjoined"),
        (insertion(b, 0, None, (a, 5), "x"), "never adjoined"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_update_that_does_not_fit_changes_nothing(update, cause, short_tail, monkeypatch):
    monkeypatch.setattr(text, "_SHORT_TAIL", short_tail)
    state = apply(EMPTY, event(A, f=insertion(a, 0, None, None, "p😀😁q")))
    state = write(state, A, (2, 1, ""))[0]
    earlier = write(state, C, (0, 0, "lost"))[1]
    for each in (state, reload(state)):
        with pytest.raises(ValidationError, match=cause):
            apply(each, earlier, event(B, f=update))
        assert write(each, A, (3, 0, "!!"))[0].values == {"f": "p😀q!!"}


def test_a_writer_cannot_use_a_clock_twice():
    with pytest.raises(ValidationError, match="skips or repeats"):
        apply(EMPTY, event(B, f=GOOD), event(B, f=insertion(b, 0, None, None, "y")))


def test_what_peers_would_refuse_as_too_large_cannot_be_encoded(monkeypatch):
    monkeypatch.setattr(yrs_update, "MAX_PIECES", 3)
    state = write(EMPTY, A, (0, 0, "abcdefgh"))[0]
    with pytest.raises(LimitError, match="split the transaction"):
        state.encode("f", [(i, 1, "") for i in range(4)], A)
    assert write(state, A, *[(i, 1, "") for i in range(3)])[0].values == {"f": "bdfgh"}


def outcomes_of_lies(seed):
    """The texts that several causal orders give, for insertions between random neighbours."""
    random = Random(seed)
    letters = map(chr, range(0x100, 0x200))
    events, ancestors, units, latest, clocks = [], [], [], {}, {}
    for _ in range(16):
        writer = random.choice([A, B, C, D])
        parents = [i for i in range(len(events)) if random.random() < 0.3] + latest.get(writer, [])
        before = set(parents).union(*(ancestors[i] for i in parents))
        known = [None, *(unit for i in sorted(before) for unit in units[i])]
        client, clock = writer_client(writer), clocks.get(writer, 0)
        content = "".join(next(letters) for _ in range(random.randint(1, 2)))
        origin, right = random.choice(known[: random.choice([1, 3, 99])]), random.choice(known)
        made = event(writer, f=insertion(client, clock, origin, right, content))
        try:
            apply(EMPTY, *(events[i] for i in sorted(before)), made)
        except ValidationError:
            continue
        latest[writer], clocks[writer] = [len(events)], clock + len(content)
        events.append(made)
        ancestors.append(before)
        units.append([(client, clock + i) for i in range(len(content))])
    outcomes = set()
    for reloads in (0, 0, 0, 0.3):
        state = EMPTY
        for i in causal_order(random, ancestors):
            state = apply(reload(state) if random.random() < reloads else state, events[i])
        outcomes.add(state.values["f"])
    return outcomes


def test_lies_about_neighbours_are_refused_or_converge(monkeypatch):
    monkeypatch.setattr(text, "_SHORT_TAIL", 0)
    assert [seed for seed in range(300) if len(outcomes_of_lies(seed)) > 1] == []
    monkeypatch.setattr(Ledger, "_can_adjoin", lambda *_: True)
    assert any(len(outcomes_of_lies(seed)) > 1 for seed in range(300))


def test_neighbours_are_judged_as_a_walk_up_the_origins_would():
    random = Random(1)
    ledger, origins = Ledger(), {}
    for client in range(1, 300):
        origin = random.choice([*origins][-9:] or [None])
        ledger.admit((client, 0, [(origin, None, 3, "abc")], []))
        origins |= {(client, 0): origin, (client, 1): (client, 0), (client, 2): (client, 1)}
    for _ in range(5000):
        left, right = random.choices(list(origins), k=2)
        above = [right]
        while above[-1]:
            above.append(origins[above[-1]])
        backwards = left[0] == right[0] and right <= left
        assert ledger._can_adjoin(left, right) == (not backwards and left not in above[2:])


def fuzz(rounds):
    """Apply mutated updates. One that is accepted must survive a reload and further edits."""
    random = Random(0)
    text._SHORT_TAIL = 0
    state = write(EMPTY, A, (0, 0, "hé😀llo"), (3, 0, "wo😁rld"), (1, 1, ""))[0]
    samples = [
        state.encode("f", edits, B)
        for edits in (
            [(2, 0, "😀я")],
            [(1, 6, "")],
            [(0, 0, "abc"), (1, 1, "😀"), (7, 3, "z"), (11, 0, "end")],
        )
    ]
    accepted = 0
    for _ in range(rounds):
        data = bytearray(random.choice(samples))
        for _ in range(random.randint(1, 2)):
            at = random.randrange(len(data))
            noise = random.choice([random.randrange(12), random.randrange(256), data[at] ^ 0x40])
            data[at : at + random.choice([0, 1, 1, 1])] = [noise] * random.choice([0, 1, 1, 1])
        try:
            after = apply(state, event(B, f=bytes(data)))
        except ValidationError as error:
            assert "Yrs refused" not in str(error), data
            continue
        accepted += 1
        value = after.values["f"]
        at = random.randint(0, len(value))
        made = write(reload(after), C, (at, 0, "!"))[1]
        assert apply(after, made).values["f"] == value[:at] + "!" + value[at:], data
    assert rounds / 100 < accepted < rounds / 2


def test_mutated_updates_never_crash_panic_or_corrupt():
    program = f"from {__name__} import fuzz; fuzz(20_000)"
    subprocess.run([sys.executable, "-c", program], cwd=PROJECT, check=True, timeout=200)


def test_the_vectors_in_the_specification_are_what_the_backend_writes():
    page = (PROJECT / "specs" / "text.md").read_text()
    vectors = [bytes.fromhex(row) for row in re.findall(r"^\|.*\| `([0-9a-f ]+)` \|$", page, re.M)]
    state, first = write(EMPTY, A, (0, 0, "hi"))
    state, second = write(state, A, (2, 0, "😀!"))
    state, third = write(state, A, (1, 2, "o"))
    assert first.operations["text"]["f"] == ["hi", b"\0\0"]
    updates = [made.operations["text"]["f"] for made in (second, third)]
    assert vectors == [varints(a), yrs_update.seed("hi")[1], *updates]
