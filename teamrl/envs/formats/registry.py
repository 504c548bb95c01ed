"""The table of formats. To add one, write a module with `recognise` and `read`, and list it."""

from collections.abc import Callable
from typing import NamedTuple

from teamrl.core.model import TeamMDP
from teamrl.envs.building.networks import Network
from teamrl.envs.formats import archive, edgelists, gml, graphml, shards, tables, tntp
from teamrl.envs.formats.model_file import ModelFile

_FOR_NETWORKS = ("dynamics", "directed", "actions", "slip")


class Format(NamedTuple):
    """`read` gives a whole model, or a network for `load` to make one from."""

    title: str
    recognise: Callable[[ModelFile], bool]
    read: Callable[[ModelFile], TeamMDP | Network]
    refused: tuple[str, ...] = ()  # the options of `load` that do not apply


# The first that recognises a file reads it. So those that are not text come first, and the edge
# list, which takes any text, comes last.
FORMATS = (
    Format("a saved model", archive.recognise, archive.read, (*_FOR_NETWORKS, "rewards")),
    Format("a saved model", shards.recognise, shards.read, (*_FOR_NETWORKS, "rewards")),
    Format("GraphML", graphml.recognise, graphml.read),
    Format("GML", gml.recognise, gml.read),
    Format("TNTP", tntp.recognise, tntp.read),
    Format("a table of transitions", tables.recognise, tables.read, _FOR_NETWORKS),
    Format("an edge list", edgelists.recognise, edgelists.read),
)


def format_of(file: ModelFile) -> Format:
    return next(entry for entry in FORMATS if entry.recognise(file))
