"""The tests of discards and evictions, on PostgreSQL."""

import pytest

from tests.node.engine.test_removals import *  # noqa: F403


@pytest.fixture
def location(url):
    return url
