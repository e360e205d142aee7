"""Checking a whole document that a peer has sent, before Yrs sees it.

The peer's ledger is not believed. A new one is built by admitting every block after the blocks that
it names, which is exactly the check that the blocks passed when they were events.
"""

from typing import Any

from ...proto.errors import ValidationError
from ...proto.packing import unpack
from .yrs_document import Base
from .yrs_ledger import Ledger
from .yrs_update import Block, parse_whole


def checked_base(update: bytes, ledger_dump: bytes) -> Base:
    sections, deleted = parse_whole(update)
    if any(first for _, first, _ in sections):
        raise ValidationError("the text lacks the beginning of a writer's insertions")
    waiting: dict[int, list[Block]] = {client: blocks[::-1] for client, _, blocks in sections}
    if len(waiting) < len(sections):
        raise ValidationError("the text lists one writer twice")
    ledger, clocks = Ledger(), dict.fromkeys(waiting, 0)
    for start in waiting:
        # Each entry is a writer, and the clock that its blocks must pass for the entry below.
        stack, stacked = [(start, 2**32)], {start}
        while stack:
            client, goal = stack[-1]
            if not waiting[client] or clocks[client] > goal:
                stacked.remove(stack.pop()[0])
                continue
            block = waiting[client][-1]
            needs = (unit for unit in block[:2] if unit and unit[1] >= clocks.get(unit[0], 0))
            if (unit := next(needs, None)) is None:
                ledger.admit((client, clocks[client], [waiting[client].pop()], []))
                clocks[client] += block[2]
            elif unit[0] in stacked or not waiting.get(unit[0]):
                raise ValidationError("the text has an insertion next to text that does not exist")
            else:
                stack.append(unit)
                stacked.add(unit[0])
    ledger.admit((0, 0, [], deleted))
    ledger.remember(*_unprovable(unpack(ledger_dump)))
    return update, ledger.dump()


def _unprovable(columns: Any) -> tuple[list[tuple[int, int]], list[bytes]]:
    """What a document cannot show: surrogate pairs that were deleted, and initial texts' hashes."""
    match columns:
        case [_, _, _, _, list(halves), list(seeds)] if all(type(s) is bytes for s in seeds):
            pairs = [tuple(half) for half in halves if type(half) is list]
            if all(tuple(map(type, pair)) == (int, int) for pair in pairs):
                return pairs, seeds
    raise ValidationError("the text's ledger is malformed")
