"""Places for the nodes of a network, such that teams hang together and no part hides another."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.spatial.distance import cdist

_SWEEPS = 60
_LANDMARKS = 50


def positions(links: sp.csr_array, teams: np.ndarray) -> np.ndarray:
    """(n, 2) coordinates for a symmetric matrix of links. It takes n² memory."""
    count, component = connected_components(links, directed=False)
    groups = [np.flatnonzero(component == k) for k in range(count)]
    groups.sort(key=lambda nodes: (-len(nodes), teams[nodes[0]]))
    return _pack(groups, [_stress(links[g][:, g].tocoo(), teams[g]) for g in groups])


def _stress(links: sp.coo_array, teams: np.ndarray) -> np.ndarray:
    """Stress majorisation of one component, from classical scaling on a few landmarks."""
    n = len(teams)
    if n < 3:
        return np.column_stack([np.arange(n, dtype=float), np.zeros(n)])
    # In a dense network every node is near every other, so teams need pushing apart.
    apart = np.clip(links.nnz / n / 3, 1, 3)
    lengths = np.where(teams[links.row] == teams[links.col], 1, apart)
    distance = shortest_path(sp.csr_array((lengths, (links.row, links.col)), links.shape), "D")
    distance += (apart - 1) / 2 * (teams[:, None] != teams)
    rng = np.random.default_rng(0)
    squares = distance[:, rng.permutation(n)[:_LANDMARKS]] ** 2
    squares -= squares.mean(0)
    left, sizes, _ = np.linalg.svd(squares - squares.mean(1)[:, None], full_matrices=False)
    places = left[:, :2] * np.sqrt(sizes[:2])
    places = places * distance.mean() / places.std() / 2 + rng.normal(0, 0.05, (n, 2))
    pull = 1 / np.where(distance > 0, distance, np.inf)
    weight = pull**2
    total = weight.sum(1)[:, None]
    for _ in range(_SWEEPS):
        push = pull / np.maximum(cdist(places, places), 1e-9)
        aim = (weight @ places + push.sum(1)[:, None] * places - push @ places) / total
        places += 0.9 * (aim - places)
    places -= places.mean(0)
    if apart > 1:  # a few long chains would squeeze the dense core into a corner
        radius = np.linalg.norm(places, axis=1, keepdims=True) + 1e-9
        rim = np.quantile(radius, 0.9)
        places *= np.minimum(1, (rim / radius) ** 0.75)
    return places @ np.linalg.svd(places, full_matrices=False)[2].T


def _pack(groups: list[np.ndarray], parts: list[np.ndarray]) -> np.ndarray:
    """The components in rows, largest first, each with room in proportion to its nodes."""
    boxes = []
    for part in parts:
        part -= part.min(0)
        part *= 1.5 * (np.sqrt(len(part)) - 1) / max(part.max(), 1e-9)
        boxes.append(part.max(0) + 1)
    width = boxes[0][0]
    if 2 * len(groups[0]) < sum(map(len, groups)):
        width = max(width, 1.2 * np.sqrt(sum(box.prod() for box in boxes)))
    places = np.zeros((sum(map(len, groups)), 2))
    x = y = height = 0.0
    for nodes, part, box in zip(groups, parts, boxes, strict=True):
        if x > 0 and x + box[0] / 2 > width:
            x, y, height = 0.0, y + height, 0.0
        places[nodes] = (part + np.array([x, y])) * [1, -1]
        x, height = x + box[0], max(height, box[1])
    return places
