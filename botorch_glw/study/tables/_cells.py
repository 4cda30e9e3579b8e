"""One cell of a table: how it is written, and what a spreadsheet may leave in it."""

import math
import re
from contextlib import suppress
from typing import Any

from botorch_glw._checks import as_array
from botorch_glw.response._censored import Censored, as_numbers
from botorch_glw.study._values import Value, value_of

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.I)
_BEYOND = re.compile(r"'?\s*([>≥<≤])=?(.+)")
# What pandas writes to a file for the object itself.
_CENSORED = re.compile(r"Censored\(tail='(upper|lower)', bound=(.+)\)")
_FORMULA = re.compile(r"\s*[=+\-@]")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f]")  # An .xlsx file cannot hold them.


def inert(text: str) -> str:
    """`text` in a form that a spreadsheet takes as text."""
    text = _CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", text)
    return f"'{text}" if _FORMULA.match(text) else text


def bare(header: Any, known: list[str]) -> Any:
    """A header without what `inert` has added to one of the `known` names."""
    if not isinstance(header, str) or header in known:
        return header
    text = header.lstrip("\ufeff ")
    if text.startswith("'") and _FORMULA.match(text[1:]):
        header = text[1:]
    if "\\x" in header:
        return next((n for n in known if inert(n) == inert(header)), header)
    return header


def cell_of(value: Value) -> complex | str:
    """An output. A censored one is text, so that no reader takes it for exact."""
    if not isinstance(value, Censored):
        return value
    bound, side = as_numbers(value)
    return f"{'>' if side > 0 else '<'}{bound!r}"


def text_in(cell: Any) -> str:
    """Without the spaces around it. An empty cell has none."""
    import pandas as pd

    return "" if pd.isna(cell) is True else str(cell).strip()


def number_in(cell: Any) -> float | None:
    """NaN for an empty cell, and None for one that holds something else."""
    if isinstance(cell, str):
        text = cell.strip().removeprefix("'").replace("\N{MINUS SIGN}", "-") or "nan"
        return float(text) if _NUMBER.fullmatch(text) else None
    if cell is None or isinstance(cell, float):
        return math.nan if cell is None else cell
    with suppress(ValueError):
        return as_array(cell, "cell").item()
    return None


def value_in(cell: Any) -> Value | None:
    """`number_in` for an output, which may be censored."""
    if isinstance(cell, Censored):
        return cell
    text = cell.strip() if isinstance(cell, str) else ""
    if not (found := _BEYOND.fullmatch(text) or _CENSORED.fullmatch(text)):
        return number_in(cell)
    side = 1 if found[1] in (">", "≥", "upper") else -1
    bound = side * math.inf if found[2] == "None" else number_in(found[2])
    return (
        value_of(bound, side)
        if bound is not None and side * bound > -math.inf
        else None
    )
