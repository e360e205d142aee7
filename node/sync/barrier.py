"""Learning that each side has stored what the other had.

A `Flush` is sent behind everything in the asker's log, and its `Flushed` comes back behind
everything in the peer's. Messages are handled in order, so its arrival proves both.
"""

from dataclasses import dataclass

from ...proto.messages import Flush, Flushed, Message


@dataclass(slots=True)
class _Marker:
    message: Message
    behind: int | None = None
    """The log position that must have been sent first, fixed when the log is next looked at."""


class Barrier:
    def __init__(self) -> None:
        self.passed = 0
        """The greatest ticket that has been honoured."""
        self._asked = 0
        self._valid_from = 0
        self._markers: dict[type[Message], _Marker] = {}

    def ask(self) -> int:
        """A ticket, which `passed` reaches once both sides have what either holds now."""
        self._asked += 1
        self._markers[Flush] = _Marker(Flush(self._asked))
        return self._asked

    def reset(self) -> None:
        """A round begins, so an answer that is on its way may be missing something: ask again."""
        if self._asked > self.passed:
            self._valid_from = self.ask()

    def on_flush(self, number: int) -> None:
        self._markers[Flushed] = _Marker(Flushed(number))

    def on_flushed(self, number: int) -> None:
        if self._valid_from <= number <= self._asked:
            self.passed = max(self.passed, number)

    def messages(self, sent: int, end: int) -> list[Message]:
        """The markers that are due now that a log ending at `end` has been sent through `sent`."""
        due = []
        for kind, marker in list(self._markers.items()):
            if marker.behind is None:
                marker.behind = end
            if marker.behind <= sent:
                due.append(self._markers.pop(kind).message)
        return due
