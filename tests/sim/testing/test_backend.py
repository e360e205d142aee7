"""Our backends pass the conformance suite, and broken ones do not."""

from contextlib import contextmanager

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st

from anabranch.backends.counter import CounterBackend, CounterTransaction
from anabranch.backends.lww import LwwBackend, LwwTransaction
from anabranch.backends.text.backend import TextBackend
from anabranch.sim.testing import BackendConformance, values


@contextmanager
def profile(**changes):
    before = settings.get_current_profile_name()
    settings.register_profile(f"{before}, changed", settings(), **changes)
    settings.load_profile(f"{before}, changed")
    yield
    settings.load_profile(before)


@pytest.fixture(autouse=True)
def fewer_examples():
    with profile(max_examples=settings().max_examples // 4):
        yield


class TestLww(BackendConformance):
    backend = LwwBackend

    def edits(self, value):
        return values()


class TestCounter(BackendConformance):
    backend = CounterBackend

    def edits(self, value):
        return st.integers(-(2**50), 2**50)


class TestText(BackendConformance):
    backend = TextBackend

    def edits(self, value):
        length = len(value or "")
        return st.integers(0, length).flatmap(
            lambda at: st.tuples(
                st.just(at), st.integers(0, length - at), st.text("aя😀", max_size=3)
            )
        )


def last_arrival_wins(self, ready):
    for event in ready.concurrency:
        self._values.update(event.operations.get("lww", {}))
        self._stamps.update(dict.fromkeys(self._values, (0, b"")))


def dump_without_stamps(self, dump=LwwBackend.dump):
    return dump(LwwBackend(self.values, dict.fromkeys(self.values, (0, b""))))


def count_in_place(self, base):
    self._sums = base.sums


def count_primary_too(self, ready, apply=CounterTransaction.apply_ready_set):
    apply(self, ready._replace(concurrency=[*ready.primary, *ready.concurrency]))


def count_first_only(self, ready, apply=CounterTransaction.apply_ready_set):
    apply(self, ready._replace(concurrency=ready.concurrency[:1]))


@pytest.fixture
def without_shrinking():
    with profile(phases=[Phase.generate], max_examples=300):
        yield


@pytest.mark.parametrize(
    ("suite", "target", "name", "bug", "test"),
    [
        (TestLww, LwwTransaction, "apply_ready_set", last_arrival_wins, "the_state_depends"),
        (TestLww, LwwBackend, "dump", dump_without_stamps, "a_loaded_state"),
        (TestLww, LwwBackend, "encode", lambda self, field, edits, writer: edits[0], "a_writer"),
        (TestCounter, CounterTransaction, "__init__", count_in_place, "no_transaction"),
        (TestCounter, CounterTransaction, "apply_ready_set", count_primary_too, "the_state"),
        (TestCounter, CounterTransaction, "apply_ready_set", count_first_only, "the_state"),
    ],
)
def test_the_suite_catches_a_broken_backend(
    suite, target, name, bug, test, monkeypatch, without_shrinking
):
    monkeypatch.setattr(target, name, bug)
    [method] = [each for each in dir(suite) if each.startswith(f"test_{test}")]
    with pytest.raises(AssertionError):
        getattr(suite(), method)()


def test_the_suite_catches_a_check_that_trips_over_a_foreign_value(monkeypatch, without_shrinking):
    monkeypatch.setattr(CounterBackend, "check", abs)
    with pytest.raises(TypeError):
        TestCounter().test_check_refuses_a_foreign_operation_with_value_error_only()
