"""What a sparse factorisation over a model's states would cost, from one breadth-first search.

Each level of the search separates the graph, and eliminating a separator of w states takes about
w³ operations. The libraries give the exact cost only by paying it, which on a model with no small
separator takes hours.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

HUB_DEGREE = 8  # times the mean. A hub is eliminated last, where it costs one row of the factor.
MOST_HUBS = 0.02  # of the states; more would be the graph's core
SAMPLE = 300  # states whose triangles are counted
CROSSINGS = 0.2  # links a state beyond a planar graph's: bridges, and the error of the sample

# A factorisation's operations over width³, fitted to roads, grids, queues and random graphs.
PER_LEVEL, PER_SOLID_LEVEL, PER_BRANCHING_LEVEL = 0.005, 0.15, 0.4
MOST_LEVELS = 100  # past this depth, dissection saves what more levels would add
FULL_DEGREE, FULL = 20, 1.5  # from this degree on, the separator and its sides fill in whole


@dataclass(frozen=True)
class Levels:
    """`width` states separate the graph at its widest, and a walk across it takes `depth` moves."""

    width: int
    depth: int
    degree: float  # the median
    planar: bool  # or nearly so

    def work(self, branching: bool) -> float:
        """The operations of a factorisation; `branching` if it links a state's successors too."""
        plain = PER_LEVEL if self.planar else PER_SOLID_LEVEL
        levels = min(self.depth, MOST_LEVELS) * (PER_BRANCHING_LEVEL if branching else plain)
        return float(self.width) ** 3 * max(levels, FULL * min(self.degree / FULL_DEGREE, 1) ** 2)


def search(moves: sp.csr_array) -> Levels:
    """The levels of a square matrix's graph, taken as undirected. Entries may repeat."""
    size = moves.shape[0]
    graph = sp.csr_array((np.ones(moves.nnz, bool), moves.indices, moves.indptr), moves.shape)
    graph = graph + graph.T  # which also merges the repeats
    degree = np.diff(graph.indptr)
    ordered = np.sort(degree)
    hub = degree > max(HUB_DEGREE * graph.nnz / size, ordered[-1 - int(MOST_HUBS * size)])
    if hub.any():
        graph = graph[~hub][:, ~hub]
    part, level = _levels(graph)
    # Each part has its own range of keys, as long as its number of states.
    sizes = np.bincount(part)
    widest = np.bincount((np.cumsum(sizes) - sizes)[part] + level).max()
    # A tree has wide levels and no fill: only the ends of links that close a cycle count.
    links = (graph.nnz - np.count_nonzero(graph.diagonal())) // 2
    cycles = links - graph.shape[0] + len(sizes)
    width = min(widest, 2 * cycles + 1) + hub.sum()
    median = float(ordered[size // 2])
    return Levels(int(min(width, size)), int(level.max()), median, _seems_planar(graph, links))


def _seems_planar(graph: sp.csr_array, links: int) -> bool:
    """By Euler's formula, a planar graph has at most 2 links a state plus ½ a triangle."""
    size = graph.shape[0]
    excess = links / size - 2 - CROSSINGS
    if excess <= 0:
        return True
    others = sp.csr_array(graph - sp.diags_array(graph.diagonal(), dtype=bool), dtype=float)
    sample = others[:: size // SAMPLE + 1]
    # A triangle has three corners, and each finds it in both directions.
    triangles = (sample @ others).multiply(sample).sum() / 6 / sample.shape[0]
    return bool(excess <= triangles / 2)


def _levels(graph: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each state's connected part, and its distance from that part's first state."""
    size = graph.shape[0]
    graph = sp.csr_array((np.ones(graph.nnz), graph.indices, graph.indptr), graph.shape)
    count, part = connected_components(graph, connection="strong")  # needs no transpose
    roots = np.zeros(count, graph.indices.dtype)
    roots[part[::-1]] = np.arange(size)[::-1]
    # One more node, which leads to every root, makes this a single search.
    columns, starts = np.append(graph.indices, roots), np.append(graph.indptr, graph.nnz + count)
    joined = sp.csr_array((np.ones(len(columns)), columns, starts), (size + 1, size + 1))
    ancestor = breadth_first_order(joined, size)[1].astype(np.intp)
    ancestor[size] = size
    level = (np.arange(size + 1) < size).astype(np.intp)
    while (ancestor < size).any():  # each pass doubles how far up the ancestors are
        level += level[ancestor]
        ancestor = ancestor[ancestor]
    return part, level[:size] - 1
