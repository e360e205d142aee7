"""The methods of `Node` that work with files."""

from ..core import Core


class Mirroring:
    _core: Core
