"""The merge rules again, as plainly as they can be put. It shares no code with the engine.

An entity's value is a function of a set of changes. A change records what its writer meant to do
and which changes the writer had seen; of the engine's event it keeps only the id, to break ties.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, NamedTuple, TypeAlias


class Put(NamedTuple):
    value: Any


class Remove(NamedTuple):
    pass


class Add(NamedTuple):
    amount: int


class Type(NamedTuple):
    """An edit of a text in which no character occurs twice, so that each names itself."""

    typed: frozenset[str]
    erased: frozenset[str]
    result: str
    """The whole text, as its writer then saw it."""


Intent: TypeAlias = Put | Remove | Add | Type
Action: TypeAlias = Literal["create", "edit", "delete"]


@dataclass(frozen=True, slots=True)
class Change:
    depth: int
    id: bytes
    life: int
    intents: Mapping[str, Intent]


class Outcome:
    """What a set of changes to one entity amounts to."""

    def __init__(self, changes: Iterable[Change]) -> None:
        ordered = sorted(changes, key=lambda change: (change.depth, change.id))
        self.depth = ordered[-1].depth if ordered else 0
        self.life = max([change.life for change in ordered], default=0)
        self.exists = self.life % 2 == 1
        self._intents: dict[str, list[Intent]] = {}
        self._passed_texts: set[tuple[str, str]] = set()
        for change in ordered:
            if change.life == self.life:  # A deletion beats all that it had not seen.
                for field, intent in change.intents.items():
                    self._intents.setdefault(field, []).append(intent)

    def then(self, id: bytes, action: Action, intents: Mapping[str, Intent]) -> Change:
        """The change of a writer who had seen just this. Creating what exists deletes it first."""
        lives = {"edit": 0, "delete": 1, "create": 2 if self.exists else 1}[action]
        return Change(self.depth + 1, id, self.life + lives, intents)

    def kind(self, field: str) -> type[Intent]:
        """The last write decides what kind of field it is."""
        return type(self._intents[field][-1]) if field in self._intents else Remove

    def total(self, field: str) -> int:
        return sum(intent.amount for intent in self._intents.get(field, ()) if type(intent) is Add)

    def value(self, field: str) -> Any:
        """What a register or a counter holds, or `None` if the field is neither."""
        last = self._intents[field][-1] if field in self._intents else None
        if type(last) is Put:
            return last.value
        return self.total(field) if type(last) is Add else None

    def has_text(self, field: str) -> bool:
        """Whether the field has been typed in, even if it is now of another kind."""
        return bool(self._edits(field))

    def characters(self, field: str) -> set[str]:
        edits = self._edits(field)
        return set().union(*[e.typed for e in edits]).difference(*[e.erased for e in edits])

    def _edits(self, field: str) -> list[Type]:
        return [intent for intent in self._intents.get(field, ()) if type(intent) is Type]

    def objection(self, fields: Mapping[str, Any] | None) -> str | None:
        """What is wrong with a reader seeing `fields`, if anything is."""
        if fields is None or not self.exists:
            if self.exists == (fields is not None):
                return None
            return "it should exist" if self.exists else "it should not exist"
        expected = {field for field, each in self._intents.items() if type(each[-1]) is not Remove}
        if odd := expected ^ fields.keys():
            return f"the field {min(odd)!r} should {'' if min(odd) in expected else 'not '}be there"
        for field in sorted(expected):
            if problem := self._field_objection(field, fields[field]):
                return f"{field!r} is {fields[field]!r:.80}, but {problem}"
        return None

    def _field_objection(self, field: str, value: Any) -> str | None:
        last = self._intents[field][-1]
        if type(last) is Put:
            return None if same(value, last.value) else f"the last write was {last.value!r:.80}"
        if type(last) is Add:
            total = self.total(field)
            return None if same(value, total) else f"the increments add up to {total}"
        if type(value) is str and (field, value) in self._passed_texts:
            return None
        characters = self.characters(field)
        if type(value) is not str or len(value) != len(characters) or set(value) != characters:
            return f"its characters should be {''.join(sorted(characters))!r:.80}, once each"
        places = {character: place for place, character in enumerate(value)}
        for edit in self._edits(field):
            order = [places[character] for character in edit.result if character in places]
            if order != sorted(order):
                a, b = next(pair for pair in pairwise(order) if pair[0] > pair[1])
                return f"a writer saw {value[a]!r} before {value[b]!r}"
        self._passed_texts.add((field, value))
        return None


def same(a: Any, b: Any) -> bool:
    """Equality that tells 1 from 1.0 and True, and finds NaN equal to itself."""
    if type(a) is not type(b):
        return False
    if type(a) is dict:
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if type(a) is list:
        return len(a) == len(b) and all(map(same, a, b))
    return bool(repr(a) == repr(b) if type(a) is float else a == b)
