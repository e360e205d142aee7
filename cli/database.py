"""The DB argument that most commands take."""

import os

import click

from ..node.node import Node

db_argument = click.argument("db")


def open_node(db: str, *, create: bool = False) -> Node:
    """Open DB. A mistyped path is an error unless the command is one that may `create` it."""
    if not create and "://" not in db and not os.path.exists(db):
        raise click.ClickException(f"there is no database at {db!r}")
    return Node(db)
