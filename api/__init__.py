"""Anabranch: an embedded database that works offline and converges with its peers."""

from anabranch.backends.counter import Counter
from anabranch.backends.text import Text
from anabranch.node.check import CheckReport
from anabranch.node.edit import Edit, TextEdit
from anabranch.node.entity import Entity
from anabranch.node.history.conflicts import Conflict
from anabranch.node.inbox import Applied
from anabranch.node.integrity.tree import Tree
from anabranch.node.mirror.mirror import Mirror
from anabranch.node.mirror.reports import Imported, MirrorProblem
from anabranch.node.node import Node
from anabranch.node.query.live import Changes, ChangeStream, Live
from anabranch.node.query.pages import Page
from anabranch.node.query.snapshot import Snapshot
from anabranch.node.sync.link import Link
from anabranch.node.sync.policy import Peer, Policy, ReadOnly, SharedSecret, TrustedSigners
from anabranch.node.sync.refusals import Refusal
from anabranch.node.sync.server import Server
from anabranch.node.sync.status import LinkStatus
from anabranch.node.transaction import Transaction
from anabranch.proto.errors import (
    AccessError,
    AlreadyExistsError,
    AnabranchError,
    BackendError,
    ClosedError,
    ConflictError,
    DisjointError,
    InputError,
    InvalidEventError,
    LimitError,
    MissingEventError,
    NotFoundError,
    ProtocolError,
    QueryError,
    RefusedError,
    StorageError,
    SyncError,
    SyncTimeoutError,
    TransactionTimeoutError,
    ValidationError,
    VersionError,
)
from anabranch.proto.event import Event
from anabranch.proto.ids import Clock
from anabranch.proto.values import Ref

__all__ = [
    "AccessError",
    "AlreadyExistsError",
    "AnabranchError",
    "Applied",
    "BackendError",
    "ChangeStream",
    "Changes",
    "CheckReport",
    "Clock",
    "ClosedError",
    "Conflict",
    "ConflictError",
    "Counter",
    "DisjointError",
    "Edit",
    "Entity",
    "Event",
    "Imported",
    "InputError",
    "InvalidEventError",
    "LimitError",
    "Link",
    "LinkStatus",
    "Live",
    "Mirror",
    "MirrorProblem",
    "MissingEventError",
    "Node",
    "NotFoundError",
    "Page",
    "Peer",
    "Policy",
    "ProtocolError",
    "QueryError",
    "ReadOnly",
    "Ref",
    "Refusal",
    "RefusedError",
    "Server",
    "SharedSecret",
    "Snapshot",
    "StorageError",
    "SyncError",
    "SyncTimeoutError",
    "Text",
    "TextEdit",
    "Transaction",
    "TransactionTimeoutError",
    "Tree",
    "TrustedSigners",
    "ValidationError",
    "VersionError",
]
