"""Compact districts whose sizes differ by at most one, from positions or from links."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

_NEIGHBOURS = 8  # a district borders on six on average
_SWEEPS = 25  # by then the borders hardly move
_TRADES = 40_000  # in all sweeps, which holds thousands of districts to a few seconds
_SMOOTHING = 30  # rounds of averaging: enough to straighten a border over several links


def from_positions(points: np.ndarray, count: int) -> np.ndarray:
    """Each point's district, numbered from north to south.

    Straight cuts give the sizes. Neighbours then trade points, which rounds their shapes: no trade
    raises the sum of squared distances from the centres.
    """
    xy = np.ascontiguousarray((points - points.mean(0)).T)
    xy /= np.abs(xy).max() or 1

    def longer_side(members: np.ndarray) -> np.ndarray:
        own = xy[:, members]
        return np.argsort(own[own.var(1).argmax()], kind="stable")

    groups = _bisect(np.arange(len(points)), count, longer_side)
    centres = np.array([xy[:, members].mean(1) for members in groups])
    for _ in range(min(_SWEEPS, 2 * _TRADES // (_NEIGHBOURS * count)) if count > 1 else 0):
        if not _trade(xy, groups, centres):
            break
    return _labels([groups[k] for k in np.lexsort((centres[:, 0], -centres[:, 1]))])


def from_links(links: sp.csr_array, count: int) -> np.ndarray:
    """Each node's district, for a symmetric matrix of links."""
    links = links.astype(float)
    nodes = np.arange(links.shape[0])
    return _labels(_bisect(nodes, count, lambda members: _end_to_end(links[members][:, members])))


def _bisect(
    members: np.ndarray, count: int, order: Callable[[np.ndarray], np.ndarray]
) -> list[np.ndarray]:
    """`count` groups, by cutting `members` in two along their `order`, and so on."""
    if count == 1:
        return [members]
    members, half = members[order(members)], count // 2
    first, second = map(np.sort, np.split(members, [len(members) * half // count]))
    return _bisect(first, half, order) + _bisect(second, count - half, order)


def _labels(groups: list[np.ndarray]) -> np.ndarray:
    labels = np.empty(sum(map(len, groups)), np.int64)
    for label, members in enumerate(groups):
        labels[members] = label
    return labels


def _trade(xy: np.ndarray, groups: list[np.ndarray], centres: np.ndarray) -> bool:
    """Redraw each border square to the line between the centres. Says whether any moved."""
    from scipy.spatial import KDTree  # slow to import, and most models have no districts

    nearest = KDTree(centres).query(centres, min(_NEIGHBOURS + 1, len(groups)))[1].tolist()
    pairs = {(min(a, b), max(a, b)) for a, row in enumerate(nearest) for b in row if a != b}
    moved = False
    for a, b in sorted(pairs):
        both, size = np.concatenate([groups[a], groups[b]]), len(groups[a])
        own, (east, north) = xy.take(both, 1), centres[b] - centres[a]
        along = own[0] * east + own[1] * north
        if along[:size].max() <= along[size:].min():
            continue
        # Ties go by position, since argpartition breaks them differently on each processor.
        border = np.partition(along, size - 1)[size - 1]
        first = along < border
        first[np.flatnonzero(along == border)[: size - first.sum()]] = True
        for district, side in ((a, first), (b, ~first)):
            groups[district], centres[district] = both[side], own.compress(side, 1).mean(1)
        moved = True
    return moved


def _end_to_end(links: sp.csr_array) -> np.ndarray:
    """The nodes, one component after another, each from one of its far ends to the other."""
    component = connected_components(links, directed=False)[1]
    lasts = np.cumsum(np.bincount(component)) - 1

    def from_farthest(distance: np.ndarray) -> np.ndarray:
        ends = np.lexsort((distance, component))[lasts]
        return dijkstra(links, indices=ends, min_only=True)

    one = from_farthest(from_farthest(np.zeros(len(component))))
    along, degrees = one - from_farthest(one), links.sum(1)
    for _ in range(_SMOOTHING):
        along = (along + links @ along) / (1 + degrees)
    return np.lexsort((along, component))
