"""The short way of applying a chain of events gives what the general one does."""

from hypothesis import given
from hypothesis import strategies as st

from anabranch.node.engine.state import BUILT_IN, EMPTY_STATE, advance, advance_chain, one_by_one
from anabranch.sim.testing import histories, writes


def overwriting(field, value):
    def work(tx):
        (tx.get("notes", "a") or tx.create("notes", id="a"))[field] = [value]

    return work


def facts(state):
    stamps = getattr(state.backends.get("lww"), "stamps", None)
    return state.life, dict(state.fields), state.claims, state.skipped, state.weight, stamps


WORK = writes() | st.builds(overwriting, st.sampled_from(["title", "x", "y"]), st.integers(0, 3))


@given(histories(WORK, writers=1, max_commits=20), st.data())
def test_a_chain_gives_the_same_state_however_it_is_cut(events, data):
    chain, quick, general = [e for e in events if e.entity == "a"], EMPTY_STATE, EMPTY_STATE
    while chain:
        cut = data.draw(st.integers(1, len(chain)))
        before, earlier = facts(quick), quick
        quick = advance_chain(quick, chain[:cut], BUILT_IN)
        general = advance(general, one_by_one(chain[:cut]), BUILT_IN)
        assert facts(quick) == facts(general) and facts(earlier) == before
        del chain[:cut]
