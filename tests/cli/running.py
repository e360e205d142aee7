"""Running commands: in this process where that shows enough, since it is much quicker."""

import json
import subprocess
import sys
import threading
from contextlib import contextmanager

from click.testing import CliRunner

from anabranch.cli import main
from tests.helpers import DEADLINE

HOSTILE = "\x1b[2J\x9b31m[bold]\u202e"
INERT = "\\u001b[2J\\u009b31m[bold]\\u202e"


def invoke(*arguments, code=0, **options):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)
    assert result.exit_code == code, result.output
    return result


def data(*arguments, **options):
    return json.loads(invoke(*arguments, "--json", **options).stdout)


def failure(*arguments, **options):
    """The one line that a failing command prints."""
    [line] = invoke(*arguments, code=1, **options).stderr.splitlines()
    return line


@contextmanager
def background(*arguments, **options):
    """A command in a process that ends with the block, or at the deadline."""
    command = [sys.executable, "-m", "anabranch", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    with subprocess.Popen(command, **pipes, **options) as process:
        watchdog = threading.Timer(DEADLINE, process.kill)
        watchdog.start()
        try:
            yield process
        finally:
            watchdog.cancel()
            process.kill()
