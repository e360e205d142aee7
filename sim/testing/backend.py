"""The conformance suite for backends: what a merge rule must do for replicas to converge.

Hypothesis draws the edits of several writers, who see each other's events late or never. The suite
then drives the backend through those events as the engine may.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from copy import deepcopy
from typing import Any, ClassVar, Final

from hypothesis import HealthCheck, given, note, reject, settings
from hypothesis import strategies as st

from ...backends import PropertyBackend
from ...proto.event import Event, TransactionId, decode_event, make_event, root_id
from ...proto.ids import Clock
from ...proto.ready import ReadySet
from ...proto.values import Value, normalise, same_value
from .expect import expect
from .strategies import values

_KEY: Final = ("conformance", "entity")
_FIELDS: Final = ("f", "g")
_OTHER_BACKEND: Final = "another backend"


class BackendConformance(ABC):
    """Subclass it under a name that your test runner collects; give `backend` and `edits`."""

    backend: ClassVar[type[PropertyBackend]]
    writers: ClassVar[int] = 3
    max_events: ClassVar[int] = 10

    @abstractmethod
    def edits(self, value: Value) -> st.SearchStrategy[Any]:
        """Edits that can be made to a field which holds `value`, or `None` if it is new."""

    def test_a_writer_gets_what_it_previewed(self) -> None:
        self._for_histories(lambda data, events: None)  # Drawing a history checks this.

    def test_a_loaded_state_is_the_dumped_one_and_goes_on_like_it(self) -> None:
        def check(data: st.DataObject, events: list[Event]) -> None:
            states = [self.backend()]
            for event in events:
                states.append(_apply(states[-1], [[event]]))
            for at, state in enumerate(states):
                dump = state.dump()
                expect(type(dump) is bytes, "dump() returns bytes")
                loaded = self.backend.load(dump)
                _expect_same(loaded.values, state.values, "the values after dump() and load()")
                later = _apply(loaded, [[event] for event in events[at:]])
                _expect_same(later.values, states[-1].values, "the values built on a loaded state")

        self._for_histories(check)

    def test_the_state_depends_on_neither_order_nor_batching(self) -> None:
        def check(data: st.DataObject, events: list[Event]) -> None:
            expected = self._replay(events).values
            state, rest, done = self.backend(), list(events), list[Event]()
            transaction = state.begin()
            while rest:
                waiting = {event.id for event in rest}
                ready = [event for event in rest if waiting.isdisjoint(event.parents)]
                layer = data.draw(st.lists(st.sampled_from(ready), min_size=1, unique=True))
                # What is primary has been applied already, and must not count again.
                transaction.apply_ready_set(ReadySet(done[-2:], layer))
                done += layer
                rest = [event for event in rest if event not in layer]
                then = data.draw(st.sampled_from(["go on", "commit", "commit, dump and load"]))
                if not rest or then != "go on":
                    state = transaction.commit()
                    if rest and then.endswith("load"):
                        state = self.backend.load(state.dump())
                    transaction = state.begin()
            transaction.rollback()
            _expect_same(state.values, expected, "the values after another order of delivery")

        self._for_histories(check)

    def test_no_transaction_changes_the_state_that_it_began_on(self) -> None:
        def check(data: st.DataObject, events: list[Event]) -> None:
            at = data.draw(st.integers(0, len(events) - 1), "events in the base")
            expected = deepcopy(dict(self._replay(events).values))
            base = self._replay(events[:at])
            before = deepcopy(dict(base.values))
            for ending in ("rollback", "commit", "commit"):
                transaction = base.begin()
                for event in events[at:]:
                    transaction.apply_ready_set(ReadySet((), [event]))
                _expect_same(base.values, before, "the base during a transaction")
                if ending == "commit":
                    _expect_same(transaction.commit().values, expected, "a repeated transaction")
                # The engine also rolls back after a commit, if another backend then fails.
                transaction.rollback()
                _expect_same(base.values, before, f"the base after a {ending}")
                _expect_same(self.backend.load(base.dump()).values, before, "the base's dump")
            _expect_same(self.backend().values, {}, "the empty state")

        self._for_histories(check)

    def test_check_refuses_a_foreign_operation_with_value_error_only(self) -> None:
        @_unhurried()
        @given(values())
        def run(operation: Value) -> None:
            with suppress(ValueError):
                self.backend.check(operation)

        run()

    def _for_histories(self, check: Callable[[st.DataObject, list[Event]], None]) -> None:
        @_unhurried()
        @given(st.data())
        def run(data: st.DataObject) -> None:
            check(data, self._history(data))

        run()

    def _replay(self, events: Iterable[Event]) -> PropertyBackend:
        state = self.backend()
        for event in events:
            state = _apply(state, [[event]])
        return state

    def _history(self, data: st.DataObject) -> list[Event]:
        events: list[Event] = []
        held: list[set[Event]] = [set() for _ in range(self.writers)]
        writers = st.integers(0, self.writers - 1)
        turns = st.lists(st.tuples(writers, st.sets(writers)), min_size=1, max_size=self.max_events)
        for number, (author, heard) in enumerate(data.draw(turns, "writers, and whom they heard")):
            held[author].update(*[held[other] for other in heard])
            seen = [event for event in events if event in held[author]]
            events.append(self._write(data, seen, (author + 1).to_bytes(8), number))
            held[author].add(events[-1])
        return events

    def _write(self, data: st.DataObject, seen: list[Event], writer: bytes, number: int) -> Event:
        """One event on top of `seen`, checked against what its edits previewed."""
        state = self._replay(seen)
        previewed, operations = deepcopy(dict(state.values)), {}
        for field in data.draw(st.sampled_from([["f"], ["f"], ["g"], _FIELDS, []]), "fields"):
            edits = []
            try:
                for _ in range(data.draw(st.integers(1, 3), "edits")):
                    edits.append(data.draw(self.edits(previewed.get(field)), f"edit of {field}"))
                    previewed[field] = self.backend.preview(previewed.get(field), edits[-1])
                operation = state.encode(field, edits, writer)
            except ValueError:
                reject()
            operations[field] = normalise(operation)
            self.backend.check(operations[field])
        tips = {event.id for event in seen}.difference(*[event.parents for event in seen])
        made = make_event(
            _KEY,
            Clock(tips or [root_id(_KEY)]),
            1 + max([event.generation for event in seen], default=0),
            1,
            TransactionId(writer, number, 1),
            0,
            {self.backend.name: operations} if operations else {_OTHER_BACKEND: {"f": None}},
        )
        event = decode_event(made.data)
        note(f"{event}: {operations}")
        result = dict(_apply(state, [[event]]).values)
        _expect_same(result, previewed, "the values after a commit, against its preview")
        _expect_same(normalise(result), result, "the values as a node stores them")
        return event


def _unhurried() -> settings:
    """The settings in force, without those that would fail a sound backend on a slow machine."""
    waived = {*settings().suppress_health_check, HealthCheck.too_slow}
    return settings(deadline=None, suppress_health_check=list(waived))


def _apply(state: PropertyBackend, layers: Iterable[Sequence[Event]]) -> PropertyBackend:
    transaction = state.begin()
    for layer in layers:
        transaction.apply_ready_set(ReadySet((), layer))
    return transaction.commit()


def _expect_same(actual: Any, expected: Any, what: str) -> None:
    if not same_value(dict(actual), dict(expected)):
        raise AssertionError(f"{what}: expected {dict(expected)!r}, got {dict(actual)!r}")
