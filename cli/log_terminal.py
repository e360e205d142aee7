"""A laid-out history as lines for a terminal: one for each event, and one where lines turn."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Final

import click

from ..proto.ids import EventId, short
from .log_layout import SHARED_LANE, Row
from .log_summary import when, who

_LANE_COLOURS: Final = ("blue", "magenta", "green", "cyan", "yellow", "red")
_ACTION_COLOURS: Final = {"create": "green", "delete": "red", "merge": "magenta"}
_UP, _DOWN, _LEFT, _RIGHT = 1, 2, 4, 8
_JOINTS: Final = " │││─╯╮┤─╰╭├─┴┬┼"
"""The character for each sum of directions."""


def draw(
    rows: Sequence[Row], summaries: Mapping[EventId, tuple[str, str]], room: int | None
) -> Iterator[str]:
    """Styled lines, cut to `room` columns if that is given."""
    from rich.cells import cell_len, set_cell_size

    width = max(row.width for row in rows)
    for row in rows:
        event = row.event
        action, changes = summaries[event.id]
        marks = [_passing(lane) if lane in row.passing else " " for lane in range(width)]
        marks[row.lane] = "◉" if row.is_head else "○" if row.lane == SHARED_LANE else "●"
        parts = (
            "".join([_in_lane(f"{mark} ", lane) for lane, mark in enumerate(marks)]),
            click.style(short(event.id), fg="yellow"),
            click.style(f" {when(event)} {who(event)} ", dim=True),
            click.style(action.ljust(7) if changes else action, fg=_ACTION_COLOURS.get(action)),
        )
        lead = "".join(parts)
        left = None if room is None else max(room - len(click.unstyle(lead)), 1)
        if left is not None and cell_len(changes) > left:
            changes = f"{set_cell_size(changes, left - 1)}…"
        yield lead + changes
        if row.parents - {row.lane} or row.joining is not None:
            yield _turns(row)
        elif not row.parents and row is not rows[-1]:
            # A gap shows that the line ends here, whatever takes its lane next.
            yield "".join(
                [
                    _in_lane(f"{_passing(at)} ", at) if at in row.passing else "  "
                    for at in range(width)
                ]
            ).rstrip()


def _turns(row: Row) -> str:
    ends = {row.lane, *row.parents} | ({row.joining} if row.joining is not None else set())
    first, last = min(ends), max(ends)
    cells = []
    for lane in range(row.width):
        is_spanned = first <= lane < last
        reaching = (
            min(end for end in ends if end > lane) if is_spanned and lane >= row.lane else first
        )
        if lane in ends:
            up = lane == row.lane or lane in row.passing
            down = lane in row.parents or (lane in row.passing and lane != row.joining)
            mark = _JOINTS[_UP * up + _DOWN * down + _LEFT * (lane > first) + _RIGHT * is_spanned]
            cells.append(_in_lane(mark, lane))
        elif lane in row.passing:  # Unbroken, which tells a crossing from a joint.
            cells.append(_in_lane(_passing(lane), lane))
        else:
            cells.append(_in_lane("─", reaching) if is_spanned else " ")
        cells.append(_in_lane("─", reaching) if is_spanned else " ")
    return "".join(cells).rstrip()


def _passing(lane: int) -> str:
    return "┊" if lane == SHARED_LANE else "│"


def _in_lane(text: str, lane: int) -> str:
    return click.style(text, fg=_LANE_COLOURS[lane % len(_LANE_COLOURS)])
