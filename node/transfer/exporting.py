"""Exporting a collection as of one moment, in the form that an import reads back."""

import io
import os
from contextlib import ExitStack
from typing import IO, Any, Final

from ...proto.errors import NotFoundError
from ...proto.ids import check_name
from ..engine.replica import Replica
from ..files.disk import FilePath, failing_as
from ..files.output_file import FileKind, open_output
from ..files.text import dump_line
from ..storage.storage import Reader
from .records import fields_to_json, to_record

# One object over many lines, as in a file of settings, counts only if it has an id.
_RECORDS: Final = FileKind(
    "a file of JSON records", r'\[\s*(\{|\]$)|\{ *["}]|\{\s*"\$id"', (".json", ".jsonl", ".ndjson")
)


def export_records(
    replica: Replica,
    collection: str,
    target: FilePath | IO[bytes] | IO[str],
    ids: bool,
    array: bool,
) -> int:
    check_name(collection, "a collection")
    count = 0
    with failing_as("write the export"), ExitStack() as stack:
        stream: Any = target
        if not hasattr(target, "write"):
            stream = stack.enter_context(open_output(target, _RECORDS, replica.storage))
            if os.path.isfile(target) and os.path.getsize(target) > len("[]\n"):
                check_collection_existed(replica.storage, collection)
        reader = stack.enter_context(replica.storage.snapshot())
        is_text = isinstance(stream, io.TextIOBase) or hasattr(stream, "encoding")

        def write(data: bytes) -> None:
            stream.write(data.decode() if is_text else data)

        for record in reader.scan(collection):
            fields = fields_to_json(replica.states.of(reader, record))
            line = dump_line(to_record(record.id if ids else None, fields))
            write((b",\n" if count else b"[\n") + line[:-1] if array else line)
            count += 1
        if array:
            write(b"\n]\n" if count else b"[]\n")
    return count


def check_collection_existed(reader: Reader, collection: str) -> None:
    """Raise unless the collection has an entity, if only a deleted one."""
    names = reader.collections()
    if collection not in names and all(name != collection for _, (name, _), _ in reader.heads("")):
        raise NotFoundError(
            f"there is no collection {collection!r}, so nothing is written; the collections are: "
            + (", ".join(map(repr, names[:20])) or "none")
        )
