"""Making an entity read as it once did, by ordinary edits that merge like any others."""

from typing import Final

from ...backends.counter import Counter, CounterBackend
from ...backends.text.backend import Text, TextBackend
from ...proto.errors import ValidationError
from ...proto.ids import Key, describe
from ...proto.values import same_value
from ..engine.state import BUILT_IN, LWW, EntityState
from ..write.transaction import Transaction

_MARKERS: Final = {TextBackend.name: Text, CounterBackend.name: Counter}


def revert(tx: Transaction, key: Key, target: EntityState) -> None:
    """Write only the fields that differ from `target`, each through the backend that it had."""
    edit = tx.get(*key)
    if not target.life % 2:
        if edit is not None:
            tx.delete(*key)
        return
    differing = {
        field: target.owner(field)
        for field, value in target.fields.items()
        if edit is None
        or field not in edit
        or edit._owner(field) != target.owner(field)
        or not same_value(edit[field], value)
    }
    for field, backend in differing.items():
        if backend not in BUILT_IN:
            raise ValidationError(
                f"cannot revert field {field!r} of {describe(key)}: only the application knows "
                f"which edit of the {backend!r} backend does that; make that edit first"
            )
    if edit is None:
        edit = tx.create(key[0], id=key[1])
    for field in edit.keys() - target.fields.keys():
        del edit[field]
    for field, backend in differing.items():
        value = target.fields[field]
        if backend == LWW:
            edit.pop(field, None)  # Otherwise a text or a counter would take the value in.
        edit[field] = value if backend == LWW else _MARKERS[backend](value)
