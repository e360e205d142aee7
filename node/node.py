"""`Node`: every public method in one place, and the wiring of the layers beneath them.

A feature is imported when it is first used, so that a short script does not pay for the others.
"""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import IO, TYPE_CHECKING, Any, Literal, TypeVar, overload

from ..backends import PropertyBackend
from ..proto.errors import SyncError, ValidationError
from ..proto.event import Event
from ..proto.fingerprint import total
from ..proto.ids import EventId, check_name
from ..proto.limits import DEFAULT_HEARTBEAT, MAX_CONNECTIONS
from ..proto.values import Id, key_of
from .engine.entity import Entity
from .engine.inbox import Applied, EventLike, Inbox
from .engine.replica import Replica
from .engine.state import make_registry
from .engine.states import DEFAULT_CACHE_BYTES
from .engine.writer import Writer
from .mirror import at_exit  # noqa: F401 (it must be registered before the application's handlers)
from .runtime.arguments import check_callback, check_count
from .runtime.awaiting import in_thread
from .runtime.core import AsyncClosing, Core, HasCore
from .storage.opening import Durability, Location, open_storage
from .storage.storage import Record, Storage
from .sync.full.role import FullRole
from .sync.role import Role
from .write.adapter import Collection, Last, M, adapter_of, name_of
from .write.changeset import ChangeSet
from .write.transaction import DEFAULT_TIMEOUT, Transaction

if TYPE_CHECKING:
    from ssl import SSLContext

    import networkx
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
    from trio import Nursery

    from .drafts.draft import Draft
    from .engine.check import CheckReport
    from .files.disk import FilePath
    from .history.conflicts import Conflict
    from .history.past import Past, Version
    from .mirror.mirror import Mirror
    from .net.endpoint import E
    from .net.link import Link
    from .net.server import Server
    from .query.live import Live
    from .query.pages import Page
    from .query.reads import Reads
    from .query.snapshot import Snapshot
    from .rules.validators import Validator
    from .sync.policy import Policy
    from .transfer.importing import Imported
    from .trees.tree import Tree

T = TypeVar("T")


