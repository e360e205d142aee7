import json
import os
import shlex
import subprocess
import sys

import pytest
from click.testing import CliRunner

from anabranch.cli import main
from anabranch.sim import Cluster
from tests.helpers import run_cli

WORKLOAD = """
from anabranch.sim import Workload

class Fragile(Workload):
    def step(self, cluster, name, rng):
        with cluster[name].begin() as tx:
            tx.create("rows")

    def check(self, cluster):
        for node in cluster.running.values():
            assert len(node.fetch("rows")) < 2, "[red]two rows\\x1b[2J"
"""


def sim(*arguments):
    return CliRunner().invoke(main, ["sim", *map(str, arguments)])


def test_json_is_the_same_in_any_process():
    def output(hash_seed, *more):
        environment = {**os.environ, "PYTHONHASHSEED": hash_seed}
        return run_cli("sim", "--seed", 43, "--runs", 4, "--json", *more, env=environment).stdout

    first = output("1")
    assert first == output("2", "--jobs", 2)
    runs = [json.loads(line) for line in first.splitlines()]
    assert [(run["seed"], run["ok"]) for run in runs] == [(seed, True) for seed in range(43, 47)]
    assert {bool(run["light"]) for run in runs} == {False, True}


def test_the_number_of_light_nodes_can_be_chosen():
    result = sim("--nodes", 4, "--light", 3, "--steps", 10, "--json")
    assert (result.exit_code, json.loads(result.output)["light"]) == (0, 3)


def test_the_summary_and_the_report(tmp_path):
    result = sim("--runs", 2, "--nodes", 3, "--topology", "ring", "--report", tmp_path / "r.html")
    assert result.exit_code == 0
    assert result.output.splitlines()[2].split()[:3] == ["ring", "2", "0"]
    assert "Every invariant held in 2 runs." in result.output
    assert "3 nodes: ring topology" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_a_users_workload_and_graph_fail_with_a_command_that_fails_alike(tmp_path):
    (tmp_path / "mine.py").write_text(WORKLOAD)
    (tmp_path / "my links.txt").write_text("phone hub\nlaptop hub\n")
    options = ["--workload", "built-in", "--workload", "mine:Fragile", "--topology", "my links.txt"]
    first = run_cli("sim", *options, "--report", "r.html", cwd=tmp_path, check=False)
    assert first.returncode == 1
    assert "Fragile: [red]two rows\\u001b[2J" in first.stdout and "After 2 steps" in first.stdout
    assert "Broken at" in (tmp_path / "r.html").read_text(encoding="utf-8")
    command = shlex.split(first.stdout.partition("To reproduce: ")[2])
    again = run_cli(*command[1:], "--json", cwd=tmp_path, check=False)
    failure = json.loads(again.stdout)["failure"]
    assert (again.returncode, failure["invariant"], len(failure["steps"])) == (1, "Fragile", 2)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--nodes", "many"], "a range such as 3-8"),
        (["--nodes", "0"], "a number from 1"),
        (["--light", "some"], "a number such as 2"),
        (["--nodes", "2-8", "--light", "2"], "one must be full"),
        (["--topology", "torus"], "none of line"),
        (["--faults", "crash,flood"], "unknown fault 'flood'"),
        (["--only", "x"], "numbers of steps"),
        (["--workload", "no.such:Thing"], "cannot load"),
        (["--workload", "json:loads"], "subclasses of Workload"),
        (["--report", "no/such/folder/r.html"], "no folder"),
    ],
)
def test_bad_options_are_explained(arguments, words, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    result = sim(*arguments)
    assert result.exit_code != 0
    assert words in result.stderr


def test_a_bad_graph_file_is_explained(tmp_path):
    (tmp_path / "g.graphml").write_text("not XML")
    assert "cannot read" in sim("--topology", tmp_path / "g.graphml").stderr


def test_the_simulator_does_not_need_hypothesis():
    code = "import sys, anabranch.sim as s; s.Simulation(steps=3).run(); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert b"networkx" in modules and b"hypothesis" not in modules


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r")])
def test_a_topology_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "links.txt").write_text("a b\nb c\n", encoding=encoding, newline=newline)
    with Cluster(topology=tmp_path / "links.txt") as cluster:
        assert list(cluster.names) == ["a", "b", "c"]
