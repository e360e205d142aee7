"""A field type, a transport and a follower each take one new module and one line of wiring."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import anabranch
from tests.data import PROJECT
from tests.helpers import DEADLINE


@pytest.fixture
def extended(tmp_path):
    """Runs a script on a copy of the package that has a new module, and one line changed."""

    def run(module, wired, old, new, script):
        package = tmp_path / "anabranch"
        shutil.copytree(Path(anabranch.__file__).parent, package)
        shutil.copy(PROJECT / "tests" / "extensions" / Path(module).name, package / module)
        text = (package / wired).read_text(encoding="utf-8")
        assert text.count(old) == 1
        (package / wired).write_text(text.replace(old, new), encoding="utf-8")
        result = subprocess.run(
            [sys.executable, "-c", f"import io, typing\nfrom anabranch import *\n{script}"],
            cwd=tmp_path,
            env={**os.environ, "PYTHONPATH": str(tmp_path)},
            capture_output=True,
            text=True,
            timeout=DEADLINE,
        )
        assert result.returncode == 0, result.stderr

    return run


FIELD_TYPE = """
from anabranch.backends.maximum import Maximum
class Game(Model, collection="games"):
    best: typing.Annotated[int, Maximum]
a, b, c = Node("a.db"), Node(), Node()
a.transact(lambda tx: tx.create(Game(best=3), id="g"))
a.sync_with(b)
first, draft = a.get("games", "g"), a.draft()
draft.edit("games", "g")["best"] = 5
b.transact(lambda tx: tx.edit("games", "g").update(best=9))
a.sync_with(b)
assert draft.get(Game, "g").best == 9
draft.save()
a.export_records("games", exported := io.StringIO())
assert exported.getvalue() == '{"$id":"g","best":{"$maximum":9}}\\n'
c.import_records("games", io.StringIO(exported.getvalue()))
c.transact(lambda tx: tx.edit("games", "g").update(best=1))
assert c.get("games", "g") == {"best": 9}
a.transact(lambda tx: tx.delete("games", "g"))
a.revert("games", "g", first)
assert a.history("games", "g")[-1].operations == {"maximum": {"best": 3}} and a.check().ok
"""

TRANSPORT = """
with Node() as hub, Node() as client:
    hub.transact(lambda tx: tx.create("notes", {"a": 1}, id="n"))
    server = hub.serve("unix://hub.socket", token="secret")
    client.connect(server.url, token="secret").wait_synced(30)
    assert client.get("notes", "n") == {"a": 1} and server.links[0].peer == "local"
"""

FOLLOWER = """
with Node("a.db") as node, Node("a.db") as other, Node() as hub:
    assert node.size() == 0
    other.transact(lambda tx: tx.create("notes", {"a": 1, "b": 2}))
    assert node.size() == 2
    other.connect(hub.serve(policy=ReadOnly()).url).discard_refused(30)
    assert node.size() == 0
"""


def test_a_field_type_works_in_models_drafts_exports_and_reverts(extended):
    line = "FIELD_TYPES: Final[tuple[type[FieldType], ...]] = (TextField, CounterField"
    wired = f"from .maximum import MaximumField\n{line}, MaximumField"
    extended("backends/maximum.py", "backends/field_types.py", line, wired, FIELD_TYPE)


@pytest.mark.skipif(sys.platform != "linux", reason="the transport uses SOCK_SEQPACKET")
def test_a_transport_serves_and_dials(extended):
    line = "TRANSPORTS: Final = {"
    wired = f'from .unix import UNIX\n{line}"unix": UNIX, '
    extended("node/net/unix.py", "node/net/transports.py", line, wired, TRANSPORT)


def test_a_follower_hears_of_another_nodes_commits_and_discards(extended):
    line = "    # History\n"
    wired = (
        "    def size(self): from .sizes import Sizes; return self._core.feature(Sizes).total()\n"
    )
    extended("node/sizes.py", "node/node.py", line, wired, FOLLOWER)
