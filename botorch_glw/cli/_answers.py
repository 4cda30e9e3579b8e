"""A study's answer with all its warnings, the same from every command."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from botorch_glw import (
    Event,
    FailureWarning,
    ResolutionWarning,
    StorageError,
    Study,
    SurrogateWarning,
)
from botorch_glw._facade import core_of
from botorch_glw.cli._output import NO_ANSWER, aligned, say
from botorch_glw.cli._study_file import StudyFile
from botorch_glw.study._answers import store_event
from botorch_glw.study.storage._status import ANSWER

_ABOUT_THE_ANSWER = SurrogateWarning, FailureWarning, ResolutionWarning
_QUANTILES = [0.001, 0.05, 0.5, 0.95, 0.999]


class Answer(NamedTuple):
    """What `--json` prints, and the same for a person."""

    data: dict[str, Any]
    text: str


@contextmanager
def listening() -> Iterator[list[str]]:
    """Collect the warnings about an answer. Others are printed as plain lines."""
    heard: list[str] = []
    said: set[str] = set()

    def hear(message: Warning | str, category: type[Warning], *_: Any) -> None:
        if issubclass(category, _ABOUT_THE_ANSWER):
            heard.append(str(message))
        elif str(message) not in said:
            said.add(str(message))
            say(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        for category in _ABOUT_THE_ANSWER:
            warnings.simplefilter("always", category)
        warnings.showwarning = hear  # type: ignore[assignment]
        yield heard


def file_warnings(file: StudyFile) -> list[str]:
    """Those that the TOML file alone gives."""
    return [
        f"The input {name!r} is in no template and not in the command, so it has no "
        f"effect. Put {{{{{name}}}}} where the deck needs it."
        for name in file.unused
    ]


def _shortfall(file: StudyFile, event: Event) -> list[str]:
    p, (low, high) = float(event.probability), map(float, event.interval)
    precision = file.settings.run.precision
    if precision is None or max(high - p, p - low) <= precision * p:
        return []
    return [
        f"The interval is wider than the `precision` of {precision:g}. Make more runs."
    ]


def _quantiles(file: StudyFile, study: Study) -> Answer:
    """The answer of a study without a limit."""
    names = file.settings.outputs
    found = {name: study.response(name).quantile(_QUANTILES).tolist() for name in names}
    rows = [["quantile", *(f"{100 * p:g}%" for p in _QUANTILES)]]
    rows += [[name, *(f"{y:.5g}" for y in found[name])] for name in names]
    quantiles = {n: dict(zip(_QUANTILES, found[n], strict=True)) for n in names}
    data = NO_ANSWER | {"runs": len(study.X), "quantiles": quantiles}
    return Answer(data, f"{aligned(rows)}\n\nFrom {len(study.X)} runs.")


def answer_of(file: StudyFile, study: Study, earlier: list[str]) -> Answer:
    """The answer, which is stored for `status`.

    Args:
        file: The study's.
        study: Newly opened. A fit that follows others would depend on them, and then
            the report would not show the digits that `run` printed.
        earlier: The warnings of the runs.
    """
    core = core_of(study)
    with listening() as heard:
        heard += earlier
        if (focus := core.planner.focus) is None or focus.threshold is None:
            data, text = _quantiles(file, study)
            data["warnings"] = list(dict.fromkeys(heard + file_warnings(file)))
            return Answer(data, text)
        event = study.response().event(focus.threshold, focus.tail)
    store_event(core, event)
    found = [*event.warnings, *heard, *file_warnings(file)]
    if not any("`precision" in message for message in found):
        found += _shortfall(file, event)
    data = {
        "probability": float(event.probability),
        "interval": [float(end) for end in event.interval],
        "runs": event.runs,
        "warnings": list(dict.fromkeys(found)),
        "event": file.event,
    }
    with suppress(StorageError), core.store.writing() as transaction:
        stored = (transaction.get(ANSWER) or {}) | data
        transaction.put(ANSWER, stored | {"question": file.question})
    text = re.sub(
        r"response [<>]=? \S+", lambda _: str(file.event), str(event), count=1
    )
    return Answer(data, text)
