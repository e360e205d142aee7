"""How a simulation fails."""

from ..proto.errors import AnabranchError


class InvariantError(AnabranchError, AssertionError):
    """Something that must always hold did not. `invariant` is its short name."""

    def __init__(self, invariant: str, detail: str) -> None:
        super().__init__(invariant, detail)
        self.invariant = invariant
        self.detail = detail

    def __str__(self) -> str:
        return f"{self.invariant}: {self.detail}"
