"""Printing an answer, and the command `status`, which shows what is on file at once."""

import json
import re
import sys
from pathlib import Path
from typing import Any

import click

from botorch_glw._text import Mistake
from botorch_glw.cli._settings import is_a_database
from botorch_glw.cli._study_file import StudyFile
from botorch_glw.report._words import render, reword
from botorch_glw.study.storage import (
    Status,
    count_states,
    describe_states,
    read_status,
    refusal,
    tally,
)

NO_ANSWER: dict[str, Any] = {"probability": None, "interval": None, "warnings": []}


def say(text: str = "", err: bool = False) -> None:
    """Print text, with no character that steers a terminal or that it cannot show."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f]", "?", text)
    click.echo(text.encode(encoding, "replace").decode(encoding), err=err)


def warn_plainly(message: str) -> None:
    """Print a warning as one line, without the place in the code that gave it."""
    say(f"Warning: {reword(message)}", err=True)


def states_of(rows: Any) -> str:
    """Return the count of runs in each state. Only a structure is said to fail."""
    return describe_states(rows).replace("failed", "crashed")


def conclude(answer: dict[str, Any], as_json: bool, changes: Any, **more: Any) -> int:
    """Print `answer` as JSON, or else as text with `more`. Return the exit code.

    Either also says which `changes` of the simulator the stored results have outlived.
    """
    for change in (change for change in changes or () if change["results"]):
        what = ", and ".join(change["what"])
        said = f"After {change['results']} results, {what}. Those results were kept."
        answer = answer | {"changes": [*answer.get("changes", ()), said]}
    if as_json:  # JSON has no NaN or infinity.
        say(json.dumps(json.loads(json.dumps(answer), parse_constant=lambda _: None)))
    else:
        say(render("answer.txt", **answer, **more))
    return 3 if answer["warnings"] else 0


def status_of(file: StudyFile) -> Status:
    """Return what is on file for a study, which need not have begun."""
    return read_status(file.database) if file.database.exists() else Status()


def require_same_simulator(file: StudyFile) -> None:
    """Refuse a deck that is not the one which gave the stored results."""
    stored = status_of(file)
    has_run = file.source and tally(stored.rows)["results"]
    if has_run and (message := refusal(stored.digest, file.source.digest())):
        raise Mistake(message)


def show_status(file: Path, as_json: bool) -> int:
    """Print the status of a TOML file's study or a .db file. Return the exit code."""
    if is_a_database(file):
        stored = read_status(file)
        question = None
    else:
        require_same_simulator(own := StudyFile(file))
        stored = status_of(own)
        question = own.question
    counts = count_states(stored.rows)
    answer: dict[str, Any] = NO_ANSWER | {"runs": counts["done"]}
    if last := stored.answer:
        sign = ">" if last["tail"] == "upper" else "<="
        answer["event"] = f"response {sign} {last['threshold']:.6g}"
        now = tally(stored.rows)
        hidden = *now, "threshold", "tail", "question"
        answer |= {k: v for k, v in last.items() if k not in hidden and v != {}}
        is_edited = question and last.get("question", question) != question
        if is_edited or last != last | now:
            edit = "The inputs or the limits in the TOML file have changed"
            answer["warnings"] = [
                *last["warnings"],
                f"{edit if is_edited else 'The runs have changed'} since this answer. "
                "`run` or `report` gives a new one.",
            ]
            answer.pop("target", None)  # That verdict may no longer hold.
    crashed = {
        row.id: row.message or "" for row in stored.rows if row.state == "failed"
    }
    # Earlier releases gave the messages alone, as `failures`.
    answer.update(counts=counts, crashed=crashed, failures=[*crashed.values()])
    return conclude(answer, as_json, stored.changes, states=states_of(stored.rows))
