"""Running an operation inside the caller's transaction, or else in one of its own."""

import random
import time
from collections.abc import Callable
from typing import Final, TypeVar

from ...proto.errors import ConflictError, ValidationError
from ..runtime.core import Core
from .transaction import Transaction

T = TypeVar("T")

_ATTEMPTS: Final = 100


def check_joinable(core: Core, tx: Transaction) -> None:
    if not isinstance(tx, Transaction) or tx._core is not core:
        raise ValidationError("`tx` must be a transaction that this node's begin() made")
    tx._check_open()


def run_in(core: Core, tx: Transaction | None, work: Callable[[Transaction], T]) -> T:
    """Without `tx`, the caller has nothing to run again after a conflict, so that is done here."""
    core.check_open()
    if tx is not None:
        check_joinable(core, tx)
        return work(tx)
    for attempt in range(_ATTEMPTS - 1):
        try:
            with Transaction(core, None) as own:
                return work(own)
        except ConflictError:
            time.sleep(random.uniform(0, 0.001 * 2 ** min(attempt, 7)))
    with Transaction(core, None) as own:
        return work(own)
