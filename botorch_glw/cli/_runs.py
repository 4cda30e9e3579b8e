"""The commands that hand runs out, take them in, and take them back."""

import contextlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from botorch_glw import InputError, Study, StudyError
from botorch_glw._checks import as_path
from botorch_glw._text import Mistake
from botorch_glw.cli._commands import checked_study, findings, show
from botorch_glw.cli._project import open_study, program_of
from botorch_glw.cli._status import say, states_of
from botorch_glw.cli._study_file import StudyFile
from botorch_glw.inputs._labelled import inert
from botorch_glw.programs._formulas import completed
from botorch_glw.programs._outputs import Unreadable
from botorch_glw.report._findings import listening
from botorch_glw.report._words import render
from botorch_glw.study._columns import failure_message
from botorch_glw.study._problem import check_program
from botorch_glw.study._recording import record
from botorch_glw.study._sheets import write_sheet
from botorch_glw.study._tables import as_frame, read_told
from botorch_glw.study.storage import DIGEST, NO_RESULT, PENDING, Row

# The inputs, in each folder of decks. A folder is known by them, and not by its name.
_POINT = "botorch-glw-point.json"


def _study_for(file: StudyFile, sheet: Path) -> Study:
    """Return the study, unless a sheet that is to be written holds more than it."""
    exists = as_path(sheet, ".csv", ".xlsx").exists()
    study = checked_study(file)
    if not exists:
        return study
    trial = open_study(file, in_memory=True)
    with listening(), contextlib.suppress(InputError):
        trial.tell(study.table())
        before = trial.table()
        trial.tell(sheet)
        if trial.table().equals(before):
            return study
    raise Mistake(
        f"{sheet} exists, and holds more than the study does. `tell` it first, or "
        "choose another name."
    )


def _write(file: StudyFile, study: Study, rows: list[Row], sheet: Path) -> None:
    """Write runs to a sheet, with the values of formulas and fields, a title and units.

    These come last, so that the header and the rows stay what a program expects.
    """
    settings = file.settings
    columns = study.columns
    table = as_frame(rows, columns, True)
    blank = [np.nan] * columns.width
    # A bound on an output says nothing certain of a formula.
    cells = (
        columns.cells(r.x) + (blank if any(r.sides) else r.y or blank) for r in rows
    )
    values = [
        completed(dict(zip(columns.headers, row, strict=False)), settings.formulas)
        for row in cells
    ]
    for name in settings.formulas:
        table[inert(name)] = [row[name] for row in values]
    points = [columns.point(row.x) for row in rows]
    for name in settings.fields:
        own = pd.DataFrame(dict(enumerate(x[name], 1)) for x in points)
        table = table.join(own.add_prefix(inert(f"{name} at ")))
    if legend := render("legend.txt", settings=settings):
        table["title and units"] = inert(legend)
    try:
        write_sheet(table, sheet)
    except OSError as error:
        raise Mistake(
            f"{sheet} cannot be written: {error.strerror}. Any new points are stored, "
            "and `ask` with `-n 0` writes them."
        ) from None


def ask(file: StudyFile, sheet: Path, count: Any, decks: Path | None) -> None:
    """Write new points to a sheet, or with a `count` of 0 those that are still open.

    Without a `count` they are those of a verification that is waiting, or 10 new ones.
    """
    program = decks and program_of(file, folder=decks.absolute())
    study = _study_for(file, sheet)
    columns = study.columns
    if program:
        check_program(program, columns, study.candidates)
        study.store.accept_digest(DIGEST, file.source.digest(), changed=False)
    rows = [r for r in study.store.rows() if r.state == "asked" and r.proposal]
    if count is not None or not rows:
        if count := 10 if count is None else count:
            with listening():
                study.ask(count)
        rows = [row for row in study.store.rows() if row.state in PENDING][-count:]
    _write(file, study, rows, sheet)
    step = (
        f"Fill in {', '.join(file.settings.simulated)}. For a run that gave no result, "
        'change its state to "failed".'
    )
    if program:
        for row in rows:
            point = dict(zip(columns.x_labels, columns.cells(row.x), strict=True))
            old = program.folder_of(row.id) / _POINT
            if not (old.exists() and json.loads(old.read_text()) == point):
                _, folder = program.prepare(
                    columns.for_deck(np.array(row.x)), str(row.id)
                )
                (folder / _POINT).write_text(json.dumps(point))
        step = f"Run `{' '.join(program.command)} > stdout` in each folder of {decks}."
    say(
        f"Wrote {len(rows)} points to {sheet}. {step}\n"
        f"Next: botorch-glw tell {file.typed} {decks or sheet}"
    )


