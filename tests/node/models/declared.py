"""The models that the tests share. Their annotations are strings, and some look ahead."""

from __future__ import annotations

from dataclasses import field
from datetime import date, datetime
from enum import Enum
from typing import Annotated, Any, ClassVar, Literal
from uuid import UUID

from anabranch import Counter, Model, RefTo, Text


class Note(Model, collection="notes"):
    kind: ClassVar[str] = "note"

    title: str
    body: Annotated[str, Text] = ""
    stars: Annotated[int, Counter] = 0
    status: Status | None = None
    tags: list[str] = field(default_factory=list)
    log: dict[date, list[Status]] = field(default_factory=dict)
    size: Literal["s", "m"] = "s"
    score: float = 0.0
    date: date | None = None
    seen: datetime | None = None
    token: UUID | None = None
    extra: Any = None
    owner: RefTo[User] | None = None
    parent: RefTo[Note] | None = None
    roles: dict[str, list[RefTo[User]]] = field(default_factory=dict)


class Status(Enum):
    OPEN = "open"
    DONE = "done"


class User(Model, collection="users"):
    name: str = ""


def add(node, id, instance):
    with node.begin() as tx:
        tx.create(instance, id=id)
    return tx.events
