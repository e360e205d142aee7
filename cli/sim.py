"""`anabranch sim`: run seeds of a simulation, and show the first failure in its smallest form."""

import os
import signal
import sys
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Final

import click

from ..node.files.output_file import FileKind, check_output, open_output
from ..sim import FAULTS, WORKLOADS, Run, Simulation, Workload
from ..sim.cluster import STORAGES
from ..sim.simulation import DEFAULT_STEPS
from ..sim.topology import TOPOLOGIES
from .output import console, json_option, print_json, progress, safe, table
from .paths import FileArgument, expand_home

_FAULT_COUNTS: Final = (
    "partition",
    "disconnect",
    "black hole",
    "crash",
    "restore",
    "clone",
    "failed write",
    "apply",
    "skew",
    "policy",
    "torn mirror",
)
_COLUMNS: Final = ("topology", "runs", "failed", "commits", "faults", "frames", "virtual time")
_HTML: Final = FileKind("an HTML page", r"(?i)<(!doctype )?html\b", (".html", ".htm"))


def _nodes(_: object, __: object, text: str) -> tuple[int, int]:
    least, dash, most = text.partition("-")
    try:
        return int(least), int(most if dash else least)
    except ValueError:
        raise click.BadParameter("give a number such as 5, or a range such as 3-8") from None


def _light(_: object, __: object, text: str) -> int | str:
    try:
        return text if text == "any" else int(text)
    except ValueError:
        raise click.BadParameter("give a number such as 2, or any") from None


def _topology(_: object, __: object, text: str) -> str | Path:
    if text in ("any", *TOPOLOGIES):
        return text
    if not os.path.isfile(text := expand_home(text)):
        raise click.BadParameter(f"{text!r} is no file, and none of {', '.join(TOPOLOGIES)}")
    return Path(text)


def _faults(_: object, __: object, text: str) -> Sequence[str]:
    return {"all": FAULTS, "none": ()}.get(text, [name.strip() for name in text.split(",")])


def _only(_: object, __: object, text: str | None) -> list[int] | None:
    if text is None:
        return None
    try:
        return [] if text == "none" else [int(number) for number in text.split(",")]
    except ValueError:
        raise click.BadParameter("give the numbers of steps, such as 3,17,40") from None


def _workloads(_: object, __: object, names: Sequence[str]) -> Sequence[type[Workload]]:
    if names:
        sys.path.insert(0, os.getcwd())
    kinds: list[type[Workload]] = []
    for name in names:
        try:
            found = WORKLOADS if name == "built-in" else (resolve_name(name),)
        except (ImportError, AttributeError, ValueError) as error:
            raise click.BadParameter(f"cannot load {name!r} as MODULE:CLASS: {error}") from None
        kinds += found
    return tuple(kinds) or WORKLOADS


@click.command("sim")
@click.option("--nodes", default="3-8", metavar="N", callback=_nodes, show_default=True,
              help="How many nodes, or a range for each seed to choose from.")  # fmt: skip
@click.option("--light", default="any", metavar="N", callback=_light,
              help="How many of the nodes are light ones: the last N. "
              "By default half of the seeds have some.")  # fmt: skip
@click.option("--seed", default=0, show_default=True, help="The first seed.")
@click.option("--runs", type=click.IntRange(1), default=1, show_default=True,
              help="How many seeds, counting up.")  # fmt: skip
@click.option("--steps", type=click.IntRange(0), default=DEFAULT_STEPS, show_default=True,
              help="Writes and faults in each run.")  # fmt: skip
@click.option("--topology", default="any", metavar="NAME|FILE", callback=_topology,
              help=f"{', '.join(TOPOLOGIES)}, or a graph: GraphML, GML or two names a line. "
              "By default each seed chooses.")  # fmt: skip
@click.option("--storage", type=click.Choice(["any", *STORAGES]), default="any",
              help="By default each seed chooses.")  # fmt: skip
@click.option("--faults", default="all", metavar="LIST", callback=_faults, show_default=True,
              help=f"all, none, or some of these with commas: {', '.join(FAULTS)}.")  # fmt: skip
@click.option("--workload", "workloads", multiple=True, metavar="MODULE:CLASS", callback=_workloads,
              help="Your own Workload, or built-in. Repeat it to run several.")  # fmt: skip
