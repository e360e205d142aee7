"""Learning that each side has stored what the other had.

A `Flush` is sent behind everything in the asker's log, and its `Flushed` comes back behind
everything in the peer's. Messages are handled in order, so its arrival proves both.
"""

from ...proto.messages import Flush, Flushed, Message


class Barrier:
    def __init__(self) -> None:
        self.passed = 0
        """The greatest ticket that has been honoured."""
        self._asked = 0
        self._valid_from = 0
        self._markers: dict[type[Message], tuple[Message, int | None]] = {}
        """Each with the position that must be sent first, fixed when the log is next looked at."""

    def ask(self) -> int:
        """A ticket, which `passed` reaches once both sides have what either holds now."""
        self._asked += 1
        self._markers[Flush] = Flush(self._asked), None
        return self._asked

    def reset(self) -> None:
        """A round begins, so an answer that is on its way may be missing something: ask again."""
        if self._asked > self.passed:
            self._valid_from = self.ask()

    def on_flush(self, number: int) -> None:
        self._markers[Flushed] = Flushed(number), None

    def on_flushed(self, number: int) -> None:
        if self._valid_from <= number <= self._asked:
            self.passed = max(self.passed, number)

    def messages(self, sent: int, end: int) -> list[Message]:
        """The markers that are due now that a log ending at `end` has been sent through `sent`."""
        due = []
        for kind, (message, behind) in list(self._markers.items()):
            self._markers[kind] = message, (behind := end if behind is None else behind)
            if behind <= sent:
                due.append(self._markers.pop(kind)[0])
        return due
