import importlib.util
import os
import sys

import pytest


def _missing():
    if sys.platform == "win32":
        return "the throwaway PostgreSQL server needs a POSIX system"
    if not importlib.util.find_spec("psycopg"):
        return "psycopg is not installed: pip install 'anabranch[postgres]'"
    from .server import find_binaries

    return None if find_binaries() else "PostgreSQL's server programs (initdb) are not installed"


@pytest.fixture(scope="session")
def server():
    if reason := _missing():
        (pytest.fail if os.environ.get("ANABRANCH_REQUIRE_POSTGRES") == "1" else pytest.skip)(
            reason
        )
    from .server import Server

    # The tests crash the server, never the machine, so the kernel's cache is durable enough.
    with Server(fsync="off", max_connections=200) as server:
        yield server


@pytest.fixture
def new_url(server):
    """Makes empty databases, and drops them after the test."""
    urls = []
    yield lambda *options: urls.append(server.new_database(*options)) or urls[-1]
    for url in urls:
        server.drop_database(url)


@pytest.fixture
def url(new_url):
    return new_url()


@pytest.fixture
def new_node(new_url, open_node):
    return lambda **options: open_node(new_url(), **options)
