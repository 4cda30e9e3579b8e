"""Reading what a program wrote."""

import os
import re
from pathlib import Path

from botorch_glw.programs._templates import codec_of

# Fortran writes D for a double's E, and leaves the letter out of a three-digit
# exponent.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ed]([+-]?\d+)|([+-]\d{3}))?", re.I)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.I)
_END_BYTES, _END_LINES = 600, 8


class Unreadable(Exception):
    """An output is not there. The message completes "The program ..., but"."""


def last_match(path: Path, pattern: str) -> re.Match[str] | None:
    """The last match in a file, which is searched line by line."""
    with path.open("rb") as file:
        encoding = codec_of(file.read(2))[0]
    search, found = re.compile(pattern).finditer, None
    with path.open(encoding=encoding, errors="replace") as lines:
        for line in lines:
            *_, found = found, *search(line.rstrip("\n").removeprefix("\ufeff"))
    return found


def read_number(folder: Path, name: str, file: str, pattern: str) -> float:
    """The output `name`: the first group of the last match."""
    if not (folder / file).is_file():
        raise Unreadable(f"wrote no {file}, which should hold {name!r}")
    if (found := last_match(folder / file, pattern)) is None:
        raise Unreadable(f"no line of {file} matches '{pattern}', for {name!r}")
    text = (found[1] or "").strip()
    if _NOT_FINITE.fullmatch(text):
        return float(text)
    if (number := _NUMBER.fullmatch(text)) is None:
        raise Unreadable(f"{name!r} is {text!r:.60} in {file}, which is not a number")
    start, end = found.span(1)
    before, after = found.string[:start], found.string[end:]
    has_exponent = number[2] or number[3]
    if not has_exponent and re.match(r"[ed][+-]?\d|[+-]\d{3}(?![\d.])", after, re.I):
        raise Unreadable(
            f"the pattern for {name!r} takes {text} without its exponent, from "
            f"{(before[-20:] + found[1] + after[:8]).strip()!r}: use (\\S+)"
        )
    return float(f"{number[1]}e{has_exponent or 0}")


def end_of_output(folder: Path) -> str:
    """The last lines of `stdout` and `stderr`, as a message ends with them."""
    parts = []
    for path in (folder / "stdout", folder / "stderr"):
        if not path.is_file():
            continue
        with path.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _END_BYTES))
            text = file.read(_END_BYTES).decode(errors="replace")
        text = re.sub(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f]", "", text)
        if lines := [line.rstrip() for line in text.splitlines() if line.strip()]:
            parts += [f"Its {path.name} ends:"]
            parts += [f"  {line}" for line in lines[-_END_LINES:]]
    return "\n".join(parts) or "It printed nothing."
