"""Importing records: the whole input is checked before the first of them is written.

The checked records wait in a scratch file, so the input is read once, may be a pipe, and cannot
change between the check and the write. Memory holds one batch.
"""

import os
import pickle
import tempfile
from collections import Counter as Tally
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, Final, NamedTuple, TypeAlias

import apsw

from ...proto.errors import AnabranchError, InputError, ValidationError
from ...proto.ids import check_key, check_name
from ...proto.limits import MIB
from ...proto.values import Value, same_value
from ..files.disk import FilePath, failing_as, resolve
from ..files.text import TextSource
from ..runtime.core import Core
from ..write.retry import transact
from ..write.transaction import Transaction, changes_of
from .json_stream import RecordReader
from .records import check_size, from_record, id_of

BATCH_RECORDS: Final = 10_000
BATCH_CHARACTERS: Final = 2 * MIB
_GENERATED_ID: Final = "?" * 26

Progress: TypeAlias = Callable[[int, int | None], object]
"""Is told the records checked so far and `None`, and later the records written and their total."""


@dataclass(frozen=True, slots=True)
class Imported:
    """What an import did, in numbers of records."""

    created: int
    updated: int
    unchanged: int


class _Checked(NamedTuple):
    line: int
    id: str | None
    fields: dict[str, Value]


def import_records(
    core: Core,
    collection: str,
    source: FilePath | IO[bytes] | IO[str],
    id_field: str | None,
    encoding: str | None,
    progress: Progress,
) -> Imported:
    check_key(collection, _GENERATED_ID)
    if id_field is not None:
        check_name(id_field, "the id field")
    writer = _BatchWriter(core, collection, id_field)
    try:
        with failing_as("keep the checked records in a temporary file"), ExitStack() as stack:
            name, read = _open(core, source, encoding, stack)
            spool = stack.enter_context(tempfile.TemporaryFile())
            total = 0
            for batch in _check(name, read, collection, id_field):
                pickle.dump(batch, spool)
                total += len(batch)
                progress(total, None)
            spool.seek(0)
            while writer.tally.total() < total:
                writer.write(name, pickle.load(spool))
                progress(writer.tally.total(), total)
    except BaseException as error:
        if not isinstance(error, AnabranchError) or (writer.tally and not writer.was_refused):
            error.add_note(writer.how_far())
        raise
    return Imported(writer.tally["created"], writer.tally["updated"], writer.tally["unchanged"])


def _open(
    core: Core, source: Any, encoding: str | None, stack: ExitStack
) -> tuple[str, Callable[[int], str]]:
    """A name for messages, and the function that reads the text."""
    is_stream = hasattr(source, "read")
    if is_stream:
        name = label if isinstance(label := getattr(source, "name", None), str) else "<stream>"
    else:
        resolve(source, core.replica.storage)
        name = os.fspath(source)

    def guarded(action: Callable[..., Any], *arguments: object) -> Any:
        try:
            return action(*arguments)
        except OSError as error:
            raise InputError(f"cannot read {name}: {error.strerror or error}") from error

    stream = source if is_stream else stack.enter_context(guarded(open, source, "rb"))
    read = partial(guarded, stream.read)
    return name, read if isinstance(read(0), str) else TextSource(read, encoding).read


def _check(
    name: str, read: Callable[[int], str], collection: str, id_field: str | None
) -> Iterator[list[_Checked]]:
    with closing(apsw.Connection("")) as seen:  # On disk: a million ids would fill the memory.
        seen.execute("CREATE TABLE ids (id TEXT PRIMARY KEY, line) WITHOUT ROWID; BEGIN")
        batch: list[_Checked] = []
        characters = 0
        for line, length, record in (reader := RecordReader(name, read)):
            try:
                entity_id, fields = from_record(record, id_field)
                check_size(collection, entity_id or _GENERATED_ID, fields, length)
                if entity_id is not None:
                    _check_unique(seen, entity_id, line)
            except ValidationError as error:
                raise reader.error_in(line, str(error)) from None
            batch.append(_Checked(line, entity_id, fields))
            characters += length
            if len(batch) == BATCH_RECORDS or characters >= BATCH_CHARACTERS:
                yield batch
                batch, characters = [], 0
        if batch:
            yield batch


def _check_unique(seen: apsw.Connection, entity_id: str, line: int) -> None:
    try:
        seen.execute("INSERT INTO ids VALUES (?, ?)", (entity_id, line))
    except apsw.ConstraintError:
        first = seen.execute("SELECT line FROM ids WHERE id = ?", (entity_id,)).get
        raise ValidationError(
            f"the id {entity_id!r:.60} is also that of the record in line {first}"
        ) from None


class _BatchWriter:
    """Writes each batch in one transaction, and knows at any moment how many records are stored."""

    def __init__(self, core: Core, collection: str, id_field: str | None) -> None:
        self._core = core
        self._collection = collection
        self._id_field = id_field
        self.tally: Tally[str] = Tally()
        self.was_refused = False
        self._committing: tuple[int, str, object] | None = None
        """The total after the latest commit, an entity that it changes, and that one's old head."""

    def write(self, name: str, batch: list[_Checked]) -> None:
        try:
            self.tally = self.tally + transact(self._core, partial(self._edit, batch))
        except AnabranchError as error:
            self.was_refused = True
            error.args = (
                f"{name}, lines {batch[0].line} to {batch[-1].line}: {error}. The "
                f"{self.tally.total():,} records before these lines are imported, and no others",
            )
            raise

    def how_far(self) -> str:
        done = self.tally.total()
        if self._committing:  # Ctrl-C may come after a commit and before it is counted.
            total, entity_id, head = self._committing
            with suppress(AnabranchError):
                if total > done and self._head(entity_id) != head:
                    done = total
        if not done:
            return "The import stopped with 0 records imported: nothing was written."
        return f"The import stopped. The first {done:,} records are imported, and no others."

    def _head(self, entity_id: str) -> object:
        return self._core.replica.storage.record((self._collection, entity_id)).head

    def _edit(self, batch: list[_Checked], tx: Transaction) -> Tally[str]:
        tally: Tally[str] = Tally()
        changed = None
        for _, entity_id, fields in batch:
            edit = None if entity_id is None else tx.get(self._collection, entity_id)
            if edit is None:
                changed = tx.create(self._collection, fields, entity_id)
                tally["created"] += 1
                continue
            for field, value in fields.items():
                if field in edit:
                    if same_value(edit[field], value):
                        continue
                    with suppress(ValidationError):
                        if field == self._id_field and id_of(edit[field]) == entity_id:
                            continue
                edit[field] = value  # An equal `Text` or `Counter` gets here, and changes nothing.
            if changes_of(tx).pending[self._collection, edit.id].is_written:
                changed = edit
            tally["updated" if changed is edit else "unchanged"] += 1
        if changed is not None:
            self._committing = (self.tally.total() + len(batch), changed.id, self._head(changed.id))
        return tally
