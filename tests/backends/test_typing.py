"""The fast path for edits that continue one another gives what any other edit would."""

import random

import pytest

from anabranch import Node, Text
from anabranch.backends.text.yrs_typing import Typing
from tests.helpers import assert_converged, create


@pytest.mark.parametrize("seed", range(12))
def test_typing_and_rubbing_out_equal_the_same_edits_on_a_str(seed, monkeypatch):
    taken, take = [], Typing.take
    monkeypatch.setattr(Typing, "take", lambda *call: taken.append(take(*call)) or taken[-1])
    rng, nodes, events = random.Random(seed), [Node(), Node()], []
    for node in nodes:
        events += create(node, "n", {"body": Text("é start 😀")})
    carets = [0, 0]
    for step in range(400):
        who = step // 13 % 2
        node, text = nodes[who], nodes[who].get("notes", "n")["body"]
        with node.begin() as tx:
            for _ in range(rng.choice([1] * 9 + [2])):
                caret = rng.randint(0, len(text)) if rng.random() < 0.1 else carets[who]
                caret = min(caret, len(text))
                delete = min(caret, rng.choice([0, 0, 0, 0, 1, 1, 2]))
                insert = rng.choice(["a", "ж", "😀", "b😀" * 40] if rng.random() > delete else [""])
                tx.edit("notes", "n").text("body").splice(caret - delete, delete, insert)
                text = text[: caret - delete] + insert + text[caret:]
                carets[who] = caret - delete + len(insert)
        events += tx.events
        assert node.get("notes", "n")["body"] == text
        if rng.random() < 0.05:
            nodes[0].sync_with(nodes[1])
        if rng.random() < 0.05:
            assert node.check().ok  # A replay reads the text from Yrs alone.
    nodes[0].sync_with(nodes[1])
    shuffled = Node()
    shuffled.apply(rng.sample(events, len(events)))
    assert_converged(shuffled, *nodes)
    assert sum(map(bool, taken)) > 100


@pytest.mark.parametrize("writers", [b"ab", b"ba"])
@pytest.mark.parametrize("typed", [False, True], ids=["old text", "just typed"])
@pytest.mark.parametrize("edits", [[(3, 1, ", huh?")], [(3, 1, ""), (3, 0, ", huh?")]], ids=len)
def test_a_replacement_stays_before_what_a_peer_typed_after_the_old_text(writers, typed, edits):
    a, b = [Node(entropy=lambda size, w=w: bytes([w]) * size) for w in writers]

    def splice(node, *edit):
        node.transact(lambda tx: tx.edit("notes", "n").text("body").splice(*edit))

    create(a, "n", {"body": Text("" if typed else "90s.")})
    if typed:
        splice(a, 0, 0, "90s.")
    a.sync_with(b)
    splice(b, 4, 0, " The end")
    for edit in edits:
        splice(a, *edit)
    a.sync_with(b)
    assert a.get("notes", "n")["body"] == b.get("notes", "n")["body"] == "90s, huh? The end"
