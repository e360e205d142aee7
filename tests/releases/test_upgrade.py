"""Opening the frozen version 1 databases: the upgrade is whole or absent, and readers need none."""

import shutil
import signal
import sys
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import apsw
import pytest

from anabranch import Node
from tests.helpers import create, eventually
from tests.node.storage.files import linux_only
from tests.postgres.server import connect, sql
from tests.test_fixtures import EXPECTED, V1, assert_whole

from .process import Process, RemoteError
from .workload import describe, storage_of

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX signals and limits")

_POSTGRES_LAYOUT = """
    SELECT table_name::text, concat_ws(' ', ordinal_position, column_name, data_type, is_nullable,
        column_default) FROM information_schema.columns WHERE table_schema = 'anabranch'
    UNION ALL SELECT tablename, indexdef FROM pg_indexes WHERE schemaname = 'anabranch'
    UNION ALL SELECT proname, prosrc FROM pg_proc WHERE pronamespace = 'anabranch'::regnamespace
    ORDER BY 1, 2"""
_SQLITE_LAYOUT = """
    SELECT t.name, t.strict, t.wr, c.* FROM pragma_table_list t, pragma_table_xinfo(t.name) c
    WHERE t.schema = 'main' ORDER BY t.name, c.cid;
    SELECT name, tbl_name, sql FROM sqlite_schema WHERE type != 'table' ORDER BY name;
    PRAGMA user_version; PRAGMA application_id"""


def restore(location, name="full.db"):
    if isinstance(location, Path):
        shutil.copyfile(V1 / name, location)
    else:
        with connect(location) as connection:
            connection.execute((V1 / "postgres.sql").read_text(encoding="utf-8").encode())
    return location


def query(path, statements):
    with closing(apsw.Connection(str(path))) as connection:
        return connection.execute(statements).fetchall()


def layout(location):
    if isinstance(location, Path):
        return query(location, _SQLITE_LAYOUT)
    return sql(location, _POSTGRES_LAYOUT)


def everything(location):
    """The layout, and the rows of the tables that an upgrade writes."""
    read, tables = query, ["entities", "watermarks"]
    if not isinstance(location, Path):
        read, tables = sql, [*tables, "format"]
    return layout(location), [read(location, f"SELECT * FROM {t} ORDER BY 1") for t in tables]


def test_an_upgraded_database_is_laid_out_as_a_new_one(location, request, tmp_path):
    is_file = isinstance(location, Path)
    fresh = tmp_path / "fresh.db" if is_file else request.getfixturevalue("new_url")()
    before = layout(restore(location))
    for each in (location, fresh):
        Node(each).close()
    assert layout(location) == layout(fresh) != before


def test_processes_that_open_it_at_once_all_succeed(location, open_node):
    restore(location)
    with ExitStack() as stack:
        processes = [stack.enter_context(Process()) for _ in range(3)]
        engine = "sqlite" if isinstance(location, Path) else "postgres"
        for process in processes:
            process.run(f"import anabranch.node.storage.{engine}.storage")
        for process in processes:
            process.start("open_node(location).digest()", location=location)
        assert {process.finish() for process in processes} == {repr(EXPECTED["digest"])}
    assert_whole(open_node(location))


@posix_only
@pytest.mark.parametrize("statement", ["RENAME credit", "COMMIT"])
def test_a_kill_during_the_upgrade_leaves_a_file_at_version_1(tmp_path, open_node, statement):
    path = restore(tmp_path / "light.db", "light.db")
    before = everything(path)
    with Process() as process, pytest.raises(EOFError, match=f"status -{signal.SIGKILL:d}"):
        process.run(
            """
            import apsw, signal
            def trace(cursor, sql, bindings):
                if statement in sql:
                    cursor.connection.cache_flush()  # As if the changes had outgrown the cache.
                    os.kill(os.getpid(), signal.SIGKILL)
                return True
            apsw.connection_hooks.append(lambda connection: connection.set_exec_trace(trace))
            open_node(path)""",
            statement=statement,
            path=path,
        )
    assert Path(f"{path}-wal").stat().st_size > 0
    assert everything(path) == before
    node = open_node(path)
    assert (storage_of(node).metadata(), node.check().problems) == ({"role": b"light"}, ())


def test_a_kill_during_the_upgrade_leaves_postgres_at_version_1(url, open_node):
    before = everything(restore(url))
    waiting = "SELECT 1 FROM pg_locks WHERE NOT granted AND relation = 'format'::regclass"
    with connect(url) as blocker, blocker.transaction():
        blocker.execute("LOCK format IN SHARE MODE")  # The upgrade's last statement writes it.
        with Process() as process:
            process.start("open_node(url)", url=url)
            eventually(lambda: sql(url, waiting))
    assert everything(url) == before
    assert_whole(open_node(url))


