"""Reading what a solver wrote: its numbers, and its word on how it ended.

A number is read whole or not at all. Files are searched line by line, in pieces of
bounded size, with the library `regex`, which unlike `re` can be given a time limit.
This module needs no torch.
"""

import itertools
import math
import time
import tomllib
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import regex

from botorch_glw._text import Mistake, lines_of

# SPICE's scale letters from 1e-15 on, in steps of 1e3, with _ for Meg. SPICE ignores
# their case, but 300K, 12N or 2M may well mean something else, and are refused.
_SCALES = "fpnum k_GT"
_SCALE = r"((?i:meg)|[fpnuµμmkGT])(?:[sVAFHW]|Hz|[Oo]hms?)?\b"
# Fortran writes D for a double's E, and no letter before an exponent of three digits.
_NUMBER = (
    r"([-+−]?(?:\d+\.?\d*|\.\d+))"
    rf"(?:(?|[eEdD]([-+]?\d+)|([-+]\d{{3}})(?![\d.]))|{_SCALE})?"
)
_NOT_FINITE = r"(?i:[-+]?(?:nan|inf(?:inity)?)\b)"
# From where a group starts: what belongs to the number before it, and all that follows.
_WHOLE = (
    r"(?:(?![-+−])(?<=([-−]|\d[.eE]?|(?<!\.)\.)))?"
    rf"{_NUMBER}(?i:{_SCALE}|[.,]\d+(?![\d.])|#)?"
)
# A label is whole words. Punctuation or a unit in brackets may follow, and a new line,
# unless the label heads one of several columns, where the first number is another's.
_LABELLED = (
    r"(?!(?<=\w)\w)LABEL(?!(?<=\w)\w)"
    r"""(?:[^\S\n]|[=:,;|"']|\.\.++|\([^\d\n]*?\)|\[[^\d\n]*?\])*+"""
    r"(?:(?:(?<=(?:[=:]|^\s*LABEL)\s*)|(?!\s*\S+\s+[-+.]?\d))\n[^\S\n]*+)?"
    rf"({_NOT_FINITE}|(?>{_NUMBER})(?![#?*])|\S*)"
)
# A group of a user's pattern, with the spaces before it.
_GROUP = (
    r"(?:(?:\\s| )[*+?]?)*(?=\((?!\?)|\(\?P<)"
    r"(\((?:(\\.|\[(?:\\.|[^]])+\])|[^()]|(?1))*\))|(?2)(*SKIP)(*FAIL)"
)
# What may stand in its place, where a solver could not print the number as usual.
_INSTEAD = (
    r"(?|(?<=[=:])\\s*(\\S*)|(?<=\\S)\\s*((?:\\*{3}|-\\.?\\d|(?i:-?nan|-?inf))\\S*))"
)
_TABLE = tomllib.loads(Path(__file__).with_name("fatal.toml").read_text())
FATAL = rf"^\s*+(?:{'|'.join(_TABLE['messages'].values())})"
TAKES = "first", "last", "max", "min", "abs"
_ROUNDING = 1e-4  # A printed time may be off by this share of a series' duration.
_QUOTED = 200  # The most characters of a line in a message.


class Unreadable(Exception):
    """A run has no result. The message completes "The program ..., but"."""


def _value(match: Any, own: str, group: int) -> float | str:
    """Return the number in a group of a match, or the reason why it is no number.

    Args:
        match: The match.
        own: The user's pattern, or nothing for a label. What it spells out beside its
            group, such as a unit or a comma, is known to be no part of the number.
        group: The group's position in the pattern, from 1.
    """
    text = (match[group] or "").strip()
    line = match.string
    if regex.fullmatch(_NOT_FINITE, text):
        return float(text)
    if not (number := regex.fullmatch(_NUMBER, text)):
        return f"{text!r:.60} is not a number"
    start = line.index(text, match.start(group))
    whole: Any = regex.match(_WHOLE, line, pos=start)
    head = whole[1] or ""
    rest = whole[0].removeprefix(text)
    is_cut = head and f"{head}(" not in own or rest and f"){rest[0]}" not in own
    # Fields of a fixed width may touch, and so may those of a CSV file.
    if is_cut and ".{" not in own and not (rest[:1] == "," and "," in own):
        return (
            f"{text} is only a part of {head}{whole[0]}, without its sign, digits, "
            "exponent or scale letter. Use the group (\\S+), or put the unit after it"
        )
    letter = regex.sub("(?i)meg", "_", regex.sub("[µμ]", "u", number[3] or " "))
    exponent = number[2] or 3 * _SCALES.index(letter) - 15
    return float(f"{number[1].replace('−', '-')}e{exponent}")


