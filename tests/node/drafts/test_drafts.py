import gc
import random
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

import pytest

from anabranch import ClosedError, Counter, Model, NotFoundError, Ref, Text, ValidationError
from anabranch.node.drafts.change import DraftChange

from ...helpers import assert_converged, contents, create, update
from ..derived.counting import counted, delete


def splice(node, *edit):
    with node.begin() as tx:
        tx.edit("notes", "a").text("body").splice(*edit)
    return tx.events


def test_only_the_draft_sees_its_changes_and_discarding_invalidates_them(new_node):
    node = new_node()
    create(node, "a", {"n": 1})
    create(node, "b", {"n": 2})
    total = counted(lambda db: sum(e["n"] for e in db.fetch("notes")))
    draft, other = node.draft(), node.draft()
    assert (total(node), total(draft), len(total.runs), draft.dirty) == (3, 3, 1, False)
    draft.edit("notes", "a")["n"] = 1
    draft.create("other", {"n": 1})
    assert (total(draft), len(total.runs)) == (3, 1)
    note = draft.edit("notes", "a")
    note["n"] = 10
    draft.delete("notes", "b")
    draft.create("notes", {"n": 100}, id="c")
    for _ in range(2):
        assert (total(draft), total(node), total(other), len(total.runs)) == (110, 3, 3, 2)
    draft.discard("notes", "c")
    assert (total(draft), draft.dirty) == (10, True)
    draft.discard()
    assert (total(draft), len(total.runs), draft.dirty, draft.save()) == (3, 3, False, [])
    with pytest.raises(ClosedError, match="saved or discarded"):
        note["n"] = 0


@pytest.mark.parametrize("local", [True, False])
def test_saving_merges_with_what_came_meanwhile(new_node, local):
    node, peer = new_node(), new_node()
    fields = {"title": "old", "tag": "old", "body": Text("one two"), "stars": Counter(1)}
    peer.apply(create(node, "a", fields))
    draft = node.draft()
    note = draft.edit("notes", "a")
    note["title"] = "mine"
    note.text("body").splice(3, 0, " and")
    note.increment("stars", 10)
    writer, reader = (node, peer) if local else (peer, node)
    for n in range(3):
        reader.apply(update(writer, "a", {"title": f"theirs {n}", "tag": "new", "stars": 2 + n}))
    reader.apply(splice(writer, 0, 0, "zero "))
    shown = {"title": "mine", "tag": "new", "body": "one and two", "stars": 14}
    assert draft.get("notes", "a") == draft.edit("notes", "a") == shown
    note.text("body").append("!")
    peer.apply(draft.save())
    assert node.get("notes", "a") == {**shown, "body": "zero one and two!"}
    peer.apply(splice(node, 0, 4, "0"))
    assert peer.get("notes", "a")["body"] == "0 one and two!"
    assert_converged(node, peer)


def test_positions_are_those_of_the_text_that_the_edit_shows(new_node):
    node = new_node()
    create(node, "a", {"body": Text("ac")})
    draft = node.draft()
    draft.edit("notes", "a")["title"] = "x"
    splice(node, 0, 0, "1")
    assert draft.get("notes", "a")["body"] == "1ac"
    text = draft.edit("notes", "a").text("body")
    splice(node, 0, 0, "0")
    assert draft.edit("notes", "a")["body"] == str(text) == "1ac"
    text.insert(2, "b")
    draft.save()
    assert node.get("notes", "a")["body"] == "01abc"


def test_reading_through_an_edit_saves_nothing(new_node):
    node = new_node()
    create(node, "a", {"body": Text("x"), "tags": [1]})
    draft = node.draft()
    note = draft.edit("notes", "a")
    tags, _ = note["tags"], note.text("body")
    update(node, "a", {"tags": [1, 2]})
    draft.edit("notes", "a")
    assert (tags, draft.dirty, draft.save()) == ([1, 2], False, [])


@pytest.mark.parametrize("recreated", [False, True])
def test_a_deletion_meanwhile_fails_the_save_and_loses_nothing(new_node, recreated):
    node = new_node()
    create(node, "a", {"body": Text("x")})
    draft = node.draft()
    draft.edit("notes", "a").text("body").append("y")
    draft.create("notes", id="b")
    delete(node, "a")
    if recreated:
        create(node, "a", {"n": 1})
    before = contents(node)
    with pytest.raises(NotFoundError, match="deleted after the draft edited it"):
        draft.save()
    assert contents(node) == before
    kept = draft.get("notes", "a")
    draft.discard("notes", "a")
    draft.create("notes", kept, id="c")
    draft.save()
    assert contents(node) == {**before, ("notes", "b"): {}, ("notes", "c"): {"body": "xy"}}


