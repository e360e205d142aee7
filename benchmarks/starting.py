"""Timing a whole short-lived interpreter, with warm bytecode."""

import os
import subprocess
import sys
import time
from statistics import median

from .job import PATIENCE, Job

STARTS = 5
_TELL_PEAK = (
    "import atexit, sys\n"
    "atexit.register(lambda: print(open('/proc/self/status').read(), file=sys.stderr))\n"
)


def time_start(job: Job, code: str, *arguments: str) -> str:
    """Record the time of `python -c code`, in all and beyond `pass`. Returns what it prints."""
    environment = {**os.environ, "PYTHONPYCACHEPREFIX": str(job.shared / "bytecode")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)

    def run(code: str) -> subprocess.CompletedProcess[str]:
        command = [sys.executable, "-c", code, *arguments]
        return subprocess.run(
            command, env=environment, capture_output=True, text=True, check=True, timeout=PATIENCE
        )

    def seconds(code: str) -> float:
        start = time.perf_counter()
        run(code)
        return time.perf_counter() - start

    output = run(code).stdout  # This run also writes the bytecode.
    pairs = [(seconds("pass"), seconds(code)) for _ in range(STARTS)]
    bare, total = map(median, zip(*pairs, strict=True))
    job.figures.update(time=total, beyond=total - bare, units=1)
    if sys.platform == "linux":
        peak = int(run(_TELL_PEAK + code).stderr.partition("VmHWM:")[2].split()[0]) * 1024
        job.figures.update(peak=peak, added=peak)
    return output
