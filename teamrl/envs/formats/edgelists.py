"""Edge lists: two names a line, with or without comments, weights or a header."""

import re

import numpy as np

from teamrl.envs.building.networks import Network
from teamrl.envs.building.nodes import is_node_table
from teamrl.envs.formats.model_file import ModelFile
from teamrl.envs.formats.tables import HEADER
from teamrl.envs.text import delimited
from teamrl.envs.text.cells import is_number, read_columns
from teamrl.envs.text.decoding import TextFile

ROLES = {
    "source": "source from src sourceid sourcenode fromnode fromnodeid fromid node1 nodea id1 "
    "origin start tail u",
    "target": "target to dst dest destination targetid targetnode tonode tonodeid toid node2 nodeb "
    "id2 end head v",
}
_ADVICE = f"An edge list may have the header source,target; a table needs the header {HEADER}."
_OTHER_FORMATS = {
    r"%%MatrixMarket": "Matrix Market",
    r"\*(?:vertices|network)\b": "Pajek",
    r"(?:strict\s+)?(?:di)?graph\b[^\n]*\{": "DOT",
    r"[\[{]\s*[\[{\"]": "JSON",
    r"(?:#[^\n]*\n\s*)*(?:---\s*\n|\w+:\s)": "YAML",
}


def _is_weight(cell: str) -> bool:
    return is_number(cell.removesuffix("%").strip())


def _plain_table(file: TextFile) -> delimited.Table:
    """An edge list with no header that is known, under whatever title it has."""
    for pattern, name in _OTHER_FORMATS.items():
        if re.match(pattern, file.head.lstrip()[:10_000], re.IGNORECASE):
            raise file.error(
                f"this looks like {name}. Models are read from tables, logs, edge lists, GML, "
                "GraphML, TNTP and .npz files."
            )
    if is_node_table(file):
        raise file.error(
            "this is a table of nodes, with no links. It belongs in the option nodes (--nodes), "
            "beside a network."
        )
    delimiter, rows = delimited.plain_rows(file)
    if not rows:
        raise file.error("there is nothing but comments.")
    indent = min(next(k for k, cell in enumerate(cells) if cell) for _, cells in rows[-3:])
    most = 4 if file.head.startswith("%") else 3  # KONECT's files add a time to the weight

    def is_link(cells: list[str]) -> bool:
        return 2 <= len(cells) - indent <= most and all(map(_is_weight, cells[indent + 2 :]))

    def is_numbered(cells: list[str]) -> bool:
        return any(map(is_number, cells[indent : indent + 2]))

    first = next((k for k, (_, cells) in enumerate(rows) if is_link(cells)), len(rows))
    if first > min(delimited.TITLE_LINES, len(rows) - first) or any(
        is_numbered(cells) and len(cells) > 1 for _, cells in rows[:first]
    ):
        raise file.error(
            f"this is neither a link (two names and perhaps a weight) nor a header. {_ADVICE}",
            rows[0][0],
        )
    later = [cells[indent : indent + 2] for _, cells in rows[first + 1 :]]
    if later and not is_numbered(rows[first][1]) and all(is_number("".join(c[:1])) for c in later):
        first += 1
    if first:
        file.notice("skipped as a title or a header.", rows[first - 1][0])
    width = max((len(cells) for _, cells in rows[first:] if is_link(cells)), default=indent + 2)
    if first and not rows[first - 1][1][0] and len(rows[first - 1][1]) == width == 3:
        indent = 1  # an untitled first column is pandas' index
    columns = {"source": indent, "target": indent + 1}
    if width > indent + 2:
        columns["weight"] = indent + 2
    start = rows[first - 1][0] + 1 if first else 1 + file.head.startswith(("sep=", '"sep='))
    return delimited.Table(file, delimiter, start, width, columns)


def _titled_table(file: TextFile) -> delimited.Table | None:
    """An edge list with a header. Nodes can have names such as start and end too."""
    table = delimited.find_header(file, ROLES, lambda found: len(found) == 2)
    if table is None:
        return None
    ends = {table.header[column] for column in table.columns.values()}
    rows = [row for row in delimited.sample(file, table.delimiter) if row[1] != table.header]
    if not (shared := [line for line, cells in rows if ends & set(cells[: table.width])]):
        return table
    if shared[0] < table.start or not {end.casefold() for end in ends} & {"source", "from"}:
        return None
    file.notice("taken as the header, though a node has the same name.", table.start - 1)
    return table


def recognise(source: ModelFile) -> bool:
    """Any text that no other format claims. If it is no edge list, `read` says what it seems."""
    return True


def read(source: ModelFile) -> Network:
    file = source.text
    table = _titled_table(file) or _plain_table(file)
    titles = delimited.match_roles(
        table.header, {"weight": "weight weights value length distance cost"}
    )
    column = (titles | table.columns).get("weight")
    weights = {"".join(row[column : column + 1]) for _, row in table.rows()} if column else set()
    rows = read_columns(table, [["source", "target"]])
    tails, heads = rows.values["source"], rows.values["target"]
    names = rows.names["source"]
    if not table.header and len(tails) > 2 and isinstance(names[tails[0]], str):
        ends = [tails[0], heads[0]]
        if not (np.isin(tails[1:], ends).any() or np.isin(heads[1:], ends).any()):
            file.notice(
                "taken as a link, though neither name comes again. If it is a header, write it as "
                "source,target.",
                rows.lines[0],
            )
    return Network(names, tails, heads, source.directed, weighted=len(weights) > 1)
