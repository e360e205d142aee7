"""Ways to stand between two nodes."""

import socket
import threading
from contextlib import suppress
from urllib.parse import urlsplit

from anabranch.node.sync.session import Session
from anabranch.proto.frames import Reassembler, to_frames
from anabranch.proto.messages import decode_message, encode_message


class Wire:
    """Two real sessions, with everything that passes between them on record."""

    def __init__(
        self, client, hub, policy=None, *, client_policy=None, signing_key=None, heartbeat=None
    ):
        options = {"now": 0, "heartbeat": heartbeat}
        self.client = Session(client._role, leads=False, policy=client_policy, **options)
        self.hub = Session(hub._role, leads=True, policy=policy, signing_key=signing_key, **options)
        self.sent = {self.client: [], self.hub: []}
        self.bytes = 0
        self.now = 0
        self._decoders = {self.client: Reassembler(), self.hub: Reassembler()}

    def take(self, sender):
        frames = sender.poll(self.now)
        for frame in frames:
            self.bytes += len(frame)
            if data := self._decoders[sender].add(frame, 2**30):
                self.sent[sender].append(decode_message(data))
        return frames

    def carry(self, sender):
        frames = self.take(sender)
        for frame in frames:
            (self.hub if sender is self.client else self.client).receive(frame, self.now)
        return len(frames)

    def settle(self):
        for _ in range(10_000):
            if not self.carry(self.client) + self.carry(self.hub):
                return self
        raise AssertionError("the link never fell silent")

    def sync(self):
        """Returns the round trips after the handshake until the client knows that it is synced."""
        ticket, trips = self.client.barrier.ask(), -1
        while self.client.barrier.passed < ticket:
            assert self.carry(self.client) + self.carry(self.hub), self.client.error
            trips += 1
        return trips

    def inject(self, receiver, message):
        for frame in to_frames(encode_message(message)):
            receiver.receive(frame, self.now)

    def events(self, sender):
        return [data for m in self.sent[sender] for data in getattr(m, "events", ())]


class Proxy:
    """A loopback TCP relay whose open connections can be made to swallow everything."""

    def __init__(self, url):
        self.target = urlsplit(url).port
        self.connections = 0
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"{urlsplit(url).scheme}://127.0.0.1:{self._listener.getsockname()[1]}"
        self._sockets = [self._listener]
        self._deaf = set()
        self._from_server = set()
        threading.Thread(target=self._accept, daemon=True).start()

    def swallow(self, only_replies=False):
        self._deaf.update(self._from_server if only_replies else self._sockets)

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                far = socket.create_connection(("127.0.0.1", self.target))
                self._sockets += [near, far]
                self._from_server.add(far)
                self.connections += 1
                for pair in ((near, far), (far, near)):
                    threading.Thread(target=self._relay, args=pair, daemon=True).start()

    def _relay(self, source, sink):
        with suppress(OSError):
            while data := source.recv(65536):
                if source not in self._deaf:
                    sink.sendall(data)
        if source not in self._deaf and sink not in self._deaf:
            with suppress(OSError):
                sink.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for each in self._sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
