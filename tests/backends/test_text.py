import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from anabranch.backends.text import backend as text
from anabranch.backends.text.backend import TextBackend
from anabranch.backends.text.field import Text
from anabranch.backends.text.pool import DocumentPool
from anabranch.backends.text.yrs_document import Document
from anabranch.backends.text.yrs_update import parse
from anabranch.proto.errors import ValidationError, VersionError
from anabranch.proto.packing import pack
from anabranch.proto.ready import ReadySet

from .text_tools import A, B, C, D, apply, causal_order, event, reload, write

pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")

EMPTY = TextBackend()


@pytest.fixture
def built(monkeypatch):
    """The documents built during the test."""
    documents = []

    def build(*arguments):
        documents.append(Document(*arguments))
        return documents[-1]

    monkeypatch.setattr(text, "Document", build)
    return documents


def random_edits(random, value, fresh):
    """Edits that insert what `fresh` gives, and the string that they lead to."""
    edits, characters = [], list(value)
    for _ in range(random.choice([1, 1, 2, 5])):
        position = random.randint(0, len(characters))
        count = min(random.choice([0, 0, 0, 1, 2, 9]), len(characters) - position)
        inserted = "".join(fresh() for _ in range(random.choice([0, 1, 1, 2, 4])))
        characters[position : position + count] = inserted
        edits.append((position, count, inserted))
    return edits, "".join(characters)


@pytest.mark.parametrize("seed", range(10))
def test_random_edits_equal_those_on_a_str(seed):
    random = Random(seed)
    local = remote = EMPTY
    value = ""
    for _ in range(200):
        edits, expected = random_edits(random, value, lambda: random.choice("ab\n\0яж€😀𝄞\ufeff"))
        for edit in edits:
            value = TextBackend.preview(value, edit)
        local, made = write(reload(local) if random.random() < 0.1 else local, A, *edits)
        remote = apply(remote, made)
        assert local.values == remote.values == {"f": expected} == {"f": value}


@pytest.mark.parametrize("seed", range(150))
def test_honest_histories_converge_whatever_befalls_the_documents(seed, monkeypatch):
    random = Random(seed)
    monkeypatch.setattr(text, "_SHORT_TAIL", random.choice([0, 2048]))
    monkeypatch.setattr(text, "_pool", DocumentPool(random.choice([0, 2**26])))
    # No character is used twice, so plain sets and strings can say what must survive, and where.
    supplies = [iter(range(start, start + 2000)) for start in (0x100, 0x4E00, 0x1F000)]
    states = dict.fromkeys((A, B, C, D), EMPTY)
    seen = {writer: set() for writer in states}
    events, ancestors, views, removed = [], [], [], set()

    def fresh():
        return chr(next(random.choice(supplies)))

    def catch_up(writer):
        missing = sorted(random.choice(list(seen.values())) - seen[writer])
        states[writer] = apply(states[writer], *(events[i] for i in missing))
        seen[writer].update(missing)

    for _ in range(40):
        writer = random.choice([A, B, C, D])
        if random.random() < 0.5:
            catch_up(writer)
        if random.random() < 0.2:
            states[writer] = reload(states[writer])
        read, before = states[writer], set(seen[writer])
        old = read.values.get("f", "")
        edits, new = random_edits(random, old, fresh)
        if random.random() < 0.3:
            catch_up(writer)
        made = event(writer, f=read.encode("f", edits, writer))
        if random.random() < 0.2:
            assert apply(read, made).values["f"] == new
        if random.random() < 0.2:
            transaction = states[writer].begin()
            transaction.apply_ready_set(ReadySet((), (made,)))
            transaction.rollback()
        assert read.values.get("f", "") == old
        if random.random() < 0.2:
            continue
        states[writer] = apply(states[writer], made)
        seen[writer].add(len(events))
        events.append(made)
        ancestors.append(before)
        views.append(new)
        removed |= set(old) - set(new)

    final = apply(EMPTY, *events).values["f"]
    assert sorted(final) == sorted(set("".join(views)) - removed)
    for view in views:
        assert [c for c in final if c in view] == [c for c in view if c in final]
    for writer, state in states.items():
        rest = [made for i, made in enumerate(events) if i not in seen[writer]]
        assert apply(state, *rest).values["f"] == final
    for _ in range(3):
        state = EMPTY
        for i in causal_order(random, ancestors):
            state = apply(reload(state) if random.random() < 0.2 else state, events[i])
        assert state.values["f"] == final


def merged(*transactions):
    """The text after each writer has made its edits to a new field, the same in both orders."""
    events = [write(EMPTY, w, *edits)[1] for w, edits in zip((A, B), transactions, strict=True)]
    values = apply(EMPTY, *events).values
    assert apply(reload(apply(EMPTY, events[1])), events[0]).values == values
    return values["f"]


def test_the_same_initial_text_appears_once():
    assert merged([(0, 0, "hi😀")], [(0, 0, "hi😀")]) == "hi😀"
    assert merged([(0, 0, "hi"), (2, 0, "!")], [(0, 0, "hi"), (0, 1, "H")]) == "Hi!"


def test_different_initial_texts_both_survive():
    assert merged([(0, 0, "one")], [(0, 0, "two")]) in ("onetwo", "twoone")


def test_typing_into_an_empty_text_is_not_deduplicated():
    assert merged([(0, 0, ""), (0, 0, "hi")], [(0, 0, ""), (0, 0, "hi")]) == "hihi"


