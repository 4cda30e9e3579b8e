"""One HTML file with a study's answer and its evidence, which needs no network.

The template, `page.html`, chooses the tables and the pictures, and words them. This
module gives it the findings, the functions that draw, and what repeats the study.
"""

import datetime
import platform
import re
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any

from botorch_glw._checks import as_path
from botorch_glw._exceptions import InputError
from botorch_glw._text import decode
from botorch_glw.design._design import plot_curve
from botorch_glw.programs._formulas import completed
from botorch_glw.programs._outputs import Reader
from botorch_glw.report import _evidence
from botorch_glw.report._findings import Context, Findings
from botorch_glw.report._words import render
from botorch_glw.response._plots import indices
from botorch_glw.study._study import Study

_MOST_BYTES = 50_000  # Of a deck in the appendix: about a dozen printed pages.
_READING = 10.0  # Seconds in which a solver's version is looked for.


def _deck(path: Any) -> tuple[str, bool]:
    """Return the text of a file for the appendix, and whether it was cut short."""
    with open(path, "rb") as stream:
        return decode(stream.read(_MOST_BYTES)), bool(stream.read(1))


def write_report(study: Study, path: Any, found: Findings | None = None) -> None:
    """Write a study's report to `path`, from its findings if those are known."""
    file = as_path(path, ".html", ".htm")
    if file.resolve() == study.path:
        raise InputError(f"The report would replace the study's own file, {file}.")
    found = found or Findings(study, Context())
    folders = [Path(row.folder) for row in study.records().done if row.folder]
    # What the pictures warn of concerns other levels, other values or fewer runs.
    with warnings.catch_warnings(action="ignore"):
        page = render(
            "page.html",
            **vars(found),
            found=found,
            stem=file.stem,
            date=datetime.datetime.now(datetime.UTC),
            solver=folders and Reader(folders[-1], None, _READING).version(),
            evidence=_evidence,
            plot_curve=plot_curve,
            plot_indices=indices,
            completed=completed,
            deck=_deck,
            version_of=metadata.version,
            python=platform.python_version(),
        )
    page = re.sub(r"[\x00-\x08\x0b-\x1f]", "", page)
    file.write_text(page, encoding="utf-8", errors="replace")
