"""One round of finding out which events a peer lacks, at the cost of the difference.

The sides take turns. Ranges of roots whose fingerprints differ are split in sixteen until they are
small enough to list. For each entity whose heads differ, the sides then trade `Have`s:

    stage     says                                   a receiver that lacks one of its tips answers
    (entry)   my tips                                SAMPLES
    SAMPLES   my tips, and ancestors 1, 2, 4... back OFFER
    OFFER     all I hold above the samples I know    MEET (always)
    MEET      what we both hold

A receiver that holds every tip knows the sender's whole history and stops there. So depth costs no
turns. A `Have` only ever claims events that its sender holds: a short one costs duplicates, never a
lost event. Nothing is remembered between rounds, so it does not matter what either side was before.
"""

import re
from array import array
from collections.abc import Callable, Iterable
from enum import IntEnum
from functools import cache, partial
from itertools import pairwise
from typing import Final, TypeAlias

from ....lineage import bridge_ids
from ....proto.errors import ProtocolError
from ....proto.event import Event
from ....proto.fingerprint import Fingerprint, total
from ....proto.ids import ID_BYTES, EventId, split_ids
from ....proto.limits import MAX_PENDING_ANSWERS, MAX_TURN_PARTS
from ....proto.messages import Entry, Have, Listing, Range, Reconcile
from ...engine.source import StoredEvents, places
from ...storage.storage import Record
from ..access import Access

_LIST_UP_TO: Final = 8
_TURN_SIZE: Final = 4096
"""Fingerprints and ids after which a turn ends, so that a large difference takes bounded memory."""
_MAX_OFFER: Final = 250_000
_DIGEST_BYTES: Final = 16
_PREFIX: Final = re.compile(r"[0-9a-f]{0,64}")

Part: TypeAlias = Range | Listing | Have


class Stage(IntEnum):
    SAMPLES = 1
    OFFER = 2
    MEET = 3


class Reconciler:
    def __init__(self, access: Access) -> None:
        self._access = access
        self._answers: dict[object, Callable[[], Iterable[Part]]] = {}
        """Made when they are sent, newest first, which keeps few of them pending."""
        self._peer_has_more = self._has_more = False
        self.finished = False
        self.lacks_everything = False
        self.lacking = array("q")
        """Log positions of events that the peer lacks."""
        self._tidy_at = 4_000_000

    def opening(self) -> Reconcile:
        return Reconcile(True, False, [_range("", total(self._access.fingerprints("")))])

    def receive(self, message: Reconcile) -> None:
        """Take the peer's turn. Unless that finishes the round, `reply` is due."""
        _check_turn(message)
        children = cache(self._access.fingerprints)
        for theirs in message.ranges:
            self._on_range(theirs, children)
        for listing in message.listings:
            self._on_listing(listing)
        for have in message.haves:
            self._on_have(have)
        if len(self._answers) > MAX_PENDING_ANSWERS:
            raise ProtocolError("the peer asks more than it lets this node answer")
        self._peer_has_more = message.more
        self.finished = _is_empty(message) and not self._has_more

    def reply(self) -> Reconcile:
        """This side's turn. An empty one, to a peer that has no more, ends the round."""
        parts: list[Part] = []
        size = 0
        while self._answers and size < _TURN_SIZE:
            for part in self._answers.popitem()[1]():
                parts.append(part)
                size += 1 + _id_bytes(part) // ID_BYTES
        message = Reconcile(
            False,
            bool(self._answers),
            [part for part in parts if type(part) is Range],
            [part for part in parts if type(part) is Listing],
            [part for part in parts if type(part) is Have],
        )
        self._has_more = message.more
        self.finished = _is_empty(message) and not self._peer_has_more
        return message

    def _on_range(self, theirs: Range, children: Callable[[str], list[Fingerprint]]) -> None:
        prefix = theirs.prefix
        mine = children(prefix[:-1])[int(prefix[-1], 16)] if prefix else total(children(""))
        if _range(prefix, mine) == theirs:
            return
        if not theirs.entities:
            self._on_listing(Listing(prefix, ()))
        elif mine.entities <= _LIST_UP_TO:
            self._answers[prefix] = partial(self._list, prefix)
        else:
            self._answers[prefix] = partial(self._split, prefix)

    def _split(self, prefix: str) -> Iterable[Part]:
        totals = self._access.fingerprints(prefix)
        return [_range(f"{prefix}{digit:x}", part) for digit, part in enumerate(totals)]

    def _list(self, prefix: str) -> Iterable[Part]:
        return [
            Listing(prefix, [Entry(h.root, bytes(h.clock)) for h in self._access.heads(prefix)])
        ]

    def _on_listing(self, listing: Listing) -> None:
        if not listing.prefix and not listing.entries:
            self.lacks_everything = True
            return
        theirs = dict(listing.entries)
        for head in self._access.heads(listing.prefix):
            tips = theirs.pop(head.root, b"")
            if tips != bytes(head.clock):
                record = self._access.storage.record(head.key)
                if not self._bridge_from_tips(record, tips):
                    self._answers[head.root] = partial(self._samples, head.root)
        for root in theirs:
            self._answer(Have(root, Stage.MEET))

    def _on_have(self, have: Have) -> None:
        record = self._access.record(have.root)
        if record is None:
            if have.stage != Stage.MEET:
                self._answer(Have(have.root, Stage.MEET))
        elif have.stage != Stage.SAMPLES:
            source = self._source(record)
            held = _held(source, have.tips + have.ids)
            self._bridge(record, source, held)
            if have.stage == Stage.OFFER:
                self._answer(Have(have.root, Stage.MEET, ids=b"".join(_newest(held))))
        elif not self._bridge_from_tips(record, have.tips):
            common = _newest(_held(self._source(record), have.tips + have.ids))
            self._answers[have.root] = partial(self._offer, have.root, common, have.generation)

    def _answer(self, have: Have) -> None:
        self._answers[have.root] = lambda: [have]

    def _samples(self, root: EventId) -> Iterable[Part]:
        if not (record := self._access.record(root)):
            return [Have(root, Stage.MEET)]
        ordinals = [record.length - 2**power for power in range((record.length - 1).bit_length())]
        storage = self._access.storage
        ids = [place.id for at in ordinals for place in storage.places(record.key, at - 1, at)]
        return [Have(root, Stage.SAMPLES, record.generation, bytes(record.head), b"".join(ids))]

    def _offer(self, root: EventId, common: list[EventId], generation: int) -> Iterable[Part]:
        if not (record := self._access.record(root)):
            return [Have(root, Stage.MEET)]
        source = self._source(record)
        ids = bridge_ids(source, [root, *common], record.head)
        # The peer cannot hold an event past its own greatest generation.
        doubtful = [each for each in ids if source.places[each][2] <= generation]
        return [Have(root, Stage.OFFER, ids=b"".join(common + doubtful[:_MAX_OFFER]))]

    def _source(self, record: Record) -> StoredEvents:
        return StoredEvents(self._access.storage, record, outlines=True)

    def _bridge_from_tips(self, record: Record, tips: bytes) -> bool:
        """If this node holds all the peer's tips, note what the peer lacks and say so."""
        source = self._source(record)
        held = _held(source, tips)
        if len(held) * ID_BYTES < len(tips):
            return False
        self._bridge(record, source, held)
        return True

    def _bridge(self, record: Record, source: StoredEvents, held: list[Event]) -> None:
        _, ordinal, generation = source.places.get(held[0].id, (0, 0, 0)) if held else (0, 0, 0)
        if len(held) <= 1 and ordinal == generation:
            # An event has an ancestor in each generation below its own, all stored before it. So
            # here they are everything that was stored before it, and the bridge is the rest.
            rest = places(self._access.storage, record.key, ordinal, record.length)
            self.lacking.extend([place.position for place in rest])
        else:
            ids = bridge_ids(source, [event.id for event in held], record.head)
            self.lacking.extend([source.places[event_id][0] for event_id in ids])
        if len(self.lacking) > self._tidy_at:  # Asking twice must not make the list grow.
            self.lacking = array("q", set(self.lacking))
            self._tidy_at = max(self._tidy_at, 4 * len(self.lacking))


