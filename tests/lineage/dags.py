"""DAGs to compare, a source that counts its reads, and a networkx oracle."""

from itertools import pairwise
from typing import NamedTuple

import networkx as nx
from hypothesis import strategies as st

from anabranch.lineage import (
    BudgetExceeded,
    Disjoint,
    DivergedSince,
    Equal,
    StrictAscends,
    StrictDescends,
)
from anabranch.proto.ids import Clock


class Vertex(NamedTuple):
    id: bytes
    parents: list
    generation: int


class Dag:
    def __init__(self, events=()):
        self.events = {event.id: event for event in events}
        self.reads = []
        self.calls = 0

    def add(self, id, parents=(), step=1):
        generation = step + max((self.events[p].generation for p in parents), default=-1)
        self.events[id] = Vertex(id, list(parents), generation)
        return id

    def chain(self, name, length, parents=()):
        """Add `name0`, `name1` and so on in a line, and return their ids."""
        chain = [f"{name}{n}".encode() for n in range(length)]
        for id in chain:
            parents = [self.add(id, parents)]
        return chain

    def get_events(self, ids):
        self.calls += 1
        self.reads += ids
        return (self.events[id] for id in reversed(ids) if id in self.events)


def dag(drawing):
    """`dag("a<-b<-d a<-c<-d")` is a diamond: an arrow points from a child to its parent."""
    graph = nx.DiGraph()
    for path in drawing.split():
        names = path.encode().split(b"<-")
        graph.add_nodes_from(names)
        graph.add_edges_from(pairwise(names))
    drawn = Dag()
    for name in nx.topological_sort(graph):
        drawn.add(name, list(graph.predecessors(name)))
    return drawn


def clock(names):
    return Clock(names.encode().split())


def ids(events):
    return [event.id for event in events]


def settle(result, budget):
    while isinstance(result.relation, BudgetExceeded):
        result = result.resume(budget=budget)
    return result


class Oracle:
    """The answers, from whole histories as sets."""

    def __init__(self, source, subject, other):
        self.graph = nx.DiGraph()
        self.graph.add_nodes_from(source.events)
        self.graph.add_edges_from((p, e.id) for e in source.events.values() for p in e.parents)
        self.subject, self.other = self.history(subject), self.history(other)
        self.common = self.subject & self.other
        self.merged = self.head(self.subject | self.other)
        if self.subject == self.other:
            self.relation = Equal()
        elif self.subject > self.other:
            self.relation = StrictDescends()
        elif self.subject < self.other:
            self.relation = StrictAscends()
        elif self.common:
            self.relation = DivergedSince(self.head(self.common), Clock(subject), Clock(other))
        else:
            self.relation = Disjoint()

    def history(self, tips):
        return set(tips).union(*(nx.ancestors(self.graph, tip) for tip in tips))

    def head(self, history):
        return Clock(id for id in history if history.isdisjoint(self.graph.successors(id)))

    def layers(self):
        graph = self.graph.subgraph(self.subject ^ self.other)
        return [
            (sorted(self.subject.intersection(layer)), sorted(self.other.intersection(layer)))
            for layer in nx.topological_generations(graph)
        ]


@st.composite
def questions(draw):
    """A DAG with any roots, redundant parents and gaps in its generations, and two lists of ids."""
    random = draw(st.randoms(use_true_random=True))
    source, names = Dag(), []
    for number in random.sample(range(1000), draw(st.integers(1, 30))):
        near = names[-random.choice([2, 5, 30]) :]
        parents = random.choices(near, k=random.choice([0, 1, 1, 1, 1, 2, 2, 3])) if near else []
        names.append(source.add(b"%d" % number, parents, random.choice([1, 1, 1, 2, 5])))
    subject, other = (random.choices(names, k=random.choice([0, 1, 1, 2, 2, 3, 5])) for _ in "so")
    return source, subject, other
