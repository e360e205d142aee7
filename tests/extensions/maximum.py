"""A field type that keeps the greatest value written. It would be `backends/maximum.py`."""

from dataclasses import dataclass

from anabranch.backends.field_type import FieldType
from anabranch.proto.packing import pack, unpack


@dataclass(frozen=True)
class Maximum:
    value: int = 0


class MaximumBackend:
    name = "maximum"

    def __init__(self, values=None):
        self.values = values or {}

    def begin(self):
        return MaximumBackend(self.values.copy())

    def apply_ready_set(self, ready):
        for event in ready.concurrency:
            for field, number in event.operations.get(self.name, {}).items():
                self.values[field] = self.preview(self.values.get(field), number)

    def commit(self):
        return self

    def rollback(self):
        pass

    def dump(self):
        return pack(self.values)

    @classmethod
    def load(cls, data):
        return cls(unpack(data))

    @classmethod
    def check(cls, operation):
        if type(operation) is not int:
            raise ValueError("it takes an integer")

    @classmethod
    def preview(cls, value, edit):
        cls.check(edit)
        return edit if value is None else max(value, edit)

    def encode(self, field, edits, writer):
        return max(edits)


class MaximumField(FieldType):
    merged_by, marker, plain, no_edit = MaximumBackend, Maximum, int, -(2**63)

    def assign(self, value):
        self.add(value)

    def rebase(self, state):
        moved = MaximumField(self.backend, state, self.field)
        moved.add(max(self.edits))
        return moved
