"""The `derived` decorator. It names a call; whatever it is called on keeps the memo."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeAlias, TypeVar, cast

from ...proto.errors import ValidationError
from ..query.overlay import Overlay
from ..query.reads import Reads, source_of
from ..runtime.core import HasCore, core_of
from .evaluation import Deriver
from .memo import Call
from .recorder import Recorder, View
from .results import copied, exact

P = ParamSpec("P")
T = TypeVar("T")

Source: TypeAlias = HasCore | Reads[Overlay] | View
"""A `Node`, a `Draft`, or the `View` that a derived function was given."""


def derived(function: Callable[Concatenate[View, P], T]) -> Callable[Concatenate[Source, P], T]:
    """Memoise a function on what it reads through its first argument.

    Call the result with a node or a draft in that place. The function must depend on nothing but
    those reads and its other arguments, which must be hashable.
    """
    lazy = (inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction)
    if not callable(function) or any(test(function) for test in lazy):
        raise ValidationError(
            f"@derived takes a plain function that returns its result, not {function!r}"
        )
    signature = inspect.signature(function)
    parameters = signature.parameters.values()
    positional = all(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters)

    @functools.wraps(function)
    def memoised(source: Source, /, *args: Any, **kwargs: Any) -> Any:
        if kwargs or not positional or len(args) + 1 != len(parameters):
            bound = signature.bind(source, *args, **kwargs)  # Each spelling is the same call.
            bound.apply_defaults()
            args, kwargs = bound.args[1:], bound.kwargs
        key = (function, exact(args), *[(name, exact(kwargs[name])) for name in sorted(kwargs)])
        call = Call(key, function, args, kwargs)
        try:
            hash(key)
        except TypeError as error:
            raise ValidationError(
                f"the arguments of {call} must be hashable ({error}); "
                "pass a tuple for a list, and an id for an entity"
            ) from None
        # This is no function of its own, which would use up stack in nested calls.
        match source_of(source) if isinstance(source, Reads) else source:
            case Recorder() as recorder:
                result = recorder.derive(call)
            case HasCore() as node:
                result = core_of(node).feature(Deriver).derive(call)
            case Overlay() as draft:
                result = draft.core.feature(Deriver).derive(call, draft)
            case _:
                kind = type(source).__name__
                raise ValidationError(f"{call} takes a node or a draft first, not {kind}")
        try:
            return copied(result)
        except TypeError as error:
            raise ValidationError(
                f"the result of {call} cannot be copied ({error}); return data, such as a list"
            ) from None

    return cast("Callable[Concatenate[Source, P], T]", memoised)
