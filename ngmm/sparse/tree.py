"""The order of elimination, as a tree of supernodes: sets of variables that go together.

A small or dense component of the graph is one supernode. The others are ordered by METIS's nested
dissection (Karypis and Kumar, 1998). Their elimination tree is then cut wherever a subtree's size
passes a power of two, so that it has few levels, and each level can be worked on at once.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

_SMALL_COMPONENT = 64  # variables, for which a dense matrix costs less than an ordering
_DENSE_SHARE = 0.25  # of a component's entries, past which its factor would be full anyway
_FEWEST_IN_A_LEAF = 16  # or as many as a variable has neighbours, whose updates are then shared


@dataclass(frozen=True)
class Tree:
    """Supernodes are numbered so that children come before their parents."""

    supernode: np.ndarray  # (variables,) the one that eliminates each
    parent: np.ndarray  # (supernodes,) -1 for a root
    level: np.ndarray  # (supernodes,) rising, and greater than that of any child
    component: np.ndarray  # (variables,) of the graph


def elimination_tree(graph: sparse.csr_array) -> Tree:
    """Of a symmetric pattern that holds its diagonal."""
    count, component = sparse.csgraph.connected_components(graph, directed=False)
    sizes, entries = np.bincount(component), np.bincount(component, np.diff(graph.indptr))
    is_whole = (sizes <= _SMALL_COMPONENT) | (entries >= _DENSE_SHARE * sizes.astype(float) ** 2)
    supernode, parent, level = component.astype(np.int64), np.full(count, -1), np.zeros(count, int)
    if len(rest := np.flatnonzero(~is_whole[component])):
        own, parents, levels = _dissected(graph[rest][:, rest])
        supernode[rest] = count + own
        parent = np.concatenate([parent, np.where(parents < 0, -1, count + parents)])
        level = np.concatenate([level, levels])
    used = np.unique(supernode)
    order = used[np.argsort(level[used], kind="stable")]
    number = np.full(len(parent) + 1, -1)
    number[order] = np.arange(len(order))
    return Tree(number[supernode], number[parent[order]], level[order], component)


def _dissected(graph: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each variable's supernode, and each supernode's parent and level."""
    import pymetis

    size, edges = graph.shape[0], sparse.triu(graph, 1, format="coo")
    links = (edges + edges.T).tocsr()
    adjacency = pymetis.CSRAdjacency(links.indptr.astype(np.int64), links.indices.astype(np.int64))
    position = np.asarray(pymetis.nested_dissection(adjacency)[1])
    parent, descendants = _parents(position[edges.row], position[edges.col], size)
    leaf = max(_FEWEST_IN_A_LEAF, float(np.median(np.diff(links.indptr))))
    level = np.ceil(np.log2(np.maximum(descendants / leaf, 1))).astype(np.int64)
    joins = (parent >= 0) & (level == level[parent])
    within = sparse.coo_array((joins[joins], (np.flatnonzero(joins), parent[joins])), (size, size))
    count, supernode = sparse.csgraph.connected_components(within, directed=False)
    parents, levels, tops = np.empty(count, int), np.empty(count, int), np.flatnonzero(~joins)
    parents[supernode[tops]] = np.where(parent[tops] < 0, -1, supernode[parent[tops]])
    levels[supernode[tops]] = level[tops]
    return supernode[position], parents, levels


def _parents(one: np.ndarray, other: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The elimination tree of some edges (Liu, 1986), and the size of each subtree.

    Only the edges of a spanning forest matter, if each weighs as much as its later end.
    """
    early, late = np.minimum(one, other).astype(np.int32), np.maximum(one, other).astype(np.int32)
    weights = sparse.csr_array((late.astype(float), (late, early)), shape=(size, size))
    forest = sparse.csgraph.minimum_spanning_tree(weights).tocoo()
    order = np.argsort(forest.row, kind="stable")
    parent, ancestor, descendants = [-1] * size, list(range(size)), [1] * size
    for node, root in zip(forest.row[order].tolist(), forest.col[order].tolist(), strict=True):
        while (above := ancestor[root]) != root:
            ancestor[root], root = node, above
        parent[root] = ancestor[root] = node
        descendants[node] += descendants[root]
    return np.array(parent), np.array(descendants)
