"""Driving one session over one connection.

Reading never waits for writing, or two peers that both had much to send would deadlock. The session
is asked for frames only when the channel has taken the last ones, so nothing queues up here.
"""

from collections.abc import Callable
from time import monotonic
from typing import Any, Final

import trio

from ...proto.errors import AnabranchError, SyncError
from ...proto.frames import to_frames
from ...proto.messages import Pong, encode_message
from ..engine.replica import Replica
from ..runtime.loop import LoopHandle
from ..sync.session import Phase, Session
from ..sync.status import LinkState, LinkStatus
from .transport import Channel, ChannelClosedError

_GOODBYE_SECONDS: Final = 1.0
_SMALL_FRAME: Final = 4096
_PONG: Final = next(to_frames(encode_message(Pong())))


class Pump:
    def __init__(
        self,
        replica: Replica,
        loop: LoopHandle,
        session: Session,
        heartbeat: float,
        on_step: Callable[["Pump", Callable[[], None]], None] = lambda pump, step: step(),
    ) -> None:
        """`on_step` wraps each use of the session, and may use the session itself."""
        self.session = session
        self.status = LinkStatus(session.peer.address, "connecting")
        self.log_end = 0
        """The end of the log as of `status`."""
        self._heartbeat = heartbeat
        self._on_step = on_step
        # Storage that others share can block on their locks or on the network.
        self._inline = loop.owned and not replica.storage.shared
        self._lock = trio.Lock()
        self._sending = trio.Lock()
        self._wakeup = trio.Event()
        self._poll_due = True
        self._outgoing: list[bytes] = []
        self._first_sync = session.barrier.ask()

    def wake(self) -> None:
        """The session may have something to send."""
        self._poll_due = True
        self._wakeup.set()

    async def run(self, channel: Channel) -> AnabranchError:
        """Returns why the connection ended."""
        error: AnabranchError | None = None

        async def until_over(task: Any) -> None:
            nonlocal error
            try:
                await task(channel)
            except ChannelClosedError:
                # The peer's Goodbye may be among the frames that have yet to be read.
                if task == self._write:
                    await trio.sleep(_GOODBYE_SECONDS)
            except AnabranchError as failure:
                error = failure
            nursery.cancel_scope.cancel()

        try:
            async with trio.open_nursery() as nursery:
                for task in (self._read, self._write, self._keep_time):
                    nursery.start_soon(until_over, task)
        finally:
            self.session.close()
        return self.session.error or error or SyncError("the connection was closed")

    async def _read(self, channel: Channel) -> None:
        while self.session.phase is not Phase.CLOSED:
            await self._step(await channel.receive())
            self._wakeup.set()
        await trio.sleep(_GOODBYE_SECONDS)

    async def _write(self, channel: Channel) -> None:
        while True:
            self._wakeup = trio.Event()
            if self._poll_due and not self._outgoing:
                await self._step(None)
            if self._outgoing:
                await self._send(channel, self._outgoing)
                self._outgoing = []
            elif self.session.phase is Phase.CLOSED:
                if not self._poll_due:
                    return
            elif not self._poll_due:
                await self._wakeup.wait()

    async def _send(self, channel: Channel, frames: list[bytes]) -> None:
        await _acquire(self._sending)
        try:
            for frame in frames:
                await channel.send(frame)
        finally:
            self._sending.release()

    async def _keep_time(self, channel: Channel) -> None:
        while self.session.phase is not Phase.CLOSED:
            await trio.sleep(min(max(self.session.deadline - monotonic(), 0), self._heartbeat))
            while not await self._tick():
                # The session is busy with a large batch, and the peer must not take that for death.
                if self.session.phase is Phase.OPEN and not self._outgoing:
                    await self._send(channel, [_PONG])
            self.wake()
        await trio.sleep(_GOODBYE_SECONDS)

    async def _tick(self) -> bool:
        with trio.move_on_after(min(self._heartbeat, _GOODBYE_SECONDS)):
            async with self._lock:
                self.session.tick(monotonic())
                return True
        return False

    async def _step(self, frame: bytes | None) -> None:
        """Give the session a frame, if there is one, and take its output, if there is room."""
        frames: list[bytes] = []

        def step() -> None:
            if frame is not None:
                self.session.receive(frame, monotonic())
            if has_room:
                frames.extend(self.session.poll(monotonic()))
            self._publish()

        await _acquire(self._lock)
        try:
            has_room = not self._outgoing
            self._poll_due = not has_room
            if (
                self._inline
                and len(frame or b"") < _SMALL_FRAME
                and not self.session.is_mid_message
            ):
                self._on_step(self, step)
            else:
                await trio.to_thread.run_sync(self._on_step, self, step)
            if has_room:
                self._outgoing = frames
        finally:
            self._lock.release()

    def _publish(self) -> None:
        session, traffic = self.session, self.session.traffic
        pending, address = session.pending, session.peer.address
        state: LinkState = "connecting" if session.phase is Phase.GREETING else "syncing"
        if pending == 0 and not traffic.incoming and session.barrier.passed >= self._first_sync:
            state = "synced"
        self.log_end = 0 if pending is None else session.log_end
        counts = {"pending": pending or 0, **vars(traffic)}
        self.status = LinkStatus(address, state, refusals=session.refusals.kept, **counts)


async def _acquire(lock: trio.Lock) -> None:
    """Take a free lock without a trip through the scheduler, which a commit would wait for."""
    try:
        lock.acquire_nowait()
    except trio.WouldBlock:
        await lock.acquire()
