"""Numbers with a decimal comma or groups of thousands. 1,234 is never guessed at."""

import re
from collections.abc import Iterable

_SPACE = re.compile(r"(?<=\d)[ \xa0\u202f\u2009'’](?=\d{3}(?!\d))")
_PARTS = re.compile(r"([<>≤≥]?=?\s*[-+−]?)([\d.,]*\d[\d.,]*)((?:[eE][-+−]?\d+)?)")
_OTHER = {".": ",", ",": "."}


class Ambiguous(Exception):
    """A number has two readings, which the message gives."""


def _parts(cell: object) -> tuple[str, str, str] | None:
    """What comes before the digits, those with their marks, and the exponent."""
    if not isinstance(cell, str):
        return None
    found = _PARTS.fullmatch(_SPACE.sub("", cell.strip().removeprefix("'")))
    return (found[1], found[2], found[3]) if found else None


def _possible_marks(digits: str, exponent: str) -> set[str]:
    """The decimal marks with which these digits are a number."""

    def fits(mark: str) -> bool:
        grouped = "" if exponent else rf"[1-9]\d{{0,2}}([{_OTHER[mark]}]\d{{3}})+|"
        return bool(re.fullmatch(rf"({grouped}\d*)([{mark}]\d*)?", digits))

    return set(filter(fits, _OTHER))


def marks_in(cells: Iterable[object]) -> set[str]:
    """The decimal marks of those `cells` that can be read in only one way."""
    each = (_possible_marks(*parts[1:]) for parts in map(_parts, cells) if parts)
    return {mark for marks in each if len(marks) == 1 for mark in marks}


def with_decimal_point(cell: object, column: set[str], sheet: set[str]) -> object:
    """`cell` as Python writes numbers, or as it is if it is no number.

    Args:
        cell: Of a sheet.
        column: The `marks_in` its column.
        sheet: Those of all columns. The other cells can show that the mark in 1,234 is
            decimal, but not that it groups thousands: results are often typed beside
            numbers that a program wrote in another way.
    """
    if (parts := _parts(cell)) is None:
        return cell
    start, digits, exponent = parts
    marks = _possible_marks(digits, exponent)
    if digits.count(".") > 1 and marks == {","} and "," not in digits:
        raise Ambiguous(
            "a spreadsheet may have taken its decimal point for a separator of "
            "thousands. Write it without separators, or use an .xlsx file"
        )
    if len(marks) == 2 and not digits.isdigit():
        own = digits[-4]
        if (column or sheet or {"."}) != {own}:
            raise Ambiguous(
                f"that could be {digits.replace(',', '.')} or {digits.replace(own, '')}"
                ". Write it with a fourth decimal, or with no separator of thousands"
            )
        marks = {own}
    if not marks:
        return cell
    mark = min(marks)
    return start + digits.replace(_OTHER[mark], "").replace(mark, ".") + exponent