def test_creating_what_someone_else_creates_merges(new_node):
    node = new_node()
    draft = node.draft()
    draft.create("notes", {"title": "mine", "body": Text("hi")}, id="a").text("body").append("!")
    create(node, "a", {"title": "theirs", "n": 1, "body": Text("hi")})
    splice(node, 0, 0, "oh ")
    draft.save()
    assert node.get("notes", "a") == {"title": "mine", "n": 1, "body": "oh hi!"}


def test_a_broken_rule_leaves_the_draft_as_it_was(new_node):
    node = new_node()
    node.require_reference("notes", "owner")
    node.require_valid("notes", lambda note: note["low"] <= note["high"])
    create(node, "a", {"low": 0, "high": 9, "body": Text("x")})
    draft = node.draft()
    note = draft.edit("notes", "a")
    note.update(low=5, owner=Ref("people", "p"), body="xy")
    with pytest.raises(ValidationError, match="people"):
        draft.save()
    draft.create("people", id="p")
    update(node, "a", {"high": 1})
    with pytest.raises(ValidationError):
        draft.save()
    note["high"] = 6
    assert len(draft.save()) == 2
    expected = {"low": 5, "high": 6, "body": "xy", "owner": Ref("people", "p")}
    assert node.get("notes", "a") == expected


@pytest.mark.parametrize("local", [True, False])
def test_a_write_that_lands_during_the_save_does_not_beat_it(new_node, local):
    node, peer = new_node(), new_node()
    peer.apply(create(node, "a", {"title": "old", "body": Text("x")}))
    draft = node.draft()
    draft.edit("notes", "a").update(title="mine", body="xy")
    writer, reader = (node, peer) if local else (peer, node)
    pending = [True]

    def interfere(_):
        if pending and pending.pop():
            for title in "123":
                reader.apply(update(writer, "a", {"title": title}))
            reader.apply(splice(writer, 0, 0, "w"))

    node.require_valid("notes", interfere)
    peer.apply(draft.save())
    assert node.get("notes", "a") == {"title": "mine", "body": "wxy"}
    assert_converged(node, peer)


def test_drafts_on_many_threads_all_save(new_node):
    node, peer = new_node(), new_node()
    create(node, "a", {"body": Text(""), "stars": Counter(0)})

    def write(letter):
        draft = node.draft()
        for _ in range(15):
            draft.edit("notes", "a").text("body").append(letter)
            draft.edit("notes", "a").increment("stars")
            draft.save()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, "abcd"))
    note = node.get("notes", "a")
    assert (sorted(note["body"]), note["stars"]) == (sorted("abcd" * 15), 60)
    node.sync_with(peer)
    assert_converged(node, peer)


class Note(Model, collection="notes"):
    body: Annotated[str, Text] = ""
    tags: list[str]


def test_models_and_lists_changed_in_place_work_through_drafts_and_views(new_node):
    node = new_node()
    tagged = counted(lambda db: [n for n in db.fetch(Note) if db.get(Note, n.id).tags])
    draft = node.draft()
    draft.create(Note(body="x", tags=[]), id="a")
    draft.save()
    note = draft.edit(Note, "a")
    tags = note.tags
    assert tagged(draft) == []
    for count in (1, 2):
        update(node, "a", {"n": count})
        draft.edit(Note, "a")
        tags.append("t")
        assert [n.tags for n in tagged(draft)] == [["t"] * count]
    note.body = "xy"
    assert (draft.get(Note, "a").body, tagged(node)) == ("xy", [])
    draft.save()
    assert node.get("notes", "a") == {"body": "xy", "tags": ["t", "t"], "n": 2}


class Expected:
    """What a draft should show, in plain dicts. Each character of a text is written only once."""

    def __init__(self):
        self.stored, self.changes = {}, {}

    def shown(self):
        rows = dict(self.stored)
        for id, change in self.changes.items():
            if change is None:
                rows.pop(id, None)
            else:
                base = {"stars": 0} if change["new"] else rows[id]
                rows[id] = {**base, **change["set"], "stars": base["stars"] + change["add"]}
        return rows