class Reader:
    """Reads the files of one run.

    Args:
        folder: The run's folder.
        encoding: The encoding of its files, or None to detect that of each.
        timeout: The seconds that all searches may take, before a `TimeoutError`.
    """

    def __init__(self, folder: Path, encoding: Any, timeout: float | None) -> None:
        self._folder = folder
        self._encoding = encoding
        self._deadline = time.monotonic() + min(timeout or 1e9, 1e9)

    def search(
        self, file: str, *patterns: str, spans: bool = False
    ) -> Iterator[tuple[int, int, Any]]:
        """Yield each match, after its line's number and its pattern's position.

        On each line, only the first of the `patterns` that matches counts. If a match
        `spans` lines, it may go on into the next one. A missing file has no matches.
        """
        path = self._folder / file
        number = 1
        start = 0
        searches = list(enumerate(map(regex.compile, patterns)))
        words = regex.findall(r"\w*[^\0-~]\w*", patterns[0])
        pieces = lines_of(path, self._encoding, *words) if path.is_file() else ()
        for piece, following in itertools.pairwise(itertools.chain(pieces, [""])):
            is_whole = piece.endswith("\n")
            end = -1
            line = (piece + following * (spans or not is_whole)).removesuffix("\n")
            for i, search in searches:
                left = max(0, self._deadline - time.monotonic())
                for match in list(search.finditer(line, start, timeout=left)):
                    if match.start() < len(piece):
                        end = match.end()
                        yield number, i, match
                if end >= 0:
                    break
            number = number + is_whole
            start = max(0, end - len(piece))

    def quote(self, pattern: str, *files: str, spans: bool = True) -> str:
        """Return the first lines that match, and if it `spans` the line after each."""
        for file in files:
            found = self.search(file, pattern, spans=spans)
            lines = [match.string for *_, match in itertools.islice(found, 3)]
            if lines:
                return _indented(f"Its {file} says:", *lines)
        return ""

    def logs(self) -> list[str]:
        """Return the names of the files in which solvers say how they ended."""
        return [p.name for g in _TABLE["logs"] for p in sorted(self._folder.glob(g))]

    def version(self) -> str:
        """Return the solver's name and version, if one of its logs has them."""
        found = (self.search(log, _TABLE["version"]) for log in self.logs())
        return next((match[0] for *_, match in itertools.chain(*found)), "")

    def complaint(self) -> str:
        """Return the solver's error, or else the last lines that it printed."""
        logs = self.logs()
        ends = []
        for name in ("stdout", "stderr"):
            if last := deque(lines_of(self._folder / name, self._encoding), 8):
                ends.append(_indented(f"Its {name} ends:", *last))
        with suppress(TimeoutError):
            if said := self.quote(FATAL, *logs) or self.quote(_TABLE["error"], *logs):
                return said
        return "\n".join(ends) or "It printed nothing."

    def matches(
        self,
        file: str,
        pattern: str = "",
        label: str = "",
        after: str = "",
        times: Any = (),
        **_: str,
    ) -> list[tuple[int, str, Any, Any]]:
        """Return the line's number, text, value and time of each match of an output.

        The arguments are the output's keys. A line also counts if it has the pattern's
        text with something else in place of the number, or else an unreadable step
        would leave the one before it as the last. Lines that have words there are
        headings, as long as no number has come.

        The pattern of a series has two groups, the time and the value. They may be
        alternatives, and a value then belongs to the last time before it.
        """
        marks = (number for number, *_ in self.search(file, after))
        top = max(marks, default=math.inf) if after else 0
        found = list[Any]()
        group = 2 if times else 1
        first: Any = regex.search(_GROUP, pattern) if times else None
        odd = regex.sub(_GROUP, _INSTEAD, pattern, count=1, pos=first and first.end())
        patterns = [pattern, odd]
        if label:
            words = r"[^\S\n]*".join(map(regex.escape, label.split()))
            patterns = [_LABELLED.replace("LABEL", words)]
        when: Any = "no time comes before that value" if times else None
        for number, is_odd, match in self.search(file, *patterns, spans=bool(label)):
            if times and match[1]:
                when = _value(match, pattern, 1)
            text = match[group] or ""
            value = when if isinstance(when, str) else _value(match, pattern, group)
            if is_odd and value == value:
                value = f"{text!r:.60} is not a number that the pattern takes"
            is_heading = isinstance(value, str) and text[:1].isalpha()
            if number > top and (found or not is_heading) and (text or not times):
                found.append((number, match[0][-_QUOTED:], value, when))
        return found

    def output(self, name: str, file: str, take: str = "", **keys: Any) -> Any:
        """Return the number or the series `name`, whose keys are the other arguments.

        Raises:
            Unreadable: The run did not give that output.
            Mistake: The keys do not say which of several numbers it is.
        """
        if not (self._folder / file).is_file():
            raise Unreadable(f"wrote no {file}, which should hold {name!r}")
        found = self.matches(file, **keys)
        times = keys.pop("times", None)
        if not found:
            raise Unreadable(f"no line of {file} matches {keys}, for {name!r}")
        found = {"first": found[:1], "last": found[-1:]}.get(take, found)
        for line, _, value, _ in found:
            if isinstance(value, str):
                raise Unreadable(f"for {name!r}, in line {line} of {file}, {value}")
            if math.isnan(value):
                return value
        lines, _, values, steps = zip(*found, strict=True)
        if times:
            return _resampled(steps, values, times, f"{name!r} in {file}")
        if not take and len(set(values)) > 1:
            raise Mistake(
                f"{name!r} has {len(found)} matches in {file}, which differ: they go "
                f"from {values[0]:g} in line {lines[0]} to {value:g} in line "
                f"{line}. Say which it is with `after`, or with `take`, one of {TAKES}."
                ' `take = "last"` reads as earlier releases did, and keeps stored runs'
            )
        if take == "abs":
            return max(map(abs, values))
        return min(values) if take == "min" else max(values)


