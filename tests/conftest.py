import os
from contextlib import ExitStack
from itertools import count

import pytest
from hypothesis import HealthCheck, settings

from anabranch import Node

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile(
    "long", settings.get_profile("quick"), derandomize=False, max_examples=2000
)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))

for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
    del os.environ[name]  # Links would dial the machine's proxy, also from child processes.


@pytest.fixture
def open_node():
    """`Node`, but whatever it opens is closed after the test."""
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(Node(*arguments, **options))


@pytest.fixture(params=["memory", "sqlite"])
def new_node(request, open_node, tmp_path):
    """Makes empty nodes. A test that uses it runs once on each storage."""
    numbers = count()

    def make(**options):
        path = tmp_path / f"node{next(numbers)}.db" if request.param == "sqlite" else None
        return open_node(path, durability="normal", **options)

    return make
