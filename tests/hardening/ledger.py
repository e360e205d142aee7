"""A workload in which a lost or torn transaction shows: each one moves four entities in step."""

from random import Random


def padding(number):
    """Bytes that do not compress, from a few to several pages."""
    return Random(number).randbytes(number % 7 * 3000)


def add_entry(tx):
    """Returns the new entry's number. The text soon outgrows its row, and gets checkpoints."""
    total, journal, last = (
        tx.get("ledger", id) or tx.create("ledger", id=id) for id in ("total", "journal", "last")
    )
    total.increment("entries")
    number = total["entries"]
    journal.text("lines").append(f"entry {number}\n")
    last["number"] = number
    id = f"{number:06}"
    (tx.get("entries", id) or tx.create("entries", id=id))["padding"] = padding(number)
    return number


def audit(node):
    """How many entries the node holds. Fails unless each is whole and the database is sound."""
    numbers = range(1, len(entries := node.fetch("entries")) + 1)
    assert [(e.id, e["padding"]) for e in entries] == [(f"{n:06}", padding(n)) for n in numbers]
    expected = {
        "journal": {"lines": "".join(f"entry {n}\n" for n in numbers)},
        "last": {"number": len(numbers)},
        "total": {"entries": len(numbers)},
    }
    assert {e.id: dict(e) for e in node.fetch("ledger")} == (expected if numbers else {})
    report = node.check()
    assert (report.problems, report.events) == ((), 4 * len(numbers))
    return len(numbers)
