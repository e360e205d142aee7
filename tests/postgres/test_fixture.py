from tests.test_fixtures import V1, assert_whole


def test_a_version_1_database_restored_from_its_dump_is_whole(url, open_node):
    from .server import connect

    with connect(url) as connection:
        connection.execute((V1 / "postgres.sql").read_text(encoding="utf-8").encode())
    node = open_node(url)
    assert node.index_for("notes", "rank = 1") == ("rank",)
    assert_whole(node)
