"""The list of commands, each imported only when it runs, and how they all fail."""

import os
import sys
from importlib import import_module
from typing import Any, Final

import click

from ..proto.errors import AnabranchError
from .output import safe, without_passwords

_MODULES: Final = {
    "demo": "demo",
    "put": "entities",
    "get": "entities",
    "delete": "entities",
    "query": "query",
    "log": "log",
    "serve": "network",
    "sync": "network",
    "status": "status",
    "import": "files",
    "export": "files",
    "mirror": "files",
    "backup": "files",
    "check": "check",
    "sim": "sim",
}
"""The command `name` is the function `name_command` of its module."""


class _Commands(click.Group):
    def main(self, *arguments: Any, **options: Any) -> Any:
        # On Windows click would expand variables and globs in every argument, even a quoted one.
        options.setdefault("windows_expand_args", False)
        return super().main(*arguments, **options)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = import_module(f".{_MODULES[cmd_name]}", __package__)
        command: click.Command = getattr(module, f"{cmd_name}_command")
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:  # `| head` has seen enough. Python would complain again at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(0)
        except click.UsageError as error:  # It may quote a misplaced argument.
            raise click.UsageError(_presentable(error.format_message()), error.ctx) from error
        except (AnabranchError, OSError, click.ClickException) as error:
            raise click.ClickException(_presentable(str(error))) from error


def _presentable(message: str) -> str:
    return safe(without_passwords(message), keep="\n")


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="anabranch")
def main() -> None:
    """A database that works offline and converges with its peers.

    DB is the path of an SQLite file, or a postgresql:// URL.
    """
