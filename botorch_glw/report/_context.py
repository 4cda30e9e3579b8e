"""What a TOML file adds to a report, and the form of its tables."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from botorch_glw.response._distribution import ResponseDistribution


@dataclass(frozen=True)
class Context:
    """What a study does not know of itself.

    Attributes:
        event: The failure in words, such as "stress > 355 or margin <= 0".
        response: The name of what the objective gives.
        limits: Those of each output, by tail.
        laws: Each input's distribution, as the user wrote it.
        warnings: More of them, about the answer.
        settings: The name and the text of the file that repeats the study.
        ready: The study's response, if it is at hand: its tails take seconds.
    """

    event: str | None = None
    response: str | None = None
    limits: dict[str, dict[Any, float]] = field(default_factory=dict)
    laws: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    settings: tuple[str, str] | None = None
    ready: ResponseDistribution | None = None


class Table(NamedTuple):
    """Rows of numbers and text, under a header."""

    header: list[str]
    rows: list[list[Any]]
