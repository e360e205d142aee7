"""Answering one outermost call of a derived function, at one moment of the database.

A memoised result stands if each of its reads, checked in the order they were made, gives what it
gave. Journals only choose which reads to check; the moment itself decides. No lock is held while a
function runs.
"""

from collections.abc import Generator, Hashable
from contextvars import ContextVar
from typing import Any, Final

from ...proto.errors import StorageError, ValidationError
from ...proto.ids import Key
from ...proto.values import same_value
from ..query.journal import StorageJournal
from ..query.overlay import Overlay, OverlayReader, seen_in
from ..runtime.core import Core
from .memo import Call, Called, Entry, Fetched, Got, Memo
from .recorder import Outcome, Recorder, View
from .results import same_result

_ACCIDENTS: Final = (StorageError, RecursionError, MemoryError, OSError)
"""Failures that say nothing about the data. What a function makes of one is not memoised."""

_running: Final[ContextVar[Recorder | None]] = ContextVar("running", default=None)


class Deriver:
    """Derives the values of a node and of its drafts."""

    def __init__(self, core: Core) -> None:
        self.journal = StorageJournal(core.replica.storage)
        self.bare = Overlay(core, {})
        """The node without unsaved changes."""
        self.bare.memo = Memo()
        core.own(self.bare.memo)

    def derive(self, call: Call, draft: Overlay | None = None) -> Any:
        overlay = draft or self.bare
        overlay.core.check_open()
        if (running := _running.get()) and running.is_open:
            raise ValidationError(
                f"{call} was given a node or draft inside another derived function, which would "
                "not notice its changes; pass on that function's first argument"
            )
        if draft is not None:
            draft.take_back_lent(draft.unsaved)
            draft.memo = draft.memo or Memo()
        tick = self.journal.catch_up()
        entry = self.memoised(call, overlay)
        if entry and self.is_untouched(entry, overlay, tick):
            return entry.result
        replica = overlay.core.replica
        with replica.storage.snapshot() as snapshot:
            self.journal.catch_up()  # The snapshot may hold more than `tick` covers.
            reader = OverlayReader(snapshot, replica.states, overlay.unsaved)
            outcome = Evaluation(self, overlay, reader, tick).resolve(call)
        if outcome.error is not None:
            raise outcome.error
        return outcome.entry.result

    def memoised(self, call: Call, overlay: Overlay) -> Entry | None:
        """The entry for `call`. A draft starts from its node's entries, and never adds to them."""
        entry: Entry | None = overlay.memo.get(call.key) or self.bare.memo.get(call.key)
        return entry

    def is_untouched(self, entry: Entry, overlay: Overlay, tick: int) -> bool:
        """True if no collection that this result read has changed."""
        # Another thread may have made the entry at a later moment than that of `tick`.
        stored = self.journal.is_unchanged(entry.collections, min(entry.tick, tick))
        return stored and overlay.journal.is_unchanged(entry.collections, entry.draft_tick)


