import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from anabranch.node.trees.positions import between
from anabranch.node.trees.shape import Place, Shape

from .oracle import shown

IDS = st.sampled_from("abcde")
PLACES = st.builds(
    Place,
    st.sampled_from([*"abcde", None]),
    st.tuples(st.integers(0, 2)),
    st.integers(0, 2),
)
DIGITS = st.sampled_from([-(2**63), 1 - 2**63, -1, 0, 1, 2, 2**40, 2**63 - 2, 2**63 - 1])
POSITIONS = st.lists(DIGITS, max_size=3).map(tuple)


@settings(max_examples=max(300, settings().max_examples))
@given(st.lists(st.dictionaries(IDS, PLACES | st.none()), min_size=3))
def test_updates_give_the_tree_that_the_rule_gives_from_scratch(batches):
    shape, places = Shape(), {}
    for batch in batches:
        shape.update(batch)
        places = {id: place for id, place in (places | batch).items() if place}
        assert list(shape.walk(None)) == shown(places)


@given(POSITIONS, POSITIONS, st.text(max_size=2))
def test_a_new_position_is_between_its_bounds_and_has_room_after_it(low, high, id):
    low, high = sorted([low, high])
    assert between(high, None, id) > high
    position = between(low, high, id)
    if position is None:
        assert low == high or (high[: len(low)] == low and high[len(low)] < 2**33 - 2**63)
    else:
        assert low < position < between(position, high, id) < high
        assert all(-(2**63) <= digit < 2**63 for digit in position)


@pytest.mark.parametrize(
    ("spot", "longest"),
    [(lambda n: n, 1), (lambda n: 0, 1), (lambda n: 1, 2), (lambda n: n - 1, 2)],
    ids=["append", "prepend", "after the first", "before the last"],
)
def test_positions_stay_short_in_a_long_run(spot, longest):
    positions = [(0,), (2**32,)]
    for n in range(2, 20_000):
        at = spot(n)
        high = positions[at] if at < n else None
        positions.insert(at, between(positions[at - 1] if at else (), high, str(n)))
    assert positions == sorted(set(positions))
    assert max(map(len, positions)) == longest
