"""What holds of the other storages holds of this one: their own tests, run on PostgreSQL."""

import pytest

from anabranch.node.storage.opening import open_storage
from anabranch.sim.testing import StorageConformance
from tests.node.query.test_indexes import (  # noqa: F401
    judged,
    test_a_snapshot_keeps_its_moment_and_ends_with_its_node,
    test_a_write_that_empties_a_head_leaves_indexes_and_live_queries,
    test_an_indexed_query_reads_little_more_than_it_returns,
    test_hidden_entities_do_not_count_towards_a_limit,
    test_indexes_are_declared_listed_and_dropped,
    test_pages_miss_and_repeat_nothing_while_rows_change,
)
from tests.node.query.test_live import (  # noqa: F401
    test_a_window_is_refilled_from_storage_as_it_drains,
    test_racing_writers_and_new_live_queries_keep_an_invariant,
)
from tests.node.query.test_oracle import (  # noqa: F401
    test_football_agrees_with_the_oracle,
    test_queries_and_their_pages_agree_with_the_oracle,
)


class TestPostgres(StorageConformance):
    @pytest.fixture(autouse=True)
    def _url(self, url):
        self.url = url

    def make_storage(self):
        return open_storage(self.url)

    def open_again(self, storage):
        return open_storage(self.url)