@pytest.mark.parametrize("seed", range(8))
def test_a_draft_agrees_with_a_plain_model_and_its_saves_converge(new_node, seed):
    rng, node, peer, model = random.Random(seed), new_node(), new_node(), Expected()
    if seed % 2:
        node.index("notes", "n")
    draft, letters = node.draft(), map(chr, range(0x1F300, 0x20000))
    query = "n > 0 ORDER BY n DESC, stars LIMIT 2"
    best = counted(lambda db: [(e.id, dict(e)) for e in db.fetch("notes", query)])
    bases = {}

    def ranked(rows):
        matches = [(id, row) for id, row in sorted(rows.items()) if row["n"] > 0]
        return sorted(matches, key=lambda item: (-item[1]["n"], item[1]["stars"]))

    def fresh():
        return {"n": rng.randrange(4), "m": 0, "body": next(letters)}

    def mutate(edit, row):
        """Returns the fields that it set, and what it added to the counter."""
        field = rng.choice(["n", "m", "body", "stars"])
        if field == "stars":
            edit.increment("stars", 3)
            return {}, 3
        if field != "body":
            edit[field] = value = rng.randrange(4)
            return {field: value}, 0
        text, letter = row["body"], next(letters)
        at = rng.randint(0, len(text))
        cut = rng.randint(0, min(1, len(text) - at))
        edit.text("body").splice(at, cut, letter)
        return {"body": text[:at] + letter + text[at + cut :]}, 0

    for _ in range(150):
        id, roll, shown = rng.choice("abcde"), rng.random(), model.shown()
        if roll < 0.45:
            if id not in shown:
                fields = fresh()
                draft.create("notes", {**fields, "body": Text(fields["body"])}, id=id).increment(
                    "stars", 0
                )
                model.changes[id] = {"new": True, "set": fields, "add": 0}
            elif roll < 0.06:
                draft.delete("notes", id)
                model.changes[id] = None
                bases.pop(id, None)
            else:
                change = model.changes.setdefault(id, {"new": False, "set": {}, "add": 0})
                written, added = mutate(draft.edit("notes", id), shown[id])
                if "body" in written and "body" not in change["set"]:
                    bases[id] = shown[id]["body"]
                change["set"] |= written
                change["add"] += added
        elif roll < 0.88:
            writer, reader = rng.sample([node, peer], 2)
            with writer.begin() as tx:
                if row := model.stored.get(id):
                    if roll < 0.5 and id not in model.changes:
                        tx.delete("notes", id)
                        del model.stored[id]
                    else:
                        written, added = mutate(tx.edit("notes", id), row)
                        model.stored[id] = {**row, **written, "stars": row["stars"] + added}
                elif id not in model.changes:
                    row = model.stored[id] = {**fresh(), "stars": 0}
                    tx.create("notes", {**row, "body": Text(row["body"]), "stars": Counter()}, id)
            reader.apply(tx.events)
        else:
            if roll < 0.97:
                peer.apply(draft.save())
                for id, base in bases.items():
                    mine, theirs = shown[id]["body"], model.stored[id]["body"]
                    merged = node.get("notes", id)["body"]
                    removed = set(base) - (set(mine) & set(theirs))
                    assert sorted(merged) == sorted(set(mine + theirs) - removed)
                    for side in (mine, theirs):
                        assert [c for c in merged if c in side] == [c for c in side if c in merged]
                    shown[id]["body"] = merged
                model.stored = shown
            else:
                draft.discard()
            model.changes, bases = {}, {}

        shown = model.shown()
        assert {id: dict(e) for id in "abcde" if (e := draft.get("notes", id))} == shown
        assert {id: row for (_, id), row in contents(node).items()} == model.stored
        first = draft.fetch("notes", query)
        second = draft.fetch("notes", query, after=first.cursor)
        assert [(e.id, dict(e)) for e in first + second] == ranked(shown)[:4]
        assert (best(draft), best(node)) == (ranked(shown)[:2], ranked(model.stored)[:2])
    assert_converged(node, peer)


def test_a_light_node_evicts_what_was_derived_but_not_what_a_draft_edits(new_node):
    light = new_node(ephemeral=True)
    ids = counted(lambda db: [e.id for e in db.fetch("notes")])
    for id in "ab":
        create(light, id, {"body": Text("x")})
    draft = light.draft()
    draft.edit("notes", "a").text("body").append("y")
    assert ids(light) == ids(draft) == ["a", "b"]
    heads = {("notes", e.id): e.head for e in light.fetch("notes")}
    assert light._role.drop(heads) == 1
    assert (ids(light), ids(draft), light.revision("notes", "b")) == (["a"], ["a"], 2)
    draft.save()
    assert light.get("notes", "a")["body"] == "xy"


def test_a_draft_lets_go_of_the_edits_that_it_has_discarded(open_node):
    def alive():
        gc.collect()
        return sum(type(each) is DraftChange for each in gc.get_objects())

    node, before = open_node(), alive()
    create(node, "a", {"n": 0})
    draft = node.draft()
    for n in range(50):
        draft.edit("notes", "a")["n"] = n
        draft.discard("notes", "a")
    assert alive() <= before
