"""The dialling end of a link. It keeps reconnecting until it is closed."""

import logging
import random
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from ssl import SSLContext
from typing import Final, TypeAlias

import trio

from ...proto.errors import (
    AccessError,
    AnabranchError,
    ClosedError,
    LimitError,
    NotFoundError,
    RefusedError,
    SyncError,
    SyncTimeoutError,
    ValidationError,
    VersionError,
)
from ...proto.event import Event
from ...proto.ids import EventId, Key, describe, short
from ...proto.limits import DEFAULT_HEARTBEAT, MAX_REFUSED_IDS
from ..runtime.arguments import wait_limit
from ..runtime.awaiting import in_thread, result_of
from ..sync.policy import Peer, Policy
from ..sync.role import Role, Upstream
from ..sync.session import Session
from ..sync.status import LinkRecord, LinkState, LinkStatus
from ..write.adapter import Collection, name_of
from ..write.transaction import Transaction, changes_of
from .endpoint import Endpoint
from .pump import Pump
from .transports import transport_for
from .waits import Wait, Waits

_FIRST_DELAY: Final = 0.05
_LONGEST_DELAY: Final = 5.0

log = logging.getLogger("anabranch.sync")

Commit: TypeAlias = Transaction | Event | Iterable[Event]


class Link(Endpoint):
    """Made by `Node.connect`."""

    def __init__(
        self,
        role: Role,
        url: str,
        *,
        token: str | None = None,
        policy: Policy | None = None,
        ssl: SSLContext | None = None,
        heartbeat: float = DEFAULT_HEARTBEAT,
        proxy: str | bool | None = True,
    ) -> None:
        super().__init__(role, policy, heartbeat)
        self._wants_restart = False
        self._dialler = transport_for(url).dialler(url, ssl, proxy)
        if token is not None and (not isinstance(token, str) or len(token) > 2048):
            raise ValidationError("a token must be a string of at most 2,048 characters")
        self._url, self._token = url, token
        self._peer = Peer(url)
        self._waits = Waits()
        self._record = LinkRecord(role.replica.storage, url)
        self._offline = LinkStatus(url, "connecting")
        self._retry_now: trio.Event | None = None

    @property
    def url(self) -> str:
        return self._url

    @property
    def status(self) -> LinkStatus:
        offline = self._offline
        with suppress(AnabranchError):  # The status must outlast the database.
            for pump in self._pumps:
                live = self._status_of(pump, self._record.stored)
                return replace(live, last_error=offline.last_error)
            unsent = self._replica.storage.log_end() - self._record.stored
            return replace(offline, pending=max(unsent, 0))
        return offline

    def __repr__(self) -> str:
        return f"<Link {self._url} {self.status.state}>"

    def wait_synced(self, timeout: float | None = None) -> LinkStatus:
        """Return once each side has stored all that the other had when this was called.

        Raises `SyncTimeoutError`; `AccessError` or `VersionError` if the peer turns this node away;
        or `RefusedError` once all but some refused transactions has synced.
        """
        self._wait(Wait(), timeout)
        return self.status

    def wait_stored(self, commit: Commit, timeout: float | None = None) -> LinkStatus:
        """Return once the peer has stored a committed transaction, or the given events."""
        wait = self._wait_for(commit)
        return self._confirm(wait, self._wait(wait, timeout))

    async def wait_synced_async(self, timeout: float | None = None) -> LinkStatus:
        """`wait_synced` for trio and asyncio."""
        await self._await(Wait(), timeout)
        return await in_thread(lambda: self.status)

    async def wait_stored_async(self, commit: Commit, timeout: float | None = None) -> LinkStatus:
        """`wait_stored` for trio and asyncio."""
        wait = await in_thread(lambda: self._wait_for(commit))
        lacking = await self._await(wait, timeout)
        return await in_thread(lambda: self._confirm(wait, lacking))

    def discard_refused(self, timeout: float | None = None) -> list[Event]:
        """Undo here every transaction that the peer refuses, and return their events.

        That includes all that was built on them. Work that has reached other peers comes back.
        """
        while True:
            self._wants_restart = True  # Only what the peer refuses now may go.
            try:
                self.wait_synced(timeout)
                return []
            except RefusedError as error:
                refusals = [refusal for refusal in error.refusals if refusal.by_peer]
            ids = {event_id for refusal in refusals for event_id in refusal.events}
            if len(ids) + len(refusals) >= MAX_REFUSED_IDS:
                raise LimitError(
                    "too many events were refused to name them all; start a new database"
                )
            discarded = self._role.discard(ids)
            if discarded is not None:  # Otherwise more has been built on them meanwhile.
                self._wants_restart = True
                self._loop.soon(self._wake)
                return discarded

    def evict(self, collection: Collection, timeout: float | None = None) -> int:
        """On a light node: drop what no live query matches, once the peer has stored all of it.

        Returns how many entities went. Nothing is deleted, here or anywhere.
        """

        def push(ids: frozenset[EventId]) -> set[EventId]:
            return self._wait(Wait(position=self._replica.storage.log_end(), confirm=ids), timeout)

        return self._role.evict(name_of(collection), self._is_sent, push)

    def _confirm(self, wait: Wait, lacking: set[EventId]) -> LinkStatus:
        ids = wait.ids or ()
        if self._role.pushes_everything and len(self._replica.storage.events(ids)) < len(ids):
            raise NotFoundError("the events were discarded while this waited for the peer")
        if lacking:
            raise SyncError(
                f"the peer lacks event {short(min(lacking))}, which this light node cannot push: "
                "it has evicted it, holds only part of its transaction, or had it from another peer"
            )
        return self.status

    def _is_sent(self, key: Key) -> bool:
        """Whether this link's policy lets the peer have the entity."""
        return self._policy is None or self._policy.may_read(self._peer, *key)

    def _pull(self) -> None:
        """Wait for the peer to answer a light node's queries, unless it is out of reach."""
        if self._pumps or self._offline.state == "connecting":
            with suppress(ClosedError):
                self._wait(Wait(best_effort=True), None)

    def _wait_for(self, commit: Commit) -> Wait:
        if isinstance(commit, Transaction):
            if changes_of(commit).events is None:
                raise ValidationError("the transaction has not been committed")
            commit = commit.events
        events = [commit] if isinstance(commit, Event) else list(commit)
        if not all(isinstance(event, Event) for event in events):
            raise ValidationError("wait_stored takes a committed transaction, or events")
        for event in events:
            if not self._is_sent(event.key):
                raise AccessError(f"this link's policy keeps {describe(event.key)} from the peer")
        ids = frozenset(event.id for event in events)
        self._replica.storage.log_end()  # It gives every stored event its position.
        found = self._replica.storage.events(ids)
        position = max([stored.position for stored in found], default=0)
        if not self._role.pushes_everything:
            return Wait(ids, position, confirm=ids)
        if len(found) < len(ids):
            raise NotFoundError("this node does not hold the events to wait for")
        return Wait(ids, position)

    def _wait(self, wait: Wait, timeout: float | None) -> set[EventId]:
        if self._loop.is_current:
            raise SyncError("this thread runs the link, so it cannot block; await the async form")
        with self._waiting(wait, timeout):
            return wait.future.result(wait_limit(timeout))

    async def _await(self, wait: Wait, timeout: float | None) -> set[EventId]:
        with self._waiting(wait, timeout):
            return await result_of(wait.future, wait_limit(timeout))

    @contextmanager
    def _waiting(self, wait: Wait, timeout: float | None) -> Iterator[None]:
        self._waits.add(wait)
        self._loop.soon(self._hurry)
        try:
            yield
        except TimeoutError:
            state = self._last_status().state
            cause = self._offline.last_error
            raise SyncTimeoutError(
                f"the link to {self._url} is still {state} after {timeout} s"
                + (f"; its last error was: {cause}" if cause else "")
            ) from None
        finally:
            self._waits.remove(wait)

    def _hurry(self) -> None:
        self._wake()
        if self._retry_now is not None:
            self._retry_now.set()

    def _prepare(self) -> None:
        self._at_end.callback(self._waits.fail, ClosedError("the link is closed"), final=True)
        upstream = Upstream(lambda: self._loop.soon(self._wake), self._pull)
        self._at_end.callback(self._role.attach(upstream))

    async def _run(self) -> None:
        delay = _FIRST_DELAY
        try:
            while True:
                error, had_synced = await self._connect_once()
                level = logging.DEBUG if str(error) == self._offline.last_error else logging.INFO
                log.log(level, "the link to %s is down: %s", self._url, error)
                self._go_offline("disconnected", str(error))
                self._retry_now = trio.Event()
                self._waits.disconnected()
                if isinstance(error, AccessError | VersionError):
                    self._waits.fail(error)
                await self._save_off_the_loop()
                delay = _FIRST_DELAY if had_synced else min(2 * delay, _LONGEST_DELAY)
                # The jitter keeps a hub's clients from all coming back in the same instant.
                await trio.sleep(_FIRST_DELAY / 2)
                with trio.move_on_after(delay * random.uniform(0.25, 1)):
                    await self._retry_now.wait()
        finally:
            self._go_offline("closed", self._offline.last_error)
            with trio.CancelScope(shield=True):
                await self._save_off_the_loop()

    async def _save_off_the_loop(self) -> None:
        with suppress(RuntimeError):  # There is no thread to be had, and it is only a hint.
            await trio.to_thread.run_sync(self._save)

    def _last_status(self) -> LinkStatus:
        pumps = self._pumps
        return pumps[0].status if pumps else self._offline

    def _go_offline(self, state: LinkState, error: str | None) -> None:
        last = self._last_status()
        self._offline = replace(last, state=state, last_error=error, incoming=0)
        self._pumps = ()

    async def _connect_once(self) -> tuple[AnabranchError, bool]:
        """Returns why the connection ended, and whether it had got in sync."""
        error: AnabranchError | None = None
        try:
            async with self._dialler.open(2 * self._heartbeat) as channel:
                session = Session(
                    self._role,
                    leads=False,
                    now=time.monotonic(),
                    address=self._url,
                    policy=self._policy,
                    token=self._token,
                    heartbeat=self._heartbeat,
                )
                pump = Pump(self._replica, self._loop, session, self._heartbeat, self._on_step)
                self._pumps = (pump,)
                self._replica.counters["connections"] += 1
                log.info("connected to %s", self._url)
                error = await pump.run(channel)
                self._go_offline("disconnected", str(error))
        except Exception as failure:
            if error is None:
                return self._dialler.explain(failure), False
        return error, session.barrier.passed > 0

    def _on_step(self, pump: Pump, step: Callable[[], None]) -> None:
        session = pump.session
        self._peer = session.peer
        if self._wants_restart:
            self._wants_restart = False
            session.restart()
        self._waits.ask(session)
        step()
        if (acknowledged := session.acknowledged) is not None:
            refused = session.refusals.first_position
            self._record.stored = (
                acknowledged if refused is None else min(acknowledged, refused - 1)
            )
        self._waits.settle(session)
        if self._record.is_due:
            self._save()

    def _save(self) -> None:
        with suppress(AnabranchError):  # It is only a hint, and the next round corrects it.
            live = self._last_status()
            self._record.save(replace(live, last_error=self._offline.last_error))
