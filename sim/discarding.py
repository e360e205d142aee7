"""`Link.discard_refused` on a simulated connection, and the audit of what it drops."""

from typing import Final

from ..node.node import role_of
from .errors import InvariantError
from .ledger import with_descendants
from .network import End
from .rig import Rig

_ROUND_TRIPS: Final = 10
"""How long the caller waits for the peer."""


def is_refused(end: End) -> bool:
    """Whether the link's status shows that the peer has refused something."""
    return any(refusal.by_peer for refusal in end.session.refusals.kept)


def discard_refused(rig: Rig, end: End) -> int | None:
    """Block as the call does. Returns how many events went, or `None` if the peer was too slow."""
    assert end.machine.node and end.access_audit
    name, holding = end.machine.name, end.holding
    last_attempt = None
    while True:
        if (refused := _ask(rig, end)) is None:
            return None
        before = set(holding.ids)
        if (refused, before) == last_attempt:
            raise InvariantError("discard", f"node {name} would try for ever to discard")
        last_attempt = refused, before
        allowed = with_descendants(rig.world.ledger, end.access_audit.refused_lately)
        with holding.discarding(allowed):
            events = role_of(end.machine.node).discard(refused)
        rig.world.raise_failure()
        if events is not None:  # Otherwise more has been built on them meanwhile.
            break
    if kept := holding.ids & refused:
        text = f"node {name} still holds {rig.world.ledger.first_of(kept)}, which it discarded"
        raise InvariantError("discard", text)
    if not before & refused <= {event.id for event in events} <= before - holding.ids:
        raise InvariantError("discard", f"node {name} names other events than it discarded")
    end.session.restart()
    end.wake()
    if events:
        rig.world.mark(name, "discard", f"discarded {len(events)} refused events")
    return len(events)


def _ask(rig: Rig, end: End) -> set[bytes] | None:
    """Offer everything again, and return what the peer refuses now."""
    session, slowest = end.session, rig.network.delay[1]
    answers: list[set[bytes]] = []

    def look() -> None:
        if session.barrier.passed >= ticket and not answers:
            refusals = (refusal for refusal in session.refusals.kept if refusal.by_peer)
            answers.append({id for refusal in refusals for id in refusal.events})

    assert end.access_audit
    end.access_audit.refused_lately.clear()
    session.restart()
    ticket = session.barrier.ask()
    end.wake()
    end.on_frame = look
    try:
        for _ in range(2 * _ROUND_TRIPS):
            if end.open and not answers:
                rig.run(slowest + 0.004)
    finally:
        end.on_frame = None
    return answers[0] if answers else None
