"""The methods of `Node` that look into the past."""

from ..core import Core


class Remembering:
    _core: Core
