from pathlib import Path

import pytest

from .forge import LONG


def pytest_collection_modifyitems(items):
    """The long forms of these tests outlast the usual timeout."""
    for item in items:
        if LONG and item.path.parent == Path(__file__).parent:
            item.add_marker(pytest.mark.timeout(1800))
