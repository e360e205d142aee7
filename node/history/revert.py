"""Making an entity read as it once did, by ordinary edits that merge like any others."""

from ...backends.field_types import BY_BACKEND
from ...proto.errors import ValidationError
from ...proto.ids import EMPTY_CLOCK, Clock, Key, describe
from ...proto.values import same_value
from ..engine.state import BUILT_IN, EntityState
from ..runtime.core import Core
from ..write.changeset import ChangeSet
from ..write.retry import run_in
from ..write.transaction import Transaction, changes_of
from .past import Past, Version


def revert(core: Core, past: Past, version: Version, tx: Transaction | None) -> None:
    head, target = past.at(version)
    # Only a caller's own `Clock()` means "before the first event". Other empty ones are slips.
    if not head and (version is EMPTY_CLOCK or not isinstance(version, Clock)):
        raise ValidationError("the version is empty: it comes from no committed event")
    run_in(core, tx, lambda tx: _restore(changes_of(tx), past.record.key, target))


def _restore(changes: ChangeSet, key: Key, target: EntityState) -> None:
    """Write only the fields that differ from `target`, each through the backend that it had."""
    change = changes.touch(*key)
    if not target.exists:
        if change.exists:
            change.restart(exists=False)
        return
    differing = {
        field: target.owner(field)
        for field, value in target.fields.items()
        if field not in change.fields
        or change.owner(field) != target.owner(field)
        or not same_value(change.lend(field), value)
    }
    for field, backend in differing.items():
        if backend not in BUILT_IN:
            raise ValidationError(
                f"cannot revert field {field!r} of {describe(key)}: only the application knows "
                f"which edit of the {backend!r} backend does that; make that edit first"
            )
    if not change.exists:
        change.restart(exists=True)
    for field in sorted(change.fields.keys() - target.fields.keys()):
        change.remove(field)
    for field, backend in differing.items():
        value = target.fields[field]
        if kind := BY_BACKEND.get(backend):
            value = kind.marker(value)
        elif field in change.fields:
            change.remove(field)  # Otherwise its present type would take the value in.
        change.assign(field, value)