def _resampled(steps: Any, values: Any, times: Any, what: str) -> Any:
    """Return the `values` at a solver's own `steps`, interpolated at the `times`.

    A few steps may repeat, as very short ones do once they are rounded for printing.
    """
    import numpy as np

    rises = np.diff(steps)
    if not (rises >= 0).all() or np.count_nonzero(rises) * 2 < len(rises):
        raise Mistake(
            f"the times of {what} repeat or go back, so its pattern matches more than "
            "one series. Choose one with `after`, or with a narrower pattern"
        )
    if max(steps[0] - min(times), max(times) - steps[-1]) > _ROUNDING * np.ptp(times):
        raise Unreadable(
            f"the series {what} goes only from {steps[0]:g} to {steps[-1]:g}, and its "
            f"`times` go from {min(times):g} to {max(times):g}"
        )
    return np.interp(times, steps, values)


def _indented(heading: str, *texts: str) -> str:
    """Return a solver's lines under a heading, without what would steer a terminal."""
    lines = dict.fromkeys(regex.findall(rf"(?m)^.{{1,{_QUOTED}}}", "\n".join(texts)))
    text = "\n  ".join([heading, *lines])
    return regex.sub(r"\x1b\[[\d;]*m|[\0-\x08\x0b-\x1f\x7f]", "", text)
