"""What links and servers share: a task that ends with them, and pumps to wake."""

from abc import abstractmethod
from contextlib import ExitStack
from dataclasses import replace
from typing import Final, TypeVar

import trio

from ...proto.errors import ValidationError
from ..runtime.awaiting import result_of
from ..runtime.core import AsyncClosing, Core
from ..runtime.loop import LoopHandle
from ..sync.policy import Policy, version_of
from ..sync.role import Role
from ..sync.status import LinkStatus
from .pump import Pump

E = TypeVar("E", bound="Endpoint")

_POLICY_POLL_SECONDS: Final = 0.1


class Endpoint(AsyncClosing):
    def __init__(self, role: Role, policy: Policy | None, heartbeat: float) -> None:
        if not isinstance(heartbeat, int | float) or not heartbeat > 0:
            raise ValidationError("the heartbeat must be a positive number of seconds")
        if policy is not None and not isinstance(policy, Policy):
            raise ValidationError("the policy must be an instance of anabranch.Policy")
        self._role = role
        self._replica = role.replica
        self._policy = policy
        self._heartbeat = heartbeat
        self._pumps: tuple[Pump, ...] = ()
        self._at_end = ExitStack()
        """What to release when the task has ended, or has failed to start."""

    def _start(self, core: Core, nursery: trio.Nursery | None) -> None:
        def spawn() -> None:
            self._at_end.callback(core.disown, self)
            self._at_end.callback(self._replica.observers.add(lambda _: self._wake_soon()))
            self._task = self._loop.spawn(self._main, self._at_end.close)

        try:
            self._loop = core.loop() if nursery is None else LoopHandle(nursery)
            self._prepare()
            core.own(self, spawn)
        except BaseException:
            self._at_end.close()
            raise

    def _prepare(self) -> None:
        """Called once the loop is known, before the task starts."""

    async def _main(self) -> None:
        async with trio.open_nursery() as nursery:
            if self._policy is not None:
                nursery.start_soon(self._watch_policy, self._policy)
            await self._run()

    async def _watch_policy(self, policy: Policy) -> None:
        seen = version_of(policy)
        while True:
            await trio.sleep(_POLICY_POLL_SECONDS)
            if seen != version_of(policy):
                seen = version_of(policy)
                self._wake()

    @abstractmethod
    async def _run(self) -> None:
        """The endpoint's work, until it is cancelled."""

    def _wake_soon(self) -> None:
        """`_wake` for any thread."""
        if self._loop.is_current:
            self._wake()
        else:
            self._loop.soon(self._wake)

    def _wake(self) -> None:
        for pump in self._pumps:
            pump.wake()

    def _status_of(self, pump: Pump, watermark: int = 0) -> LinkStatus:
        """The pump's status, counting in what has been committed since its last step."""
        seen, status = pump.log_end or watermark, pump.status
        newer = max(self._replica.storage.log_end() - seen, 0)
        if newer and status.state == "synced":
            status = replace(status, state="syncing")
        return replace(status, pending=status.pending + newer)

    def close(self) -> None:
        """Stop, and end every connection. It may be called again."""
        self._task.close()

    async def aclose(self) -> None:
        """`close` for trio and asyncio."""
        self._task.cancel()
        if not self._loop.is_inherited:
            await result_of(self._task.done)


def start(core: Core, endpoint: E, nursery: trio.Nursery | None = None) -> E:
    """Run it on the node's own loop, or in `nursery`."""
    endpoint._start(core, nursery)  # noqa: SLF001 (a method would be a public name)
    return endpoint
