import enum
import json
from collections import OrderedDict
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import pytest
from hypothesis import given

from anabranch import LimitError, Ref, ValidationError
from anabranch.proto.packing import pack, unpack
from anabranch.proto.tagged_json import from_json, to_json
from anabranch.proto.values import normalise, same_value
from tests.strategies import values


class Colour(enum.IntEnum):
    RED = 1


def nested(depth):
    value = 0
    for _ in range(depth):
        value = [value]
    return value


@given(values)
def test_a_value_survives_encoding(value):
    assert repr(unpack(pack(normalise(value)))) == repr(normalise(value))


@given(values)
def test_a_value_survives_strict_json(value):
    text = json.dumps(to_json(normalise(value)), allow_nan=False)
    assert repr(from_json(json.loads(text))) == repr(normalise(value))


@pytest.mark.parametrize(
    "value",
    [
        *((1, 2), {1}, object(), Decimal(1), date(2020, 1, 1), bytearray(1), Colour.RED, 1j),
        *(2**63, -(2**63) - 1, "\ud800", {"\ud800": 1}, {1: 2}, {b"a": 1}, [[()]]),
        datetime(2020, 1, 1),
        datetime(1, 1, 1, tzinfo=timezone(timedelta(hours=1))),
    ],
)
def test_what_would_not_come_back_as_it_was_is_refused(value):
    with pytest.raises(ValidationError):
        normalise(value)


def test_nesting_is_limited_and_a_cycle_is_no_recursion_error():
    assert normalise(nested(64)) == nested(64)
    cycle = []
    cycle.append(cycle)
    for value in (nested(65), cycle):
        with pytest.raises(LimitError):
            normalise(value)


def test_subclasses_and_time_zones_become_what_a_peer_would_read():
    noon = datetime(2020, 1, 1, 13, tzinfo=timezone(timedelta(hours=1)))
    plain = normalise(OrderedDict(at=noon))
    assert repr(plain) == repr({"at": datetime(2020, 1, 1, 12, tzinfo=UTC)})


@pytest.mark.parametrize(("left", "right"), [(1, True), (1, 1.0), (0.0, -0.0), ([1], [True])])
def test_values_that_python_holds_equal_can_differ(left, right):
    assert not same_value(left, right)
    assert not same_value({"a": left}, {"a": right})


def test_nan_is_the_same_as_itself():
    assert same_value([float("nan")], [float("nan")])


def test_a_reference_needs_names():
    with pytest.raises(ValidationError, match="entity id"):
        Ref("notes", 7)


def test_json_of_other_formats_is_not_taken_for_a_tag():
    assert from_json({"$ref": "#/definitions/a"}) == {"$ref": "#/definitions/a"}
    with pytest.raises(ValidationError, match="datetime"):
        from_json({"$datetime": "2020-01-01T00:00:00"})
