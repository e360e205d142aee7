"""Signed statements that a snapshot descends from the head that a light node holds.

The statement names the entity, the state and both heads. The verifier supplies its own head, so a
statement that was made for any other entity, state or head does not verify.
"""

from typing import Final

from blake3 import blake3

from ....lineage import StrictAscends, relation_to_wire
from ....proto.ids import Clock
from ....proto.messages import StateAndRelation, StateSnapshot
from ....proto.packing import pack
from ..exchange import SigningKey

_DOMAIN: Final = "anabranch attestation 1"


def statement(snapshot: StateSnapshot, known: Clock) -> bytes:
    head = Clock(blake3(tip).digest() for tip in snapshot.tips)
    relation = relation_to_wire(StrictAscends())
    state = blake3(snapshot.state).digest()
    return pack((_DOMAIN, snapshot.collection, snapshot.entity, known, head, relation, state))


def attest(snapshot: StateSnapshot, known: Clock, key: SigningKey) -> StateAndRelation:
    signer = key.public_key().public_bytes_raw()
    return StateAndRelation(snapshot, signer, key.sign(statement(snapshot, known)))


def is_genuine(attested: StateAndRelation, known: Clock) -> bool:
    from cryptography.exceptions import InvalidSignature
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

    try:
        key = Ed25519PublicKey.from_public_bytes(attested.signer)
        key.verify(attested.signature, statement(attested.snapshot, known))
    except (InvalidSignature, ValueError):
        return False
    return True
