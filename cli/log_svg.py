"""A laid-out history as an SVG that needs no other file. All text in it is escaped."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Final

from ..proto.ids import EventId, short
from .log_layout import SHARED_LANE, Row
from .log_summary import when, who

_ROW: Final = 28
_LANE: Final = 18
_MARGIN: Final = 24
_TOP: Final = 84
_CHARACTER: Final = 8
"""The width of a character in the 13-pixel monospace font, rounded up."""
_ID, _TIME, _WRITER, _ACTION, _CHANGES = 0, 12, 34, 42, 50
_COLOURS: Final = ("#2563eb", "#c026d3", "#059669", "#0891b2", "#d97706", "#dc2626")
_ACTION_COLOURS: Final = {"create": "#047857", "delete": "#b91c1c", "merge": "#a21caf"}
_INK, _FAINT = "#1f2937", "#6b7280"
_NOT_XML: Final = re.compile("[\ufffe\uffff]")
"""What XML forbids beyond the characters that `safe` spells out."""


def draw(
    title: str, note: str, rows: Sequence[Row], summaries: Mapping[EventId, tuple[str, str]]
) -> Iterator[str]:
    from rich.cells import cell_len

    left = _MARGIN + _LANE * max(row.width for row in rows) + 10
    columns = _CHANGES + max(cell_len(changes) for _, changes in summaries.values())
    width = max(left + _CHARACTER * columns, _MARGIN + 10 * cell_len(title)) + _MARGIN
    height = _TOP + _ROW * len(rows)
    yield (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-size="13" xml:space="preserve" '
        "font-family=\"ui-monospace, Menlo, Consolas, 'DejaVu Sans Mono', monospace\">"
    )
    yield f"<title>{_xml(title)}</title>"
    yield f'<rect width="{width}" height="{height}" fill="#fff"/>'
    yield f'<g font-size="16" font-weight="bold">{_text(_MARGIN, 28, title, _INK)}</g>'
    yield _text(_MARGIN, 49, note, _FAINT)
    for at in range(0, len(rows), 2):
        top = _y(at) - _ROW // 2
        yield f'<rect y="{top}" width="{width}" height="{_ROW}" fill="#f5f6f8"/>'
    yield from _lines(rows)
    for at, row in enumerate(rows):
        event, y, colour = row.event, _y(at), _colour(row.lane)
        action, changes = summaries[event.id]
        centre = f'cx="{_x(row.lane)}" cy="{y}"'
        parents = " ".join(map(short, event.parents)) if row.parents else "none"
        yield f'<g id="e{event.id.hex()}"><title>{event.id.hex()}\nparents: {parents}</title>'
        if row.is_head:
            yield f'<circle {centre} r="7.5" fill="#fff" stroke="{colour}" stroke-width="1.5"/>'
        yield f'<circle {centre} r="4.5" fill="{colour}"/>'
        for column, text, fill in (
            (_ID, short(event.id), "#b45309"),
            (_TIME, when(event), _FAINT),
            (_WRITER, who(event), _FAINT),
            (_ACTION, action, _ACTION_COLOURS.get(action, _INK)),
            (_CHANGES, changes, _INK),
        ):
            yield _text(left + _CHARACTER * column, y, text, fill)
        yield "</g>"
    yield "</svg>"


def _lines(rows: Sequence[Row]) -> Iterator[str]:
    """One path for each lane, of the strokes that lead from each row down to the next."""
    strokes: defaultdict[int, list[str]] = defaultdict(list)
    for at, row in enumerate(rows):
        passing = [(lane, row.lane if lane == row.joining else lane) for lane in row.passing]
        for start, end in sorted({*passing, *[(row.lane, lane) for lane in row.parents]}):
            across, half = _x(end) - _x(start), _ROW // 2
            way = f"c0 {half + 6} {across} {half - 6} {across} {_ROW}" if across else f"v{_ROW}"
            strokes[max(start, end)].append(f"M{_x(start)} {_y(at)}{way}")
    for lane, path in sorted(strokes.items(), reverse=True):
        dashes = ' stroke-dasharray="2 2"' if lane == SHARED_LANE else ""
        pen = f'fill="none" stroke="{_colour(lane)}" stroke-width="2"{dashes}'
        yield f'<path d="{"".join(path)}" {pen}/>'


def _x(lane: int) -> int:
    return _MARGIN + 8 + _LANE * lane


def _y(row: int) -> int:
    return _TOP + _ROW * row


def _colour(lane: int) -> str:
    return _FAINT if lane == SHARED_LANE else _COLOURS[lane % len(_COLOURS)]


def _text(x: int, middle: int, text: str, fill: str) -> str:
    return f'<text x="{x}" y="{middle + 4}" fill="{fill}">{_xml(text)}</text>'


def _xml(text: str) -> str:
    return escape(_NOT_XML.sub(lambda found: ascii(found[0])[1:-1], text), quote=False)
