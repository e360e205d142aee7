"""Frames: messages cut into pieces of bounded size, each compressed by itself when that pays."""

import zlib
from collections.abc import Iterator
from typing import Final

from .errors import ProtocolError
from .limits import MAX_FRAME_PAYLOAD

_MORE: Final = 1
_DEFLATED: Final = 2
_RAW_DEFLATE: Final = -15
_WORTH_DEFLATING: Final = 512
_PROBE_BYTES: Final = 4096


def to_frames(message: bytes) -> Iterator[bytes]:
    for start in range(0, len(message), MAX_FRAME_PAYLOAD):
        payload = message[start : start + MAX_FRAME_PAYLOAD]
        flags = _MORE if start + MAX_FRAME_PAYLOAD < len(message) else 0
        if len(payload) >= _WORTH_DEFLATING and (deflated := _deflate(payload)):
            flags, payload = flags | _DEFLATED, deflated
        yield bytes((flags,)) + payload


def _deflate(payload: bytes) -> bytes | None:
    # Deflating what is compressed already runs at a tenth of the socket's speed, for nothing.
    if len(payload) > 4 * _PROBE_BYTES and not _deflate(payload[-_PROBE_BYTES:]):
        return None
    deflated = zlib.compress(payload, 1, _RAW_DEFLATE)
    return deflated if len(deflated) < 0.9 * len(payload) else None


class Reassembler:
    """Joins a peer's frames into messages."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    @property
    def is_mid_message(self) -> bool:
        return bool(self._buffer)

    def add(self, frame: bytes, max_message_bytes: int) -> bytes | None:
        """The message that `frame` completes, if it does. Raises `ProtocolError`."""
        if not 1 < len(frame) <= 1 + MAX_FRAME_PAYLOAD or frame[0] > (_MORE | _DEFLATED):
            raise ProtocolError("the peer sent something that is no Anabranch frame")
        payload = _inflate(frame[1:]) if frame[0] & _DEFLATED else frame[1:]
        if len(self._buffer) + len(payload) > max_message_bytes:
            raise ProtocolError(f"the peer sent a message of over {max_message_bytes:,} bytes")
        if not frame[0] & _MORE and not self._buffer:
            return payload
        self._buffer += payload
        if frame[0] & _MORE:
            return None
        message, self._buffer = bytes(self._buffer), bytearray()
        return message


def _inflate(payload: bytes) -> bytes:
    inflater = zlib.decompressobj(_RAW_DEFLATE)
    try:
        inflated = inflater.decompress(payload, MAX_FRAME_PAYLOAD + 1)
    except zlib.error as error:
        raise ProtocolError(f"the peer sent a frame that does not inflate: {error}") from None
    if not inflater.eof or inflater.unused_data or not 0 < len(inflated) <= MAX_FRAME_PAYLOAD:
        raise ProtocolError("the peer sent a frame that is cut short, padded or too large")
    return inflated
