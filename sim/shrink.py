"""Delta debugging: leave out as many steps as can be left out, in ever smaller stretches."""

from collections.abc import Callable, Sequence


def shrink(
    steps: Sequence[int], attempt: Callable[[list[int]], Sequence[int] | None], budget: int
) -> None:
    """Call `attempt` at most `budget` times, with ever fewer steps.

    It returns the steps that were taken if the failure is still there. If the budget lasts, no
    single step can be left out of the last that it returned.
    """
    kept = list(steps)
    size = max(len(kept) // 2, 1)
    while kept:
        before, end = len(kept), len(kept)
        while end > 0:
            if not budget:
                return
            budget -= 1
            start = max(end - size, 0)
            if (taken := attempt(kept[:start] + kept[end:])) is not None:
                kept = list(taken)
            end = min(start, len(kept))
        if size == 1 and len(kept) == before:
            return
        size = max(size // 2, 1)
