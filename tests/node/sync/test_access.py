"""No peer gets what it may not read, or lands what it may not write, by any path."""

import datetime
import ipaddress
import logging
import ssl

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from anabranch import (
    AccessError,
    Node,
    Peer,
    Policy,
    ReadOnly,
    RefusedError,
    SharedSecret,
    SyncTimeoutError,
    Text,
    ValidationError,
)
from anabranch.proto import messages
from tests.forge import root
from tests.helpers import DEADLINE, assert_converged, contents, create, eventually, run_cli, update
from tests.node.sync.wires import Wire


class HideSecrets(Policy):
    hiding = True

    def may_read(self, peer, collection, id):
        return not (self.hiding and id.startswith("secret"))

    may_write = may_read


def test_reconciliation_bridges_push_and_relay_show_nothing_of_a_hidden_entity(new_node):
    def transcript(with_secrets):
        hub, client, writer = (
            new_node(clock=lambda: 0, entropy=lambda n, c=c: c * n) for c in (b"h", b"c", b"w")
        )
        with hub.begin() as tx:
            for number in range(50):
                tx.create("notes", {"x": number}, id=str(number))
        create(client, "mine")
        if with_secrets:
            create(hub, "secret 1", {"x": 1})
        wire = Wire(client, hub, HideSecrets()).settle()
        if with_secrets:
            update(hub, "secret 1", {"x": 2})
            hub.apply(create(writer, "secret 2"))
        probe = root("secret 1").id
        asking = Wire(client, hub, HideSecrets())
        asking.carry(asking.client)
        asking.take(asking.hub)
        questions = (
            [messages.Range(probe.hex(), 1, b"?")],
            [messages.Listing(root("secret 2").id.hex(), [])],
        )
        asking.inject(
            asking.hub, messages.Reconcile(False, False, *questions, [messages.Have(probe, 1)])
        )
        asking.take(asking.hub)
        asking.inject(asking.hub, messages.Reconcile(False, False))
        asking.take(asking.hub)
        assert len(contents(client)) == 51
        return wire.settle().sent[wire.hub], asking.sent[asking.hub]

    assert transcript(with_secrets=True) == transcript(with_secrets=False)


def test_a_peer_gets_its_part_of_a_transaction_and_the_rest_once_it_may(new_node):
    hub, client, policy = new_node(), new_node(), HideSecrets()
    wire = Wire(client, hub, policy).settle()
    with hub.begin() as tx:
        tx.create("notes", id="open")
        tx.create("notes", id="secret")
    wire.sync()
    assert set(contents(client)) == {("notes", "open")}
    policy.hiding = False
    policy.changed()
    wire.settle()
    assert_converged(hub, client)


@pytest.mark.parametrize("path", ["bridge", "push", "relay"])
def test_a_denied_transaction_is_refused_whole_and_the_other_work_syncs(new_node, path):
    hub, client, other = new_node(), new_node(), new_node()
    server = hub.serve(policy=HideSecrets())
    if path != "bridge":
        link = client.connect(server.url)
        link.wait_synced(DEADLINE)
    writer = other if path == "relay" else client
    with writer.begin() as tx:
        tx.create("notes", id="with it")
        tx.create("notes", id="secret")
    after, fine = update(writer, "with it", {"x": 1}), create(writer, "fine")
    client.sync_with(other)
    if path == "bridge":
        link = client.connect(server.url)
    with pytest.raises(RefusedError, match="writing 'notes/secret' is not allowed") as raised:
        link.wait_synced(DEADLINE)
    assert set(contents(hub)) == {("notes", "fine")}
    assert {r.code: set(r.events) for r in raised.value.refusals} == {
        "access": {event.id for event in tx.events},
        "orphan": {after[0].id},
    }
    assert link.wait_stored(fine, DEADLINE).refusals == raised.value.refusals
    with pytest.raises(RefusedError):
        link.wait_stored(tx.events, DEADLINE)


def test_a_read_only_peer_may_pass_on_what_the_hub_has_already():
    hub, client = Node(), Node()
    wire = Wire(client, hub, ReadOnly()).settle()
    client.apply(create(hub, "n"))
    wire.sync()
    assert (len(wire.events(wire.client)), wire.client.refusals.count) == (1, 0)


def test_the_dialling_side_has_a_policy_too(open_node):
    hub, client = open_node(), open_node()
    create(hub, "theirs")
    create(client, "ours")
    with pytest.raises(RefusedError, match="by this node"):
        client.connect(hub.serve().url, policy=ReadOnly()).wait_synced(DEADLINE)
    assert (len(contents(client)), len(contents(hub))) == (1, 2)


def test_tokens_decide_who_gets_in_and_are_never_logged(open_node, caplog):
    caplog.set_level(logging.DEBUG)
    hub = open_node()
    create(hub, "n")
    url = hub.serve(policy=SharedSecret("sesame-rw", read_only=["sesame-ro"])).url
    for token in (None, "", "sesame", "sesame-rw "):
        stranger = open_node()
        create(stranger, "graffiti")
        with pytest.raises(AccessError, match="token"), stranger.connect(url, token=token) as link:
            link.wait_synced(DEADLINE)
        assert len(contents(stranger)) == 1
    reader, writer = open_node(), open_node()
    create(reader, "graffiti")
    create(writer, "welcome")
    writer.connect(url, token="sesame-rw").wait_synced(DEADLINE)
    with pytest.raises(RefusedError):
        reader.connect(url, token="sesame-ro").wait_synced(DEADLINE)
    assert (len(contents(reader)), len(contents(hub))) == (3, 2)
    assert caplog.records
    assert "sesame" not in caplog.text + repr(link) + repr(link.status)


