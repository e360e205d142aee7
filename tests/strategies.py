"""Hypothesis strategies that several test modules use."""

from datetime import UTC, datetime

from hypothesis import strategies as st

from anabranch import Ref

names = st.text(min_size=1, max_size=6)
values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63 - 1)
    | st.floats()
    | st.text()
    | st.binary()
    | st.datetimes(datetime.min, datetime.max, timezones=st.just(UTC))
    | st.builds(Ref, names, names)
    | st.sampled_from(["$bytes", "$dict", "$text", "$ref"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.text(max_size=3) | st.sampled_from(["$bytes", "$dict", "$text"]), inner, max_size=3
        )
    ),
    max_leaves=8,
)