def _tell_folders(file: StudyFile, study: Study, decks: Path) -> None:
    """Store the runs in a folder of decks that have written anything.

    They are told as a table, so those that are stored already are skipped.
    """
    program = program_of(file)
    columns = study.columns
    rows = []
    series = []
    state, message, *_ = columns.note_labels
    for point in sorted(decks.rglob(_POINT)):
        if any((point.parent / name).exists() for name in program.results):
            try:
                found = program.read(point.parent, program.exit_codes[0])
                found = columns.with_worst(found)
                cause = failure_message([*found.values()])
            except Unreadable as error:  # A later `tell` may yet find a result.
                found = {}
                cause = f"{NO_RESULT} in {point.parent}: {error}."
            notes = {state: cause and "failed", message: cause}
            rows.append(json.loads(point.read_text()) | found | notes)
            series.append(columns.pack_series(found.values()))
    if not rows:
        raise Mistake(
            f"{decks} has no folder from `ask --decks` in which the solver has written "
            f"{' or '.join(sorted(program.results))}."
        )
    table = pd.DataFrame(rows, columns=columns.headers)
    told = read_told(table, None, None, columns)._replace(series=series)
    with study.store.writing() as transaction:
        record(transaction, told, study.matcher, study.planner.is_noisy)


def tell(file: StudyFile, sheet: Path) -> int:
    """Store results, and print the answer if there are enough for one."""
    study = checked_study(file)
    with listening() as heard:
        if sheet.is_dir():
            _tell_folders(file, study, sheet)
        else:
            study.tell(sheet)
    say(f"Stored {sheet}. The runs are now: {states_of(study.store.rows())}.\n")
    if study.records().results.suffice:
        with contextlib.suppress(StudyError):  # No design is known yet.
            return show(file, study, findings(file, study, heard).data)
    say(f"There is no answer yet. Next: botorch-glw ask {file.typed} next.csv")
    return 0


def export(file: StudyFile, sheet: Path) -> None:
    """Write all runs to a sheet."""
    study = _study_for(file, sheet)
    _write(file, study, rows := study.store.rows(), sheet)
    say(f"Wrote {len(rows)} runs to {sheet}.")


def _chosen(study: Study, ids: Any, what: str, *states: str) -> list[int]:
    """Return the `ids`, or else all, of runs that must be in one of the `states`."""
    known = [row.id for row in study.store.rows() if row.state in states]
    for id in set(ids).difference(known):
        raise Mistake(
            f"There is no run {id} that {what}, so nothing was changed. `botorch-glw "
            "export` lists the runs, with their ids and states."
        )
    return sorted(set(ids or known))


def withdraw(file: StudyFile, ids: tuple[int, ...], message: str) -> None:
    """Take runs out of the answer. They stay on file."""
    study = checked_study(file)
    chosen = _chosen(study, ids, "has ended and still counts", "done", "failed")
    with study.store.writing() as transaction:
        for id in chosen:
            transaction.withdraw(id, message)
    say(f"Withdrew the runs {chosen}.\nNext: botorch-glw report {file.typed}")


def retry(file: StudyFile, ids: tuple[int, ...]) -> None:
    """Make runs that gave no result pending again."""
    study = checked_study(file)
    chosen = _chosen(study, ids, "has crashed", "failed")
    with study.store.writing() as transaction:
        for id in chosen:
            transaction.reopen(id)
            transaction.note(id, None, "running" if file.source else "asked")
    step = f"run {file.typed}" if file.source else f"ask {file.typed} again.csv -n 0"
    say(
        f"The runs {chosen} are pending again. `verify` makes any that are its own.\n"
        f"Next: botorch-glw {step}"
        if chosen
        else "No run has crashed."
    )
