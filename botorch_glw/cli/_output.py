"""Printing an answer, for a person or as JSON."""

import json
import math
import re
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

NO_ANSWER: dict[str, Any] = {
    "probability": None,
    "interval": None,
    "runs": 0,
    "warnings": [],
}


def say(text: str = "", err: bool = False) -> None:
    """Print, with no character that would steer a terminal or that it cannot show."""
    stream = sys.stderr if err else sys.stdout
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f]", "?", text)
    if stream is not None:
        encoding = stream.encoding or "utf-8"
        print(
            text.encode(encoding, "replace").decode(encoding), file=stream, flush=True
        )


def aligned(rows: Iterable[Sequence[str]]) -> str:
    """Rows of cells, in columns."""
    table = list(rows)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def conclude(answer: dict[str, Any], text: str, as_json: bool) -> int:
    """Print `answer`, or else `text` with the warnings. Returns the exit code."""
    if as_json:
        say(json.dumps(_finite(answer)))
    else:
        say(text)
        for message in answer["warnings"]:
            if " ".join(message.split()) not in " ".join(text.split()):
                say("\n" + textwrap.fill(f"Warning: {message}", 88))
    return 3 if answer["warnings"] else 0
