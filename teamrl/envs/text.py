"""The one reader of delimited text."""

import re

_FORMULA = re.compile(r"'*(?!-\d+(\.\d+)?\Z)[=+\-@\t\r]")


def escape_name(name: object) -> str:
    """A name as a CSV cell that a spreadsheet shows as text and does not run as a formula."""
    text = str(name)
    return "'" + text if _FORMULA.match(text) else text


def unescape_name(cell: str) -> str:
    """The text that `escape_name` made this cell from."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
