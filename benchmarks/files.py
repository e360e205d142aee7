"""What a mirror's flush and a large import cost.

python benchmarks/files.py flush     # one change, with 1,000 and with 100,000 entities
python benchmarks/files.py import    # the peak memory of importing 1,000,000 records
"""

import argparse
import json
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from anabranch import Node


def write_records(path: Path, count: int) -> None:
    """One JSON array on one line, the shape that tempts a reader most to hold it all."""
    with path.open("w", encoding="utf-8") as file:
        for number in range(count):
            record = {"id": number, "name": f"Zoë {number}", "score": number / 7, "tags": ["a"]}
            file.write(("," if number else "[") + json.dumps(record, ensure_ascii=False))
        file.write("]")


def flush(folder: Path, sizes: tuple[int, ...] = (1_000, 100_000), rounds: int = 300) -> None:
    """The sizes take turns, so that the machine's other work weighs on both alike."""
    with ExitStack() as stack:
        mirrors = {}
        for size in sizes:
            write_records(records := folder / "records.json", size)
            node = stack.enter_context(Node(folder / f"{size}.db"))
            node.import_records("people", records, id_field="id")
            mirror = node.mirror(folder / f"{size}.jsonl", debounce=3600)
            mirror.flush()
            mirrors[size] = node, mirror, []
        for number in range(rounds):
            for node, mirror, timings in mirrors.values():
                with node.begin() as tx:
                    tx.edit("people", str(number))["score"] = -1
                timings.append(timed(mirror.flush))
        for size, (_, mirror, timings) in mirrors.items():
            wall, cpu = (statistics.median(column) * 1000 for column in zip(*timings, strict=True))
            export = timed(partial(mirror.flush, full=True))[1]
            with Node(folder / f"{size}-rebuilt.db") as empty:
                load = timed(partial(empty.mirror, mirror.path))[1]
            print(
                f"{size:,} entities, {Path(mirror.path).stat().st_size / 1e6:.1f} MB: "
                f"flush of one change {wall:.2f} ms, {cpu:.2f} ms of CPU (medians of {rounds}); "
                f"full export {export:.2f} s of CPU; load into a new database {load:.2f} s of CPU"
            )


def timed(action: Callable[[], object]) -> tuple[float, float]:
    """Seconds on the clock, and of CPU."""
    wall, cpu = time.perf_counter(), time.process_time()
    action()
    return time.perf_counter() - wall, time.process_time() - cpu


def import_records(folder: Path, count: int) -> None:
    write_records(records := folder / "records.json", count)
    command = ["import", str(folder / "big.db"), "people", str(records), "--id", "id"]
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "anabranch", *command], check=True)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(
        f"{count:,} records, {records.stat().st_size / 1e6:.0f} MB: peak {peak / 1e6:.0f} MB, "
        f"{time.perf_counter() - start:.0f} s, {usage.ru_utime + usage.ru_stime:.0f} s of CPU"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="What a mirror's flush and a large import cost.")
    parser.add_argument("what", choices=["flush", "import"])
    parser.add_argument("--records", type=int, default=1_000_000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.what == "flush":
            flush(Path(folder))
        else:
            import_records(Path(folder), arguments.records)


if __name__ == "__main__":
    main()
