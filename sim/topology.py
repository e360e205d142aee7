"""Who is linked to whom. Every topology is connected, so that all nodes can converge."""

from collections.abc import Hashable
from pathlib import Path
from random import Random
from typing import TYPE_CHECKING, Any, Final, NamedTuple, TypeAlias

from ..proto.errors import InputError, ValidationError

if TYPE_CHECKING:
    from networkx import Graph

Name: TypeAlias = Hashable
"""A node of a cluster: its number, or its label in the user's graph."""

Topology: TypeAlias = "str | Path | Graph[Name]"
"""A name from `TOPOLOGIES`, a file that holds a graph, or a networkx graph."""

TOPOLOGIES: Final = ("line", "ring", "star", "mesh", "random")


class Layout(NamedTuple):
    names: tuple[Name, ...]
    links: tuple[tuple[Name, Name], ...]
    """The first of each pair dials the second."""


def lay_out(topology: Topology, nodes: int, rng: Random) -> Layout:
    """A graph brings its own nodes, and `nodes` is then ignored."""
    import networkx as nx

    graph = _named(topology, nodes, rng) if isinstance(topology, str) else topology
    if isinstance(graph, Path):
        graph = _read(graph)
    if not isinstance(graph, nx.Graph):
        raise ValidationError(f"a topology is a name or a networkx graph, not {topology!r}")
    if not len(graph) or not nx.is_connected(graph.to_undirected(as_view=True)):
        raise ValidationError("the topology must be a connected graph; split it with partition()")
    links = list(dict.fromkeys((a, b) for a, b in graph.edges() if a != b))
    if not graph.is_directed():
        links = [link if rng.random() < 0.5 else (link[1], link[0]) for link in links]
    return Layout(tuple(graph), tuple(links))


def _read(path: Path) -> "Graph[Name]":
    import networkx as nx

    readers: dict[str, Any] = {".graphml": nx.read_graphml, ".gml": nx.read_gml}
    try:
        graph: Graph[Name] = readers.get(path.suffix.lower(), nx.read_edgelist)(path)
    except Exception as error:  # Each of the parsers has errors of its own.
        raise InputError(
            f"cannot read {str(path)!r} as GraphML, GML or two names a line: {error}"
        ) from error
    return graph


def _named(topology: str, nodes: int, rng: Random) -> "Graph[Name]":
    import networkx as nx

    if topology not in TOPOLOGIES:
        raise ValidationError(f"unknown topology {topology!r}; choose from {', '.join(TOPOLOGIES)}")
    if type(nodes) is not int or nodes < 1:
        raise ValidationError(f"a cluster needs at least one node, not {nodes!r}")
    graph: Graph[Name] = nx.empty_graph(nodes)
    match topology:
        case "line":
            nx.add_path(graph, range(nodes))
        case "ring":
            nx.add_cycle(graph, range(nodes))
        case "star":
            nx.add_star(graph, range(nodes))
        case "mesh":
            graph = nx.complete_graph(nodes)
        case "random":  # A tree, which is connected, and some more links, which make cycles.
            graph.add_edges_from([(node, rng.randrange(node)) for node in range(1, nodes)])
            extra = [(rng.randrange(nodes), rng.randrange(nodes)) for _ in range(nodes // 2)]
            graph.add_edges_from(extra)
    return graph
