from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from anabranch.backends.text.backend import TextBackend
from anabranch.backends.text.edits import splices
from anabranch.proto.errors import ValidationError

from .text_tools import A, B, apply, write

TEXTS = st.lists(st.sampled_from(["a", "b", "😀", "word ", "a longer line\n"])).map("".join)


@given(TEXTS, TEXTS)
def test_splices_turn_one_string_into_the_other(old, new):
    for edit in splices(old, new):
        old = TextBackend.preview(old, edit)
    assert old == new
    assert splices(new, new) == []


def test_changes_far_apart_in_a_large_text_stay_apart():
    old = "".join(Random(0).choices("abcdefg \n", k=300_000))
    new = "X" + old[:100_000] + "YY" + old[100_001:-5]
    assert splices(old, new) == [(0, 0, "X"), (100_001, 1, "YY"), (len(new), 5, "")]


def test_a_rewrite_is_one_splice():
    assert splices("Buy milk", "Call the bank!") == [(0, 8, "Call the bank!")]


def test_an_edit_between_two_assigned_changes_survives():
    old = "one two three four"
    state = write(TextBackend(), A, (0, 0, old))[0]
    theirs = write(state, B, (4, 3, "2"))[1]
    ours = write(state, A, *splices(old, "One two three four!"))[0]
    assert apply(ours, theirs).values == {"f": "One 2 three four!"}


def test_only_a_string_can_be_assigned():
    with pytest.raises(ValidationError, match="not int"):
        splices("", 1)
