import pytest

from anabranch.lineage import DivergedSince, compare
from anabranch.proto.ids import Clock
from tests.data import load_data

from .dags import Dag, settle


def name(commit):
    return b"%d" % commit


@pytest.mark.parametrize("budget", [None, 5])
def test_every_question_gets_gits_relation_meet_and_counts(budget):
    data = load_data("commit-graph.json.gz")
    source = Dag()
    for commit, parents in enumerate(data["parents"]):
        source.add(name(commit), [name(parent) for parent in parents])
    assert len(data["pairs"]) == 2400
    for pair in data["pairs"]:
        source.reads.clear()
        subject, other = Clock([name(pair["subject"])]), Clock([name(pair["other"])])
        result = settle(compare(source, subject, other, budget), budget)
        assert type(result.relation).__name__ == pair["relation"], pair
        meet = Clock(map(name, pair["meet"]))
        if pair["relation"] == "DivergedSince":
            assert result.relation == DivergedSince(meet, subject, other), pair
            view = list(result.forward_view())
            assert sum(len(ready.primary) for ready in view) == pair["only_subject"], pair
            assert sum(len(ready.concurrency) for ready in view) == pair["only_other"], pair
        else:
            assert meet == (subject if pair["relation"] == "StrictAscends" else other), pair
