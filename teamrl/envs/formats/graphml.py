"""GraphML. Other XML is recognised too, so that it is refused by name."""

import re
from typing import Any
from xml.parsers import expat

from teamrl.envs import limits
from teamrl.envs.building.networks import Network
from teamrl.envs.formats.markup import DeclaredGraph, number_or_text
from teamrl.envs.formats.model_file import ModelFile
from teamrl.envs.text.decoding import TextFile


def recognise(file: ModelFile) -> bool:
    return bool(re.match(r"\s*<(?:[?!]|(?:\w+:)?(?:graphml|gexf|html)\b)", file.text.head))


class _GraphML:
    """Handlers for expat. Graphs nested in nodes are flattened."""

    def __init__(self, file: TextFile) -> None:
        self.graph = DeclaredGraph(file)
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
    return key.get("attr.name", key.get("id", "")), number_or_text(text) if numeric else text


def read(source: ModelFile) -> Network:
    file = source.text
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
    return graph.network(labels, source.directed)
