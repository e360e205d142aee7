"""The methods of `Node` that declare rules and trees."""

from ..core import Core


class Guarding:
    _core: Core
