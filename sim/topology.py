"""Who is linked to whom. Every topology is connected, so that all nodes can converge."""

import json
from collections.abc import Collection, Hashable
from itertools import combinations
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

Light: TypeAlias = int | Collection[Name]
"""The names of the light nodes, or how many of the last nodes are light."""

TOPOLOGIES: Final = ("line", "ring", "star", "mesh", "random")


class Layout(NamedTuple):
    names: tuple[Name, ...]
    links: tuple[tuple[Name, Name], ...]
    """The first of each pair dials the second."""
    light: tuple[Name, ...]


def lay_out(topology: Topology, nodes: int, rng: Random, light: Light = 0) -> Layout:
    """A graph brings its own nodes, and `nodes` is then ignored."""
    import networkx as nx

    graph = _named(topology, nodes, rng, light) if isinstance(topology, str) else topology
    if isinstance(graph, Path):
        graph = _read(graph)
    if not isinstance(graph, nx.Graph):
        raise ValidationError(f"a topology is a name or a networkx graph, not {topology!r}")
    if not len(graph) or not nx.is_connected(graph.to_undirected(as_view=True)):
        raise ValidationError("the topology must be a connected graph; split it with partition()")
    links = list(dict.fromkeys((a, b) for a, b in graph.edges() if a != b))
    if not graph.is_directed():
        links = [link if rng.random() < 0.5 else (link[1], link[0]) for link in links]
    chosen = _choose(tuple(graph), light)
    if not nx.is_connected(nx.restricted_view(graph, chosen, ()).to_undirected()):
        raise ValidationError("light nodes do not relay, so the full nodes must be connected")
    for a, b in links:
        if a in chosen and b in chosen:
            raise ValidationError(f"the light nodes {a} and {b} cannot be linked to each other")
    links = [(b, a) if b in chosen else (a, b) for a, b in links]  # A light node cannot serve.
    return Layout(tuple(graph), tuple(dict.fromkeys(links)), chosen)


def _choose(names: tuple[Name, ...], light: Light) -> tuple[Name, ...]:
    if type(light) is int and light >= 0:
        light = names[::-1][:light]
    if isinstance(light, str) or not isinstance(light, Collection):
        raise ValidationError(f"light is a number from 0 up or a list of names, not {light!r}")
    for name in light:
        if name not in names:
            raise ValidationError(f"there is no node {name!r} to make light")
    if all(name in light for name in names):
        raise ValidationError(f"not all of {len(names)} nodes can be light; one must be full")
    return tuple(name for name in names if name in light)


def _read(path: Path) -> "Graph[Name]":
    import networkx as nx

    def read_edges(path: Path) -> "Graph[str]":
        data = path.read_bytes()
        return nx.parse_edgelist(data.decode(json.detect_encoding(data)).splitlines())

    readers: dict[str, Any] = {".graphml": nx.read_graphml, ".gml": nx.read_gml}
    try:
        graph: Graph[Name] = readers.get(path.suffix.lower(), read_edges)(path)
    except Exception as error:  # Each of the parsers has errors of its own.
        raise InputError(
            f"cannot read {str(path)!r} as GraphML, GML or two names a line: {error}"
        ) from error
    return graph


def _named(topology: str, nodes: int, rng: Random, light: Light) -> "Graph[Name]":
    """The full nodes take the shape, and each light node is linked to one or two of them."""
    import networkx as nx

    if topology not in TOPOLOGIES:
        raise ValidationError(f"unknown topology {topology!r}; choose from {', '.join(TOPOLOGIES)}")
    if type(nodes) is not int or nodes < 1:
        raise ValidationError(f"a cluster needs at least one node, not {nodes!r}")
    chosen = _choose(tuple(range(nodes)), light)
    full = [name for name in range(nodes) if name not in chosen]
    graph: Graph[Name] = nx.empty_graph(nodes)
    match topology:
        case "line":
            nx.add_path(graph, full)
        case "ring":
            nx.add_cycle(graph, full)
        case "star":
            nx.add_star(graph, full)
        case "mesh":
            graph.add_edges_from(combinations(full, 2))
        case "random":  # A tree, which is connected, and some more links, which make cycles.
            graph.add_edges_from([(full[at], rng.choice(full[:at])) for at in range(1, len(full))])
            extra = [(rng.choice(full), rng.choice(full)) for _ in range(len(full) // 2)]
            graph.add_edges_from(extra)
    for name in chosen:
        hubs = rng.sample(full, min(rng.randint(1, 2), len(full)))
        graph.add_edges_from((name, hub) for hub in hubs)
    return graph
