"""GML and GraphML.

networkx's readers stop at a repeated edge, recurse without bound, expand XML entities and name no
line, so both formats are read here, and only as far as nodes, links and node attributes.
"""

import html
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from xml.parsers import expat

import numpy as np

from teamrl.envs import limits
from teamrl.envs.building.networks import Network
from teamrl.envs.text.cells import name_key, ordered
from teamrl.envs.text.decoding import TextFile
from teamrl.envs.text.delimited import trim

_TOKEN = re.compile(r'\n|#[^\n]*|[\[\]]|"[^"]*"?|[^\s\[\]"]+')
_INTEGER = re.compile(r"[-+]?[0-9]{1,100}")
_CHARACTER = re.compile(r"&#?\w{1,10};")


def is_gml(file: TextFile) -> bool:
    return bool(re.search(r'(?:^|")[ \t]*graph\s*\[', file.head, re.MULTILINE | re.IGNORECASE))


def is_xml(file: TextFile) -> bool:
    return bool(re.match(r"\s*<(?:[?!]|(?:\w+:)?(?:graphml|gexf|html)\b)", file.head))


@dataclass
class _Graph:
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


def _value(text: str) -> Any:
    """A number if the text is one. A whole number is an int, also when written 3.0."""
    if _INTEGER.fullmatch(text):
        return int(text)
    try:
        number = float(text)
    except ValueError:
        return text
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _gml_lists(file: TextFile) -> Iterator[tuple[list[str], dict[str, Any], int]]:
    """Each list as it closes: the keys that lead to it, its plain values, and its first line."""
    with file.open() as stream:
        content = stream.read()
    path: list[str] = []
    stack: list[tuple[dict[str, Any], int]] = [({}, 1)]
    key, line = None, 1
    for match in _TOKEN.finditer(content):
        token = match[0]
        if token[0] in "\n#":
            line += token == "\n"
        elif key is None and token == "]" and path:
            yield path, *stack.pop()
            path.pop()
        elif key is None and (token[0].isalpha() or token[0] == "_"):
            key = token
        elif key is None or token == "]" or (token[0] == '"' and token.count('"') == 1):
            raise file.error(f"this is not valid GML: {token[:30]!r} is out of place.", line)
        elif token == "[":
            if len(path) == limits.NESTING:
                raise file.error(f"lists are nested more than {limits.NESTING} deep.", line)
            path.append(key.lower())
            stack.append(({}, line))
            key = None
        else:
            if key in stack[-1][0] and key in ("id", "source", "target") and len(path) == 2:
                raise file.error(f"{key} is given twice in one {path[1]}.", line)
            if token[0] == '"':
                stack[-1][0][key] = _CHARACTER.sub(lambda sign: html.unescape(sign[0]), token[1:-1])
                line += token.count("\n")
            elif key == "pos":  # networkx writes a pair as the key twice
                earlier = stack[-1][0].get(key)
                pair = (*earlier, token) if isinstance(earlier, tuple) else (earlier, token)
                stack[-1][0][key] = _value(token) if earlier is None else pair
            else:
                stack[-1][0][key] = _value(token)
            key = None
    if path:
        raise file.error("the file ends before this list is closed. Is it cut off?", stack[-1][1])


def read_gml(file: TextFile, directed: bool) -> Network:
    graph, seen = _Graph(file), False
    for path, values, line in _gml_lists(file):
        if seen and path[0] == "graph":
            raise file.error("this belongs to a second graph. Keep one in a file.", line)
        if path == ["graph", "node"]:
            graph.add_node(values.get("id"), values, line)
        elif path == ["graph", "edge"]:
            graph.add_edge(values.get("source"), values.get("target"), line)
            graph.weights.add(values.get("weight", values.get("value", 1)))
        elif path == ["graph"]:
            if values.get("directed", 0) not in (0, 1, "0", "1"):
                raise file.error(f"directed must be 0 or 1, not {values['directed']!r}.")
            seen = True
            graph.directed = values["directed"] in (1, "1") if "directed" in values else None
    return graph.network(graph.labels("label"), directed)


