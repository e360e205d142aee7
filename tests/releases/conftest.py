import os

import pytest

from tests.postgres.conftest import new_url, server, url  # noqa: F401

from .install import install
from .process import Process


@pytest.fixture(scope="session")
def release1_site(tmp_path_factory):
    folder = tmp_path_factory.getbasetemp()
    return install(1, folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder)


@pytest.fixture(scope="session")
def _release1_process(release1_site):
    with Process(release1_site) as process:
        yield process


@pytest.fixture
def old(_release1_process):
    """A process of release 1. What its `open_node` opens is closed after the test."""
    yield _release1_process
    _release1_process.run("close_nodes()")


@pytest.fixture(params=["sqlite", "postgres"])
def location(request, tmp_path):
    """Where an empty database is. A test that uses it runs once on each engine."""
    return request.getfixturevalue("url") if request.param == "postgres" else tmp_path / "node.db"
