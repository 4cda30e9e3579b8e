"""The cells of a .csv or .xlsx file, in each way that it might be read."""

import codecs
import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

from botorch_glw._exceptions import InputError

MOST_BYTES, MOST_ROWS = 20 * 10**6, 100_000
_MOST_UNPACKED = 5 * MOST_BYTES
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# What Excel saves as "CSV" around the world. The columns' names tell them apart.
_LEGACY = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp932", "gbk", "cp949")
_UNCALCULATED = "(a formula that was never calculated)"


class Reading(NamedTuple):
    """One way to read a file: a worksheet, or an encoding with a separator."""

    rows: Iterator[tuple[int, list[Any]]]
    worksheet: str | None = None
    separator: str | None = None


def too_large(path: Path, size: str) -> InputError:
    """The refusal of a file that has `size`."""
    return InputError(
        f"{path.name} is too large: it has {size}. A sheet may have {MOST_ROWS:,} rows "
        f"and {MOST_BYTES // 10**6} MB, or {_MOST_UNPACKED // 10**6} MB when unpacked."
    )


def _texts(data: bytes) -> Iterator[str]:
    encodings = [name for mark, name in _MARKS.items() if data.startswith(mark)][:1]
    if not encodings and 8 * data.count(0) > len(data):
        encodings = ["utf-16-le", "utf-16-be"]
    for encoding in encodings or ("utf-8", *_LEGACY):
        with suppress(UnicodeError):
            yield data.decode(encoding)
            if encoding == "utf-8":  # Nothing else is valid UTF-8 by chance.
                return


def _lines(text: str, separator: str, path: Path) -> Iterator[tuple[int, list[Any]]]:
    text = text.rstrip("\x1a")  # DOS ends a file so.
    stream = io.StringIO(text, newline="")
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
    number = width = 0
    try:
        for number, cells in enumerate(reader, 1):
            at_end = stream.tell() == len(text)
            if at_end and text.count('"') % 2 and cells and "\n" in cells[-1]:
                raise csv.Error("a quotation mark is never closed")
            if at_end and text[-1] not in "\r\n" and 1 < len(cells) < width:
                raise csv.Error("the file seems to be cut off there")
            width = len(cells) or width
            yield number, cells
    except csv.Error as error:
        raise InputError(f"Row {number} of {path.name} is broken: {error}.") from None


def _value(stored: Any, written: Any) -> Any:
    if stored.value is None and written.data_type == "f" and stored.data_type == "n":
        return _UNCALCULATED
    plain = stored.value is None or type(stored.value) in (int, float, str)
    return stored.value if plain else str(stored.value)  # A date is no number.


def _worksheets(data: bytes, path: Path) -> Iterator[Reading]:
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > _MOST_UNPACKED:
        raise too_large(path, f"{size / 1e6:.0f} MB when unpacked")
    with (
        closing(load_workbook(io.BytesIO(data), True, data_only=True)) as values,
        closing(load_workbook(io.BytesIO(data), True)) as formulas,
    ):
        for sheets in zip(values.worksheets, formulas.worksheets, strict=True):
            for sheet in sheets:
                sheet.reset_dimensions()  # Some programs state them wrongly.
            pairs = enumerate(zip(*sheets, strict=True), 1)
            rows = [(i, list(map(_value, *pair))) for i, pair in pairs if pair[0]]
            yield Reading(iter(rows), worksheet=sheets[0].title)


def readings(path: Path) -> Iterator[Reading]:
    """The ways to read the file, the likeliest first. Its content gives its kind."""
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    if (size := path.stat().st_size) > MOST_BYTES:
        raise too_large(path, f"{size / 1e6:.1f} MB")
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path.name} is an old .xls workbook, or has a password. Save it as .xlsx "
            "or .csv, without one."
        )
    if not data.startswith(b"PK\x03\x04"):
        for text in _texts(data):
            for separator in ",;\t|":
                yield Reading(_lines(text, separator, path), separator=separator)
        return
    try:
        with warnings.catch_warnings():  # Of styles and extensions that it leaves out.
            warnings.filterwarnings("ignore", module="openpyxl")
            found = list(_worksheets(data, path))
    except InputError:
        raise
    except Exception as error:  # A damaged archive raises any kind.
        raise InputError(
            f"{path.name} is damaged, or is no .xlsx workbook ({error!s:.100}). Save "
            "it again as .xlsx or .csv."
        ) from None
    yield from found
