"""What the file features tell their caller. It is apart from them so that it imports quickly."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class MirrorProblem:
    """A line of a mirror that was not applied, and why."""

    line: int
    cause: str

    def __str__(self) -> str:
        return f"line {self.line}: {self.cause}"


@dataclass(frozen=True, slots=True)
class Imported:
    """What an import did, in numbers of records."""

    created: int
    updated: int
    unchanged: int
