"""`RefTo`, the type of a model's references."""

from typing import Generic, TypeVar, cast

from ...proto.values import Id, Ref
from ..write.adapter import Adapted, adapter_of

M_co = TypeVar("M_co", bound=Adapted, covariant=True)


class RefTo(Ref, Generic[M_co]):
    """The type of a reference to an entity of one model. Its values are plain `Ref`s."""

    __slots__ = ()

    def __new__(cls, model: type[M_co], id: Id) -> "RefTo[M_co]":
        return cast("RefTo[M_co]", Ref(adapter_of(model).collection, id))
