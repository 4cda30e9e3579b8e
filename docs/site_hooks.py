"""What MkDocs needs to make a site of pages that also read as files."""

import html
import re
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

DOCSTRINGS = """# API in full

::: botorch_glw

::: botorch_glw.ax

::: botorch_glw.test_functions
"""

# The members that the site describes. A class that is not listed here shows none, as a
# member without an underscore may still be for the package's own use.
MEMBERS = {
    "AdaptiveLikelihoodWeighted": "reason",
    "CandidateSet": "X weights log_density bounds from_distribution "
    "from_points from_samples with_fixed_features with_observed values_at",
    "Event": "direction modes design_values plot_importance plot_design_point",
    "ModeSearch": "confidence finished ask",
    "MultiFidelityLikelihoodWeighted": "costs set_X_pending",
    "PointwiseAcquisitionFunction": "response score",
    "PosteriorCache": "moments",
    "Program": "folder_of run stop",
    "RandomField": "from_spectrum from_samples values",
    "ResponseDistribution": "from_model bandwidth pdf log_pdf cdf cdf_interval "
    "exceedance exceedance_interval quantile quantile_interval return_level "
    "return_level_interval event moments sobol expected_shortfall "
    "expected_shortfall_interval uncertainty plot plot_exceedance plot_return_level "
    "plot_samples plot_sobol plot_validation first_passage plot_first_passage "
    "inputs plot_inputs",
    "Study": "names candidates X Y failed failure_messages pending model table history "
    "values series ask tell withdraw run verify report response design fragility "
    "plot_fragility",
}


class PublicMembers(griffe.Extension):
    """Hides the members of a class that `MEMBERS` does not list."""

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        shown = MEMBERS.get(cls.name, "").split()
        for name, member in cls.members.items():
            if name not in shown and name != "__init__":
                member.docstring = None  # A member without one is left out.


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


def _as_mathml(match: re.Match[str]) -> str:
    """Return an equation as MathML, which a browser typesets without any script."""
    display = "block" if match[0].startswith("<div") else "inline"
    mathml = convert(html.unescape(match["tex"]), display=display)
    if "\\" in mathml:
        raise PluginError(f"This equation has an unknown command: {match['tex']}")
    return mathml


def _notebook_paragraph(match: re.Match[str]) -> str:
    """Typeset a paragraph's equations, and point its links at the site's pages."""
    text = re.sub(r"\$(?P<tex>[^$]+)\$", _as_mathml, match[0])
    return re.sub(r'(href="\.\./docs/[\w/]+)\.md', r"\1.html", text)


def on_page_content(content: str, page: Page, **_: Any) -> str:
    """Typeset the equations, and give notebooks what MkDocs does only for Markdown."""
    if "<blockquote>\n<blockquote>" in content:
        raise PluginError(f"{page.file.src_uri} shows a `>>>` as a quotation.")
    if page.file.src_uri.endswith(".ipynb"):
        return re.sub(r"(?s)<(p|li)>.*?</\1>", _notebook_paragraph, content)
    return re.sub(
        r'(?s)<(span|div) class="arithmatex">\\[(\[](?P<tex>.*?)\\[)\]]</\1>',
        _as_mathml,
        content,
    )
