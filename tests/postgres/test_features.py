"""Nothing above storage knows its engine: tests of the node again, on PostgreSQL."""

# ruff: noqa: F401
from tests.helpers import assert_converged, create
from tests.node.sync.test_light import (
    hub,
    light,
    test_a_live_query_follows_the_peer_and_its_window_is_refilled,
    test_refused_work_can_be_discarded_and_writing_goes_on,
    test_rows_that_left_while_unsubscribed_are_gone_and_nothing_is_deleted,
)
from tests.node.write.test_transactions import (
    node,
    test_a_change_from_a_peer_never_fails_a_transaction,
    test_odd_names_are_kept_apart_and_fetched_in_order,
    test_transact_retries_until_no_update_is_lost,
)


def test_a_backup_is_an_sqlite_file_with_everything(new_node, open_node, tmp_path):
    source = new_node()
    create(source, "n", {"big": "x" * 5000})
    source.backup(tmp_path / "copy.db")
    assert_converged(source, open_node(tmp_path / "copy.db"))
