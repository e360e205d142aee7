"""A process that forks while it has connections to PostgreSQL."""

from tests.node.net.test_resources import run


def test_a_forked_child_neither_holds_nor_uses_the_parents_connections(url):
    script = """
import stat
from tests.helpers import create
with Node(sys.argv[1]) as node, Node(sys.argv[1]) as other:
    with node.snapshot() as snapshot:
        if child := os.fork():
            assert os.waitpid(child, 0)[1] == 0
            create(other, "later")
            assert len(snapshot.fetch("notes")) == 0
            sys.exit()
        for descriptor in range(3, 64):
            with contextlib.suppress(OSError):
                assert not stat.S_ISSOCK(os.fstat(descriptor).st_mode)
    with Node(sys.argv[1]) as own:
        own.fetch("notes")
"""
    run(script, url)
