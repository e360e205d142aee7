"""The methods of `Node` that derive values and make drafts."""

from ..core import Core


class Deriving:
    _core: Core
