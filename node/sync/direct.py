"""Syncing two replicas in one process, through the same sessions as over a socket."""

from ...proto.errors import SyncError
from ..replica import Replica
from .policy import Policy
from .refusals import refused_error
from .session import Session


def sync_directly(ours: Replica, theirs: Replica, policy: Policy | None = None) -> None:
    """Return once each has what the other had. `policy` is what `theirs` allows `ours`."""
    near = Session(ours, leads=False, now=0, address="in process", heartbeat=None)
    far = Session(theirs, leads=True, now=0, address="in process", heartbeat=None, policy=policy)
    ticket = near.barrier.ask()
    while near.barrier.passed < ticket:
        moved = _carry(near, far) + _carry(far, near)
        if not moved:
            raise SyncError("the two nodes stopped talking before they were in sync")
    if near.refusals.count:
        raise refused_error(near.refusals.kept, near.refusals.count)


def _carry(sender: Session, receiver: Session) -> int:
    frames = sender.poll(0)
    if sender.error:
        raise sender.error
    for frame in frames:
        receiver.receive(frame, 0)
        if receiver.error:
            raise receiver.error
    return len(frames)
