"""What reaches the medium, and which file a path names."""

import errno
import os
import stat
from types import SimpleNamespace

import pytest

from anabranch import StorageError
from anabranch.node.files import disk
from tests.helpers import create
from tests.node.mirror.tools import by_hand, ids_in

pytestmark = pytest.mark.skipif(os.name == "nt", reason="needs POSIX files")

WRITES = {
    "append": lambda node, path: by_hand(node, path).flush(),
    "full export": lambda node, path: by_hand(node, path).flush(full=True),
    "backup": lambda node, path: node.backup(path),
}


@pytest.fixture
def macos(monkeypatch):
    """A stand-in for `fcntl` on macOS, which notes each flush and fails with its `errno`."""
    system = SimpleNamespace(F_FULLFSYNC=51, errno=None, flushes=[])

    def note(how, descriptor):
        kind = "folder" if stat.S_ISDIR(os.fstat(descriptor).st_mode) else "file"
        system.flushes.append(f"{how} {kind}")

    def fcntl(descriptor, command):
        assert command == system.F_FULLFSYNC
        if system.errno:
            raise OSError(system.errno, os.strerror(system.errno))
        note("full", descriptor)

    system.fcntl = fcntl
    monkeypatch.setattr(disk, "fcntl", system)
    monkeypatch.setattr(os, "fsync", lambda descriptor: note("plain", descriptor))
    return system


@pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)
@pytest.mark.parametrize("refusal", [None, errno.ENOTSUP, errno.EINVAL])
def test_file_and_folder_are_flushed_as_fully_as_macos_allows(
    macos, open_node, tmp_path, write, refusal
):
    macos.errno, how = refusal, "plain" if refusal else "full"
    create(node := open_node(), "a")
    write(node, tmp_path / "file")
    assert macos.flushes == [f"{how} file", f"{how} folder"]


@pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)
def test_a_failure_of_the_medium_is_not_taken_for_a_refusal(macos, open_node, tmp_path, write):
    macos.errno = errno.EIO
    create(node := open_node(), "a")
    with pytest.raises(StorageError, match="Input/output"):
        write(node, tmp_path / "file")
    macos.errno = None


def test_a_path_means_what_the_system_means(open_node, tmp_path):
    (tmp_path / "disk" / "profile").mkdir(parents=True)
    (tmp_path / "link").symlink_to("disk/profile")
    create(node := open_node(), "a")
    by_hand(node, f"{tmp_path}/link/../m.jsonl").close()
    assert len(ids_in(tmp_path / "disk" / "m.jsonl")) == 1
    for nowhere in ("missing/../m.jsonl", "m.jsonl/"):
        with pytest.raises(StorageError, match="does not exist"):
            node.mirror(f"{tmp_path}/{nowhere}")
    assert sorted(os.listdir(tmp_path)) == ["disk", "link"]


def test_a_full_export_by_root_keeps_the_owners(open_node, tmp_path):
    if os.geteuid():
        pytest.skip("needs root")
    (path := tmp_path / "m.jsonl").touch()
    os.chown(path, 65534, 65533)
    by_hand(open_node(), path).flush(full=True)
    assert (path.stat().st_uid, path.stat().st_gid) == (65534, 65533)
