"""Arguments that are paths. They are the only ones in which anything is expanded."""

import os
from typing import Any

import click


def expand_home(path: str) -> str:
    """Expand a leading `~` on Windows, where no shell does."""
    return os.path.expanduser(path) if os.name == "nt" else path


class FileArgument(click.Path):
    """The path of a file."""

    def __init__(self, **options: Any) -> None:
        super().__init__(dir_okay=False, **options)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return super().convert(expand_home(os.fspath(value)), param, ctx)
