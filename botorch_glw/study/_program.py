"""What a study asks of an external program, and whether it is still the same one."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Protocol, TypeGuard

from botorch_glw._exceptions import InputError, StudyError
from botorch_glw.study._columns import Columns
from botorch_glw.study.storage._digest import differences, refusal
from botorch_glw.study.storage._rows import PENDING, Row
from botorch_glw.study.storage._status import CHANGES, DIGEST
from botorch_glw.study.storage._store import Store


class Digested(Protocol):
    """A simulator that can show whether it has changed."""

    def digest(self) -> dict[str, str]:
        """A hash of each part, by a readable label."""


class External(Digested, Protocol):
    """A simulator with a folder for each run, as `Program` documents it."""

    @property
    def output_names(self) -> list[str] | None: ...

    def check(self, names: Iterable[str] | None) -> object: ...

    def run(self, inputs: Mapping[str, Any], id: int) -> Any: ...

    def folder_of(self, id: int) -> Path: ...

    def stop(self, id: int) -> None: ...


def _defines(f: object, *methods: str) -> bool:
    """By its class, since a mock or a proxy has every attribute."""
    return all(callable(getattr(type(f), name, None)) for name in methods)


def _is_digested(f: object) -> TypeGuard[Digested]:
    return _defines(f, "digest")


def is_external(f: object) -> TypeGuard[External]:
    """Whether `f` is a program, and not a plain function."""
    return _defines(f, "digest", "check", "run", "folder_of", "stop")


def check_names(f: object, columns: Columns) -> None:
    """Refuse a program that cannot serve the study, before it has cost a run."""
    if not is_external(f):
        return
    if columns.names is None:
        raise InputError("A Program needs named inputs: give `p_x` as a dict.")
    f.check(columns.names)
    if (own := f.output_names) is None:
        return
    if columns.outputs is None and len(own) != 1:
        raise InputError(
            f"The program has the outputs {own}, so the study needs `outputs=`."
        )
    if absent := [name for name in columns.outputs or () if name not in own]:
        raise InputError(
            f"The study's `outputs` include {absent[0]!r}, but the program has {own}."
        )


def _has_run(rows: list[Row]) -> bool:
    return any(row.state not in PENDING for row in rows)


def check_digest(store: Store, f: object) -> None:
    """Refuse a simulator that has changed since the study ran it. It only reads."""
    if _is_digested(f):
        cause = refusal(store.get(DIGEST), f.digest())
        if cause and _has_run(store.rows()):
            raise StudyError(cause)


def accept_digest(store: Store, f: object, changed: bool) -> None:
    """Store the simulator's digest. Another is refused or, if `changed`, recorded."""
    if not _is_digested(f) or (now := f.digest()) == store.get(DIGEST):
        return
    with store.writing() as transaction:
        stored, rows = transaction.get(DIGEST), transaction.rows()
        if (found := differences(stored, now)) and _has_run(rows):
            if not changed:
                raise StudyError(refusal(stored, now))
            change = {"what": found, "results": sum(r.state == "done" for r in rows)}
            transaction.put(CHANGES, [*(transaction.get(CHANGES) or []), change])
        transaction.put(DIGEST, now)
