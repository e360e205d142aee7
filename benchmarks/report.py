"""From the recorded runs to medians, verdicts and Markdown. Nothing here measures."""

from collections.abc import Iterable, Iterator
from statistics import median
from typing import Any

from .rows import GROWTH, MOST_GROWTH, NAMES, PEERS, ROWS, Line, Row, Target

NOISE = 2e6
"""Less added memory than this is the allocator's doing, and counts as this much."""


class Results:
    """The runs of one row."""

    def __init__(self, row: Row, runs: list[dict[str, Any]]) -> None:
        self.row, self.runs = row, runs

    def median(self, contestant: str, figure: str, grown: bool = False) -> float | None:
        """None if there is no such figure, or if any such run went wrong."""
        runs = [r for r in self.runs if (r["contestant"], r["grown"]) == (contestant, grown)]
        values = [run.get("figures", {}).get(figure) for run in runs]
        return median(values) if values and None not in values else None

    def fill(self, text: str) -> str:
        size = self.runs[0]["size"]
        return text.format(size=f"{size:,}", grown=f"{size * GROWTH:,}")

    def cell(self, contestant: str, figure: str, grown: bool = False) -> str:
        if (value := self.median(contestant, figure, grown)) is not None:
            return show(value, figure)
        runs = [r for r in self.runs if (r["contestant"], r["grown"]) == (contestant, grown)]
        return next((word for word in ("failed", "skipped") for run in runs if word in run), "")

    def ratio(self, line: Line) -> float | None:
        """Anabranch's figure over what the target compares it with."""
        match line.target.against:
            case "one":
                bases = [line.target.limit]
            case "first":
                bases = [self.median("anabranch", "first")]
            case "smaller":
                bases = [self.median("anabranch", line.figure)]
            case "best":
                bases = [self.median(peer, line.figure) for peer in PEERS]
            case contestant:
                bases = [self.median(contestant, line.figure)]
        ours = self.median("anabranch", line.figure, line.grown)
        return None if ours is None or None in bases else ours / min(bases)

    def growth(self) -> tuple[float, float] | None:
        """By what the time and the added memory per unit grow at ten times the size."""
        costs = []
        for grown in (False, True):
            time, added, units = (
                self.median("anabranch", figure, grown) for figure in ("time", "added", "units")
            )
            if time is None or added is None:
                return None
            share = GROWTH if grown and self.row.whole else 1
            costs.append((time / share, max(added, NOISE) / units / share))
        return costs[1][0] / costs[0][0], costs[1][1] / costs[0][1]


def by_row(record: dict[str, Any]) -> Iterator[Results]:
    for row in ROWS:
        if runs := [run for run in record["runs"] if run["row"] == row.name]:
            yield Results(row, runs)


def digits(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def show(value: float, figure: str) -> str:
    match figure:
        case "trips":
            return digits(value)
        case "bytes" | "peak":
            units = [(1e6, "MB"), (1e3, "kB"), (1, "B")]
        case _:
            units = [(1, "s"), (1e-3, "ms"), (1e-6, "µs")]
    size, name = next((unit for unit in units if abs(value) >= unit[0]), units[-1])
    return f"{digits(value / size)} {name}"


def _target(target: Target, figure: str) -> str:
    if target.against == "one":
        return f"≤ {show(target.limit, figure)}"
    others = {"first": "the first", "smaller": "a tenth the size", "best": "the best peer"}
    return f"≤ {target.limit:g}× {(NAMES | others | {'floor': 'the floor'})[target.against]}"


def _verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def _table(headings: list[str], lines: Iterable[list[str]]) -> list[str]:
    body = ["| " + " | ".join(cells) + " |" for cells in lines]
    rule = "|---|" + "--:|" * (len(headings) - 1)
    return ["| " + " | ".join(headings) + " |", rule, *body, ""] if body else []


def _figures(results: Results) -> Iterator[list[str]]:
    for line in results.row.lines:
        cells = [results.cell(name, line.figure, line.grown) for name in NAMES]
        if not any(cells):
            continue
        judged = ["", "", ""]
        if target := line.target:
            judged = [_target(target, line.figure), "", "not judged"]
            if (ratio := results.ratio(line)) is not None:
                limit = 1 if target.against == "one" else target.limit
                judged[1:] = f"{digits(ratio)}×", _verdict(ratio <= limit)
        title = results.fill(line.title)
        if stopped := results.median("anabranch", "stopped", line.grown):
            title += f" (stopped at {stopped:,.0f})"
        yield [title, *cells, *judged]


def _growth(results: Results) -> Iterator[list[str]]:
    if any(run["grown"] for run in results.runs):
        cells = [results.cell("anabranch", f, g) for f in ("time", "peak") for g in (False, True)]
        judged = ["", "", "not judged"]
        if growth := results.growth():
            judged = [*(f"{each:.2f}×" for each in growth), _verdict(max(growth) <= MOST_GROWTH)]
        size = results.fill("{grown}")
        if stopped := results.median("anabranch", "stopped", grown=True):
            size = f"stopped at {stopped:,} of {size}"
            judged[2] = "not judged" if judged[2] == "met" else judged[2]
        yield [f"`{results.row.name}`", size, *cells, *judged]


def markdown(record: dict[str, Any]) -> str:
    machine, rows = record["machine"], list(by_row(record))
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    text = [
        f"{machine['processor']}, {machine['cores']} cores, {machine['memory'] / 2**30:.0f} GiB, "
        f"{machine['system']}; load {machine['load']:.1f} at the start. {versions}.",
        "",
        "Medians; less is better. The ratio is Anabranch's figure over what the target names.",
        "",
    ]
    if record["scale"] != 1:
        text += [f"The sizes are {record['scale']:g} times those that the targets are set for.", ""]
    headings = ["Work", *NAMES.values(), "Target", "Ratio", "Result"]
    text += _table(headings, (cells for each in rows for cells in _figures(each)))
    text += ["Peak resident memory of the whole process during the timed part:", ""]
    peaks = ([f"`{r.row.name}`", *(r.cell(name, "peak") for name in NAMES)] for r in rows)
    text += _table(["Row", *NAMES.values()], peaks)
    headings = ["Row", "Size", "Time at 1×", "At 10×", "Peak at 1×", "At 10×"]
    headings += ["Time per unit", "Memory per unit", "Result"]
    if growth := _table(headings, (cells for each in rows for cells in _growth(each))):
        text += [
            f"Anabranch at ten times the size, in one run. Time and memory per unit may grow "
            f"{MOST_GROWTH}×. Memory is what the timed part adds, taken as {NOISE / 1e6:g} MB "
            "at least. Where the work is one operation on a database, the unit is the entity:",
            "",
            *growth,
        ]
    for each in rows:
        repeats = sum(run["contestant"] == "anabranch" and not run["grown"] for run in each.runs)
        runs = "1 run" if repeats == 1 else f"{repeats} runs"
        text.append(f"- `{each.row.name}` ({runs}): {each.fill(each.row.note)}")
        text += [
            f"  - {NAMES[run['contestant']]} {word}: {run[word]}."
            for run in each.runs
            for word in ("skipped", "failed")
            if word in run
        ]
    return "\n".join(text)
