"""`check`: audit a database. It exits with 0 only if all of it was read and found sound."""

import sys

import click

from .database import db_argument, open_node
from .output import counted, json_option, print_json, print_line


@click.command("check")
@db_argument
@json_option
def check_command(db: str, as_json: bool) -> None:
    """Look for damage in a database.

    Recomputes every hash, replays every entity, and compares the result with the stored state.
    Exits with 1 if there is a problem.
    """
    with open_node(db) as node:
        report = node.check()
    if as_json:
        counts = {"entities": report.entities, "events": report.events}
        print_json({"ok": report.ok, **counts, "problems": report.problems})
    else:
        for problem in report.problems:
            print_line(problem)
        verdict = "ok" if report.ok else counted(len(report.problems), "problem")
        entities = counted(report.entities, "entity", "entities")
        print_line(f"checked {entities} and {counted(report.events, 'event')}: {verdict}")
    if not report.ok:
        sys.exit(1)
