"""Exporting a collection as of one moment, in the form that an import reads back."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from ...proto.errors import ValidationError
from ...proto.ids import check_name
from ..json_fields import fields_to_json
from ..replica import Replica
from ..watermark import MIRROR_PREFIX
from .disk import FilePath, create, draft_of, failing_as, publish, resolve
from .records import to_record
from .text import dump_line


def export_records(
    replica: Replica,
    collection: str,
    target: FilePath | IO[bytes] | IO[str],
    ids: bool,
    array: bool,
) -> int:
    check_name(collection, "a collection")
    count = 0
    with _output(replica, target) as stream, replica.storage.snapshot() as reader:
        is_text = isinstance(stream, io.TextIOBase) or hasattr(stream, "encoding")

        def write(data: bytes) -> None:
            stream.write(data.decode() if is_text else data)

        for record in reader.scan(collection):
            fields = fields_to_json(replica.states.of(reader, record))
            line = dump_line(to_record(record.key[1] if ids else None, fields))
            write((b",\n" if count else b"[\n") + line[:-1] if array else line)
            count += 1
        if array:
            write(b"\n]\n" if count else b"[]\n")
    return count


@contextmanager
def _output(replica: Replica, target: Any) -> Iterator[Any]:
    if hasattr(target, "write"):
        with failing_as("write the export"):
            yield target
        return
    path = resolve(target, replica.storage)
    if MIRROR_PREFIX + path in replica.storage.watermarks():
        raise ValidationError(f"{path!r} is this database's mirror; name another file")
    with failing_as(f"write {path!r}"):
        if os.path.exists(target) and not os.path.isfile(target):  # A pipe cannot be replaced.
            with open(target, "wb") as file:
                yield file
            return
        with draft_of(path) as draft:
            with open(create(draft, like=path), "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            publish(draft, path)
