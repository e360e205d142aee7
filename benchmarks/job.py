"""What a contestant is handed: the size of the work, a stopwatch, a scale for memory, and checks.

Only the part inside `Job.timed` counts, and a figure is reported only if every check has passed.
"""

import gc
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

PATIENCE = 1800.0
"""Seconds after which any wait is given up."""


class WrongResult(Exception):
    """A contestant did the work wrongly, so its time means nothing."""


class Skipped(Exception):
    """The work cannot be done here. The message says why."""


def expect(what: str, found: object, wanted: object) -> None:
    if found != wanted:
        raise WrongResult(f"{what} is {found!r:.200}, not {wanted!r:.200}")


@dataclass
class Job:
    size: int
    folder: Path
    """Empty, and removed afterwards."""
    shared: Path
    """Kept for the whole run."""
    figures: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def timed(self, units: int = 1) -> Iterator[None]:
        """Record the seconds for each unit, the peak memory, and what each unit added to it."""
        gc.collect()
        with suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")  # Linux then forgets the earlier peak.
        before = peak_memory()
        start = time.perf_counter()
        yield
        seconds = time.perf_counter() - start
        peak = peak_memory()
        self.figures.update(time=seconds / units, peak=peak, added=peak - before, units=units)

    def prepared(self, make: Callable[..., None], *arguments: Any) -> Path:
        """The file that `make(path, *arguments)` writes, once a run and in another process."""
        path = self.shared / "-".join(map(str, (make.__module__, make.__name__, *arguments)))
        if not path.exists():
            draft = self.folder / "draft"
            with child(_make, make, draft, *arguments) as pipe:
                receive(pipe)
            draft.rename(path)
        return path


def _make(pipe: Connection, make: Callable[..., None], *arguments: Any) -> None:
    make(*arguments)
    pipe.send("made")


def peak_memory() -> int:
    """The most that this process has had resident, in bytes."""
    with suppress(OSError):
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


@contextmanager
def child(function: Callable[..., None], *arguments: Any) -> Iterator[Connection]:
    """Run `function(pipe, *arguments)` in a fresh process, which ends with the block."""
    context = multiprocessing.get_context("spawn")
    near, far = context.Pipe()
    process = context.Process(target=function, args=(far, *arguments), daemon=True)
    process.start()
    far.close()
    try:
        yield near
    finally:
        process.kill()
        process.join()
        near.close()


def receive(pipe: Connection) -> Any:
    if not pipe.poll(PATIENCE):
        raise TimeoutError(f"the other process said nothing for {PATIENCE:.0f} s")
    return pipe.recv()
