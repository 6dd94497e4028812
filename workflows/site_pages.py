"""Hooks for MkDocs, which make a site of pages that are written to be read in the repository."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

README = Path(__file__).parents[1] / "README.md"


def on_files(files: Files, config: Any) -> Files:
    """The README is the front page. Its links are made relative to docs/."""
    text = re.sub(r"\]\((?!http)", "](../", README.read_text()).replace("](../docs/", "](")
    files.append(File.generated(config, "index.md", content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """A link out of docs/ becomes the path in the repository."""
    return re.sub(r"\[([^]]*)\]\(\.\./([^)]*)\)", _as_path, markdown)


def _as_path(link: re.Match) -> str:
    text, path = link.groups()
    return f"`{path}`" if text.rstrip("/") == path else f"{text} (`{path}`)"
