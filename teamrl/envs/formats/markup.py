"""What GML and GraphML share.

networkx's readers stop at a repeated edge, recurse without bound, expand XML entities and name no
line, so both formats are read here, and only as far as nodes, links and node attributes.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from teamrl.envs import limits
from teamrl.envs.building.networks import Network
from teamrl.envs.text.cells import name_key, ordered
from teamrl.envs.text.decoding import TextFile
from teamrl.envs.text.delimited import trim

_INTEGER = re.compile(r"[-+]?[0-9]{1,100}")


@dataclass
class DeclaredGraph:
    """What either format declares, by the file's own node ids."""

    file: TextFile
    directed: bool | None = None
    nodes: dict[str, dict[str, Any]] = field(default_factory=dict)
    edges: list[tuple[str, str, int]] = field(default_factory=list)
    weights: set[Any] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.file.check_size(self.file.size, limits.NETWORK_BYTES)
        limits.check_memory(12 * self.file.size, str(self.file.path))

    def add_node(self, key: Any, attributes: dict[str, Any], line: int) -> None:
        if key is None or not trim(str(key)):
            raise self.file.error("a node has no id.", line)
        if self.nodes.setdefault(trim(str(key)), attributes) is not attributes:
            raise self.file.error(f"two nodes have the id {key!r}.", line)

    def add_edge(self, source: Any, target: Any, line: int) -> None:
        if source is None or target is None:
            raise self.file.error("an edge lacks its source or its target.", line)
        self.edges.append((trim(str(source)), trim(str(target)), line))

    def labels(self, attribute: str) -> list[str]:
        return [trim(str(node.get(attribute, ""))) for node in self.nodes.values()]

    def network(self, labels: list[str], directed: bool) -> Network:
        if not self.nodes:
            raise self.file.error("the graph has no nodes.")
        if directed and self.directed is False:
            raise self.file.error("the graph says it is undirected, so directed does not apply.")
        labels = [label or key for label, key in zip(labels, self.nodes, strict=True)]
        counts = Counter(map(name_key, labels))
        if len(counts) < len(labels):
            self.file.notice("nodes with the same label are told apart by their ids, in brackets.")
            labels = [
                label if counts[name_key(label)] == 1 else f"{label} ({key})"
                for label, key in zip(labels, self.nodes, strict=True)
            ]
        names, places = ordered(labels)
        if len(names) < len(labels):
            raise self.file.error("two nodes have the same name.")
        index = dict(zip(self.nodes, places.tolist(), strict=True))
        ends = np.empty((2, len(self.edges)), np.int64)
        for k, (source, target, line) in enumerate(self.edges):
            try:
                ends[:, k] = index[source], index[target]
            except KeyError as error:
                raise self.file.error(f"no node has this edge's id {error}.", line) from None
        network = Network(names, ends[0], ends[1], bool(directed or self.directed))
        network.weighted = len(self.weights) > 1
        for key, attributes in self.nodes.items():
            for name, value in ({"id": key} | attributes).items():
                network.attributes.setdefault(name, {})[index[key]] = value
        return network


def number_or_text(text: str) -> Any:
    """A number if the text is one. A whole number is an int, also when written 3.0."""
    if _INTEGER.fullmatch(text):
        return int(text)
    try:
        number = float(text)
    except ValueError:
        return text
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