def _range(prefix: str, fingerprint: Fingerprint) -> Range:
    digest = fingerprint.digest()[:_DIGEST_BYTES] if fingerprint.entities else b""
    return Range(prefix, fingerprint.entities, digest)


def _check_turn(turn: Reconcile) -> None:
    """Refuse a turn that is malformed, or that could cost more than one pass over the database."""
    prefixes = [part.prefix for part in turn.ranges] + [part.prefix for part in turn.listings]
    roots = [have.root for have in turn.haves]
    if len(prefixes) + len(roots) > MAX_TURN_PARTS:
        raise ProtocolError(f"the peer sent a turn of more than {MAX_TURN_PARTS} parts")
    if not all(map(_PREFIX.fullmatch, prefixes)):
        raise ProtocolError("the peer sent a range that is not up to 64 lower-case hex digits")
    listed = [entry.root for listing in turn.listings for entry in listing.entries]
    if any(len(root) != ID_BYTES for root in roots + listed):
        raise ProtocolError(f"the peer sent a root that is not {ID_BYTES} bytes")
    if any(not Stage.SAMPLES <= have.stage <= Stage.MEET for have in turn.haves):
        raise ProtocolError("the peer sent a Have of an unknown stage")
    ordered = sorted(prefixes)
    if len(set(roots)) < len(roots) or any(b.startswith(a) for a, b in pairwise(ordered)):
        raise ProtocolError("the peer asks about the same entities twice in one turn")


def _held(source: StoredEvents, joined: bytes) -> list[Event]:
    return list(source.get_events(set(split_ids(joined))))


def _newest(events: list[Event]) -> list[EventId]:
    """The events that are no parent of another among them. They stand for the rest."""
    return sorted({e.id for e in events}.difference(*[event.parents for event in events]))


def _is_empty(message: Reconcile) -> bool:
    return not (message.ranges or message.listings or message.haves or message.more)


def _id_bytes(part: Part) -> int:
    if isinstance(part, Listing):
        return sum(len(entry.tips) for entry in part.entries)
    return len(part.tips) + len(part.ids) if isinstance(part, Have) else 0
