"""Virtual time. Things happen in the order of their times, and then in the order they were set."""

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count


class VirtualClock:
    def __init__(self) -> None:
        self.now = 0.0
        self._agenda: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()

    def at(self, time: float, action: Callable[[], object]) -> None:
        heappush(self._agenda, (max(time, self.now), next(self._order), action))

    def after(self, seconds: float, action: Callable[[], object]) -> None:
        self.at(self.now + seconds, action)

    def run_until(self, time: float, after_each: Callable[[], object]) -> None:
        agenda = self._agenda
        while agenda and agenda[0][0] <= time:
            self.now, _, action = heappop(agenda)
            action()
            after_each()
        self.now = max(self.now, time)
