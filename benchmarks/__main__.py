"""Run Anabranch, its peers and the floor on the same work, check the results, and print tables.

Files go to the system's temporary folder; point TMPDIR at the disk that is to be measured.
The exit status is 1 if a contestant crashed or gave a wrong result.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

from .chart import svg
from .report import markdown, show
from .rows import BY_NAME, NAMES
from .runner import describe_machine, run_row

FORMAT = 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help=f"by default all: {', '.join(BY_NAME)}")
    add("--scale", type=float, default=1, metavar="N", help="multiply every size by N")
    add("--repeat", type=int, metavar="N", help="runs of each; by default 1 to 5, by the row")
    add(
        "--growth",
        action=argparse.BooleanOptionalAction,
        help="also run at ten times the size; the default when no row is named",
    )
    add("--only", action="append", choices=NAMES, help="run this contestant; may be repeated")
    add("--json", type=Path, metavar="FILE", help="record every run here")
    add("--load", type=Path, metavar="FILE", help="run nothing, and show what --json recorded")
    add("--chart", type=Path, metavar="FILE.svg", help="draw the headline rows")
    return parser


def _measure(options: argparse.Namespace) -> dict[str, Any]:
    record = {"format": FORMAT, "machine": describe_machine(), "scale": options.scale, "runs": []}
    with tempfile.TemporaryDirectory(prefix="anabranch-benchmarks-") as shared:
        for name in dict.fromkeys(options.rows or BY_NAME):
            for run in run_row(
                BY_NAME[name],
                Path(shared),
                contestants=options.only or NAMES,
                scale=options.scale,
                repeat=options.repeat,
                growth=not options.rows if options.growth is None else options.growth,
            ):
                record["runs"].append(run)
                news = run.get("failed") or run.get("skipped") or show(run["figures"]["time"], "")
                title = f"{name}{' at 10×' * run['grown']}, {run['contestant']}"
                print(f"{title}: {news} (in {run['wall']:.1f} s)", file=sys.stderr)
                if options.json:  # After every run, so that an interruption loses little.
                    options.json.write_text(json.dumps(record, indent=1) + "\n")
    return record


def main(arguments: list[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.rows if name not in BY_NAME]:
        parser.error(f"there is no row {unknown[0]!r}; choose from {', '.join(BY_NAME)}")
    if not options.scale > 0 or (options.repeat is not None and options.repeat < 1):
        parser.error("--scale and --repeat must be positive")
    if options.load:
        record = json.loads(options.load.read_text())
        if record.get("format") != FORMAT:
            parser.error(f"{options.load} is not a record of format {FORMAT}; measure again")
        record["runs"] = [run for run in record["runs"] if run["row"] in (options.rows or BY_NAME)]
    else:
        record = _measure(options)
    print(markdown(record))
    if options.chart:
        options.chart.write_text(svg(record), encoding="utf-8")
    return int(any("failed" in run for run in record["runs"]))


if __name__ == "__main__":
    sys.exit(main())