class Node(HasCore, AsyncClosing):
    """A local database that works offline and converges with its peers. It is thread-safe.

    Wherever a collection is named, a `Model` may stand, and what is read are its instances.
    """

    def __init__(
        self,
        location: Location | Storage = None,
        *,
        ephemeral: bool = False,
        durability: Durability = "full",
        backends: Iterable[type[PropertyBackend]] = (),
        cache_bytes: int = DEFAULT_CACHE_BYTES,
        clock: Callable[[], float] = time.time,
        entropy: Callable[[int], bytes] = os.urandom,
    ) -> None:
        """Open or create the database at `location`, which is in memory if there is none.

        An `ephemeral` (light) node holds only what it writes, fetches or follows with a live query.
        With `durability="normal"`, a power loss may undo the last commits; a crash of the program
        does not. `backends` are the application's own merge rules. `clock` and `entropy` are for
        simulations: two nodes must never draw the same bytes.
        """
        registry = make_registry(backends)
        check_count(cache_bytes, "cache_bytes", least=0)
        if location is None or isinstance(location, str | os.PathLike):
            storage = open_storage(location, durability)
        elif hasattr(location, "log_end"):
            storage = location
        else:
            raise ValidationError(f"a node's location must be a path or a URL, not {location!r}")
        self._replica = Replica(storage, registry, cache_bytes)
        self._core = Core(self._replica, Writer(clock, entropy))
        self._inbox = Inbox(self._replica)
        try:
            self._role = _choose_role(self._core, ephemeral)
        except BaseException:
            self.close()
            raise

    # Writing

    def begin(self, timeout: float | None = DEFAULT_TIMEOUT) -> Transaction:
        """Start a transaction, which must commit within `timeout` seconds."""
        self._core.check_open()
        return Transaction(ChangeSet(self._core, timeout))

    def transact(
        self,
        work: Callable[[Transaction], T],
        *,
        attempts: int = 100,
        timeout: float | None = DEFAULT_TIMEOUT,
    ) -> T:
        """Run `work` in a transaction, and again after each `ConflictError`. Returns its result."""
        from .write.retry import transact

        check_callback(work, "the work of a transaction")
        check_count(attempts, "attempts")
        return transact(self._core, work, attempts, timeout)

    def draft(self) -> "Draft":
        """A place for unsaved changes, which only reads through it can see."""
        from .drafts.draft import Draft

        return Draft(self._core, self._role.follow)

    def require_reference(
        self,
        collection: Collection,
        field: str,
        to: Collection | None = None,
        *,
        on_delete: Literal["refuse", "allow"] = "refuse",
    ) -> None:
        """Each `Ref` written to `field`, alone or in a list, must name an entity that exists.

        `to` is the collection that it must be in. Deleting an entity while the field refers to it
        is refused, unless `on_delete` allows that. The last declaration of a field counts.
        """
        from .rules.rulebook import Rulebook
        from .write.checks import LinkField

        link = LinkField(name_of(collection), check_name(field, "a field name"))
        to = None if to is None else name_of(to)
        if on_delete not in ("refuse", "allow"):
            raise ValidationError(f'on_delete must be "refuse" or "allow", not {on_delete!r}')
        self._core.feature(Rulebook).add_reference(link, to, protects=on_delete == "refuse")

    def require_acyclic(self, collection: Collection, field: str) -> None:
        """Following the `Ref`s in `field` must never lead back to where it began."""
        from .rules.rulebook import Rulebook
        from .write.checks import LinkField

        link = LinkField(name_of(collection), check_name(field, "a field name"))
        self._core.feature(Rulebook).acyclic[link] = None

    def require_valid(self, collection: Collection, validator: "Validator") -> None:
        """Call `validator` with each entity that a commit creates or edits in `collection`.

        If it raises, or returns something false other than `None`, the commit is refused.
        """
        from .rules.rulebook import Rulebook

        check_callback(validator, "a validator")
        self._core.feature(Rulebook).add_validator(name_of(collection), validator)

    def tree(self, collection: Collection, field: str = "place") -> "Tree":
        """The collection as an ordered tree. Each entity's parent and position are in `field`."""
        from .trees.forest import Forest
        from .trees.tree import Tree

        collection, field = name_of(collection), check_name(field, "a field name")
        return Tree(self._core, self._core.feature(Forest).outline(collection, field))

    # Reading

    @overload
    def get(self, collection: str, id: Id) -> Entity | None: ...
    @overload
    def get(self, collection: type[M], id: Id) -> M | None: ...
    def get(self, collection: Collection, id: Id) -> Any:
        """The entity as it is now, or `None` if it does not exist."""
        if not isinstance(collection, str):
            adapter = adapter_of(collection)
            entity = self.get(adapter.prepare(), id)
            return None if entity is None else adapter.over_entity(entity)
        self._core.check_open()
        replica = self._replica
        record = replica.storage.record(key_of(collection, id))
        fields = record.fields
        if fields is None:
            record, state = replica.states.current(replica.storage, record.key)
            fields = state.fields
        return Entity(record, fields) if record.exists else None

    @overload
    def fetch(
        self, collection: str, query: str | None = None, *params: object, after: Last[Any] = None
    ) -> "Page[Entity]": ...
    @overload
    def fetch(
        self, collection: type[M], query: str | None = None, *params: object, after: Last[M] = None
    ) -> "Page[M]": ...
    def fetch(
        self, collection: Collection, query: str | None = None, *params: object, after: Any = None
    ) -> "Page[Any]":
        """The entities that match `query`, as of one moment. Without a query: all, by id.

        Each `?` in the query takes one of `params`. For the next page, pass the last entity of
        this one, or its `.cursor`, as `after`. A light node first asks the peers that it can reach.
        """
        self._core.check_open()
        return self._reads.fetch(collection, query, *params, after=after)

    @cached_property
    def _reads(self) -> "Reads[Any]":
        from .query.overlay import Overlay
        from .query.reads import Reads

        return Reads(Overlay(self._core, {}), self._role.follow)

    @overload
    def live(
        self, collection: str, query: str | None = None, *params: object
    ) -> "Live[Entity]": ...
    @overload
    def live(self, collection: type[M], query: str | None = None, *params: object) -> "Live[M]": ...
    def live(
        self, collection: Collection, query: str | None = None, *params: object
    ) -> "Live[Any]":
        """A result that is kept equal to what `fetch` would return, until it is closed."""
        from .query.live import Live
        from .query.reads import presenter, selector_of

        selector = selector_of(collection, query, params)
        return Live(self._core, selector, presenter(collection), self._role.follow)

    @overload
    async def fetch_async(
        self, collection: str, query: str | None = None, *params: object, after: Last[Any] = None
    ) -> "Page[Entity]": ...
    @overload
    async def fetch_async(
        self, collection: type[M], query: str | None = None, *params: object, after: Last[M] = None
    ) -> "Page[M]": ...
    async def fetch_async(
        self, collection: Collection, query: str | None = None, *params: object, after: Any = None
    ) -> "Page[Any]":
        """`fetch`, without holding up the event loop."""
        return await in_thread(lambda: self.fetch(collection, query, *params, after=after))

    @overload
    async def live_async(
        self, collection: str, query: str | None = None, *params: object
    ) -> "Live[Entity]": ...
    @overload
    async def live_async(
        self, collection: type[M], query: str | None = None, *params: object
    ) -> "Live[M]": ...
    async def live_async(
        self, collection: Collection, query: str | None = None, *params: object
    ) -> "Live[Any]":
        """`live`, without holding up the event loop. Cancelling it leaves no query open."""
        from concurrent.futures import Future

        opened: Future[Live[Any]] = Future()
        try:
            await in_thread(lambda: opened.set_result(self.live(collection, query, *params)))
        except BaseException:  # The thread may outlast a cancelled wait.
            opened.add_done_callback(lambda _: opened.result().close())
            raise
        return opened.result()

    def snapshot(self) -> "Snapshot":
        """A view that keeps seeing this moment, for use in a `with` block."""
        from .query.snapshot import Snapshot

        return Snapshot(self._core)

    def collections(self) -> list[str]:
        """The names of the collections that have an entity, sorted."""
        return self._replica.storage.collections()

    def revision(self, collection: Collection, id: Id) -> int:
        """A number, local to this database, that rises with each visible change of the entity.

        It is 0 for one that has never been here, and carries on through deletion and eviction.
        """
        return self._replica.storage.record(key_of(collection, id)).revision

    def index(self, collection: Collection, *paths: str) -> None:
        """Declare an index, and build it unless the database has it. It serves both directions."""
        from .query.parser import parse_index

        index = parse_index(name_of(collection), paths)
        self._replica.storage.create_index(index, self._replica.states.with_fields)

    def drop_index(self, collection: Collection, *paths: str) -> bool:
        """Remove an index; `False` if there was none."""
        from .query.parser import parse_index

        return self._replica.storage.drop_index(parse_index(name_of(collection), paths))

    def indexes(self, collection: Collection) -> list[tuple[str, ...]]:
        """The paths of each index of a collection."""
        from .query.parser import format_index

        name, declared = name_of(collection), self._replica.storage.indexes()
        return [format_index(index) for index in declared if index.collection == name]

    def index_for(
        self, collection: Collection, query: str | None = None, *params: object
    ) -> tuple[str, ...] | None:
        """The paths of the index that `fetch` would use, or `None` if it would go by id."""
        from .query.parser import format_index
        from .query.reads import selector_of
        from .query.selection import choose_index

        selector = selector_of(collection, query, params)
        return format_index(choose_index(self._replica.storage, selector)) or None

    # History

    def history(self, collection: Collection, id: Id) -> list[Event]:
        """The entity's events, oldest first, in the same order on every replica.

        A deleted entity keeps its history. One that never existed has none.
        """
        return self._past(collection, id).events()

    def get_at(self, collection: Collection, id: Id, version: "Version") -> Entity | None:
        """The entity as of `version`, or `None` if it did not exist then. Its revision is 0.

        A version is a clock, an event, an event's id (bytes or abbreviated hex), or an entity.
        """
        past = self._past(collection, id)
        head, state = past.at(version)
        record = Record(past.record.key, past.record.root, head)
        return Entity(record, state.fields) if state.exists else None

    def conflicts(
        self, collection: Collection, id: Id, field: str | None = None
    ) -> "list[Conflict]":
        """The writes, to `field` or to any, that lost to a concurrent write or deletion.

        Writing a field again settles its conflicts.
        """
        from .history.conflicts import find_conflicts

        return find_conflicts(self._past(collection, id), field)

    def revert(
        self, collection: Collection, id: Id, version: "Version", *, tx: Transaction | None = None
    ) -> None:
        """Make the entity read as it did at `version`, with one new event. History is kept.

        It is part of `tx`, or else a transaction of its own.
        """
        from .history.revert import revert

        revert(self._core, self._past(collection, id), version, tx)

    def history_graph(self, collection: Collection, id: Id) -> "networkx.DiGraph[EventId]":
        """The events by id, each with an `event` attribute, and edges from parent to child."""
        import networkx

        events = self.history(collection, id)
        graph: networkx.DiGraph[EventId] = networkx.DiGraph()
        graph.add_nodes_from((event.id, {"event": event}) for event in events)
        graph.add_edges_from((p, e.id) for e in events for p in e.parents if p in graph)
        return graph

    def _past(self, collection: Collection, id: Id) -> "Past":
        from .history.past import Past

        self._core.check_open()
        return Past(self._replica, key_of(collection, id))

    # Syncing

    def apply(self, events: Iterable[EventLike] | EventLike) -> Applied:
        """Take in other nodes' events, or their bytes, in any order and any number of times.

        An event waits in memory until its parents and the rest of its transaction have arrived.
        If a transaction is invalid, all the others are stored, and then its error is raised.
        """
        self._core.check_open()
        if isinstance(events, Event | bytes | bytearray | memoryview):
            return self._inbox.apply([events])
        return self._inbox.apply(events)

    def sync_with(self, other: "Node") -> None:
        """Exchange changes with another node in this process, both ways."""
        from .sync.direct import sync_directly

        if not isinstance(other, Node):
            raise ValidationError("sync_with takes a Node; for a URL, use connect")
        sync_directly(self._role, role_of(other))

    def serve(
        self,
        host: str = "127.0.0.1",
        port: int = 0,
        *,
        token: str | None = None,
        policy: "Policy | None" = None,
        ssl: "SSLContext | None" = None,
        signing_key: "Ed25519PrivateKey | None" = None,
        insecure: bool = False,
        origins: Sequence[str] = (),
        max_connections: int = MAX_CONNECTIONS,
        heartbeat: float = DEFAULT_HEARTBEAT,
    ) -> "Server":
        """Listen for peers. Port 0 takes a free one; the result's `url` has it.

        A `token` is short for `policy=SharedSecret(token)`. Listening beyond loopback takes
        authentication or `insecure=True`. Web pages are refused unless they are among `origins`.
        With a `signing_key`, light nodes that trust it get a snapshot in place of a long gap.
        """
        access = {"token": token, "policy": policy, "origins": origins, "insecure": insecure}
        limits = {"max_connections": max_connections, "heartbeat": heartbeat}
        server = self._server(host, port, ssl=ssl, signing_key=signing_key, **access, **limits)
        return self._start(server)

    def connect(
        self,
        url: str,
        *,
        token: str | None = None,
        policy: "Policy | None" = None,
        ssl: "SSLContext | None" = None,
        heartbeat: float = DEFAULT_HEARTBEAT,
        proxy: str | bool | None = True,
    ) -> "Link":
        """Sync with the node at `url` from now on. It returns at once, and reconnects for ever.

        `policy` says what that node may read from this one and write to it. A connection that is
        silent for three times `heartbeat` seconds is given up. `proxy` is the URL of an HTTP proxy,
        or `None` for none. By default the environment's is used where the direct route fails.
        """
        options = {"token": token, "policy": policy, "heartbeat": heartbeat}
        return self._start(self._link(url, ssl=ssl, proxy=proxy, **options))

    async def serve_async(
        self,
        host: str = "127.0.0.1",
        port: int = 0,
        *,
        nursery: "Nursery | None" = None,
        **options: Any,
    ) -> "Server":
        """`serve` for trio and asyncio. Given a trio `nursery`, it runs and ends with that."""
        return await self._start_async(partial(self._server, host, port, **options), nursery)

    async def connect_async(
        self, url: str, *, nursery: "Nursery | None" = None, **options: Any
    ) -> "Link":
        """`connect` for trio and asyncio. Given a trio `nursery`, it runs and ends with that."""
        return await self._start_async(partial(self._link, url, **options), nursery)

    def _server(self, host: str, port: int, **options: Any) -> "Server":
        self._core.check_open()
        with _starting():
            from .net.server import Server

            return Server(self._role, host, port, **options)

    def _link(self, url: str, **options: Any) -> "Link":
        with _starting():
            from .net.link import Link

            return Link(self._role, url, **options)

    def _start(self, endpoint: "E", nursery: "Nursery | None" = None) -> "E":
        from .net.endpoint import start

        with _starting():
            return start(self._core, endpoint, nursery)

    async def _start_async(self, make: Callable[[], "E"], nursery: "Nursery | None") -> "E":
        with _starting():
            if nursery is None:
                return await in_thread(lambda: self._start(make()))
            return self._start(await in_thread(make), nursery)

    def mirror(
        self,
        path: "FilePath",
        *,
        debounce: float = 5.0,
        max_delay: float | None = None,
        poll: float | None = 1.0,
    ) -> "Mirror":
        """Load the file of events at `path`, and from now on keep it and the node in step.

        It is flushed `debounce` seconds after the last write, but at most `max_delay` (30, or the
        debounce if that is longer) after the first. Outside changes are looked for every `poll`
        seconds, or with `None` only by `load` and `flush`.
        """
        from .mirror.mirror import Mirror

        self._role.require_history("mirror")
        return Mirror(self._core, path, debounce, max_delay, poll)

    async def mirror_async(self, path: "FilePath", **options: Any) -> "Mirror":
        """`mirror` for trio and asyncio."""
        return await in_thread(partial(self.mirror, path, **options))

    def digest(self) -> str:
        """A hash that two nodes share exactly when they have the same heads."""
        return total(self._replica.storage.fingerprints("")).digest().hex()

    @property
    def counters(self) -> Mapping[str, int]:
        """Running totals since the node was opened: relations, refusals, bytes and more."""
        return self._replica.counters.copy()

    # Upkeep

    def import_records(
        self,
        collection: Collection,
        source: "FilePath | IO[bytes] | IO[str]",
        *,
        id_field: str | None = None,
        encoding: str | None = None,
        progress: Callable[[int, int | None], object] | None = None,
    ) -> "Imported":
        """Read JSON Lines or a JSON array from a path or a stream. Bad input writes nothing.

        A record whose `id_field`, or else whose `"$id"`, names an entity sets the fields that
        differ. `progress(done, total)` is called after each batch; `total` is `None` while the
        input is still being checked.
        """
        from .transfer.importing import import_records

        self._core.check_open()
        report = progress or (lambda done, total: None)
        check_callback(report, "progress")
        return import_records(self._core, name_of(collection), source, id_field, encoding, report)

    def export_records(
        self,
        collection: Collection,
        target: "FilePath | IO[bytes] | IO[str]",
        *,
        ids: bool = True,
        array: bool = False,
    ) -> int:
        """Write a collection as JSON Lines, or as one `array`, and return the number of records.

        Each has its id under `"$id"`, unless `ids` is false. A path is replaced atomically.
        """
        from .transfer.exporting import export_records

        self._core.check_open()
        return export_records(self._replica, name_of(collection), target, ids, array)

    def backup(self, path: "FilePath") -> None:
        """Copy the database, as of one moment, into a new SQLite file. Writers carry on."""
        from .transfer.backup import backup

        self._core.check_open()
        backup(self._replica, path, self._role.require_history)

    def check(self) -> "CheckReport":
        """Recompute every hash, replay every entity, and compare with what is stored."""
        from .engine.check import check

        return check(self._replica)

    def close(self) -> None:
        """End everything that the node started, and close its database. It may be called again."""
        self._core.close()

    async def aclose(self) -> None:
        """`close` for trio and asyncio."""
        await in_thread(self.close)


def role_of(node: Node) -> Role:
    return node._role  # noqa: SLF001 (an attribute would be a public name)


def _choose_role(core: Core, ephemeral: bool) -> Role:
    """A database is light for good: as a full node it would pass off snapshots as history."""
    storage = core.replica.storage
    if storage.metadata().get("role") != b"light":
        if not ephemeral:
            return FullRole(core.replica)
        if storage.log_end():
            raise ValidationError(
                "this database is a full node's, and a light node would evict its data; "
                "give ephemeral=True a new one"
            )
        storage.set_metadata("role", b"light")
    from .sync.light.role import LightRole

    return LightRole(core)


@contextmanager
def _starting() -> Iterator[None]:
    """Report a lack of file descriptors or threads, which even an import can run into."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise SyncError(f"cannot start to sync: {error}") from error
