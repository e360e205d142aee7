"""A run as one HTML page. It has no script and loads nothing, and users' text stays text."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Final, NamedTuple

from .charts import GLYPHS, timeline, topology
from .trace import Failure, Step, Trace

_STYLE: Final = """
:root { color-scheme: light dark; --page: #f6f7f9; --card: #fff; --ink: #1c2330; --soft: #5d6778;
  --line: #dfe3ea; --good: #17734a; --bad: #c2262e; --blue: #1f5fc4; --violet: #7a3fc0;
  --teal: #0b7a80; --cut: #cfdcf5; --down: #8a93a3; --s0: #eef1f5; --s1: #fdeec2; --s2: #fbd98a;
  --s3: #f6bc5c; --s4: #ee9b40 }
@media (prefers-color-scheme: dark) { :root { --page: #12161d; --card: #1b212b; --ink: #e4e8ef;
  --soft: #9aa4b5; --line: #2f3846; --good: #5fd19b; --bad: #ff8585; --blue: #8fb8ff;
  --violet: #cfa6ff; --teal: #62d4da; --cut: #2f4570; --down: #5b6575; --s0: #242c38;
  --s1: #443c24; --s2: #61501f; --s3: #82601c; --s4: #a36a1c } }
* { box-sizing: border-box }
body { margin: 0 auto; max-width: 1200px; padding: 28px 20px; background: var(--page);
  color: var(--ink); font: 15px/1.5 system-ui, sans-serif }
h1 { margin: 0; font-size: 26px } h2 { margin: 0 0 8px; font-size: 17px }
p { margin: 4px 0; overflow-wrap: anywhere } header p, dt, th, .legend { color: var(--soft) }
.passed { color: var(--good) } .failed { color: var(--bad) }
section { margin-top: 16px; padding: 16px 20px; background: var(--card); border-radius: 8px;
  border: 1px solid var(--line) }
section.broken { border-left: 4px solid var(--bad) }
pre { margin: 10px 0 0; padding: 10px 12px; background: var(--s0); border-radius: 6px;
  white-space: pre-wrap; overflow-wrap: anywhere; font-size: 13px }
.summary { display: flex; flex-wrap: wrap; gap: 12px 32px; align-items: center }
.summary svg { width: 170px }
dl { flex: 1 1 300px; display: grid; grid-template-columns: repeat(auto-fill, minmax(150px, 1fr));
  gap: 14px 16px; margin: 0 }
dt { font-size: 13px } dd { margin: 0; font-size: 21px; font-weight: 600 }
.chart { overflow-x: auto } .chart svg { display: block; min-width: 860px }
.legend { display: flex; flex-wrap: wrap; gap: 4px 16px; margin-top: 8px; font-size: 13px }
.legend svg { width: 16px; height: 16px; margin-right: 5px; vertical-align: -3px }
table { width: 100%; border-collapse: collapse; font-size: 14px }
th, td { padding: 4px 14px 4px 0; border-top: 1px solid var(--line); text-align: right;
  vertical-align: top; white-space: nowrap; font-variant-numeric: tabular-nums }
th:last-child, td:last-child { width: 100%; text-align: left; white-space: normal;
  overflow-wrap: anywhere }
text { fill: var(--ink); font-size: 12px } .heading { font-size: 13px; font-weight: 600 }
.heading, .note { paint-order: stroke; stroke: var(--card); stroke-width: 4px }
.tick { fill: var(--soft); text-anchor: middle } .label { fill: var(--soft); text-anchor: end }
.sides { font-size: 11px } .before { text-anchor: end }
.grid { stroke: var(--line) } .link { stroke: var(--down); stroke-opacity: .7 }
.node { fill: var(--cut); stroke: var(--blue) } .area { fill: var(--s2); stroke: var(--s4) }
.cut { fill: var(--cut); rx: 3px } .one-way { fill-opacity: .45; stroke: var(--blue);
  stroke-dasharray: 3 2 }
.down { fill: var(--down); fill-opacity: .75 }
.s0 { fill: var(--s0) } .s1 { fill: var(--s1) } .s2 { fill: var(--s2) } .s3 { fill: var(--s3) }
.s4 { fill: var(--s4) } .s0, .s1, .s2, .s3, .s4 { shape-rendering: crispEdges }
.commit { color: var(--blue) } .fault, .failure { color: var(--bad) } .loose { color: var(--teal) }
.copy { color: var(--violet) } .healed { color: var(--good) }
.commit, .fault, .loose, .copy, .note { fill: currentColor }
.hollow { fill: transparent; stroke: currentColor; stroke-width: 1.8px }
.rule { stroke: currentColor; stroke-width: 1.5px; stroke-dasharray: 5 3 }
"""
_SWATCHES: Final = {
    "s0": "up to date",
    "s1": "lacks 1 or 2 events",
    "s2": "3 to 9",
    "s3": "10 to 29",
    "s4": "30 or more",
    "down": "down",
    "cut": "partition",
    "cut one-way": "one-way partition: the first side is not heard",
}
_FIGURES: Final = {
    "commit": "Transactions",
    "events": "Events",
    "destroyed": "Only copy destroyed",
    "connections": "Connections",
    "frames": "Frames",
    "bytes": "Bytes sent",
    "partition": "Partitions",
    "crash": "Crashes",
    "restore": "Restores",
    "clone": "Clones",
    "failed write": "Failed writes",
    "timeouts": "Heartbeat timeouts",
}


class Subject(NamedTuple):
    """What the page shows of a run."""

    seed: int
    topology: str
    storage: str
    seconds: float
    counts: Mapping[str, int]
    failure: Failure | None
    steps: Sequence[Step]
    trace: Trace


def render(run: Subject) -> str:
    verdict = "failed" if run.failure else "passed"
    figures = "".join(
        f"<div><dt>{label}</dt><dd>{run.counts.get(kind, 0):,}</dd></div>"
        for kind, label in _FIGURES.items()
    )
    steps = "".join(
        f"<tr><td>{step.number}</td><td>{step.time:.2f} s</td><td>{escape(step.text)}</td></tr>"
        for step in run.steps
    )
    page = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Anabranch simulation: seed {escape(str(run.seed))} {verdict}</title>
<style>{_STYLE}</style></head><body>
<header><h1>Seed {escape(str(run.seed))} <span class="{verdict}">{verdict}</span></h1>
<p>Anabranch simulation of {len(run.trace.names)} nodes: {run.topology} topology,
{run.storage} storage, {run.seconds:.1f} s of virtual time</p></header>
{_failure(run)}
<section class="summary">{topology(run.trace)}<dl>{figures}</dl></section>
<section><div class="chart">{timeline(run.trace, run.seconds, bool(run.failure))}</div>{_legend()}
</section>
<section><h2>Steps</h2><table><tr><th>Step</th><th>Time</th><th>What happened</th></tr>
{steps}</table></section>
</body></html>
"""
    return page.encode(errors="backslashreplace").decode()


def _failure(run: Subject) -> str:
    if run.failure is None:
        return ""
    invariant, detail, time, reproduce, traceback = run.failure
    return (
        f'<section class="broken"><h2>Broken at {time:.2f} s: {escape(invariant)}</h2>'
        f"<p>{escape(detail)}</p><pre>{escape(reproduce)}</pre>"
        + (f"<pre>{escape(traceback)}</pre>" if traceback else "")
        + "</section>"
    )


def _legend() -> str:
    square = '<rect class="{}" x="-7" y="-7" width="14" height="14"/>'
    rows = [
        [(f'<g class="{style}">{shape}</g>', kind) for kind, (style, shape) in GLYPHS.items()],
        [(square.format(style), label) for style, label in _SWATCHES.items()],
    ]
    item = '<span><svg viewBox="-8 -8 16 16">{}</svg>{}</span>'
    return "".join(
        f'<div class="legend">{"".join(item.format(*entry) for entry in row)}</div>' for row in rows
    )