class _GraphML:
    """Handlers for expat. Graphs nested in nodes are flattened."""

    def __init__(self, file: TextFile) -> None:
        self.graph = _Graph(file)
        self.keys: dict[str, dict[str, str]] = {}
        self.open: list[tuple[str, dict[str, Any], dict[str, Any]]] = []  # tag, attributes, data
        self.text: list[str] = []
        self.two_way: list[int] = []  # the undirected edges
        self.graphs = 0
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.parser.CharacterDataHandler = self.text.append
        self.parser.EntityDeclHandler = lambda *_: self.refuse("XML entities are not allowed.")

    def refuse(self, message: str) -> None:
        raise self.graph.file.error(message, self.parser.CurrentLineNumber)

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if not self.open and tag != "graphml":
            self.refuse(f"this is XML, but <{tag}> and not GraphML.")
        if len(self.open) == limits.NESTING:
            self.refuse(f"elements are nested more than {limits.NESTING} deep.")
        if tag == "hyperedge":
            self.refuse("a hyperedge is not a link between two nodes.")
        if tag == "graph" and len(self.open) == 1:
            self.graphs += 1
            if self.graphs > 1:
                self.refuse("a second graph starts here. Keep one in a file.")
            if "edgedefault" in attributes:
                self.graph.directed = attributes["edgedefault"].strip().lower() == "directed"
        data: dict[str, Any] = {}
        if tag == "key":
            self.keys[attributes.get("id", "")] = attributes
        elif tag == "node":
            self.graph.add_node(attributes.get("id"), data, self.parser.CurrentLineNumber)
        self.open.append((tag, attributes, data))
        self.text.clear()

    def end(self, _: str) -> None:
        tag, attributes, data = self.open.pop()
        text = "".join(self.text).strip()
        self.text.clear()
        if tag == "default" and self.open[-1][0] == "key":
            self.open[-1][1]["default"] = text
        elif tag == "data" and text:
            name = attributes.get("key", "")
            self.open[-1][2].update([_typed(self.keys.get(name, {"id": name}), text)])
        elif tag == "NodeLabel" and text:  # yEd's
            for owner in [element[2] for element in self.open if element[0] == "node"][-1:]:
                owner.setdefault("label", text)
        elif tag == "edge":
            line = self.parser.CurrentLineNumber
            self.graph.add_edge(attributes.get("source"), attributes.get("target"), line)
            self.graph.weights.add(data.get("weight", 1))
            if attributes.get("directed", str(self.graph.directed)).lower() not in ("true", "1"):
                self.two_way.append(len(self.graph.edges) - 1)


def _typed(key: dict[str, str], text: str) -> tuple[str, Any]:
    numeric = key.get("attr.type") in ("int", "long", "float", "double")
    return key.get("attr.name", key.get("id", "")), _value(text) if numeric else text


def read_graphml(file: TextFile, directed: bool) -> Network:
    reader = _GraphML(file)
    blank_lines = file.head[: -len(file.head.lstrip())].count("\n")
    try:
        with file.open() as stream:
            reader.parser.Parse(stream.read().lstrip(), True)
    except expat.ExpatError as error:
        problem = f"this is not valid XML: {expat.ErrorString(error.code)}."
        raise file.error(problem, error.lineno + blank_lines) from None
    graph = reader.graph
    for key in reader.keys.values():
        if key.get("default") and key.get("for", "all") in ("node", "all"):
            for node in graph.nodes.values():
                node.setdefault(*_typed(key, key["default"]))
    if len(reader.two_way) < len(graph.edges):
        graph.directed = True
        graph.edges += [(v, u, line) for u, v, line in map(graph.edges.__getitem__, reader.two_way)]
    # igraph, yEd and Gephi number the nodes, and keep the user's names in an attribute.
    labels = list(graph.nodes)
    if all(re.fullmatch(r"n?\d+(::n\d+)*", key) for key in graph.nodes):
        named = (graph.labels(attribute) for attribute in ("name", "label"))
        labels = next((own for own in named if len(set(own) - {""}) == len(own)), labels)
    return graph.network(labels, directed)
