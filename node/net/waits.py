"""What programs wait for on a link. A wait outlives connections: each new one takes it over."""

import threading
from concurrent.futures import Future
from dataclasses import dataclass, field

from ...proto.errors import AnabranchError
from ...proto.ids import EventId
from ..sync.exchange import Inquiry
from ..sync.refusals import refused_error
from ..sync.session import Session


@dataclass(eq=False, slots=True)
class Wait:
    """For the peer to store `ids`, the last at `position`; without `ids`, for both sides."""

    ids: frozenset[EventId] | None = None
    position: int = 0
    best_effort: bool = False
    """It is over when the connection is, and refusals are not its concern."""
    confirm: frozenset[EventId] = frozenset()
    """Events to ask the peer about. The result is those that it lacks."""
    future: Future[set[EventId]] = field(default_factory=Future)
    session: Session | None = None
    ticket: int = 0
    inquiry: Inquiry | None = None


class Waits:
    def __init__(self) -> None:
        self._waits: list[Wait] = []
        self._lock = threading.Lock()
        self._final_error: AnabranchError | None = None

    def add(self, wait: Wait) -> None:
        with self._lock:
            if self._final_error:
                raise self._final_error
            self._waits.append(wait)

    def remove(self, wait: Wait) -> bool:
        """Whether it was still waiting."""
        with self._lock:
            count = len(self._waits)
            self._waits = [other for other in self._waits if other is not wait]
            return len(self._waits) < count

    def ask(self, session: Session) -> None:
        """Before a step of the session: make it find out what the new waits want to know."""
        for wait in self._waits.copy():
            if wait.session is not session:
                wait.session = session
                if wait.ids is None:
                    wait.ticket = session.barrier.ask()
                if wait.confirm:
                    wait.inquiry = Inquiry(sorted(wait.confirm), wait.position)
                    session.inquiries.append(wait.inquiry)

    def settle(self, session: Session) -> None:
        """After a step: end the waits that are over."""
        for wait in self._waits.copy():
            log = session.refusals
            kept, count = log.kept, log.count
            if wait.session is not session or (wait.inquiry and not wait.inquiry.is_answered):
                continue
            if wait.ids is None:
                if session.barrier.passed < wait.ticket:
                    continue
            elif (reached := session.acknowledged) is None or reached < wait.position:
                continue
            elif log.first_position is None or wait.position < log.first_position:
                count = 0
            elif (ours := [r for r in kept if wait.ids & set(r.events)]) or count == len(kept):
                kept, count = tuple(ours), len(ours)
            if self.remove(wait):
                if count and not wait.best_effort:
                    wait.future.set_exception(refused_error(kept, count))
                else:
                    wait.future.set_result(wait.inquiry.lacking if wait.inquiry else set())

    def disconnected(self) -> None:
        for wait in self._waits.copy():
            if wait.best_effort and self.remove(wait):
                wait.future.set_result(set())

    def fail(self, error: AnabranchError, *, final: bool = False) -> None:
        """End every wait with `error`, and if it is `final`, every later one too."""
        with self._lock:
            waits, self._waits = self._waits, []
            if final:
                self._final_error = error
        for wait in waits:
            wait.future.set_exception(error)