@click.option("--only", metavar="LIST", callback=_only,
              help="Take only these steps, as a shrunk failure says.")  # fmt: skip
@click.option("--no-shrink", is_flag=True, help="Show a failure as it happened.")
@click.option("--jobs", type=click.IntRange(1), default=1, show_default=True,
              help="Processes to run seeds in. The output is the same.")  # fmt: skip
@click.option("--report", type=FileArgument(writable=True, path_type=Path),
              metavar="FILE.html",
              help="Write a page about the first failure, or else the first seed.")  # fmt: skip
@json_option
def sim_command(
    seed: int,
    runs: int,
    only: list[int] | None,
    no_shrink: bool,
    jobs: int,
    report: Path | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Test convergence under faults, on a virtual network.

    The same seed always gives the same run. The exit status is 1 if any run fails.
    """
    simulation = Simulation(**settings)
    if report and not report.parent.is_dir():
        raise click.BadParameter(
            f"there is no folder {str(report.parent)!r}", param_hint="--report"
        )
    if report:  # Before the runs, which may take hours.
        check_output(report, _HTML)
    totals: dict[str, Counter[str]] = {}
    failed: list[int] = []
    shown: Run | None = None
    results = _results(partial(simulation.run, only=only), range(seed, seed + runs), jobs)
    with progress() as bar, closing(results):
        task = bar.add_task("simulating", total=runs)
        for run in results:
            totals.setdefault(run.topology, Counter()).update(_figures(run))
            if not run.ok:
                failed.append(run.seed)
                if len(failed) == 1:
                    bar.update(task, description=f"shrinking seed {run.seed}")
                    shown = run = run if no_shrink or only is not None else simulation.shrink(run)
            shown = run if shown is None else shown
            if as_json:
                bar.stop()  # The lines are the progress, and a bar would be drawn over them.
                print_json(run.to_json())
            label = f"simulating ({len(failed)} failed)" if failed else "simulating"
            bar.update(task, advance=1, description=label)
    assert shown is not None
    if report:
        with open_output(report, _HTML) as file:
            file.write(shown.to_html().encode())
    if not as_json:
        _summarise(totals, failed, shown)
    if failed:
        sys.exit(1)


def _results(run: Callable[[int], Run], seeds: range, jobs: int) -> Generator[Run]:
    if jobs == 1 or len(seeds) == 1:
        yield from map(run, seeds)
        return
    # Ctrl-C is for this process to handle: the workers finish their runs and remove their files.
    ignore_interrupts = partial(signal.signal, signal.SIGINT, signal.SIG_IGN)
    pool = ProcessPoolExecutor(min(jobs, len(seeds)), get_context("spawn"), ignore_interrupts)
    try:
        for start in range(0, len(seeds), 1000):  # `map` queues all that it is given at once.
            yield from pool.map(run, seeds[start : start + 1000])
    finally:
        pool.shutdown(cancel_futures=True)


def _figures(run: Run) -> dict[str, int]:
    counts = Counter(run.counts)
    faults = sum(counts[kind] for kind in _FAULT_COUNTS)
    figures = (1, int(not run.ok), counts["commit"], faults, counts["frames"], round(run.seconds))
    return dict(zip(_COLUMNS[1:], figures, strict=True))


def _summarise(totals: dict[str, Counter[str]], failed: list[int], shown: Run) -> None:
    whole = sum(totals.values(), Counter[str]())
    rows = sorted(totals.items()) + ([("all", whole)] if len(totals) > 1 else [])
    cells = [[name, *[f"{sums[column]:,}" for column in _COLUMNS[1:]]] for name, sums in rows]
    summary = table(_COLUMNS, [[*row[:-1], f"{row[-1]} s"] for row in cells])
    for column in summary.columns[1:]:
        column.justify = "right"
    out = console()
    out.print(summary)
    out.print()
    if failed:
        out.print(safe(str(shown), keep="\n"), soft_wrap=True)
        if others := failed[1:]:
            more = f" and {len(others) - 20:,} more" if len(others) > 20 else ""
            out.print(f"Other seeds that failed: {', '.join(map(str, others[:20]))}{more}")
    else:
        runs = whole["runs"]
        out.print(f"Every invariant held in {runs:,} run{'s' * (runs != 1)}.", style="green")
