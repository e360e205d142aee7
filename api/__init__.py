"""Anabranch: an embedded database that works offline and converges with its peers."""

from importlib import import_module
from typing import TYPE_CHECKING

from anabranch.backends.counter import Counter
from anabranch.backends.text.field import Text, TextEdit
from anabranch.node.engine.entity import Entity
from anabranch.node.engine.inbox import Applied
from anabranch.node.models.model import Model
from anabranch.node.models.references import RefTo
from anabranch.node.node import Node
from anabranch.node.write.edit import Edit
from anabranch.node.write.transaction import Transaction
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

if TYPE_CHECKING:
    from anabranch.node.derived.function import derived
    from anabranch.node.derived.recorder import View
    from anabranch.node.drafts.draft import Draft
    from anabranch.node.engine.check import CheckReport
    from anabranch.node.history.conflicts import Conflict
    from anabranch.node.mirror.mirror import Mirror
    from anabranch.node.mirror.scan import MirrorProblem
    from anabranch.node.net.link import Link
    from anabranch.node.net.server import Server
    from anabranch.node.query.live import Changes, ChangeStream, Live
    from anabranch.node.query.pages import Page
    from anabranch.node.query.snapshot import Snapshot
    from anabranch.node.sync.policy import Peer, Policy, ReadOnly, SharedSecret, TrustedSigners
    from anabranch.node.sync.refusals import Refusal
    from anabranch.node.sync.status import LinkStatus
    from anabranch.node.transfer.importing import Imported
    from anabranch.node.trees.tree import Tree
else:
    # These load on first use, so that a short script does not pay for what it leaves alone.
    _HOMES = {
        "Draft": "node.drafts.draft",
        "derived": "node.derived.function",
        "View": "node.derived.recorder",
        "CheckReport": "node.engine.check",
        "Conflict": "node.history.conflicts",
        "Tree": "node.trees.tree",
        "Mirror": "node.mirror.mirror",
        "Imported": "node.transfer.importing",
        "MirrorProblem": "node.mirror.scan",
        "Changes": "node.query.live",
        "ChangeStream": "node.query.live",
        "Live": "node.query.live",
        "Page": "node.query.pages",
        "Snapshot": "node.query.snapshot",
        "Link": "node.net.link",
        "Peer": "node.sync.policy",
        "Policy": "node.sync.policy",
        "ReadOnly": "node.sync.policy",
        "SharedSecret": "node.sync.policy",
        "TrustedSigners": "node.sync.policy",
        "Refusal": "node.sync.refusals",
        "Server": "node.net.server",
        "LinkStatus": "node.sync.status",
    }

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'anabranch' has no attribute {name!r}")
        return getattr(import_module(f"anabranch.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__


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
    "Draft",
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
    "Model",
    "Node",
    "NotFoundError",
    "Page",
    "Peer",
    "Policy",
    "ProtocolError",
    "QueryError",
    "ReadOnly",
    "Ref",
    "RefTo",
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
    "View",
    "derived",
]
