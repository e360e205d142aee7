"""The rule of specs/trees.md, computed from scratch with networkx."""

import networkx


def shown(places):
    """Depths and ids in document order, from a (parent, position, move) for each id."""
    graph = networkx.DiGraph()
    graph.add_nodes_from(places)
    graph.add_edges_from((place[0], id) for id, place in places.items() if place[0] in places)
    for cycle in list(networkx.simple_cycles(graph)):
        top = max(cycle, key=lambda id: (places[id][2], id))
        graph.remove_edge(places[top][0], top)
    graph.add_node(0)
    graph.add_edges_from([(0, id) for id in places if not graph.in_degree(id)])
    assert networkx.is_arborescence(graph)
    depths = networkx.shortest_path_length(graph, 0)
    order = networkx.dfs_preorder_nodes(
        graph, 0, sort_neighbors=lambda ids: sorted(ids, key=lambda id: (places[id][1], id))
    )
    return [(depths[id] - 1, id) for id in order if id != 0]
