"""Syncing two nodes in one process, through the same sessions as over a socket."""

from contextlib import closing

from ...proto.errors import SyncError
from .refusals import refused_error
from .role import Role
from .session import Session


def sync_directly(ours: Role, theirs: Role) -> None:
    """Return once each has what the other had."""
    near = Session(ours, leads=False, now=0, address="in process", heartbeat=None)
    far = Session(theirs, leads=True, now=0, address="in process", heartbeat=None)
    ticket = near.barrier.ask()
    with closing(near), closing(far):
        while near.barrier.passed < ticket:
            if not _carry(near, far) + _carry(far, near):
                raise SyncError("the two nodes stopped talking before they were in sync")
    if refusals := near.refusals.kept or far.refusals.kept:
        raise refused_error(refusals, near.refusals.count or far.refusals.count)


def _carry(sender: Session, receiver: Session) -> int:
    frames = sender.poll(0)
    if sender.error:
        raise sender.error
    for frame in frames:
        receiver.receive(frame, 0)
        if receiver.error:
            raise receiver.error
    return len(frames)
