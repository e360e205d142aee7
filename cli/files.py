"""The commands that work with files: import, export, mirror and backup."""

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from ..node.files.disk import failing_as
from ..node.files.output_file import check_name_is_usable, is_stream
from ..node.transfer.exporting import check_collection_existed
from .database import db_argument, open_node, storage_of
from .output import counted, json_option, print_json, print_line, progress, safe
from .paths import FileArgument
from .signals import until_stopped

if TYPE_CHECKING:
    from ..node.mirror.mirror import Mirror


@click.command("import")
@db_argument
@click.argument("collection")
@click.argument("file", type=FileArgument(exists=True, allow_dash=True), default="-")
@click.option("--id", "id_field", metavar="FIELD", help="The field that holds each record's id.")
@click.option("--encoding", metavar="NAME", help="For a file that is not UTF-8, 16 or 32.")
@json_option
def import_command(
    db: str, collection: str, file: str, id_field: str | None, encoding: str | None, as_json: bool
) -> None:
    """Read records from JSON Lines or a JSON array.

    FILE is standard input if it is "-" or left out. Nothing is written unless all of it is valid.
    With --id, or with the "$id" that export writes, a second import writes only what has changed.
    """
    source = sys.stdin.buffer if file == "-" else file
    if file == "-" and "." in collection and os.path.isfile(collection):
        print_line(
            f"Warning: {collection!r} is taken as the COLLECTION, and standard input is read; "
            "the FILE comes after the collection",
            stderr=True,
        )
    with open_node(db, create=True) as node, _printing_notes(), progress() as bar:
        task = bar.add_task("Checking", total=None)

        def show(done: int, total: int | None) -> None:
            step = "Checking" if total is None else "Writing"
            bar.update(task, description=step, completed=done, total=total)

        result = node.import_records(
            collection, source, id_field=id_field, encoding=encoding, progress=show
        )
    counts = asdict(result)
    if as_json:
        print_json(counts)
    else:
        parts = ", ".join(f"{number:,} {outcome}" for outcome, number in counts.items())
        click.echo(f"Imported {counted(sum(counts.values()), 'record')}: {parts}.")


@contextmanager
def _printing_notes() -> Iterator[None]:
    """Print the notes of an exception, in which an import says how far it got."""
    try:
        yield
    except BaseException as error:
        for note in getattr(error, "__notes__", ()):
            print_line(note, stderr=True)
        raise


@click.command("export")
@db_argument
@click.argument("collection")
@click.argument("file", type=FileArgument(allow_dash=True), default="-")
@click.option("--ids/--no-ids", default=True, help='Whether each record has its "$id" (it does).')
@click.option("--array/--json", help="One JSON array, or one object a line (the default).")
def export_command(db: str, collection: str, file: str, ids: bool, array: bool) -> None:
    """Write a collection's records, for import to read back.

    They go to standard output, or replace FILE atomically. A FILE that holds anything but records
    is left as it is, and so is any FILE if the collection has never existed.
    """
    with open_node(db) as node:
        if file != "-" and not is_stream(file):
            check_collection_existed(storage_of(node), collection)
        target = sys.stdout.buffer if file == "-" else file
        count = node.export_records(collection, target, ids=ids, array=array)
        sys.stdout.buffer.flush()
        if not count:
            names = ", ".join(map(repr, node.collections()[:20])) or "none"
            click.echo(safe(f"{collection!r} is empty; the collections are: {names}"), err=True)
        elif file != "-":
            click.echo(safe(f"Exported {counted(count, 'record')} to {file}."), err=True)


@click.command("mirror")
@db_argument
@click.argument("file", type=FileArgument())
@click.option("--full", is_flag=True, help="Replace the file with a canonical export.")
@click.option("--watch", is_flag=True, help="Keep both in step until interrupted.")
@click.option("--debounce", default=5.0, metavar="SECONDS", help="The quiet before a flush (5).")
@json_option
def mirror_command(
    db: str, file: str, full: bool, watch: bool, debounce: float, as_json: bool
) -> None:
    """Sync with a file of events that git can merge.

    It loads FILE, and then adds what FILE lacks. Either is created if the other exists. Lines that
    cannot be applied are reported by number, and are never lost.
    """
    # The problems and errors are printed here, in full and made safe for a terminal.
    logging.getLogger("anabranch.mirror").addHandler(logging.NullHandler())
    with failing_as(f"use {file!r} as a mirror"):
        check_name_is_usable(file)
    with open_node(db, create=os.path.exists(file)) as node:
        # The node closes it. Closing it here would ask for a flush, also after a checkout.
        mirror = node.mirror(file, debounce=debounce)
        mirror.flush(full=full)
        _print_problems(mirror)
        loaded, written = (node.counters.get(f"mirror_{name}", 0) for name in ("loaded", "written"))
        if as_json:
            problems = [asdict(problem) for problem in mirror.problems]
            print_json(
                {"path": mirror.path, "loaded": loaded, "written": written, "problems": problems}
            )
        else:
            click.echo(safe(f"{file}: loaded {counted(loaded, 'event')}, wrote {written:,}."))
        if watch:
            _watch(mirror)


def _print_problems(mirror: "Mirror") -> None:
    for problem in mirror.problems:
        click.echo(safe(f"{mirror.path}, {problem}"), err=True)
    if mirror.problems and os.path.exists(rejected := f"{mirror.path}.rejected"):
        click.echo(safe(f"Lines that hold no event are kept in {rejected}."), err=True)


def _watch(mirror: "Mirror") -> None:
    problems, failure = mirror.problems, ""
    with until_stopped():
        while True:
            time.sleep(0.2)
            if mirror.problems != problems:
                problems = mirror.problems
                _print_problems(mirror)
            before, failure = failure, str(mirror.error or "")
            if failure and failure != before:
                click.echo(safe(f"{failure}; trying again"), err=True)


@click.command("backup")
@db_argument
@click.argument("file", type=FileArgument())
def backup_command(db: str, file: str) -> None:
    """Copy the database into a new SQLite file, while it is in use."""
    with open_node(db) as node:
        node.backup(file)
    click.echo(safe(f"Backed up to {file}."))
