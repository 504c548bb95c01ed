"""HTML for a notebook, in which users' text stays text."""

from collections.abc import Iterable, Sequence
from html import escape

from teamrl.core.terminal import printable


def page(tables: Iterable[Sequence[Sequence[str]]], lines: Iterable[str] = ()) -> str:
    """Tables whose first row has the titles, and then lines of prose."""
    parts = [
        f"<table><thead>{_row(head, 'th')}</thead><tbody>{''.join(map(_row, rows))}</tbody></table>"
        for head, *rows in tables
    ]
    return "\n".join(["<div>", *parts, *(f"<p>{_text(line)}</p>" for line in lines), "</div>"])


def _row(cells: Sequence[str], tag: str = "td") -> str:
    return "<tr>" + "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in cells) + "</tr>"


def _text(text: object) -> str:
    # In an element of its own, a dollar sign starts no formula.
    return escape(printable(text)).replace("$", "<span>$</span>")
