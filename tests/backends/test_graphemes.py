"""Assignment cuts between grapheme clusters. The oracle is UAX #29's rules on a small alphabet."""

import re
import subprocess
import sys
from itertools import product
from random import Random

import pytest
import regex

from anabranch import Text
from anabranch.backends.text import graphemes
from anabranch.backends.text.backend import TextBackend
from anabranch.backends.text.edits import splices
from tests.helpers import create, update

LETTERS = {
    "o": "ab é字",  # other
    "r": "\r",
    "n": "\n",
    "c": "\x01",  # control
    "e": "\u0301\ufe0f\U0001f3fd",  # extend
    "z": "\u200d",
    "s": "\u093f",  # spacing mark
    "p": "\u0600",  # prepend
    "f": "\U0001f1e9\U0001f1ea\U0001f1f0",  # half of a flag
    "x": "👨👩",  # pictograph
    "k": "कष",  # consonant
    "v": "\u094d",  # virama
    "L": "\u1100",
    "V": "\u1161",
    "T": "\u11a8",
    "A": "가",  # LV
    "B": "각",  # LVT
}
KIND = {letter: kind for kind, letters in LETTERS.items() for letter in letters}
# Releases of `regex` differ on whether a conjunct must start with a consonant.
CONJUNCT = "v[ez]*" if regex.fullmatch(r"\X", "a\u094dक") else "k[ezv]*v[ez]*"
JOINS = re.compile(
    r"r\|n|[^rnc]\|[ezvs]|p\|[^rnc]|L\|[LVAB]|[AV]\|[VT]|[BT]\|T"
    rf"|{CONJUNCT}\|k|x[ev]*z\|x|(?<!f)(ff)*f\|f"
)
DE, DK, SE, FR, FI = "🇩🇪", "🇩🇰", "🇸🇪", "🇫🇷", "🇫🇮"
PIECES = [*KIND, DE, DK, DE + DK + DE, "👨\u200d👩\u200d", "क्ष", "\r\n", "a word"]


def oracle(text):
    kinds = "".join(map(KIND.get, text))
    return [at for at in range(len(text) + 1) if not JOINS.search(f"{kinds[:at]}|{kinds[at:]}")]


def random_text(random, pieces, most):
    text = "".join(random.choices(pieces, k=random.randrange(most)))
    return "".join(letter if letter in KIND else "a" for letter in text)


def test_boundaries_from_any_position_are_those_of_the_whole_text():
    random = Random(0)
    texts = [*map("".join, product([letters[0] for letters in LETTERS.values()], repeat=3))]
    texts += [random_text(random, random.sample(PIECES, 4), 20) for _ in range(500)]
    for text in texts:
        expected = oracle(text)
        for position in range(len(text) + 1):
            first = max(at for at in expected if at <= position)
            found = list(graphemes.boundaries(text, position))
            assert found == expected[expected.index(first) :], ascii(text)


def test_splices_cut_both_strings_between_clusters():
    random = Random(1)
    for _ in range(2000):
        pieces = random.sample(PIECES, random.randint(2, 8))
        old = new = random_text(random, pieces, 40)
        for _ in range(random.randint(1, 4)):
            at = random.randint(0, len(new))
            new = new[:at] + random_text(random, pieces, 3) + new[at + random.randrange(3) :]
        text, old_cuts, new_cuts = old, set(oracle(old)), set(oracle(new))
        for position, count, insertion in splices(old, new):
            in_old = position - len(text) + len(old)
            assert {in_old, in_old + count} <= old_cuts, ascii((old, new))
            assert {position, position + len(insertion)} <= new_cuts, ascii((old, new))
            text = TextBackend.preview(text, (position, count, insertion))
        assert text == new


def test_clusters_beside_and_between_changes_are_left_alone():
    assert splices(DE + FR, DE + FI + FR) == [(2, 0, FI)]
    middle = FR + FI + SE + FI + FI + FR
    assert splices(DE + middle + DE, DK + middle + SE) == [(0, 2, DK), (14, 2, SE)]


def assign(node, text):
    update(node, "n", {"body": text})


def assign_in_draft(node, text):
    draft = node.draft()
    draft.edit("notes", "n")["body"] = Text(text)
    draft.save()


@pytest.mark.parametrize("write", [assign, assign_in_draft])
@pytest.mark.parametrize(
    ("old", "ours", "theirs"),
    [
        (DE, DK, SE),
        ("👍🏻", "👍🏿", "👎🏻"),
        ("👨\u200d👦", "👩\u200d👦", "👨\u200d👧"),
        ("e", "e\u0301", "!"),
        ("\u1100\u1161", "\u1102\u1161", "\u1100\u1165"),
        ("क्ष", "त्ष", "क्त"),
        ("\n", "\r\n", "."),
    ],
)
def test_concurrent_changes_to_one_character_make_no_third(open_node, write, old, ours, theirs):
    a, b = open_node(), open_node()
    b.apply(create(a, "n", {"body": Text(f"<{old}>")}))
    write(a, f"<{ours}>")
    write(b, f"<{theirs}>")
    a.sync_with(b)
    assert a.get("notes", "n")["body"] in (f"<{ours}{theirs}>", f"<{theirs}{ours}>")


def test_one_change_in_a_large_text_segments_only_what_is_near(monkeypatch):
    cluster, last_base = graphemes._patterns()
    sizes = []

    class Counting:
        def findall(self, text):
            sizes.append(len(text))
            return cluster.findall(text)

        def finditer(self, text, position):
            for match in cluster.finditer(text, position):
                sizes.append(len(match[0]))
                yield match

    monkeypatch.setattr(graphemes, "_patterns", lambda: (Counting(), last_base))
    half = "字👍🏻क्ष" * 20_000
    assert splices(half + DE + half, half + DK + half) == [(len(half), 2, DK)]
    assert 0 < sum(sizes) < 100


def test_latin_text_is_diffed_without_importing_regex():
    script = (
        "import sys; from anabranch.backends.text.edits import splices\n"
        "assert len(splices('one caf\\xe9 in town', 'One caf\\xe9 in town!')) == 2\n"
        "assert 'regex' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
