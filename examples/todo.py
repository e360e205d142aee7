"""A shared to-do list: two devices work offline, then meet through a hub.

Run it with `python examples/todo.py`. It works in a temporary folder.
"""

import enum
import tempfile
from pathlib import Path
from typing import Annotated

from anabranch import Counter, Model, Node, Text


class Status(enum.Enum):
    OPEN = "open"
    DONE = "done"


class Task(Model, collection="tasks"):
    title: str
    notes: Annotated[str, Text] = ""
    votes: Annotated[int, Counter] = 0
    status: Status = Status.OPEN


def meet(url: str, *devices: Node) -> None:
    """Two rounds, so that each device also gets what the later ones brought."""
    for device in devices * 2:
        with device.connect(url) as link:
            link.wait_synced(timeout=30)


def main(folder: Path) -> None:
    with (
        Node(folder / "hub.db") as hub,
        Node(folder / "laptop.db") as laptop,
        Node(folder / "phone.db") as phone,
    ):
        url = hub.serve().url
        with laptop.begin() as tx:
            tx.create(Task(title="Pack", notes="tent"), id="pack")
            tx.create(Task(title="Book the ferry"), id="ferry")
        meet(url, laptop, phone)
        still_open = phone.live(Task, "status = ? ORDER BY votes DESC", Status.OPEN)

        with laptop.begin() as tx:
            task = tx.edit(Task, "pack")
            task.notes += ", stove"
            task.votes += 1
            tx.edit(Task, "ferry").status = Status.DONE
        with phone.begin() as tx:
            task = tx.edit(Task, "pack")
            task.notes = "maps, " + task.notes
            task.votes += 1
        meet(url, laptop, phone)

        [task] = still_open.items
        print(f"{task.title}: {task.notes} ({task.votes} votes)")
        assert (task.notes, task.votes) == ("maps, tent, stove", 2)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
