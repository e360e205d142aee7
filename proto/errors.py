"""Every error that the library raises on purpose."""

from typing import Any


class AnabranchError(Exception):
    """The base of all errors that Anabranch raises on purpose."""


class ValidationError(AnabranchError, ValueError):
    """A value or a write breaks a rule. Trying again will not help."""


class LimitError(ValidationError):
    """Something is larger, deeper or more numerous than a stated limit allows."""


class AlreadyExistsError(ValidationError):
    """`create` was given the id of an entity that exists."""


class NotFoundError(AnabranchError, LookupError):
    """The entity or event does not exist on this node."""


class ConflictError(AnabranchError):
    """Another local transaction wrote the same entity first. Run the transaction again."""


class TransactionTimeoutError(AnabranchError, TimeoutError):
    """A transaction stayed open past its timeout and was rolled back."""


class ClosedError(AnabranchError):
    """The node, transaction, link or view has been closed."""


class InvalidEventError(AnabranchError):
    """An event is malformed, or does not follow from its ancestors."""


class DisjointError(InvalidEventError):
    """An event does not descend from the root of its entity."""


class BackendError(InvalidEventError):
    """A backend could not apply the operations of an event."""


class MissingEventError(AnabranchError):
    """An event is needed that neither this node nor its source holds."""


class VersionError(AnabranchError):
    """Data or a peer uses a format that this release does not know."""


class StorageError(AnabranchError):
    """The database could not be opened, read or written."""


class QueryError(ValidationError):
    """A query has a syntax error or does not fit its parameters."""


class InputError(ValidationError):
    """A file cannot be read as what it should hold."""


class SyncError(AnabranchError):
    """A link or a server failed."""


class ProtocolError(SyncError):
    """A peer sent something that the wire protocol does not allow."""


class AccessError(SyncError):
    """A policy denies a connection, a read or a write."""


class RefusedError(SyncError):
    """Everything else has synced, but one side refused some of the other's transactions."""

    refusals: tuple[Any, ...] = ()
    """Which and why, as `Refusal`s."""


class SyncTimeoutError(SyncError, TimeoutError):
    """A peer did not answer, or did not catch up, in time."""
