"""A Python process with one release of Anabranch, which a test drives a few lines at a time."""

import ast
import os
import subprocess
import sys
import textwrap
from pathlib import Path

from tests.data import PROJECT

_INTERPRETER = """
import ast, os, sys, traceback
sys.path.append(sys.argv[1])
from anabranch import *
from tests.helpers import *
from tests.releases.workload import *

def _evaluate(source):
    body = ast.parse(source).body
    last = body.pop().value if isinstance(body[-1], ast.Expr) else None
    exec(compile(ast.Module(body, []), "<test>", "exec"), globals())
    return last and eval(compile(ast.Expression(last), "<test>", "eval"), globals())

for _line in sys.stdin:
    _source, _values = ast.literal_eval(_line)
    globals().update(_values)
    try:
        _answer = None, repr(_evaluate(_source))
    except Exception as _error:
        _answer = type(_error).__name__, traceback.format_exc()
    print(ascii(_answer), flush=True)
os._exit(0)
"""
_FOREIGN_MODULES = """
[name for name, module in list(sys.modules.items())
 if name.partition(".")[0] == "anabranch" and not module.__file__.startswith(site)]"""


class RemoteError(Exception):
    """What the process raised: the name of its class, and its traceback."""

    def __str__(self):
        return "{}\n{}".format(*self.args)


class Process:
    """It runs the release installed in `site`, or else the checkout, and ends with this process.

    It has the public names of `anabranch`, and those of `tests.helpers` and `workload`.
    """

    def __init__(self, site=None):
        self._site = site and str(site)
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-c", _INTERPRETER, PROJECT],
            env=os.environ | ({"PYTHONPATH": self._site} if site else {}),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        with self._child:
            try:
                if self._site and not failure:
                    assert self.get(_FOREIGN_MODULES, site=self._site) == []
            finally:
                self._child.kill()

    def start(self, source, **values):
        """Set variables to literals or paths, and begin to run `source`."""
        values = {name: str(v) if isinstance(v, Path) else v for name, v in values.items()}
        print(ascii((textwrap.dedent(source), values)), file=self._child.stdin, flush=True)

    def finish(self):
        """Wait for what was started. Returns the `repr` of its last expression."""
        line = self._child.stdout.readline()
        if not line:
            raise EOFError(f"the process ended with status {self._child.wait()}")
        error, text = ast.literal_eval(line)
        if error:
            raise RemoteError(error, text)
        return text

    def run(self, source, **values):
        self.start(source, **values)
        return self.finish()

    def get(self, source, **values):
        """The value of the last expression, which must be a literal."""
        return ast.literal_eval(self.run(source, **values))
