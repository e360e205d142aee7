"""Running rows. Contestants take turns, so that a slow spell of the machine falls on them all."""

import json
import os
import platform
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import apsw

from .job import PATIENCE
from .rows import GROWTH, Row
from .work import PROJECT

_PACKAGES = ("anabranch", "automerge", "loro", "pycrdt", "pycrdt-websocket", "apsw", "msgpack")


def describe_machine() -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        after = Path("/proc/cpuinfo").read_text().split("model name")[1]
        processor = after.splitlines()[0].strip("\t :")
    versions = {"Python": platform.python_version(), "SQLite": apsw.sqlite_lib_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {
        "processor": processor,
        "cores": os.cpu_count(),
        "memory": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        "system": f"{platform.system()} {platform.machine()}",
        "load": os.getloadavg()[0],
        "versions": versions,
    }


def run_row(
    row: Row,
    shared: Path,
    *,
    contestants: Collection[str],
    scale: float,
    repeat: int | None,
    growth: bool,
) -> Iterator[dict[str, Any]]:
    """Yields each run. Only Anabranch runs at ten times the size, and only once."""
    size = max(round(row.size * scale), row.smallest)
    entrants = [name for name in ("anabranch", *row.rivals) if name in contestants]
    for _ in range(repeat or row.repeat):
        for contestant in entrants.copy():
            run = _run(row, contestant, size, shared)
            if "figures" not in run:
                entrants.remove(contestant)
            yield {**run, "size": size, "grown": False}
    if growth and row.grows and "anabranch" in entrants:
        yield {**_run(row, "anabranch", size * GROWTH, shared), "size": size, "grown": True}


def _run(row: Row, contestant: str, size: int, shared: Path) -> dict[str, Any]:
    start = time.monotonic()
    with tempfile.TemporaryDirectory(dir=shared) as folder:
        arguments = [row.name, contestant, str(size), folder, str(shared)]
        with subprocess.Popen(
            [sys.executable, "-m", f"{__package__}.worker", *arguments],
            cwd=PROJECT,
            stdout=subprocess.PIPE,
            start_new_session=True,
        ) as worker:
            try:
                output, _ = worker.communicate(timeout=PATIENCE)
                failure = worker.returncode and f"it ended with status {worker.returncode}"
            except subprocess.TimeoutExpired:
                failure = f"it took more than {PATIENCE:.0f} s"
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(worker.pid, signal.SIGKILL)  # Its own children go with it.
    outcome = {"failed": failure} if failure else json.loads(output)
    return {"row": row.name, "contestant": contestant, "wall": time.monotonic() - start, **outcome}
