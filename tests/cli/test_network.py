import ipaddress
import json
import os
import signal
import socket
import time
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from anabranch import Node, Policy, ReadOnly
from tests.cli.running import background, data, failure, invoke
from tests.helpers import DEADLINE, assert_converged, create, eventually, run_cli


@pytest.fixture
def db(tmp_path, monkeypatch):
    monkeypatch.delenv("ANABRANCH_TOKEN", raising=False)
    with Node(tmp_path / "app.db") as node:
        create(node, "ours")
    return tmp_path / "app.db"


@pytest.fixture
def hub(open_node):
    create(node := open_node(), "theirs")
    return node


@pytest.fixture
def bound():
    """A port of ours that refuses connections until it is told to listen."""
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        yield ours


def url_of(ours):
    return f"ws://127.0.0.1:{ours.getsockname()[1]}"


def self_signed(folder):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=hub")
    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    validity = (now - timedelta(1), now + timedelta(1))
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, *validity)
    certificate = builder.add_extension(names, critical=False).sign(key, hashes.SHA256())
    pem, pkcs8 = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    (folder / "cert.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(key.private_bytes(pem, pkcs8, serialization.NoEncryption()))
    return folder / "cert.pem", folder / "key.pem"


def test_sync_exchanges_both_ways_and_says_how_much(db, hub, open_node):
    url = hub.serve().url
    assert invoke("sync", db, url).stdout == f"synced with {url}: sent 1 event, received 1\n"
    assert_converged(hub, open_node(db))
    again = data("sync", db, url)
    assert (again["state"], again["events_sent"], again["events_received"]) == ("synced", 0, 0)


def test_an_unreachable_peer_fails_without_waiting_for_the_timeout(db, bound):
    line = failure("sync", db, url_of(bound), "--timeout", 86400)
    assert url_of(bound) in line and "refused" in line


def test_a_silent_peer_times_out(db, bound):
    bound.listen()
    assert "timed out" in failure("sync", db, url_of(bound), "--timeout", 0.5)


def test_a_peer_that_keeps_failing_ends_the_sync(db, hub):
    class Broken(Policy):
        def may_read(self, peer, collection, id):
            raise RuntimeError

    url = hub.serve(policy=Broken()).url
    assert "cannot serve" in run_cli("sync", db, url, "--timeout", 86400, check=False).stderr


def test_a_transfer_may_outlast_the_timeout(db, hub, open_node):
    class Slow(Policy):
        def may_write(self, peer, collection, id):
            time.sleep(0.1)
            return True

    node = open_node(db, durability="normal")
    for number in range(40):
        create(node, f"n{number}", {"data": os.urandom(300_000)})
    invoke("sync", db, hub.serve(policy=Slow()).url, "--timeout", 3)
    assert hub.digest() == node.digest()


def test_the_token_comes_from_the_environment_or_a_file(db, hub, tmp_path):
    url, file = hub.serve(token="s3cret").url, tmp_path / "token"
    assert "no token" in failure("sync", db, url)
    assert "wrong token" in failure("sync", db, url, env={"ANABRANCH_TOKEN": "guess"})
    invoke("sync", db, url, env={"ANABRANCH_TOKEN": "s3cret"})
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        file.write_bytes("s3cret\r\n".encode(encoding))
        invoke("sync", db, url, "--token-file", file, env={"ANABRANCH_TOKEN": "guess"})
    file.write_text("\n")
    assert "must hold one token" in failure("serve", db, "--port", 0, "--token-file", file)


def test_a_refusal_fails_the_sync_after_the_rest_has_arrived(db, hub, open_node):
    assert "1 transaction was refused" in failure("sync", db, hub.serve(policy=ReadOnly()).url)
    assert open_node(db).get("notes", "theirs")


def test_bad_arguments_are_named(db, bound):
    url = url_of(bound)
    assert "no URL like" in failure("sync", db, "hub:7470")
    assert "URL of a peer" in failure("sync", url, db)
    assert "expected PEM" in failure("sync", db, url, "--ca-file", __file__)
    assert "expected a PEM" in failure("serve", db, "--port", 0, "--tls-cert", __file__)
    bound.listen()
    assert "in use" in failure("serve", db, "--port", bound.getsockname()[1])


def test_a_pem_file_in_utf_16_is_named_as_such(db, bound, tmp_path):
    certificate, key = self_signed(tmp_path)
    certificate.write_text(certificate.read_text(), "utf-16")
    assert "is UTF-16" in failure("sync", db, url_of(bound), "--ca-file", certificate)
    tls = ("--tls-cert", certificate, "--tls-key", key)
    assert "is UTF-16" in failure("serve", db, "--port", 0, *tls)


def test_listening_beyond_loopback_takes_a_token_or_insecure(db, monkeypatch):
    def no_bind(*arguments, **options):
        raise OSError("got as far as binding")

    monkeypatch.setattr(socket, "create_server", no_bind)
    command = ("serve", db, "--host", "0.0.0.0")
    assert "--insecure" in failure(*command)
    assert "--insecure" in failure(*command, "--read-only", env={"ANABRANCH_TOKEN": ""})
    assert "as far as binding" in failure(*command, "--insecure")
    assert "as far as binding" in failure(*command, env={"ANABRANCH_TOKEN": "s3cret"})


def test_a_database_password_is_never_printed(tmp_path):
    url = f"postgresql://ann:hunter2@/app?host={tmp_path}/no-socket"
    assert "hunter2" not in invoke("serve", url, "--port", 0, "-vv", code=1).output


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_serve_relays_and_pushes_until_it_is_stopped(db, hub, open_node, stop):
    with background("serve", db, "--port", 0, "--peer", hub.serve().url) as process:
        url = process.stdout.readline().removeprefix("listening on ").strip()
        (client := open_node()).connect(url).wait_synced(DEADLINE)
        invoke("put", db, "notes", "later")
        eventually(lambda: len(client.fetch("notes")) == len(hub.fetch("notes")) == 3)
        process.send_signal(stop)
        assert process.wait() == 0
        assert "Traceback" not in process.stderr.read()
    assert not db.with_name("app.db-wal").exists()


def test_serve_with_tls_a_token_and_read_only(db, tmp_path, monkeypatch):
    monkeypatch.setenv("ANABRANCH_TOKEN", "s3cret")
    certificate, key = self_signed(tmp_path)
    options = ("--tls-cert", certificate, "--tls-key", key, "--read-only", "-vv", "--json")
    with background("serve", db, "--port", 0, *options) as process:
        copy = tmp_path / "copy.db"
        sync = ("sync", copy, json.loads(process.stdout.readline())["url"])
        assert "certificate" in failure(*sync)
        sync = (*sync, "--ca-file", certificate)
        assert "no token" in failure(*sync, env={"ANABRANCH_TOKEN": None})
        assert data(*sync)["events_received"] == 1
        invoke("put", copy, "notes", "new")
        assert "refused" in failure(*sync)
        process.terminate()
        log = process.stderr.read()
    assert "connected" in log and "s3cret" not in log


def test_watch_outlives_its_peer(db, hub, open_node):
    server = hub.serve()
    with background("sync", db, server.url, "--watch", "--json") as process:
        states = (json.loads(line)["state"] for line in process.stdout)
        assert "synced" in states
        server.close()
        assert "disconnected" in states
        create(hub, "meanwhile")
        hub.serve(port=int(server.url.rpartition(":")[2]))
        assert "synced" in states
        process.terminate()
        assert process.wait() == 0
    assert_converged(hub, open_node(db))
