"""The report's pictures, as SVG. Every name and description passes through `escape`."""

import math
from collections.abc import Iterator, Sequence
from html import escape
from itertools import groupby
from typing import Final

from .topology import Name
from .trace import Span, Trace

_WIDTH, _LEFT, _RIGHT = 1100, 104, 1084
_COLUMNS: Final = 490
_PLOT_HEIGHT: Final = 120
_SHADES: Final = (1, 3, 10, 30)
"""From how many missing events a lane takes each darker shade."""

GLYPHS: Final = {
    "commit": ("commit", '<circle r="3"/>'),
    "apply": ("loose", '<path d="M-4-4H4L0 4Z"/>'),
    "backup": ("copy", '<rect x="-3.5" y="-3.5" width="7" height="7" class="hollow"/>'),
    "restore": ("copy", '<rect x="-4.5" y="-4.5" width="9" height="9"/>'),
    "clone": ("copy", '<path d="M0-6L6 0L0 6L-6 0Z"/>'),
    "crash": ("fault", '<path d="M-4-4L4 4M4-4L-4 4" class="hollow"/>'),
    "failed write": ("fault", '<path d="M0-5L5 4H-5Z"/>'),
    "disconnect": ("fault", '<path d="M-4 5L0-5M1 5L5-5" class="hollow"/>'),
    "black hole": ("fault", '<circle r="4" class="hollow"/>'),
    "skew": ("loose", '<path d="M0-5V0H5" class="hollow"/>'),
}
"""The style and the shape of each kind of mark."""


def timeline(trace: Trace, seconds: float, failed: bool) -> str:
    """Divergence, partitions and a lane for each node, over one axis of time."""
    chart = _Chart(trace, max(seconds, 0.01))
    chart.divergence()
    chart.partitions()
    chart.lanes()
    if trace.healed is not None:
        chart.rule(trace.healed, "all faults end", "healed")
    if failed:
        chart.rule(seconds, "failure", "failure")
    return chart.svg()


def topology(trace: Trace) -> str:
    count = len(trace.names)
    radius = min(13, 300 / count)
    angles = {name: math.tau * at / count for at, name in enumerate(trace.names)}
    places = {n: (120 + 100 * math.sin(a), 120 - 100 * math.cos(a)) for n, a in angles.items()}
    parts = [
        '<path class="link" d="M{:.1f} {:.1f}L{:.1f} {:.1f}"/>'.format(*places[a], *places[b])
        for a, b in trace.links
    ]
    for name, (x, y) in places.items():
        label = f'<text y="4" text-anchor="middle">{_clip(name, 3)}</text>' if radius > 10 else ""
        parts.append(
            f'<g transform="translate({x:.1f} {y:.1f})"><title>{escape(str(name))}</title>'
            f'<circle class="node" r="{radius:.1f}"/>{label}</g>'
        )
    return f'<svg viewBox="0 0 240 240" role="img" aria-label="Links">{"".join(parts)}</svg>'


def missing_by_column(trace: Trace, seconds: float) -> Iterator[tuple[int, dict[Name, int]]]:
    """For each slice of time, the most events that were missing: in all, and on each node."""
    held = {name: 0 for name in trace.names if name not in trace.light}
    surviving = copies = at = 0
    for column in range(1, _COLUMNS + 1):
        total = surviving * len(held) - copies
        worst = {name: surviving - count for name, count in held.items()}
        end = math.inf if column == _COLUMNS else seconds * column / _COLUMNS
        while at < len(trace.levels) and (level := trace.levels[at]).time <= end:
            at += 1
            copies += level.held - held[level.node]
            grew, surviving = level.surviving > surviving, level.surviving
            held[level.node] = level.held
            total = max(total, surviving * len(held) - copies)
            for name in held if grew else (level.node,):
                worst[name] = max(worst[name], surviving - held[name])
        yield total, worst


