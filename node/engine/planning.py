"""Planning one entity's write: more events on top of its state, or another state in its place."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, Final

from ...proto.event import Event
from ...proto.ids import Clock, EventId
from ...proto.ready import ReadySet
from ...proto.values import Value, same_value
from ..storage.storage import Floor, Reader, Record, Write
from .replica import Replica
from .source import StoredEvents, places
from .state import EntityState, advance, advance_chain

# The constructor of a named tuple is a Python call, and a commit would make three.
_new: Final[Any] = tuple.__new__


def extend(replica: Replica, record: Record, fresh: Sequence[Event], commits: int = 0) -> Write:
    """The write that adds `fresh`: admitted events in causal order that `record` lacks."""
    # Events that form a chain from the head are all of the other side's own history, and the
    # head is their only meet, so a comparison could only say StrictAscends, one to a layer.
    tips: Sequence[EventId] = record.head or (record.root,)
    old = replica.states.of(replica.storage, record)
    for event in fresh:
        if event.parents != tips:
            head, ready_sets = _compare(replica, record, fresh)
            generation = max(record.generation, *[event.generation for event in fresh])
            new = advance(old, ready_sets, replica.registry)
            break
        tips = (event.id,)
    else:
        replica.counters["StrictAscends"] += 1
        head, generation = _new(Clock, tips), event.generation
        new = advance_chain(old, fresh, replica.registry)

    changed = (new.life != old.life and new.exists != old.exists) or _differ(
        old.fields, new.fields, event
    )
    after = (
        record.key,
        record.root,
        head,
        generation,
        new.life,
        record.length + len(fresh),
        record.revision + changed,
        record.commits + commits,
        record.drops,
        record.floor,
        False,
        new.fields,
        new,
        None,
    )
    write: Write = _new(Write, (record, _new(Record, after), fresh, False, ()))
    return write


def _compare(
    replica: Replica, record: Record, fresh: Sequence[Event]
) -> tuple[Clock, Iterable[ReadySet[Event]]]:
    from ...lineage import LayeredSource, compare  # A script that only commits never needs it.

    staged = {event.id: event for event in fresh}
    tips = staged.keys() - chain.from_iterable([event.parents for event in fresh])
    source = LayeredSource(staged, StoredEvents(replica.storage, record))
    # Admission has shown that whatever is not staged is in the subject's history.
    result = compare(
        source, record.head or (record.root,), tips, known=lambda event: event not in staged
    )
    replica.counters[result.kind.__name__] += 1
    return result.merged, result.forward_view(primary=False)


def _differ(old: Mapping[str, Value], new: Mapping[str, Value], hint: Event) -> bool:
    """Whether any field differs. One that `hint` writes usually does, which spares the rest."""
    for operations in hint.operations.values():
        for field in operations:
            if not same_value(old.get(field), new.get(field)):
                return True
    return not same_value(old, new)


def replace(
    reader: Reader, record: Record, kept: Sequence[Event], state: EntityState, *, as_floor: bool
) -> Write:
    """The write after which the entity has `state`, and no events but those in `kept`.

    With `as_floor`, those are only its tips, and the state stands for the history beneath them.
    """
    stored = {place.id for place in places(reader, record.key, 0, record.length)}
    new = [event for event in kept if event.id not in stored]
    ids = {event.id for event in kept}
    head = Clock(ids.difference(*[event.parents for event in kept]))
    generation = max([event.generation for event in kept], default=0)
    unchanged = record.fields is not None and same_value(dict(record.fields), dict(state.fields))
    after = record._replace(
        head=head,
        generation=generation,
        life=state.life,
        length=record.length + max(len(new), 1),  # So that a reader of the old record notices.
        revision=record.revision + (not unchanged or state.exists != record.exists),
        floor=Floor(head, generation) if as_floor else None,
        fields=state.fields,
        state=state,
        row=None,
    )
    return Write(record, after, new, rebased=True, dropped=stored - ids)
