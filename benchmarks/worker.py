"""One contestant doing one row once, in a process of its own. It prints the outcome as JSON."""

import importlib
import json
import sys
from pathlib import Path
from typing import Any

from .job import Job, Skipped, WrongResult
from .rows import BY_NAME, PEERS


def perform(row_name: str, contestant: str, job: Job) -> dict[str, Any]:
    """Returns `figures`, or why the work was `skipped` or has `failed`."""
    row = BY_NAME[row_name]
    try:
        module = importlib.import_module(f"{__package__}.contestants.{contestant}")
        getattr(module, row.work)(job, **row.options)
    except ModuleNotFoundError as error:
        if contestant not in PEERS:
            raise
        return {"skipped": f"{error.name} is not installed; it comes with the `bench` extra"}
    except Skipped as reason:
        return {"skipped": str(reason)}
    except WrongResult as error:
        return {"failed": f"wrong result: {error}"}
    return {"figures": job.figures}


if __name__ == "__main__":
    row_name, contestant, size, folder, shared = sys.argv[1:]
    print(json.dumps(perform(row_name, contestant, Job(int(size), Path(folder), Path(shared)))))
