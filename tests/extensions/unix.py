"""A transport over Unix sockets, for `unix://PATH`. It would be `node/net/unix.py`."""

import socket
from contextlib import asynccontextmanager

import trio

from anabranch.node.net.transport import ChannelClosedError, Transport
from anabranch.proto.errors import SyncError


class PacketChannel:
    def __init__(self, connection):
        self._connection = connection

    async def send(self, frame):
        try:
            await self._connection.send(frame)
        except OSError:
            raise ChannelClosedError from None

    async def receive(self):
        try:
            frame = await self._connection.recv(2**21)
        except OSError:
            frame = b""
        if not frame:
            raise ChannelClosedError
        return frame


class UnixDialler:
    def __init__(self, url, ssl, proxy):
        self._path = url.removeprefix("unix://")

    @asynccontextmanager
    async def open(self, patience):
        with trio.socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as connection:
            await connection.connect(self._path)
            yield PacketChannel(connection)

    def explain(self, error):
        return SyncError(f"cannot connect to {self._path}: {error}")


class UnixAcceptor:
    def __init__(self, options):
        self.url = options.host
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._socket.bind(self.url.removeprefix("unix://"))
        self._socket.listen()

    async def serve(self, callers):
        async def handle(connection):
            with connection:
                await callers.handle(PacketChannel(connection), "local")

        with trio.socket.from_stdlib_socket(self._socket) as listener:
            async with trio.open_nursery() as nursery:
                while True:
                    nursery.start_soon(handle, (await listener.accept())[0])

    def close(self):
        self._socket.close()


UNIX = Transport(UnixDialler, UnixAcceptor)
