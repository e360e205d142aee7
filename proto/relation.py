"""The wire form of a causal relation: a list of its name and its clocks.

It is plain data for the body of a message, whose version covers it. One relation has one form, and
`decode_relation` accepts no other. `lineage` converts to and from its own classes.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Final, TypeAlias

from .errors import ProtocolError
from .ids import ID_BYTES, Clock

WireRelation: TypeAlias = list[Any]

_CLOCKS: Final = {
    "equal": 0,
    "descends": 0,
    "ascends": 0,
    "diverged": 3,
    "disjoint": 0,
    "budget": 2,
}


def encode_relation(name: str, clocks: Sequence[Clock]) -> WireRelation:
    return [name, *map(list, clocks)]


def decode_relation(wire: object, id_bytes: int | None = ID_BYTES) -> tuple[str, list[Clock]]:
    """The name and clocks in foreign data, or `ProtocolError`. `id_bytes=None` takes any length."""
    if type(wire) is not list or not wire or type(wire[0]) is not str:
        raise ProtocolError("a relation must be a list that starts with its name")
    name, *clocks = wire
    if name not in _CLOCKS:
        raise ProtocolError(f"unknown relation {name[:40]!r}; expected one of {', '.join(_CLOCKS)}")
    if len(clocks) != _CLOCKS[name]:
        raise ProtocolError(f"the relation {name!r} has {_CLOCKS[name]} clocks, not {len(clocks)}")
    for clock in clocks:
        if type(clock) is not list or any(type(tip) is not bytes for tip in clock):
            raise ProtocolError("a clock must be a list of event ids, as bytes")
        if id_bytes is not None and any(len(tip) != id_bytes for tip in clock):
            raise ProtocolError(f"an event id must have {id_bytes} bytes")
        if any(left >= right for left, right in pairwise(clock)):
            raise ProtocolError("the ids of a clock must be sorted and distinct")
    if name == "diverged" and not all(clocks):
        raise ProtocolError("no clock of the relation 'diverged' can be empty")
    return name, [Clock(clock) for clock in clocks]
