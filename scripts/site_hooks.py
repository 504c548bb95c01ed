"""What MkDocs needs to know of this manual, and of the docstrings for its reference."""

import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
OUTSIDE = re.compile(r"\]\(\.\./((?:results|examples|envs|configs)/[^)]+)\)")


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: Any, **_: Any) -> None:
        if obj.is_attribute and "property" not in obj.labels:
            obj.docstring = (
                None  # its class describes it; inspection finds that of its value's type
            )
        elif obj.docstring:  # only under this heading is a doctest shown as code
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")


def on_files(files: Any, config: Any) -> Any:
    """Pages link to files of the repository, such as figures, which the site must have too."""
    pages = (page.content_string for page in files.documentation_pages())
    for name in sorted({name for text in pages for name in OUTSIDE.findall(text)}):
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return OUTSIDE.sub(r"](\1)", markdown)
