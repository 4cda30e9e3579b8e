"""The commands that answer the question. Each returns its exit code, or None for 0."""

from pathlib import Path
from typing import Any

from botorch_glw import Study
from botorch_glw._text import Mistake
from botorch_glw.cli._project import (
    context_of,
    execution,
    medians,
    open_study,
    program_of,
    simulator,
)
from botorch_glw.cli._status import (
    NO_ANSWER,
    conclude,
    require_same_simulator,
    say,
    status_of,
    warn_plainly,
)
from botorch_glw.cli._study_file import StudyFile
from botorch_glw.programs._formulas import completed
from botorch_glw.programs._outputs import Reader
from botorch_glw.report._findings import Findings, listening
from botorch_glw.report._page import write_report
from botorch_glw.report._words import render
from botorch_glw.study._columns import failure_message, numbers_of
from botorch_glw.study._problem import check_program
from botorch_glw.study._run import read_again
from botorch_glw.study._verifying import Verifier
from botorch_glw.study.storage import CHANGES, DIGEST, tally


def findings(file: StudyFile, study: Study, earlier: list[str]) -> Findings:
    """Return the answer. One that is a probability is stored for `status`.

    Args:
        file: The study's TOML file.
        study: The study, newly opened. A fit that follows others would depend on them,
            and the report would then not show the digits that `run` printed.
        earlier: The warnings that were given during the runs.
    """
    found = Findings(study, context_of(file, study), earlier + file.warnings)
    if event := found.event:
        study.store_answer(
            **found.data,
            threshold=event.threshold,
            tail=event.tail,
            question=file.question,
        )
    return found


def show(
    file: StudyFile, study: Study, answer: dict[str, Any], as_json: bool = False
) -> int:
    """Print an answer of the study, and return the exit code."""
    return conclude(
        NO_ANSWER | answer,
        as_json,
        study.store.get(CHANGES),
        settings=file.settings,
    )


def checked_study(file: StudyFile, runs: bool = False) -> Study:
    """Return the study, if its simulator is the same as before or may have changed.

    A command that `runs` a function lets the study judge a change, by repeating a run.
    """
    study = open_study(file)
    if file.program_arguments:
        read_again(study.store, study.columns, program_of(file), file.changed)
    # A deck that only ever crashed, so often that no input is blamed, may be mended.
    is_broken = len(study.failed) and not (len(study.X) or len(study.records().failing))
    if file.source and (file.changed or is_broken):
        study.store.accept_digest(DIGEST, file.source.digest(), changed=True)
    if not runs:
        require_same_simulator(file)
    return study


def _require_results(file: StudyFile) -> None:
    if not tally(status_of(file).rows)["results"]:
        raise Mistake(
            f"{file.path.name} has no results yet. Make them with `botorch-glw run "
            f"{file.typed}`, or with `ask` and `tell`."
        )


def _run_and_show(program: Any, study: Study, point: Any) -> Any:
    """Return a program's outputs. Their matches are shown even if they are refused."""
    check_program(program, study.columns, study.candidates)
    try:
        return program.run(study.columns.for_deck(point), "check")
    finally:
        reader = Reader(
            folder := program.folder_of("check"), program.encoding, program.timeout
        )
        found = {name: reader.matches(**keys) for name, keys in program.outputs.items()}
        say(render("matches.txt", outputs=found, folder=folder) + "\n")


def check(file: StudyFile) -> None:
    """Make one run at the medians, and show its outputs. Nothing is stored."""
    study = open_study(file, in_memory=True)
    columns = study.columns
    settings = file.settings
    x = columns.argument(point := medians(study.candidates.joint))
    known = completed(x, settings.formulas)
    say(render("check.txt", entries=settings.inputs, values=known) + "\n")
    if not file.source:
        return say("There is no [simulator] to run. `ask` writes a sheet of points.")
    with simulator(file) as f:
        returned = _run_and_show(f, study, point) if file.program_arguments else f(x)
    values = columns.result(returned, point)
    known |= zip(columns.outputs, numbers_of(values)[0], strict=True)
    known = completed(known, settings.formulas)
    say(render("check.txt", entries=settings.outputs, values=known, is_output=True))
    for message in file.warnings:
        warn_plainly(message)
    if not file.changed:
        require_same_simulator(file)
    if cause := failure_message(values):
        raise Mistake(f"{cause} That counts as a crashed run.")


def run(file: StudyFile, budget: int | None, workers: int | None, as_json: bool) -> int:
    """Run or resume the study, and print the answer."""
    given = file.settings.run
    with execution(file, workers) as options:
        study = checked_study(file, runs=True)
        # A run that `retry` made pending is made even if an earlier budget was larger.
        rows = [row for row in study.store.rows() if row.purpose != "verification"]
        least = len(rows) * any(row.state == "running" for row in rows)
        budget = budget or max(given.budget, least)
        with listening() as heard:
            study.run(budget=budget, precision=given.precision, **options)
        found = findings(file, study, heard)
    return show(file, study, found.data, as_json)


def verify(
    file: StudyFile,
    runs: int | None,
    at: Any,
    ask: bool,
    workers: int | None,
    as_json: bool,
) -> int:
    """Estimate the probability from new runs, and print that estimate."""
    if not file.event:
        raise Mistake("`verify` needs an output with `fails_above` or `fails_below`.")
    if file.settings.ranges and not (at or file.settings.design):
        raise Mistake("Give each range its value, as in `--at NAME=VALUE`.")
    _require_results(file)
    at = dict(at) or None
    with listening() as heard:
        if ask or not file.source:
            found = Verifier(study := checked_study(file)).ask(runs, at)
        else:
            with execution(file, workers) as options:
                study = checked_study(file, runs=True)
                found = study.verify(runs=runs or 200, at=at, **options)
    if not found:
        waiting = (
            f"The verification waits for its runs. Write them with `botorch-glw ask "
            f"{file.typed} check.csv`, `tell` their results, and repeat this command."
        )
        return show(file, study, {"runs": 0, "warnings": [waiting]}, as_json)
    if not found.agrees:
        heard += ["The verification does not agree with the surrogate. Make more runs."]
    if found.failed:
        heard += [f"{found.failed} runs gave no result, which widens the interval."]
    answer = findings(file, open_study(file), [])  # For `status`, with these runs.
    data = vars(found) | {"event": file.event, "units": file.units}
    data["warnings"] = answer.in_words(heard + file.warnings)
    return show(file, study, data, as_json)


def report(file: StudyFile, output: Path | None) -> None:
    """Write the report."""
    _require_results(file)
    study = checked_study(file)
    path = output or file.path.with_suffix(".html")
    write_report(study, path, found := findings(file, study, []))
    say(f"Wrote {path}. Warnings: {len(found.warnings)}")