@posix_only
def test_a_full_disk_leaves_a_file_at_version_1(tmp_path, open_node):
    path = restore(tmp_path / "full.db")
    # With the WAL and its index in place, it is the upgrade that first needs room.
    with closing(apsw.Connection(str(path))) as other, Process() as process:
        other.pragma("journal_mode", "WAL")
        other.execute("SELECT * FROM entities").fetchall()
        before = everything(path)
        process.run("import resource, anabranch.node.storage.sqlite")
        limit = "resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))"
        for room in (0, 5000, 10_000):
            with pytest.raises(RemoteError, match=r"(?s)^StorageError.*in upgrade"):
                process.run(f"{limit}; open_node(path)", room=room, path=path)
            assert everything(path) == before
        process.run(f"{limit}; open_node(path)", room=2**30)
    assert_whole(open_node(path))


@pytest.fixture
def folder():
    with tempfile.TemporaryDirectory() as name:  # Other users cannot enter pytest's.
        yield Path(name)


@pytest.fixture(scope="module")
def reader():
    """A process that file modes apply to. It first imports all that it may be unable to later."""
    with Process() as process, tempfile.TemporaryDirectory() as scratch:
        process.run(
            """
            for name in ("full.db", "light.db"):
                node = open_node(__import__("shutil").copyfile(f"{v1}/{name}", f"{to}/{name}"))
                describe(node), node.live("notes"), node.backup(f"{to}/copy of {name}")
            close_nodes()
            if os.geteuid() == 0:
                os.setuid(65534)""",
            v1=V1,
            to=scratch,
        )
        yield process


@pytest.fixture(params=["full.db", "light.db"])
def read_only(request, reader, folder):
    """A version 1 file that `reader` has open as `node`. This process may write to it."""
    path = restore(folder / request.param, request.param)
    path.chmod(0o444)
    folder.chmod(0o555)
    reader.run("node = open_node(path); live = node.live('notes')", path=path)
    folder.chmod(0o755)
    path.chmod(0o644)
    yield path
    reader.run("close_nodes()")


_RECORDS = "repr([r._replace(row=None) for r in storage_of(node).scan('notes')])"


@linux_only
def test_a_read_only_file_reads_as_if_upgraded_and_is_left_as_it_is(
    read_only, reader, open_node, tmp_path
):
    modified = read_only.stat().st_mtime_ns
    upgraded = open_node(restore(tmp_path / "upgraded.db", read_only.name))
    assert reader.get("describe(node)") == describe(upgraded)
    assert reader.get("node.check().problems") == ()
    assert reader.get(_RECORDS) == eval(_RECORDS, {"node": upgraded, "storage_of": storage_of})
    assert reader.get("storage_of(node).metadata()") == storage_of(upgraded).metadata()
    assert reader.get("[e.id for e in live.items]") == [e.id for e in upgraded.fetch("notes")]
    with pytest.raises(RemoteError, match="is read-only"):
        reader.run("create(node, 'new')")
    with tempfile.TemporaryDirectory() as out:
        Path(out).chmod(0o777)
        reader.run("node.backup(copy); close_nodes()", copy=Path(out, "copy.db"))
        with Node(Path(out, "copy.db")) as copy:
            assert describe(copy) == describe(upgraded)
    assert list(read_only.parent.iterdir()) == [read_only]
    assert read_only.read_bytes() == (V1 / read_only.name).read_bytes()
    assert read_only.stat().st_mtime_ns == modified


@linux_only
@pytest.mark.parametrize("has_wal", [False, True], ids=["alone", "beside another connection"])
def test_a_reader_goes_on_while_a_writer_upgrades_the_file(read_only, reader, has_wal):
    listed = "[note.id for note in snapshot.fetch('notes')]"
    with closing(apsw.Connection(str(read_only))) as other:
        if has_wal:
            other.execute("PRAGMA journal_mode = WAL; SELECT * FROM entities").fetchall()
        elif other.pragma("journal_mode", "WAL"):
            other.close()
        before = reader.get(f"held = node.snapshot(); snapshot = held.__enter__(); {listed}")
        with Node(read_only) as writer:
            create(writer, "new")
            assert reader.get(listed) == before
            reader.run("held.__exit__(None, None, None)")
            eventually(lambda: "new" in reader.get("[note.id for note in live.items]"))
            assert reader.get("describe(node)") == describe(writer)
            assert reader.get("storage_of(node).metadata()") == storage_of(writer).metadata()
