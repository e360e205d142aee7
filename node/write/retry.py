"""Running work again after a conflict, in a transaction of its own or in the caller's."""

import random
import time
from collections.abc import Callable
from typing import Final, TypeVar

from ...proto.errors import ConflictError, ValidationError
from ..runtime.core import Core
from .changeset import ChangeSet
from .transaction import Transaction, changes_of

T = TypeVar("T")
DEFAULT_ATTEMPTS: Final = 100


def retry(work: Callable[[], T], attempts: float) -> T:
    """Call `work` until it raises no `ConflictError`, with a growing pause in between."""
    failures = 0
    while True:
        try:
            return work()
        except ConflictError:
            failures += 1
            if failures >= attempts:
                raise
            time.sleep(random.uniform(0, 0.001 * 2 ** min(failures, 7)))


def transact(
    core: Core,
    work: Callable[[Transaction], T],
    attempts: int = DEFAULT_ATTEMPTS,
    timeout: float | None = None,
) -> T:
    def attempt() -> T:
        core.check_open()
        changes = ChangeSet(core, timeout)
        with Transaction(changes) as tx:
            try:
                return work(tx)
            except Exception:
                # Entities are read one at a time, so the loser of a race can see the winner's
                # other writes, and fail in a way that no serial order would give.
                changes.check_unbeaten(core.replica.storage.records(changes.pending).values())
                raise

    return retry(attempt, attempts)


def join(core: Core, tx: Transaction) -> ChangeSet:
    """The changes of a transaction that the caller has passed as `tx`."""
    core.check_open()
    if not isinstance(tx, Transaction) or changes_of(tx).core is not core:
        raise ValidationError("`tx` must be a transaction that this node's begin() made")
    changes_of(tx).check_open()
    return changes_of(tx)


def run_in(core: Core, tx: Transaction | None, work: Callable[[Transaction], T]) -> T:
    """Without `tx`, the caller has nothing to run again after a conflict, so that is done here."""
    if tx is None:
        return transact(core, work)
    join(core, tx)
    return work(tx)
