"""The vectors of `specs/`: the engine must agree with them, and they with the specs' words."""

import json
import re
import struct

import msgpack
import pytest
from blake3 import blake3
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from anabranch import Clock, Node
from anabranch.node.sync.light.attestation import attest
from anabranch.proto import messages
from anabranch.proto.event import root_id
from anabranch.proto.frames import Reassembler, to_frames
from anabranch.proto.packing import pack, unpack
from anabranch.proto.tagged_json import from_json
from tests.data import PROJECT

VECTORS = json.loads(
    (PROJECT / "specs" / "vectors.json").read_text(encoding="utf-8"),
    object_hook=lambda data: bytes.fromhex(data["hex"]) if "hex" in data else data,
)
unhex = bytes.fromhex


@pytest.mark.parametrize("vector", VECTORS["roots"])
def test_roots(vector):
    key = vector["collection"], vector["entity"]
    assert msgpack.unpackb(unhex(vector["bytes"])) == [
        1,
        *key,
        [],
        0,
        0,
        [bytes(8), 0, 1],
        0,
        {},
        {},
    ]
    assert root_id(key) == blake3(unhex(vector["bytes"])).digest() == unhex(vector["id"])


@pytest.mark.parametrize("vector", VECTORS["values"])
def test_values(vector):
    value = from_json(vector["json"])
    assert pack(value) == unhex(vector["bytes"])
    assert repr(unpack(unhex(vector["bytes"]))) == repr(value)


def test_the_history_gives_its_fields_heads_and_digests():
    node, root = Node(), unhex(VECTORS["roots"][0]["id"])
    for step in VECTORS["history"]:
        assert blake3(unhex(step["bytes"])).hexdigest() == step["id"]
        assert node.apply(unhex(step["bytes"])).stored == 1
        assert node.get("notes", "n1") == step["then"]["fields"]
        words = struct.unpack(">4I", blake3(root + unhex("".join(step["then"]["head"]))).digest(16))
        digest = blake3(struct.pack(">5Q", 1, *words)).hexdigest()
        assert node.digest() == step["then"]["digest"] == digest


@pytest.mark.parametrize("vector", VECTORS["messages"], ids=lambda vector: vector["name"])
def test_messages(vector):
    frame = unhex(vector["frame"])
    assert msgpack.unpackb(frame[1:])[1:] == vector["fields"]
    message = messages.decode_message(Reassembler().add(frame, 1000))
    assert type(message).__name__ == vector["name"]
    assert list(to_frames(messages.encode_message(message))) == [frame]


def test_every_message_has_a_vector_and_a_row_in_the_spec():
    spec = (PROJECT / "specs" / "wire.md").read_text(encoding="utf-8")
    rows = [line.split("|")[1:3] for line in spec.splitlines() if re.match(r"\| [\d, ]+\| `", line)]
    listed = {
        name.strip(" `"): int(code)
        for codes, names in rows
        for code, name in zip(codes.split(","), names.split(","), strict=True)
    }
    assert listed == {kind.__name__: code for kind, code in messages.CODES.items()}
    assert [vector["name"] for vector in VECTORS["messages"]] == list(listed)


def test_a_message_in_two_frames_of_which_one_is_deflated():
    vector, reassembler = VECTORS["split_message"], Reassembler()
    results = [reassembler.add(unhex(frame), 1000) for frame in vector["frames"]]
    assert results == [None, unhex(vector["bytes"])]


def test_the_attestation():
    vector = VECTORS["attestation"]
    snapshot, known = messages.StateSnapshot(*vector["snapshot"]), list(map(unhex, vector["known"]))
    head, state = [blake3(snapshot.tips[0]).digest()], blake3(snapshot.state).digest()
    statement = ["anabranch attestation 1", "notes", "n1", known, head, ["ascends"], state]
    key = Ed25519PrivateKey.from_private_bytes(unhex(vector["private_key"]))
    assert msgpack.packb(statement) == unhex(vector["statement"])
    assert key.sign(unhex(vector["statement"])) == unhex(vector["signature"])
    assert attest(snapshot, Clock(known), key)[1:] == (
        unhex(vector["signer"]),
        unhex(vector["signature"]),
    )
