"""The headline rows as one SVG file: a dot for each contestant, on a logarithmic axis.

It paints its own background and follows the reader's colour scheme, so it suits any page.
"""

import math
from html import escape
from typing import Any

from .report import by_row, show
from .rows import NAMES

WIDTH, MARGIN = 760, 24
LEFT, RIGHT = 130, WIDTH - 100
STEP = 18
_STYLE = """
text { font: 12px system-ui, -apple-system, "Segoe UI", Helvetica, sans-serif; fill: #57606a }
.title, .ours text { font-weight: 600; fill: #1f2328 }
.title { font-size: 13px }
.heading { font-size: 16px }
.page { fill: #ffffff; stroke: #d0d7de }
line { stroke: #e6e9ed }
line.level { stroke: #8fb8ee }
circle { fill: #7d8590 }
.ours circle { fill: #0969da }
.floor circle { fill: #ffffff; stroke: #7d8590; stroke-width: 1.5 }
@media (prefers-color-scheme: dark) {
  text { fill: #9da7b3 }
  .title, .ours text { fill: #e6edf3 }
  .page { fill: #0d1117; stroke: #30363d }
  line { stroke: #262c34 }
  line.level { stroke: #2a5a9c }
  .ours circle { fill: #58a6ff }
  .floor circle { fill: #0d1117 }
}
"""


def _text(x: float, y: float, words: str, anchor: str = "start", kind: str = "") -> str:
    style = f' class="{kind}"' if kind else ""
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{style}>{escape(words)}</text>'


def _panels(record: dict[str, Any]) -> list[tuple[str, str, dict[str, float]]]:
    """The title, the kind of figure and the contestants' figures of each charted line."""
    panels = []
    for results in by_row(record):
        for line in results.row.lines:
            values = {name: v for name in NAMES if (v := results.median(name, line.figure))}
            if line.charted and "anabranch" in values:
                panels.append((results.fill(line.title).replace("`", ""), line.figure, values))
    return panels


def svg(record: dict[str, Any]) -> str:
    """Figures are placed by their ratio to Anabranch's, so that all rows share one axis."""
    panels = _panels(record)
    powers = [math.log10(v / each["anabranch"]) for *_, each in panels for v in each.values()]
    low, high = math.floor(min([-1, *powers])), math.ceil(max([1, *powers]))

    def place(power: float) -> float:
        return LEFT + (RIGHT - LEFT) * (power - low) / (high - low)

    def axis(y: float) -> list[str]:
        labels = {p: f"{10**p:,}×" if p >= 0 else f"1/{10**-p:,}" for p in range(low, high + 1)}
        return [_text(place(power), y, label, "middle") for power, label in labels.items()]

    legend = "Cost relative to Anabranch, on a log scale; further left is better."
    parts = [
        _text(MARGIN, 34, "Anabranch beside its peers", kind="title heading"),
        _text(MARGIN, 54, f"{legend} The floor is storage with no engine."),
        *axis(82),
    ]
    y = 106
    for title, figure, values in panels:
        parts.append(_text(MARGIN, y, title, kind="title"))
        top, bottom = y + 7, y + STEP * len(values) + 6
        for power in range(low, high + 1):
            x, kind = f"{place(power):.1f}", "" if power else ' class="level"'
            parts.append(f'<line x1="{x}" x2="{x}" y1="{top}" y2="{bottom}"{kind}/>')
        for name, value in values.items():
            y += STEP
            x = place(math.log10(value / values["anabranch"]))
            parts += [
                f'<g class="{"ours" if name == "anabranch" else name}">',
                _text(MARGIN + 12, y, NAMES[name]),
                f'<line x1="{LEFT}" x2="{RIGHT}" y1="{y - 4}" y2="{y - 4}" stroke-dasharray="2"/>',
                f'<circle cx="{x:.1f}" cy="{y - 4}" r="5"/>',
                _text(WIDTH - MARGIN, y, show(value, figure), "end"),
                "</g>",
            ]
        y += 30
    machine = record["machine"]
    hardware = f"{machine['processor']}, {machine['cores']} cores"
    parts += axis(y - 6)
    parts.append(_text(MARGIN, y + 20, f"Medians on {hardware}. The peers work in memory only."))
    height = y + 38
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
            f'viewBox="0 0 {WIDTH} {height}" role="img">',
            f"<title>Anabranch beside its peers</title><style>{_STYLE}</style>",
            f'<rect class="page" x=".5" y=".5" width="{WIDTH - 1}" height="{height - 1}" rx="8"/>',
            *parts,
            "</svg>\n",
        ]
    )