@pytest.mark.parametrize(
    "edits",
    [
        [],
        [(0, 0, "")],
        [(0, 0, "")] * 2,
        [(0, 0, "x"), (0, 1, "")],
        [(0, 0, ""), (0, 0, "😀"), (0, 1, "")],
    ],
)
def test_edits_that_leave_nothing_still_create_the_field(edits):
    state, made = write(EMPTY, A, *edits)
    assert state.values == reload(state).values == apply(EMPTY, made).values == {"f": ""}
    assert write(state, A, (0, 0, "x"))[0].values == {"f": "x"}
    assert Text().value == ""


def test_one_event_carries_several_fields():
    made = event(A, **{f: EMPTY.encode(f, [(0, 0, "x"), (1, 0, "y")], A) for f in "fg"})
    state = write(apply(EMPTY, made), A, (0, 0, "!"))[0]
    assert state.values == {"f": "!xy", "g": "xy"}


@pytest.mark.parametrize(
    "edit",
    [
        *[(3, 0, "x"), (-1, 0, "x"), (1, 2, ""), (1, -1, ""), (True, 0, ""), (0, 1.0, "")],
        *[(0, 0, b"x"), (0, 0, None), (0, 2, "\ud83d"), (0, 0), "abc"],
    ],
)
def test_a_bad_edit_is_refused_and_changes_nothing(edit):
    state = write(EMPTY, A, (0, 0, "я😀"))[0]
    with pytest.raises(ValidationError):
        TextBackend.preview("я😀", edit)
    with pytest.raises(ValidationError):
        state.encode("f", [(0, 0, ""), edit], A)
    assert write(state, A, (2, 0, "!"))[0].values == {"f": "я😀!"}


def test_a_str_subclass_is_inserted_by_its_content():
    class Masked(str):
        def __str__(self):
            return "***"

    state, made = write(EMPTY, A, (0, 0, ""), (0, 0, Masked("word")))
    assert state.values == apply(EMPTY, made).values == {"f": "word"}
    assert TextBackend.preview(None, (0, 0, Masked("word"))) == "word"


def test_typing_uses_one_document_and_applies_nothing_twice(built, monkeypatch):
    monkeypatch.setattr(Document, "apply", None)
    state = write(EMPTY, A, (0, 0, ""))[0]
    for position in range(300):
        state = write(state, A, (position, 0, "я"))[0]
    assert state.values == {"f": "я" * 300}
    assert len(built) == 1


def test_an_operation_does_not_repeat_earlier_deletions():
    state = write(EMPTY, A, (0, 0, "ab" * 500), *[(i, 1, "") for i in range(500)])[0]
    _, _, blocks, deleted = parse(state.encode("f", [(9, 0, "x")], A))
    assert [text for *_, text in blocks] == ["", "x"]  # The mark of the place, and the text.
    assert deleted == []


def test_the_state_does_not_keep_deleted_text():
    state = write(EMPTY, A, (0, 0, ""))[0]
    for _ in range(100):
        state = write(state, A, (0, len(state.values["f"]), "x" * 1000))[0]
    assert len(state.dump()) < 10_000


def test_idle_states_are_small_and_documents_are_bounded(monkeypatch):
    pool = DocumentPool(2**20)
    monkeypatch.setattr(text, "_pool", pool)
    write(EMPTY, A, (0, 0, "x"), (0, 0, "y"))
    tracemalloc.start()
    try:
        states = [write(EMPTY, A, (0, 0, str(n)), (0, 0, "y"))[0] for n in range(1000)]
        assert tracemalloc.get_traced_memory()[0] < 2000 * len(states)
    finally:
        tracemalloc.stop()
    assert len(pool._entries) <= 64
    assert write(states[0], A, (0, 0, "!"))[0].values == {"f": "!y0"}


def test_threads_branch_from_shared_states_and_pass_documents_around(monkeypatch):
    monkeypatch.setattr(text, "_pool", DocumentPool(100_000))
    states = [write(EMPTY, A, (0, 0, "я😀"))[0]]
    barrier = threading.Barrier(4)

    def work(seed):
        random = Random(seed)
        barrier.wait()
        for _ in range(300):
            state = random.choice(states[-3:])
            edits, expected = random_edits(random, state.values["f"], lambda: "ж")
            after, made = write(state, A, *edits)
            assert after.values == apply(state, made).values == {"f": expected}
            states.append(after)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(work, range(4)))


def test_a_panic_becomes_an_error_that_another_thread_may_drop():
    def panic():
        with pytest.raises(ValidationError, match="Yrs refused") as caught:
            Document(1, None).edit([(0, 0, "x"), (0, 5, "")])
        return caught

    with ThreadPoolExecutor(1) as threads:
        caught = threads.submit(panic).result()
    assert caught.value.__context__ is not None
    caught.value.__context__ = caught.value.__traceback__ = None


def test_creating_loading_and_checking_do_not_import_pycrdt():
    program = """if True:
        import sys
        from anabranch.backends.text.backend import TextBackend
        state = TextBackend.load(sys.stdin.buffer.read())
        TextBackend.check(state.encode("g", [(0, 0, "new")], bytes(8)))
        assert state.values == {"f": "hi!"} and "pycrdt" not in sys.modules
    """
    state = write(EMPTY, A, (0, 0, "hi"), (2, 0, "!"))[0]
    subprocess.run([sys.executable, "-c", program], input=state.dump(), check=True)


def test_a_newer_state_format_is_refused():
    with pytest.raises(VersionError, match="upgrade"):
        TextBackend.load(pack((2, {})))
