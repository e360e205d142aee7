"""An event as one line of JSON. `specs/mirror.md` is the format.

A line gives back the exact bytes of its event, and the id in it proves that. It depends on no other
line, so it means the same wherever a merge puts it.
"""

import base64
import json
from contextlib import suppress
from typing import Any, Final

from blake3 import blake3

from ...backends.text.backend import TextBackend
from ...backends.text.yrs_update import parse
from ...proto.errors import InputError, InvalidEventError, ValidationError, VersionError
from ...proto.event import Event, decode_event
from ...proto.ids import EventId
from ...proto.packing import pack, unpack_trusted
from ...proto.tagged_json import from_json, to_json
from ..engine.inbox import Part
from ..files.text import UNDECODABLE, dump_line

LINE_VERSION: Final = 1
LINE_START: Final = '{"anabranch":'
_SPELT_EVENT_VERSION: Final = 1


def encode_line(event_id: EventId, data: bytes) -> bytes:
    """The line of an event that has been checked."""
    _, collection, entity, parents, generation, life, tx, time, operations, extensions = (
        unpack_trusted(data)
    )
    line: dict[str, Any] = {"anabranch": LINE_VERSION, "collection": collection, "entity": entity}
    if life % 2 == 0:
        line["deleted"] = True
    if edits := _text_edits(operations.get(TextBackend.name, {})):
        line["edits"] = edits
    line["operations"] = {
        backend: {field: to_json(operation) for field, operation in fields.items()}
        for backend, fields in operations.items()
    }
    if extensions:
        line["extensions"] = to_json(extensions)
    line["time"] = time
    line["life"] = life
    line["generation"] = generation
    line["transaction"] = [tx[0].hex(), tx[1], tx[2]]
    line["parents"] = [parent.hex() for parent in parents]
    line["id"] = event_id.hex()
    if _rebuild(line) != data:
        line["raw"] = base64.b64encode(data).decode()
    return dump_line(line)


def as_part(line: bytes, size: int) -> bytes:
    """The line, marked as one of the `size` events that its writer holds of the transaction."""
    return b'%b,"part":%d}\n' % (line.removesuffix(b"}\n"), size)


def _text_edits(operations: dict[str, Any]) -> dict[str, Any]:
    """For a reader's eyes: what the opaque updates insert, and how much they delete."""
    edits = {}
    for field, operation in operations.items():
        update = operation[-1] if type(operation) is list and operation else operation
        if type(update) is bytes:
            with suppress(ValidationError):  # A refused event is kept in the file too.
                _, _, blocks, deleted = parse(update)
                edit = {
                    "insert": [block[3] for block in blocks if block[3]],
                    "delete": sum(end - start for _, start, end in deleted),
                }
                if any(edit.values()):
                    edits[field] = {name: part for name, part in edit.items() if part}
    return edits


def _rebuild(line: dict[str, Any]) -> bytes:
    writer, number, size = line["transaction"]
    operations = {
        backend: {field: from_json(operation) for field, operation in fields.items()}
        for backend, fields in line["operations"].items()
    }
    place = ([bytes.fromhex(parent) for parent in line["parents"]], line["generation"])
    origin = (line["life"], (bytes.fromhex(writer), number, size), line["time"])
    content = (operations, from_json(line.get("extensions", {})))
    return pack(
        (_SPELT_EVENT_VERSION, line["collection"], line["entity"], *place, *origin, *content)
    )


def decode_line(text: str) -> Event | Part:
    """The event in a line. Raises `InputError` with the cause, or `VersionError`."""
    if not text.isascii() and UNDECODABLE.search(text):
        raise InputError("it has bytes that are not text")
    try:
        line = json.loads(text)
    except (ValueError, RecursionError):
        raise InputError("it is cut off, or is not JSON") from None
    version = line.get("anabranch") if type(line) is dict else None
    if type(version) is not int or version < 1:
        raise InputError("it is JSON, but not the line of an event")
    if version > LINE_VERSION:
        raise VersionError(
            f"it has format version {version}, and this release reads version {LINE_VERSION}; "
            "upgrade Anabranch"
        )
    try:
        data = base64.b64decode(line["raw"], validate=True) if "raw" in line else _rebuild(line)
        claimed = bytes.fromhex(line["id"])
    except KeyError as error:
        raise InputError(f"it lacks {error}") from None
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"a part of it is malformed ({error!s:.100})") from None
    if blake3(data).digest() != claimed:
        raise InputError("it does not match its id, so it was edited or damaged")
    try:
        event = decode_event(data)
    except InvalidEventError as error:
        raise InputError(str(error)) from None
    size = line.get("part")
    return Part(event, size) if type(size) is int and 0 < size < event.transaction.size else event
