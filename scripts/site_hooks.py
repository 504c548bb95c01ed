"""For MkDocs: the pages link to files of the repository, such as figures, which the site copies."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
OUTSIDE = re.compile(r"\]\(\.\./((?:results|examples|envs|configs)/[^)]+)\)")


def on_files(files: Any, config: Any) -> Any:
    pages = (page.content_string for page in files.documentation_pages())
    for name in sorted({name for text in pages for name in OUTSIDE.findall(text)}):
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return OUTSIDE.sub(r"](\1)", markdown)
