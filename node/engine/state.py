"""An entity's merge state: its backends, and which of them shows each field.

A state is immutable and depends only on the set of events in it, never on their order.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Final, NamedTuple, TypeAlias

from ...backends import BackendTransaction, PropertyBackend
from ...backends.field_types import BY_BACKEND
from ...backends.lww import LwwBackend
from ...proto.errors import BackendError, ValidationError
from ...proto.event import Event
from ...proto.ids import EventId, check_name, describe, short
from ...proto.packing import pack, unpack, unpack_trusted
from ...proto.ready import ReadySet
from ...proto.schema import reader_for
from ...proto.values import Value, count_items

Registry: TypeAlias = Mapping[str, type[PropertyBackend]]
Claim: TypeAlias = tuple[int, EventId, str]
"""The generation and id of the last event that wrote a field, and the backend that it used."""

LWW: Final = LwwBackend.name
UNSET: Final = "unset"
"""Stands where a backend's name would. It claims a field and shows nothing, which removes it."""

BUILT_IN: Final[Registry] = {
    LWW: LwwBackend,
    **{name: k.merged_by for name, k in BY_BACKEND.items()},
}
_NO_REGISTERS: Final = LwwBackend()


def make_registry(backends: Iterable[type[PropertyBackend]]) -> Registry:
    registry = dict(BUILT_IN)
    for backend in backends:
        check_name(getattr(backend, "name", None), f"the name of the backend {backend!r}")
        if backend.name == UNSET or registry.setdefault(backend.name, backend) is not backend:
            raise ValidationError(f"the backend name {backend.name!r} is taken")
    return registry


class EntityState:
    """The backends of an entity's current life.

    A field belongs to the backend through which the greatest (generation, id) wrote it. Registers
    carry that stamp themselves, so `claims` holds it only for writes through other backends.
    """

    __slots__ = ("backends", "claims", "fields", "life", "skipped", "weight")

    def __init__(
        self,
        life: int,
        backends: dict[str, PropertyBackend],
        claims: dict[str, Claim],
        skipped: frozenset[str] = frozenset(),
        weight: int = 0,
    ) -> None:
        self.life = life
        self.backends = backends
        self.claims = claims
        self.skipped = skipped
        """Backends whose operations are in the history but not in this state."""
        self.weight = weight
        """At least the state's size in bytes, roughly."""
        self.fields = backends.get(LWW, _NO_REGISTERS).values
        if claims:
            self.fields = self._claimed_fields()

    def _claimed_fields(self) -> dict[str, Value]:
        fields = dict(self.fields)
        for field, claim in self.claims.items():
            if field not in fields or self.owner(field) != LWW:
                backend = self.backends.get(claim[2])
                if backend is not None and field in backend.values:
                    fields[field] = backend.values[field]
                else:
                    fields.pop(field, None)
        return fields

    def owner(self, field: str) -> str:
        """The name of the backend that shows `field`."""
        claim = self.claims.get(field)
        if claim is None:
            return LWW
        registers: Any = self.backends.get(LWW, _NO_REGISTERS)
        is_overwritten = field in registers.stamps and registers.stamps[field] > claim[:2]
        return LWW if is_overwritten else claim[2]

    @property
    def exists(self) -> bool:
        return self.life % 2 == 1

    @property
    def complete(self) -> bool:
        return not self.skipped

    def dump(self) -> bytes:
        dumps = {name: backend.dump() for name, backend in self.backends.items()}
        return pack((self.life, dumps, self.claims, sorted(self.skipped)))

    @classmethod
    def load(cls, data: bytes, registry: Registry) -> "EntityState":
        life, dumps, claims, skipped = unpack_trusted(data)
        return cls(
            life,
            {name: registry[name].load(dump) for name, dump in dumps.items() if name in registry},
            {field: tuple(claim) for field, claim in claims.items()},
            frozenset(skipped).union(dumps.keys() - registry.keys()),
            len(data),
        )

    @classmethod
    def adopt(cls, data: bytes, registry: Registry) -> "EntityState":
        """`load` for a peer's dump. Raises `ValidationError` unless all of it can be checked."""
        try:
            life, dumps, claims, skipped = unpack(data)
            known: dict[str, Any] = {name: registry[name] for name in dumps if name in registry}
            state = cls(
                reader_for(int)(life),
                {name: backend.adopt(dumps[name]) for name, backend in known.items()},
                {field: reader_for(_Claim)(claim)[:] for field, claim in claims.items()},
                frozenset(reader_for(Sequence[str])([*skipped, *dumps.keys() - known])),
                len(data),
            )
            for fields in (state.claims, *[each.values for each in state.backends.values()]):
                for field, value in fields.items():
                    check_name(field, "a field name")
                    count_items(value)
        except Exception as error:  # Foreign data of the wrong shape can fail in any way.
            raise ValidationError(f"the snapshot is malformed: {error}") from None
        return state


