"""The benchmark does its work, notices wrong results, and judges figures by their targets."""

import gzip
import json
from xml.etree import ElementTree

import pytest

from anabranch import Node, TextEdit
from benchmarks import work
from benchmarks.__main__ import main
from benchmarks.chart import svg
from benchmarks.job import Job, WrongResult
from benchmarks.report import markdown
from benchmarks.rows import BY_NAME, ROWS
from benchmarks.worker import perform

MACHINE = {
    "processor": "A & B",
    "cores": 2,
    "memory": 2**30,
    "system": "",
    "load": 0,
    "versions": {},
}
PATCHES = [[[0, 0, "añb"]], [[2, 1, "€"], [0, 0, "<"]], [[1, 2, ""]]]


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shared")
    trace = {"txns": [{"patches": patches} for patches in PATCHES], "endContent": "<€"}
    for name in ("sveltecomponent", "json-crdt-blog-post"):
        (folder / f"{name}.json.gz").write_bytes(gzip.compress(json.dumps(trace).encode()))
    return folder


@pytest.fixture
def job(tmp_path, shared, monkeypatch):
    monkeypatch.setenv("ANABRANCH_DATA", str(shared))
    monkeypatch.setattr("benchmarks.starting.STARTS", 1)
    return Job(20, tmp_path, shared)


@pytest.mark.parametrize(
    ("row", "contestant"),
    [(r.name, c) for r in ROWS for c in ("anabranch", *r.rivals) if c in ("anabranch", "floor")],
)
def test_each_row_gives_the_figures_that_its_lines_show(row, contestant, job):
    if row == "crowd":
        job.size = 4
    figures = perform(row, contestant, job)["figures"]
    assert {line.figure for line in BY_NAME[row].lines} <= figures.keys()


@pytest.mark.parametrize(
    ("row", "owner", "method"),
    [("catch-up", Node, "sync_with"), ("merge", Node, "apply"), ("trace", TextEdit, "splice")],
)
def test_an_engine_that_skips_the_work_gets_no_figures(row, owner, method, job, monkeypatch):
    monkeypatch.setattr(owner, method, lambda *_: None)
    monkeypatch.setattr("benchmarks.contestants.anabranch.traffic", lambda _: 0)
    outcome = perform(row, "anabranch", job)
    assert list(outcome) == ["failed"]
    assert outcome["failed"].startswith("wrong result")


def test_replicas_that_agree_on_a_stale_value_have_not_merged():
    good = {work.entity_id(0): {"n": 0, "left0": 2, "right0": -2, "both0": 3}}
    work.expect_merged(good, good, 4, hot=True)
    stale = {work.entity_id(0): {"n": 0, "left0": 2, "right0": -2, "both0": 1}}
    with pytest.raises(WrongResult):
        work.expect_merged(stale, stale, 4, hot=True)


def test_visits_that_stop_early_say_so(job, monkeypatch):
    monkeypatch.setattr(work, "VISITS", 3)
    monkeypatch.setattr(work, "VISITING_SECONDS", -1)
    figures = perform("reopen", "anabranch", job)["figures"]
    assert figures["stopped"] == figures["units"] == 3


def test_a_trace_starts_again_below_its_text(job):
    edits, text = work.trace("sveltecomponent", 5, utf8=True)
    assert text == "<€<añ€"
    assert edits[3:] == [[(4, 0, "añb")], [(7, 1, "€"), (4, 0, "<")]]


def test_an_absent_trace_is_skipped_with_the_reason(job, monkeypatch):
    monkeypatch.setenv("ANABRANCH_DATA", str(job.folder))
    assert "set ANABRANCH_DATA" in perform("trace", "anabranch", job)["skipped"]


def run(contestant, time, *, grown=False, added=10e6):
    figures = {"time": time, "peak": 30e6, "added": added, "units": 1000 if grown else 100}
    return {"row": "commit", "contestant": contestant, "size": 100, "grown": grown} | (
        {"figures": figures} if time else {"failed": "wrong result"}
    )


def record(*runs):
    return {"machine": MACHINE, "scale": 1, "runs": runs}


@pytest.mark.parametrize(
    ("ours", "theirs", "ending"),
    [
        ([1e-6, 2e-6, 90e-6], 4e-6, "| 0.5× | met |"),
        ([6e-6], 4e-6, "| 1.5× | **missed** |"),
        ([1e-6, None], 4e-6, "|  | not judged |"),
        ([1e-6], None, "|  | not judged |"),
    ],
)
def test_the_median_is_judged_only_if_every_run_was_right(ours, theirs, ending):
    text = markdown(record(*(run("anabranch", time) for time in ours), run("automerge", theirs)))
    assert f"≤ 1× Automerge {ending}" in text


@pytest.mark.parametrize(
    ("time", "added", "ending"),
    [
        (1.2, 100e6, "| 1.20× | 1.00× | met |"),
        (2, 100e6, "| 2.00× | 1.00× | **missed** |"),
        (1, 200e6, "| 1.00× | 2.00× | **missed** |"),
    ],
)
def test_growth_is_judged_by_time_and_by_memory(time, added, ending):
    runs = run("anabranch", 1), run("anabranch", time, grown=True, added=added)
    assert ending in markdown(record(*runs))


def test_one_operation_on_a_database_grows_by_the_entity():
    runs = [run("anabranch", 1), run("anabranch", 2, grown=True, added=30e6)]
    for each in runs:
        each["row"], each["figures"]["units"] = "open", 1
    assert "| 0.20× | 0.30× | met |" in markdown(record(*runs))


def test_the_chart_places_equal_ratios_equally_far_apart():
    chart = svg(record(run("anabranch", 1e-5), run("automerge", 1e-4), run("loro", 1e-6)))
    dots = ElementTree.fromstring(chart).iterfind(".//{*}circle")
    ours, slower, faster = (float(dot.get("cx")) for dot in dots)
    assert slower - ours == pytest.approx(ours - faster)
    assert slower > ours


def test_a_recorded_run_is_shown_again_unchanged(tmp_path, capsys):
    saved, first, second = (str(tmp_path / name) for name in ("runs.json", "1.svg", "2.svg"))
    tiny = ["commit", "--scale", "0.001", "--repeat", "1", "--only", "anabranch", "--growth"]
    assert main([*tiny, "--json", saved, "--chart", first]) == 0
    shown = capsys.readouterr().out
    assert "| `commit` | 200 |" in shown
    assert main(["--load", saved, "--chart", second]) == 0
    assert capsys.readouterr().out == shown
    assert (tmp_path / "1.svg").read_bytes() == (tmp_path / "2.svg").read_bytes()
