"""What MkDocs needs to make a site of pages that also read as files."""

import re
from typing import Any

import griffe
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

DOCSTRINGS = """# Docstrings

::: botorch_glw

::: botorch_glw.ax

::: botorch_glw.test_functions
"""


class Examples(griffe.Extension):
    """BoTorch heads a session with "Example:", which Griffe takes for a note.

    In a note's Markdown, each `>>>` is three nested quotations.
    """

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            text = obj.docstring.value
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", text)


def on_files(files: Files, config: Any) -> Files:
    """Add the page of docstrings."""
    files.append(File.generated(config, "docstrings.md", content=DOCSTRINGS))
    return files


def on_page_content(html: str, page: Page, **_: Any) -> str:
    """Point a notebook's links at pages, as MkDocs does only for Markdown."""
    if "<blockquote>\n<blockquote>" in html:
        raise PluginError(f"{page.file.src_uri} shows a `>>>` as a quotation.")
    if not page.file.src_uri.endswith(".ipynb"):
        return html
    return re.sub(r'(href="\.\./docs/\w+)\.md', r"\1.html", html)
