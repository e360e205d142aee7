"""The typed forms of `get`, `fetch` and `live`: the untyped ones, with each entity wrapped."""

from typing import Protocol

from ...proto.errors import QueryError
from ..engine.entity import Entity
from ..query.live import Live
from ..query.pages import Page, entity_in
from ..query.reads import selector_of
from ..runtime.core import Core
from .conversions import plain_parameter
from .model import M, prepared


class Fetcher(Protocol):
    def fetch(
        self, collection: str, query: str | None, /, *params: object, after: Entity | str | None
    ) -> Page[Entity]: ...


def plain_parameters(params: tuple[object, ...]) -> tuple[object, ...]:
    try:
        return tuple(map(plain_parameter, params))
    except RecursionError:
        raise QueryError("a parameter nests too deeply, or contains itself") from None


def fetch(
    fetcher: Fetcher,
    model: type[M],
    query: str | None,
    params: tuple[object, ...],
    after: Entity | str | None,
) -> Page[M]:
    page = fetcher.fetch(prepared(model), query, *plain_parameters(params), after=after)
    return Page(map(model._over, page), page._end)


def live(core: Core, model: type[M], query: str | None, params: tuple[object, ...]) -> Live[M]:
    selector = selector_of(prepared(model), query, plain_parameters(params))
    return Live(core, selector, lambda record: model._over(entity_in(record)))
