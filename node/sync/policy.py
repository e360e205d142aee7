"""Who may connect, read and write."""

import hmac
from collections.abc import Iterable
from dataclasses import dataclass, field

from blake3 import blake3

from ...proto.errors import ValidationError
from ..runtime.arguments import check_callback


@dataclass(frozen=True, slots=True)
class Peer:
    """The other end of a link, as a policy sees it."""

    address: str
    token: str | None = field(default=None, repr=False)

    def has_token(self, token: str) -> bool:
        """Whether the peer presented `token`, compared in constant time."""
        return self.token is not None and hmac.compare_digest(_digest(self.token), _digest(token))


class Policy:
    """Lets every peer connect, read and write. Override what you want to restrict.

    The methods run on the node's threads, often, so they should be quick and thread-safe. If one
    raises, the link ends.
    """

    _version = 0

    def __init_subclass__(cls) -> None:
        for method in ("may_connect", "may_read", "may_write", "trusts"):
            check_callback(getattr(cls, method), f"{cls.__name__}.{method}")

    def may_connect(self, peer: Peer) -> bool:
        """Asked at the handshake, and again all through the life of the link."""
        return True

    def may_read(self, peer: Peer, collection: str, id: str) -> bool:
        """Whether the peer may learn anything of this entity, even that it exists."""
        return True

    def may_write(self, peer: Peer, collection: str, id: str) -> bool:
        """Whether events of this entity are taken from the peer, whoever wrote them first."""
        return True

    def trusts(self, peer: Peer, signer: bytes) -> bool:
        """On a light node: whether a snapshot that this Ed25519 public key has attested may stand
        in for the events of a long gap. By default none may, and the events are fetched."""
        return False

    def changed(self) -> None:
        """Call this when the answers have changed, so that open links catch up with them."""
        self._version += 1


class ReadOnly(Policy):
    """Any peer may connect and read. None may write."""

    def may_write(self, peer: Peer, collection: str, id: str) -> bool:
        return False


class TrustedSigners(Policy):
    """For a light node's links: trusts what these raw Ed25519 public keys attest."""

    def __init__(self, *signers: bytes) -> None:
        if any(not isinstance(signer, bytes) or len(signer) != 32 for signer in signers):
            raise ValidationError("a signer is 32 bytes, as from public_key.public_bytes_raw()")
        self._signers = frozenset(signers)

    def trusts(self, peer: Peer, signer: bytes) -> bool:
        return signer in self._signers


class SharedSecret(Policy):
    """Only peers with one of the `tokens` may connect. With a `read_only` token, they only read."""

    def __init__(self, *tokens: str, read_only: Iterable[str] = ()) -> None:
        self._writable: dict[bytes, bool] = {}
        for token in [read_only] if isinstance(read_only, str) else read_only:
            self.grant(token, read_only=True)
        for token in tokens:
            self.grant(token)

    def grant(self, token: str, *, read_only: bool = False) -> None:
        if not isinstance(token, str) or not token:
            raise ValidationError("a token must be a string that is not empty")
        self._writable = {**self._writable, _digest(token): not read_only}
        self.changed()

    def revoke(self, token: str) -> None:
        """Refuse the token from now on, and end the links that use it."""
        revoked = _digest(token)
        self._writable = {known: may for known, may in self._writable.items() if known != revoked}
        self.changed()

    def may_connect(self, peer: Peer) -> bool:
        return bool(self._rights(peer))

    def may_write(self, peer: Peer, collection: str, id: str) -> bool:
        return any(self._rights(peer))

    def _rights(self, peer: Peer) -> list[bool]:
        presented = _digest(peer.token or "")
        return [
            may for known, may in self._writable.items() if hmac.compare_digest(known, presented)
        ]


def _digest(token: str) -> bytes:
    """Digests have one length, so that comparing them does not tell a token's."""
    return blake3(token.encode(errors="surrogatepass")).digest()


def overrides(policy: Policy, method: str) -> bool:
    """Whether `policy` has an answer of its own to the question that `method` asks."""
    return getattr(getattr(policy, method), "__func__", None) is not getattr(Policy, method)


def version_of(policy: Policy) -> int:
    """How often its `changed` has been called."""
    return policy._version  # noqa: SLF001 (an attribute would be a public name)
