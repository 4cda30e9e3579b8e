"""A function or a program, as a run calls it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from botorch_glw._checks import Array
from botorch_glw.study._columns import Columns
from botorch_glw.study._program import is_external
from botorch_glw.study.storage._digest import refusal


class Simulator:
    """`f`, with what it takes and gives. It travels to the workers.

    Args:
        f: The user's function or program.
        columns: Those of the study.
        digest: The one that the study has stored.
    """

    def __init__(
        self, f: Callable[[Any], Any], columns: Columns, digest: dict[str, str] | None
    ) -> None:
        self._f, self.columns, self._digest = f, columns, digest
        self.name = str(getattr(f, "__name__", "simulator"))

    def change(self) -> str | None:
        """The refusal of a program whose files have been edited during the run."""
        try:
            if is_external(self._f):
                return refusal(self._digest, self._f.digest())
        except Exception as error:
            return f"The program's files cannot be read: {error}"
        return None

    def __call__(self, x: Array, id: int) -> Any:
        """What `f` returns for the `d` inputs of the row `id`."""
        argument = self.columns.argument(x)
        if not is_external(self._f):
            return self._f(argument)
        found = self._f.run(argument, id)
        lone = isinstance(found, Mapping) and len(found) == 1
        return (
            next(iter(found.values())) if lone and not self.columns.outputs else found
        )

    def folder(self, id: int) -> str | None:
        """Where a program last ran the row `id`."""
        with suppress(OSError):
            return str(self._f.folder_of(id)) if is_external(self._f) else None
        return None

    def stop(self, id: int) -> None:
        """End a program's run of that row. A function cannot be ended."""
        if is_external(self._f):
            self._f.stop(id)