class _Chart:
    def __init__(self, trace: Trace, seconds: float) -> None:
        self._trace = trace
        self._seconds = seconds
        self._columns = list(missing_by_column(trace, seconds))
        self._parts: list[str] = []
        self._y = 22.0

    def svg(self) -> str:
        ticks = []
        step = _round_step(self._seconds / 12)
        for count in range(int(self._seconds / step) + 1):
            x = self._x(count * step)
            ticks.append(f'<path class="grid" d="M{x:.1f} 22V{self._y + 6:.1f}"/>')
            ticks += [_text(x, y, f"{count * step:g} s", "tick") for y in (14, self._y + 20)]
        return (
            f'<svg viewBox="0 0 {_WIDTH} {self._y + 28:.0f}" role="img" aria-label="Timeline">'
            f"{''.join(ticks + self._parts)}</svg>"
        )

    def divergence(self) -> None:
        self._heading("Divergence: events that some node holds and others lack, summed over nodes")
        peak = max(total for total, _ in self._columns)
        bottom = self._y + _PLOT_HEIGHT
        outline = "".join(
            f"V{bottom - _PLOT_HEIGHT * total / max(peak, 1):.1f}H{_column_x(column + 1):.1f}"
            for column, (total, _) in enumerate(self._columns)
        )
        self._parts += [
            f'<path class="area" d="M{_LEFT} {bottom}{outline}V{bottom}Z"/>',
            _text(_LEFT - 10, self._y + 8, f"{peak:,}", "label"),
            _text(_LEFT - 10, bottom, "0", "label"),
        ]
        self._y = bottom + 6

    def partitions(self) -> None:
        spans = [span for span in self._trace.spans if span.kind != "down"]
        if not spans:
            return
        self._heading("Partitions")
        row_ends: list[float] = []
        for span in spans:
            left, right = self._extent(span)
            row = next((r for r, end in enumerate(row_ends) if end + 3 < left), len(row_ends))
            row_ends[row : row + 1] = [right]
            y = self._y + row * 21
            is_two_way = span.kind == "partition"
            sides = f"{_names(span.nodes)} {'|' if is_two_way else '→|'} {_names(span.others)}"
            fits = int((right - left - 8) / 6.2)
            self._parts += [
                f"<g><title>{span.kind}: {escape(sides)}{self._when(span)}</title>",
                _rect(left, y, right - left, 17, "cut" if is_two_way else "cut one-way"),
                _text(left + 5, y + 12.5, _clip(sides, fits), "sides") if fits > 3 else "",
                "</g>",
            ]
        self._y += len(row_ends) * 21

    def lanes(self) -> None:
        self._heading("Nodes")
        trace = self._trace
        pitch = 30 if len(trace.names) <= 16 else 14
        height = pitch - (6 if pitch > 20 else 2)
        tops = {name: self._y + at * pitch for at, name in enumerate(trace.names)}
        for name, top in tops.items():
            label = f"{_clip(name, 6)} (light)" if name in trace.light else _clip(name, 13)
            self._parts.append(_text(_LEFT - 10, top + height / 2 + 4, label, "label"))
            column = 0
            shades = (sum(worst.get(name, 0) >= s for s in _SHADES) for _, worst in self._columns)
            for shade, run in groupby(shades):
                left, column = _column_x(column), column + len(list(run))
                self._parts.append(_rect(left, top, _column_x(column) - left, height, f"s{shade}"))
        for span in trace.spans:
            left, right = self._extent(span)
            if span.kind == "down" and right - left > 2:
                bar = _rect(left, tops[span.nodes[0]], right - left, height, "down")
                self._parts.append(f"<g><title>down{self._when(span)}</title>{bar}</g>")
        for mark in trace.marks:
            style, shape = GLYPHS[mark.kind]
            # Commits run along the top of a tall lane and faults along its bottom.
            shift = (-5.5 if mark.kind == "commit" else 4.5) if pitch > 20 else 0
            place = f"{self._x(mark.time):.1f} {tops[mark.node] + height / 2 + shift:.1f}"
            title = escape(f"{mark.time:.2f} s, node {mark.node}: {mark.text}")
            self._parts.append(
                f'<g class="{style}" transform="translate({place})"><title>{title}</title>'
                f"{shape}</g>"
            )
        self._y += len(tops) * pitch

    def rule(self, time: float, label: str, style: str) -> None:
        x = self._x(time)
        self._parts.append(f'<path class="rule {style}" d="M{x:.1f} 50V{self._y:.1f}"/>')
        y = 62 if style == "healed" else 78
        if x > _RIGHT - 90:
            self._parts.append(_text(x - 6, y, label, f"note {style} before"))
        else:
            self._parts.append(_text(x + 6, y, label, f"note {style}"))

    def _heading(self, text: str) -> None:
        self._parts.append(_text(_LEFT, self._y + 20, text, "heading"))
        self._y += 30

    def _x(self, time: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * time / self._seconds

    def _extent(self, span: Span) -> tuple[float, float]:
        left = self._x(span.start)
        return left, max(self._x(self._seconds if span.end is None else span.end), left + 1.5)

    def _when(self, span: Span) -> str:
        return f", from {span.start:.2f} s" + ("" if span.end is None else f" to {span.end:.2f} s")


def _column_x(column: int) -> float:
    return _LEFT + (_RIGHT - _LEFT) * column / _COLUMNS


def _round_step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)


def _names(names: Sequence[Name]) -> str:
    return " ".join(map(str, names)) if len(names) <= 8 else f"{len(names)} nodes"


def _clip(name: object, length: int) -> str:
    text = str(name)
    return escape(text if len(text) <= length else text[: length - 1] + "…")


def _text(x: float, y: float, markup: str, style: str) -> str:
    return f'<text class="{style}" x="{x:.1f}" y="{y:.1f}">{markup}</text>'


def _rect(x: float, y: float, width: float, height: float, style: str) -> str:
    return f'<rect class="{style}" x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height}"/>'
