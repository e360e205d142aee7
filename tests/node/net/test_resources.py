"""Links and servers in a process that runs out of descriptors or threads, or that forks."""

import os
import shutil
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack

import pytest

from anabranch import AnabranchError
from tests.data import PROJECT
from tests.helpers import DEADLINE, create, eventually

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it needs rlimits and fork")

PRELUDE = f"""
import contextlib, logging, os, resource, socket, sys
from anabranch import Node, SyncError
DEADLINE = {DEADLINE}

def limit_descriptors(count):
    resource.setrlimit(resource.RLIMIT_NOFILE, (count, count))

def take_descriptors():
    held = []
    with contextlib.suppress(OSError):
        while True:
            held.append(os.open(os.devnull, os.O_RDONLY))
    return held

def release(held):
    for descriptor in held:
        os.close(descriptor)
    return len(held)

def port_of(server):
    return int(server.url.rpartition(":")[2])
"""


def run(script, *arguments, wrapper=()):
    command = [*wrapper, sys.executable, "-c", PRELUDE + script, *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=3 * DEADLINE, cwd=PROJECT
    )
    assert done.returncode == 0, done.stderr
    return done


def test_callers_of_all_servers_together_leave_descriptors_for_the_database(open_node, tmp_path):
    script = """
limit_descriptors(128)
with Node(sys.argv[1]) as hub:
    print(port_of(hub.serve(heartbeat=600)), port_of(hub.serve()), flush=True)
    input()
    with contextlib.ExitStack() as stack:
        for _ in range(20):
            stack.enter_context(hub.snapshot()).fetch("notes")
    print("read", flush=True)
    input()
"""
    command = [sys.executable, "-c", PRELUDE + script, tmp_path / "hub.db"]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as hub:
        ports = [int(port) for port in hub.stdout.readline().split()]
        client = open_node()
        link = client.connect(f"ws://127.0.0.1:{ports[0]}", heartbeat=600)
        link.wait_synced(DEADLINE)
        with ExitStack() as crowd:
            for port in ports * 100:
                last = crowd.enter_context(socket.create_connection(("127.0.0.1", port), DEADLINE))
            assert last.recv(1) == b""
            print(file=hub.stdin, flush=True)
            assert hub.stdout.readline() == "read\n"
            assert link.wait_stored(create(client, "n"), DEADLINE).last_error is None
        open_node().connect(f"ws://127.0.0.1:{ports[1]}").wait_synced(DEADLINE)
        assert 1 <= hub.communicate("\n", DEADLINE)[1].count("ulimit -n") <= 2


def test_a_server_that_cannot_accept_warns_once_and_goes_on():
    done = run("""
from tests.helpers import eventually
limit_descriptors(128)
failures, accept = [], socket.socket.accept

def counted(self):
    try:
        return accept(self)
    except OSError:
        failures.append(None)
        raise

socket.socket.accept = counted
with Node() as hub, Node() as client, socket.socket() as caller:
    server = hub.serve()
    client.connect(server.url).wait_synced(DEADLINE)
    held = take_descriptors()
    caller.connect(("127.0.0.1", port_of(server)))
    eventually(lambda: len(failures) >= 3)
    assert len(failures) < 100
    release(held)
    client.connect(server.url).wait_synced(DEADLINE)
""")
    assert done.stderr.count("Too many open files") == 1


@pytest.mark.parametrize("call", ["node.serve()", "node.connect(url)"])
def test_starting_with_too_few_descriptors_raises_leaks_none_and_works_later(open_node, call):
    script = f"""
limit_descriptors(64)
url, failures = sys.argv[1], 0
with Node() as node:
    for free in range(20):
        held = take_descriptors()
        release([held.pop() for _ in range(free)])
        try:
            started = {call}
            break
        except SyncError as error:
            assert "Too many open files" in str(error), error
            assert release(take_descriptors()) == free
            failures += 1
        finally:
            release(held)
    assert failures > 2
    node.connect(started.url).wait_synced(DEADLINE)
"""
    run(script, open_node().serve().url)


@pytest.mark.parametrize("name", ["anabranch", "anabranch-watcher"])
def test_starting_without_a_thread_raises_frees_the_port_and_works_later(
    open_node, tmp_path, monkeypatch, name
):
    hub, start = open_node(tmp_path / "hub.db"), threading.Thread.start

    def fail(thread):
        if thread.name == name:
            raise RuntimeError("can't start new thread")
        start(thread)

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with monkeypatch.context() as patch, pytest.raises(AnabranchError, match="new thread"):
        patch.setattr(threading.Thread, "start", fail)
        hub.serve(port=port)
    client = open_node()
    client.connect(hub.serve(port=port, heartbeat=600).url, heartbeat=600).wait_synced(DEADLINE)
    create(open_node(tmp_path / "hub.db"), "n", {"x": 1})
    eventually(lambda: client.get("notes", "n"))


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="it lists descriptors in /proc")
def test_a_forked_child_has_no_tcp_socket_and_leaves_the_parents_alone():
    run("""
import asyncio
from tests.helpers import create, eventually

def tcp_sockets():
    found = 0
    for name in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            each = socket.socket(fileno=int(name))
            found += each.family == socket.AF_INET
            each.detach()
    return found

with Node() as hub, Node() as client, socket.create_server(("127.0.0.1", 0), backlog=0) as full:
    server = hub.serve()
    link = client.connect(server.url)
    link.wait_synced(DEADLINE)
    filler = socket.create_connection(full.getsockname())
    client.connect(f"ws://127.0.0.1:{full.getsockname()[1]}")  # It stays in connect().
    eventually(lambda: tcp_sockets() == 6)
    if not (child := os.fork()):
        inherited = tcp_sockets() - len([full, filler])
        link.close(), asyncio.run(server.aclose()), hub.close(), client.close()
        os._exit(inherited)
    assert os.waitpid(child, 0)[1] == 0
    assert link.wait_stored(create(client, "n"), DEADLINE).last_error is None
    client.connect(server.url).wait_synced(DEADLINE)
""")


def test_a_server_on_every_ipv6_address_serves_ipv4_too():
    isolated = ["unshare", "--map-root-user", "--net", "sh", "-c"]
    isolated += ['ip link set lo up && exec "$@"', "sh"]
    probe = [*isolated, sys.executable, "-c", "import socket; socket.socket(10).bind(('::1', 0))"]
    if not shutil.which("unshare") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("a wildcard address needs a network namespace with IPv6, and none can be made")
    script = """
with Node() as hub, Node() as client:
    server = hub.serve("::", token="t")
    for host in ("127.0.0.1", "[::1]"):
        client.connect(f"ws://{host}:{port_of(server)}", token="t").wait_synced(DEADLINE)
    assert [each.peer.rpartition(":")[0] for each in server.links] == ["127.0.0.1", "::1"]

    port = port_of(hub.serve("0.0.0.0", token="t"))
    hub.serve("::", port, token="t")
    client.connect(f"ws://[::1]:{port}", token="t").wait_synced(DEADLINE)
"""
    run(script, wrapper=isolated)
