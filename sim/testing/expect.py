"""Assertions that explain themselves without pytest's rewriting, and survive `python -O`."""

from collections.abc import Callable


def expect(condition: object, promise: str) -> None:
    if not condition:
        raise AssertionError(f"broken promise: {promise}")


def expect_equal(actual: object, expected: object, what: str) -> None:
    if actual != expected:
        raise AssertionError(f"{what}: expected {expected!r:.2000}, got {actual!r:.2000}")


def expect_error(kind: type[Exception], action: Callable[[], object], what: str) -> None:
    try:
        action()
    except kind:
        return
    raise AssertionError(f"{what} did not raise {kind.__name__}")
