"""What links and servers share: a task that ends with them, and pumps to wake."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Final, Self

from ...proto.errors import ValidationError
from ..engine.replica import Replica
from ..runtime.awaiting import result_of
from ..runtime.closing import AsyncClosing
from ..sync.policy import Policy
from ..sync.status import LinkStatus

if TYPE_CHECKING:
    from ..runtime.loop import Host
    from .pump import Pump

_POLICY_POLL_SECONDS: Final = 0.1


class Endpoint(AsyncClosing):
    def __init__(self, replica: Replica, policy: Policy | None, heartbeat: float) -> None:
        if not isinstance(heartbeat, int | float) or not heartbeat > 0:
            raise ValidationError("the heartbeat must be a positive number of seconds")
        if policy is not None and not isinstance(policy, Policy):
            raise ValidationError("the policy must be an instance of anabranch.Policy")
        self._replica = replica
        self._policy = policy
        self._heartbeat = heartbeat
        self._pumps: tuple[Pump, ...] = ()

    def _start(self, host: "Host", on_end: Callable[[Self], None]) -> None:
        self._host = host
        stop_observing = self._replica.observers.add(
            lambda _: self._wake() if host.is_current else host.soon(self._wake)
        )

        def release() -> None:
            stop_observing()
            self._ended()
            on_end(self)

        try:
            self._task = host.spawn(self._main, release)
        except BaseException:
            stop_observing()
            raise

    async def _main(self) -> None:
        import trio

        async with trio.open_nursery() as nursery:
            if self._policy is not None:
                nursery.start_soon(self._watch_policy, self._policy)
            await self._run()

    async def _watch_policy(self, policy: Policy) -> None:
        import trio

        seen = policy._changes
        while True:
            await trio.sleep(_POLICY_POLL_SECONDS)
            if seen != policy._changes:
                seen = policy._changes
                self._wake()

    @abstractmethod
    async def _run(self) -> None:
        """The endpoint's work, until it is cancelled."""

    @abstractmethod
    def _ended(self) -> None:
        """Release what is left when the task has ended."""

    def _wake(self) -> None:
        for pump in self._pumps:
            pump.wake()

    def _status_of(self, pump: "Pump", watermark: int = 0) -> LinkStatus:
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
        if not self._host.is_inherited:
            await result_of(self._task.done)