class _Claim(NamedTuple):
    generation: int
    event: bytes
    backend: str


EMPTY_STATE: Final = EntityState(0, {}, {})


def check_operations(event: Event, registry: Registry) -> None:
    """Raise `BackendError` if a known backend finds an operation malformed in itself."""
    for name, operations in event.operations.items():
        if name != LWW and name in registry:
            for field, operation in operations.items():
                try:
                    registry[name].check(operation)
                except Exception as error:
                    raise BackendError(
                        f"event {short(event.id)} of {describe(event.key)} has a bad {name!r} "
                        f"operation on {field!r}: {error}"
                    ) from error


def advance(
    state: EntityState, ready_sets: Iterable[ReadySet[Event]], registry: Registry
) -> EntityState:
    """The state after the ready sets: all backends commit, or all roll back.

    An event of a later life empties the state, and one of an earlier life changes nothing. That is
    how a deletion beats the edits that are concurrent with it.
    """
    life, weight, skipped = state.life, state.weight, state.skipped
    unknown: set[str] = set()
    backends, claims = state.backends.copy(), state.claims.copy()
    begun: dict[str, BackendTransaction] = {}
    try:
        for ready in ready_sets:
            for event in ready.concurrency:
                if event.life != life:
                    latest = max([other.life for other in ready.concurrency])
                    if latest > life:
                        _roll_back(begun)
                        life, weight, backends, claims = latest, 0, {}, {}
                        skipped, unknown = frozenset(), set()
                    ready = ReadySet(
                        ready.primary, [e for e in ready.concurrency if e.life == life]
                    )
                    break
            touched: dict[str, Event] = {}
            for event in ready.concurrency:
                weight += len(event.data)
                for name, operations in event.operations.items():
                    touched[name] = event
                    if name != LWW:
                        claim = (event.generation, event.id, name)
                        for field in operations:
                            if field not in claims or claims[field] < claim:
                                claims[field] = claim
            for name, event in touched.items():
                if name not in registry or name in skipped:
                    unknown.add(name)
                    continue
                try:
                    if name not in begun:
                        base = backends[name] if name in backends else registry[name]()
                        begun[name] = base.begin()
                    begun[name].apply_ready_set(ready)
                except Exception as error:
                    raise _failure(name, event, error) from error
        for name, transaction in begun.items():
            try:
                backends[name] = transaction.commit()
            except Exception as error:
                raise _failure(name, event, error) from error
    except BaseException:
        _roll_back(begun)
        raise
    if unknown and (names := unknown - skipped - {UNSET}):
        skipped |= names
    return EntityState(life, backends, claims, skipped, weight)


def advance_chain(state: EntityState, events: Sequence[Event], registry: Registry) -> EntityState:
    """`advance` for events that each descend from all that came before.

    If they write only registers in one life, no claim moves and nothing has to be compared.
    """
    life, weight = events[0].life, 0
    for event in events:
        if len(event.operations) != 1 or LWW not in event.operations or event.life != life:
            return advance(state, one_by_one(events), registry)
        weight += len(event.data)
    base = state if life == state.life else EMPTY_STATE
    registers: Any = base.backends.get(LWW, _NO_REGISTERS)
    backends = {**base.backends, LWW: registers.overwritten_by(events)}
    return EntityState(life, backends, base.claims, base.skipped, base.weight + weight)


def one_by_one(events: Iterable[Event]) -> Iterable[ReadySet[Event]]:
    """Events in causal order as ready sets of one."""
    for event in events:
        yield tuple.__new__(ReadySet, ((), (event,)))  # The constructor is a Python call.


def _roll_back(begun: dict[str, BackendTransaction]) -> None:
    while begun:
        begun.popitem()[1].rollback()


def _failure(name: str, event: Event, error: Exception) -> BackendError:
    return BackendError(
        f"the {name!r} backend cannot apply event {short(event.id)} of {describe(event.key)}: "
        f"{error}"
    )
