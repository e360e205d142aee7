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
from pathlib import Path

from anabranch import Node


def write_records(path: Path, count: int) -> None:
    """One JSON array on one line, the shape that tempts a reader most to hold it all."""
    with path.open("w", encoding="utf-8") as file:
        for number in range(count):
            record = {"id": number, "name": f"Zoë {number}", "score": number / 7, "tags": ["a"]}
            file.write(("," if number else "[") + json.dumps(record, ensure_ascii=False))
        file.write("]")


def flush(folder: Path, entities: int, rounds: int = 200) -> None:
    records, path = folder / "records.json", folder / f"{entities}.jsonl"
    write_records(records, entities)
    with Node(folder / f"{entities}.db") as node, node.mirror(path, debounce=3600) as mirror:
        node.import_records("people", records, id_field="id")
        mirror.flush()
        seconds = []
        for number in range(rounds):
            with node.begin() as tx:
                tx.edit("people", str(number))["score"] = -1
            start = time.perf_counter()
            mirror.flush()
            seconds.append(time.perf_counter() - start)
        start = time.perf_counter()
        mirror.flush(full=True)
        full = time.perf_counter() - start
    start = time.perf_counter()
    with Node(folder / f"{entities}-rebuilt.db") as node, node.mirror(path):
        rebuild = time.perf_counter() - start
    print(
        f"{entities:,} entities, {path.stat().st_size / 1e6:.1f} MB: flush of one change "
        f"{statistics.median(seconds) * 1000:.2f} ms (median of {rounds}), "
        f"full export {full:.2f} s, load into an empty database {rebuild:.2f} s"
    )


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
            for entities in (1_000, 100_000):
                flush(Path(folder), entities)
        else:
            import_records(Path(folder), arguments.records)


if __name__ == "__main__":
    main()
