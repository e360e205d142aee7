"""Events for text states, and updates encoded out by hand."""

from anabranch.backends.text.backend import TextBackend
from anabranch.proto.event import decode_event, make_event, root_id
from anabranch.proto.ids import Clock
from anabranch.proto.ready import ReadySet

A, B, C, D = (letter * 8 for letter in (b"a", b"b", b"c", b"d"))
KEY = ("notes", "n")


def event(writer, **operations):
    """The backend reads only the writer and the operations. They cross the wire format first."""
    made = make_event(KEY, Clock([root_id(KEY)]), 1, 1, (writer, 0, 1), 0, {"text": operations})
    return decode_event(made.data)


def apply(state, *events):
    transaction = state.begin()
    try:
        for each in events:
            for operation in each.operations["text"].values():
                TextBackend.check(operation)
            transaction.apply_ready_set(ReadySet((), (each,)))
    except ValueError:
        transaction.rollback()
        raise
    return transaction.commit()


def write(state, writer, *edits):
    """The next state and the event, after edits to the field `f`."""
    made = event(writer, f=state.encode("f", edits, writer))
    return apply(state, made), made


def reload(state):
    return TextBackend.load(state.dump())


def varints(*numbers):
    data = bytearray()
    for number in numbers:
        while number > 127:
            number, low = divmod(number, 128)
            data.append(128 + low)
        data.append(number)
    return bytes(data)


def insertion(client, clock, origin, right, text):
    info = 4 + (128 if origin else 0) + (64 if right else 0)
    place = varints(*origin or (), *right or ()) or b"\1\1t"
    content = varints(len(text.encode())) + text.encode()
    return varints(1, 1, client, clock) + bytes([info]) + place + content + b"\0"


def deletion(client, start, length):
    return varints(0, 1, client, 1, start, length)


def causal_order(random, ancestors):
    """A random order of the indices of `ancestors` that puts each after its own."""
    order = []
    while len(order) < len(ancestors):
        done = set(order)
        ready = [i for i, before in enumerate(ancestors) if i not in done and before <= done]
        order.append(random.choice(ready))
    return order