def test_a_peer_has_exactly_the_token_that_it_presented():
    assert [Peer("a", "secret").has_token(t) for t in ("secret", "secre", "")] == [
        True,
        False,
        False,
    ]
    assert not Peer("a").has_token("")


def test_revoking_a_token_ends_its_links_only(open_node):
    hub, gone, kept, policy = open_node(), open_node(), open_node(), SharedSecret("a", "b")
    server = hub.serve(policy=policy, heartbeat=600)
    links = [
        node.connect(server.url, token=t, heartbeat=600) for node, t in ((gone, "a"), (kept, "b"))
    ]
    for link in links:
        link.wait_synced(DEADLINE)
    policy.revoke("a")
    eventually(lambda: links[0].status.last_error)
    create(hub, "n")
    links[1].wait_synced(DEADLINE)
    with pytest.raises(AccessError):
        links[0].wait_synced(DEADLINE)
    assert (len(contents(gone)), len(contents(kept)), links[1].status.last_error) == (0, 1, None)


def test_a_policy_that_raises_lets_nothing_through():
    class Broken(Policy):
        def may_read(self, peer, collection, id):
            raise RuntimeError("private detail")

    hub, client = Node(), Node()
    create(hub, "n")
    wire = Wire(client, hub, Broken()).settle()
    assert (contents(client), "private" in str(wire.client.error)) == ({}, False)


@pytest.mark.parametrize("options", [{}, {"policy": ReadOnly()}])
@pytest.mark.parametrize("host", ["0.0.0.0", "", "::"])
def test_listening_beyond_loopback_takes_authentication_or_a_flag(open_node, host, options):
    with pytest.raises(ValidationError, match="insecure"):
        open_node().serve(host, **options)


def test_a_web_page_is_refused_unless_its_origin_is_listed(open_node):
    url = open_node().serve(origins=["https://app.example"]).url
    for origin in ("https://evil.example", "null", "http://127.0.0.1"):
        with pytest.raises(InvalidStatus, match="403"), connect(url, origin=origin, proxy=None):
            pass
    with connect(url, origin="https://app.example", proxy=None) as page:
        assert b"anabranch" in page.recv(DEADLINE)


@pytest.fixture
def certificate(tmp_path):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "hub")])
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (tmp_path / "hub.pem").write_bytes(
        builder.add_extension(address, False).sign(key, hashes.SHA256()).public_bytes(pem)
        + key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    )
    return tmp_path / "hub.pem"


def test_tls_carries_a_sync_and_an_untrusted_certificate_stops_it(open_node, certificate):
    hub, client = open_node(), open_node()
    create(hub, "n", {"blob": bytes(range(256)) * 4000})
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate)
    url = hub.serve(ssl=context, token="t").url
    with pytest.raises(AccessError, match="certificate"), client.connect(url, token="t") as link:
        link.wait_synced(DEADLINE)
    with pytest.raises(SyncTimeoutError), client.connect(url.replace("wss", "ws")) as link:
        link.wait_synced(0.1)
    assert contents(client) == {}
    trusting = ssl.create_default_context(cafile=certificate)
    client.connect(url, token="t", ssl=trusting).wait_synced(DEADLINE)
    assert_converged(hub, client)


def test_what_a_links_own_policy_withholds_counts_as_neither_stored_nor_evictable(open_node):
    light = open_node(ephemeral=True)
    link = light.connect(open_node().serve().url, policy=HideSecrets())
    create(light, "open")
    with pytest.raises(AccessError, match="notes/secret"):
        link.wait_stored(create(light, "secret"), DEADLINE)
    assert link.evict("notes", float("inf")) == 1
    assert light.get("notes", "secret") == {}


def test_orphans_are_taken_once_their_refused_parent_comes_by_another_route():
    hub, member = Node(), Node()
    wire = Wire(member, hub, HideSecrets()).settle()
    with member.begin() as tx:
        tx.create("notes", id="secret")
        tx.create("notes", {"v": 1}, id="n")
    update(member, "n", {"v": 2})
    wire.settle()
    assert contents(hub) == {}
    hub.apply(tx.events)
    wire.settle()
    assert (hub.get("notes", "n"), wire.client.refusals.count) == ({"v": 2}, 0)


def test_a_discard_by_another_user_of_the_file_does_not_split_a_text(open_node, tmp_path):
    app, syncer = open_node(tmp_path / "a.db"), open_node(tmp_path / "a.db")
    hub, friend = open_node(), open_node()
    hub.apply(create(app, "n", {"body": Text("base")}))
    update(app, "n", {"body": "base A"})
    friend.sync_with(app)
    assert len(syncer.connect(hub.serve(policy=ReadOnly()).url).discard_refused(DEADLINE)) == 1
    update(app, "n", {"body": "base B"})
    friend.sync_with(app)
    assert sorted(app.get("notes", "n")["body"].split()) == ["A", "B", "base"]
    assert_converged(app, friend)


def test_the_command_line_shows_why_work_was_refused_and_can_discard_it(open_node, tmp_path):
    url, db = open_node().serve(policy=ReadOnly()).url, tmp_path / "a.db"
    run_cli("put", db, "notes", "n", "x=1")
    assert run_cli("sync", db, url, check=False).returncode == 1
    assert "writing 'notes/n' is not allowed" in run_cli("status", db).stdout
    assert "discarded 1 refused event" in run_cli("sync", db, url, "--discard-refused").stderr
    assert contents(open_node(db)) == {}
