"""Tables in .csv and .xlsx files, as people save them."""

import csv
import io
import itertools
import os
import re
import unicodedata
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from botorch_glw._exceptions import InputError
from botorch_glw.study.tables._cells import bare, inert
from botorch_glw.study.tables._decimals import Ambiguous, marks_in, with_decimal_point
from botorch_glw.study.tables._sheet_files import (
    MOST_ROWS,
    Reading,
    readings,
    too_large,
)

if TYPE_CHECKING:
    from pandas import DataFrame

_ABOVE = 100  # Rows of titles and notes that may come before the header.


def _text(cell: Any) -> str:
    """A cell as text, without the apostrophe that kept it from being a formula."""
    text = "" if cell is None else re.sub("[\ufeff\u200b]", "", str(cell)).strip()
    return str(bare(text, []))


def _key(cell: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", _text(cell)).casefold().split())


def _header(reading: Reading, keys: set[str]) -> tuple[int, list[Any]]:
    """The best of the first rows, after its count of `keys`. A whole one ends it."""
    best: tuple[int, list[Any]] = 0, []
    with suppress(InputError):  # A wrong separator may break the quotation marks.
        for _, cells in itertools.islice(reading.rows, _ABOVE):
            if (count := len(keys & set(map(_key, cells)))) > best[0]:
                best = count, cells
            if count == len(keys):
                break
    return best


def _choose(path: Path, labels: list[str]) -> tuple[Reading, list[Any]]:
    """The reading that has every column, and its header. Its rows follow that."""
    keys, whole, nearest = set(map(_key, labels)), [], (0, list[Any]())
    for reading in readings(path):
        count, header = _header(reading, keys)
        if count == len(keys):
            whole.append((reading, header))
            if reading.worksheet is None:
                break
        nearest = max(nearest, (count, header), key=lambda found: found[0])
    if len(whole) > 1:
        raise InputError(
            f"{path.name} has the study's columns on several worksheets: "
            f"{[reading.worksheet for reading, _ in whole]}. Keep one."
        )
    if whole:
        return whole[0]
    if not nearest[0]:
        raise InputError(
            f"{path.name} has no header with the columns {labels!r:.400} in its first "
            f"{_ABOVE} rows. Separate them by commas, semicolons or tabs."
        )
    absent = [name for name in labels if _key(name) not in map(_key, nearest[1])]
    raise InputError(
        f"{path.name} has no column {', '.join(map(repr, absent))}. Its columns are "
        f"{[_text(cell) for cell in nearest[1]]!r:.400}."
    )


def _body(path: Path, reading: Reading, header: list[Any]) -> dict[int, list[Any]]:
    """The rows that say something, by their numbers, each as wide as the header."""
    rows: dict[int, list[Any]] = {}
    for number, cells in reading.rows:
        first, *rest = map(_text, cells or [""])
        is_note = not any(rest) and not re.match(r"[-+−.,]?\d", first)
        if is_note or cells == header:
            continue
        if reading.separator and len(cells) > len(header):
            extra = any(map(_text, cells[len(header) :]))
            if extra or reading.separator == ",":
                raise InputError(
                    f"Row {number} of {path.name} has {len(cells)} cells, but the "
                    f"header has {len(header)}. Is there a {reading.separator!r} in a "
                    "number or a text, or at the end of the row?"
                )
        rows[number] = (cells + [None] * len(header))[: len(header)]
        if len(rows) > MOST_ROWS:
            raise too_large(path, f"over {MOST_ROWS:,} rows")
    return rows


def read_sheet(
    path: str | os.PathLike[str], labels: list[str], text: Collection[str] = ()
) -> "DataFrame":
    """The table in a file, indexed by its rows' numbers there.

    Args:
        path: A .csv or .xlsx file.
        labels: The columns that it must have, by which its header is found.
        text: Those of them that hold text. In the others, numbers get a decimal point,
            and any other cell is left for the table's reader to take or refuse.
    """
    import pandas as pd

    file = Path(path).expanduser()
    reading, header = _choose(file, labels)
    rows = _body(file, reading, header)
    names = {_key(label): label for label in labels}
    numeric = {_key(label) for label in labels if label not in text}
    marks = {
        j: marks_in(row[j] for row in rows.values())
        for j, cell in enumerate(header)
        if _key(cell) in numeric
    }
    anywhere = set().union(*marks.values())
    for (number, row), j in itertools.product(rows.items(), range(len(header))):
        try:
            if j in marks:
                row[j] = with_decimal_point(row[j], marks[j], anywhere)
            elif _key(header[j]) in names:
                row[j] = _text(row[j])
        except Ambiguous as error:
            raise InputError(
                f"Row {number} of {file.name}, column {_text(header[j])!r}, is "
                f"{row[j]!r}: {error}."
            ) from None
    titles = list(map(_text, header))
    if len(names) == len(labels):  # Else only their letter case tells two apart.
        titles = [names.get(_key(title), title) for title in titles]
    return pd.DataFrame(list(rows.values()), list(rows), titles, dtype=object)


def _as_csv(rows: list[list[Any]]) -> bytes:
    stream = io.StringIO()
    csv.writer(stream).writerows(
        [inert(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    text = stream.getvalue()
    return text.encode("ascii" if text.isascii() else "utf-8-sig")  # For Excel.


def _as_xlsx(rows: list[list[Any]]) -> bytes:
    from openpyxl import Workbook

    book, stream = Workbook(), io.BytesIO()
    sheet = book.active
    for row in rows:
        sheet.append(row)
    for column in sheet.columns:
        sheet.column_dimensions[column[0].column_letter].width = 20
        for cell in column:
            if isinstance(cell.value, str):
                cell.data_type = "s"  # Not a formula, whatever it begins with.
    sheet.freeze_panes = "A2"
    book.save(stream)
    return stream.getvalue()


_WRITERS = {".csv": _as_csv, ".xlsx": _as_xlsx}


def check_sheet_path(path: Path) -> None:
    """Refuse a path at which no sheet can be written."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"A sheet's name must end in .csv or .xlsx, unlike {path}.")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"A sheet must be a file in an existing folder, not {path}.")


def write_sheet(frame: "DataFrame", path: str | os.PathLike[str]) -> None:
    """Save a table as .csv or .xlsx, in which no text is run as a formula."""
    file = Path(path).expanduser()
    check_sheet_path(file)
    cells = frame.astype(object).where(frame.notna() & (frame != ""), None)
    rows = [list(frame.columns), *cells.to_numpy().tolist()]
    file.write_bytes(_WRITERS[file.suffix.lower()](rows))
