"""pycrdt-websocket's server and pycrdt's providers, on asyncio and the websockets library."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from multiprocessing.connection import Connection
from typing import Any

from pycrdt import Channel, Doc, Map, MapEvent, Provider
from pycrdt.websocket import WebsocketServer
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve

from .. import work
from ..job import PATIENCE, Job, child, receive


class _Socket(Channel):
    path = "room"

    def __init__(self, connection: Any) -> None:
        self._connection = connection

    def __aiter__(self) -> AsyncIterator[bytes]:
        return aiter(self._connection)

    async def send(self, message: bytes) -> None:
        await self._connection.send(message)

    async def recv(self) -> bytes:
        return await self._connection.recv()


@asynccontextmanager
async def _joined(url: str) -> AsyncIterator[Map]:
    document = Doc()
    clock = document.get("clock", type=Map)
    async with (
        connect(url, compression=None, proxy=None) as connection,
        Provider(document, _Socket(connection)) as provider,
    ):
        await provider.synced.wait()
        yield clock


def _serve(pipe: Connection) -> None:
    async def main() -> None:
        async with (
            WebsocketServer() as rooms,
            serve(lambda c: rooms.serve(_Socket(c)), "127.0.0.1", 0, compression=None) as server,
        ):
            pipe.send(f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}")
            await asyncio.to_thread(receive, pipe)

    asyncio.run(main())


def _write_on_request(pipe: Connection, url: str) -> None:
    async def main() -> None:
        async with _joined(url) as clock:

            def write() -> None:
                number = pipe.recv()
                clock["stamp"] = f"{number} {time.monotonic()}"

            asyncio.get_running_loop().add_reader(pipe, write)
            pipe.send("ready")
            await asyncio.sleep(PATIENCE)

    asyncio.run(main())


def observe(job: Job) -> None:
    async def main(url: str, writer: Connection) -> None:
        heard: asyncio.Queue[tuple[int, float]] = asyncio.Queue()

        def hear(event: MapEvent) -> None:
            number, sent = event.keys["stamp"]["newValue"].split()
            heard.put_nowait((int(number), time.monotonic() - float(sent)))

        async with asyncio.timeout(PATIENCE), _joined(url) as clock:
            clock.observe(hear)
            arrivals = []
            with job.timed(job.size):
                for number in range(work.WARM_UP + job.size):
                    await asyncio.sleep(work.PAUSE)
                    writer.send(number)
                    arrivals.append(await heard.get())
        work.record_delays(job, arrivals)

    with child(_serve) as hub:
        url = receive(hub)
        with child(_write_on_request, url) as writer:
            receive(writer)
            asyncio.run(main(url, writer))