class Evaluation:
    def __init__(
        self, deriver: Deriver, overlay: Overlay, reader: OverlayReader, tick: int
    ) -> None:
        self._reader = reader
        self._deriver = deriver
        self._overlay = overlay
        self._tick = tick
        self._ticks = (tick, overlay.journal.tick)
        self._outcomes: dict[Hashable, Outcome] = {}
        """Whatever the memo drops, and whatever raises, runs at most once in an evaluation."""
        self._active: dict[Hashable, Call] = {}
        self._changed: dict[tuple[str, int, int], set[Key] | None] = {}

    def resolve(self, call: Call) -> Outcome:
        """Check or run `call`. Checks have a stack of their own; only runs use up Python's."""
        if call.key in self._active:
            return self._cycle(call)
        depth = len(self._active)
        checks: list[tuple[Call, Generator[Call, None, Outcome | None]]] = []
        wanted: Call | None = call
        try:
            while call.key not in self._outcomes:
                if wanted is not None:
                    self._active[wanted.key] = wanted
                    checks.append((wanted, self._check(wanted)))
                current, check = checks[-1]
                try:
                    wanted = next(check)
                    continue
                except StopIteration as stop:
                    wanted, outcome = None, stop.value
                self._outcomes[current.key] = outcome or self._run(current)
                checks.pop()
                self._active.popitem()
        finally:
            while len(self._active) > depth:
                self._active.popitem()
        return self._outcomes[call.key]

    def _cycle(self, call: Call) -> Outcome:
        calls = list(self._active.values())[list(self._active).index(call.key) :]
        names = [*map(str, calls), str(call)]
        path = " -> ".join(names if len(names) < 9 else [*names[:4], "...", *names[-4:]])
        error = ValidationError(f"a derived value depends on itself: {path}")
        return Outcome(Entry(None, {}, frozenset(), 0, 0), error, repeatable=False)

    def _check(self, call: Call) -> Generator[Call, None, Outcome | None]:
        """The memoised outcome if it stands. Yields the calls that must be resolved first."""
        entry = self._deriver.memoised(call, self._overlay)
        if entry is None:
            return None
        if self._deriver.is_untouched(entry, self._overlay, self._tick):
            return Outcome(entry)
        collections: set[str] = set()
        for read in entry.reads.values():
            match read:
                case Got((collection, _) as key, seen):
                    collections.add(collection)
                    changed = self._changed_since(collection, entry)
                    may_differ = changed is None or key in changed
                    if may_differ and not same_value(seen, seen_in(self._reader.record(key))):
                        return None
                case Fetched(selector):
                    collections.add(selector.collection)
                    if not self._fetches_alike(read, entry):
                        return None
                case Called(inner, result):
                    if inner.key in self._active:
                        return None
                    if inner.key not in self._outcomes:
                        yield inner
                    now, error, repeatable = self._outcomes[inner.key]
                    if error is not None or not repeatable or not same_result(result, now.result):
                        return None
                    collections |= now.collections
        entry = Entry(entry.result, entry.reads, frozenset(collections), *self._ticks)
        self._overlay.memo.put(call.key, entry)
        return Outcome(entry)

    def _changed_since(self, collection: str, entry: Entry) -> set[Key] | None:
        """The entities that may differ between the entry's moment and this one; `None` for all."""
        tick = min(entry.tick, self._tick)
        span = (collection, tick, entry.draft_tick)
        if span not in self._changed:
            stored = self._deriver.journal.since(collection, tick)
            drafted = self._overlay.journal.since(collection, entry.draft_tick)
            self._changed[span] = None if stored is None or drafted is None else stored | drafted
        return self._changed[span]

    def _fetches_alike(self, read: Fetched, entry: Entry) -> bool:
        """True if none of the query's entities has changed, and no other now ranks among them."""
        selector, after, seen, ceiling = read
        if (changed := self._changed_since(selector.collection, entry)) is None:
            rows = self._reader.rows(selector, after)
            return same_value(seen, {row.record.key: seen_in(row.record) for row in rows})
        start = selector.rank_of_cursor(after)
        for record in self._reader.records(changed):
            if record.key in seen:
                if not same_value(seen[record.key], seen_in(record)):
                    return False
            elif selector.matches(record):
                rank = selector.row(record).rank
                if rank > start and (ceiling is None or rank < ceiling):
                    return False
        return True

    def _run(self, call: Call) -> Outcome:
        recorder = Recorder(self._reader, self.resolve)
        token = _running.set(recorder)
        result = error = None
        try:
            result = call.function(View(recorder), *call.args, **call.kwargs)
        except Exception as failure:
            error = failure
        finally:
            recorder.is_open = False
            _running.reset(token)
        entry = Entry(result, recorder.reads, frozenset(recorder.collections), *self._ticks)
        repeatable = recorder.repeatable and not isinstance(error, _ACCIDENTS)
        if repeatable and error is None:
            self._overlay.memo.put(call.key, entry)
        return Outcome(entry, error, repeatable)
