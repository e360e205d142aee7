"""Indexes as an application names them: by the paths that a query would use."""

from ...proto.errors import QueryError
from ...proto.paths import ID
from ..storage.indexes import MAX_INDEX_PATHS
from ..storage.storage import Index
from .parser import format_path, parse_path


def parse_index(collection: str, texts: tuple[str, ...]) -> Index:
    paths = tuple(map(parse_path, texts))
    if paths[-1:] == (ID,):
        paths = paths[:-1]
    if ID in paths or (texts and not paths):
        raise QueryError("every index ends with the entity's id; a field named id is written `id`")
    if not 1 <= len(paths) <= MAX_INDEX_PATHS or len(set(paths)) < len(paths):
        raise QueryError(f"an index takes 1 to {MAX_INDEX_PATHS} different paths")
    return Index(collection, paths)


def format_index(index: Index) -> tuple[str, ...]:
    return tuple(map(format_path, index.paths))
