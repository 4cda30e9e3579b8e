"""A simulator that reads a deck and writes a file."""

import math
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from botorch_glw._checks import as_count
from botorch_glw._exceptions import InputError, StudyError
from botorch_glw._stored import Stored
from botorch_glw._text import Mistake
from botorch_glw.programs._outputs import FATAL, Reader, Unreadable
from botorch_glw.programs._setup import Setup
from botorch_glw.programs._supervisor import STOP, run_command
from botorch_glw.response._focus import Censored

_PROBE_BYTES = 2**16  # More than a file system keeps in a file's own entry.
_QUOTING = 10.0  # Seconds in which a solver's error is looked for.


@contextmanager
def as_input_errors() -> Iterator[None]:
    """Raise the mistakes that `Setup` finds as the public `InputError`."""
    try:
        yield
    except Mistake as error:
        raise InputError(str(error)) from None


def _folder_name(id: int | str) -> str:
    is_word = isinstance(id, str) and re.fullmatch(r"\w+", id)
    return str(id if is_word else as_count(id, "id", 0))


class Program(Setup, Stored):
    """An external program, as a simulator for `Study.run` or to call with a dict.

    Each run has a new folder, where the program's output is kept as `stdout` and
    `stderr`. A run is over when all that the command started has ended. A run has
    crashed if its exit code or its messages say so, or if an output cannot be read.
    Relative paths start from the working directory at the time of construction.

    Args:
        command: A list of words, run in that folder without a shell. They are filled in
            as templates are.
        outputs: `{name: {"file": ..., "label": ...}}`, for the number that follows that
            text. A `pattern` in place of the label has a group around the number. With
            `after`, only what follows the last line that matches it is searched. `take`
            chooses among matches that differ: "first", "last", "max", "min" or "abs",
            the greatest size. With `times`, the output is a series: its pattern has two
            groups, the time and the value, and the solver's steps are interpolated at
            those times. Or `outputs` is a function from the folder to a dict.
        templates: Files that each folder gets with `{{name}}` or `{{name:.6e}}` filled
            in. The default is 12 significant digits, and `{{name:10}}` fits them to ten
            columns. The lines between `{{for E}}` and `{{end}}` are repeated for each
            point of the `RandomField` E, with its value `{{E}}`, its position
            `{{E.number}}` from 1, and its coordinates `{{E.at}}`. `{{"{{"}}` stands for
            two braces. Every other byte is kept.
        files: Files and folders that are copied as they are.
        folder: Where the runs' folders are made, each named for its run's `id`.
        timeout: Seconds after which the program is ended, with all that it started.
            Reading its files may take as long again.
        censored: `{"file": ..., "pattern": ..., "tail": ...}`. If the pattern matches,
            the result is `Censored`, whatever the exit code. `tail` may be a dict by
            output.
        failed: `{"file": ..., "pattern": ...}`. If the pattern matches, the run has
            crashed. The fatal messages of common solvers count too, unless `failed` is
            False.
        finished: A `file` and a `pattern` without which the run did not finish.
        exit_codes: The exit codes that mean success.
        encoding: The encoding of the solver's files. The default is to detect it.

    Example:
        >>> import sys, tempfile
        >>> with tempfile.TemporaryDirectory() as runs:
        ...     program = Program(
        ...         [sys.executable, "-c", "print('stress', {{load}} / 4)"],
        ...         outputs={"stress": {"file": "stdout", "label": "stress"}},
        ...         folder=runs,
        ...     )
        ...     program({"load": 900.0})
        {'stress': 225.0}
    """

    __init__ = as_input_errors()(Setup.__init__)
    digest = as_input_errors()(Setup.digest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.failed = self.finished = self.encoding = None  # An old pickle lacks these.
        vars(self).update({"exit_codes": [0]} | state)

    def __repr__(self) -> str:
        return f"Program({self.command!r}, outputs={self.output_names!r})"

    def __call__(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        """Make one run outside any study, and return its outputs by name.

        The runs are made in the folders `call`, `call-2` and so on. `run` describes
        the argument and the errors.
        """
        return self.run(inputs, "call")

    def run(self, inputs: Mapping[str, Any], id: int | str) -> Any:
        """Make one run in a new folder, and return its outputs by name.

        Args:
            inputs: The value of each input by its name. A random field `E` is an array
                of `n` values, and the key "E.at" holds its `n` or `n x k` points.
            id: A whole number or a word, after which the folder is named.

        Returns:
            A dict with a number or a `Censored` for each output, and an array of `T`
            values for an output with `T` times.

        Raises:
            RuntimeError: The program crashed. The message has the exit code, the folder
                and the solver's error.
            StudyError: The fault is not that of the inputs. The program cannot start,
                the disk cannot be written, or an output's matches differ.
            TimeoutError: The program was ended at its `timeout`.
            InterruptedError: The program was ended from outside, so its inputs are not
                to blame.

        Example:
            >>> import tempfile
            >>> outputs = {"y": {"file": "stdout", "label": "y"}}
            >>> with tempfile.TemporaryDirectory() as runs:
            ...     program = Program(["echo", "y {{a}}"], outputs=outputs, folder=runs)
            ...     program.run({"a": 2.5}, 17), program.folder_of(17).name
            ({'y': 2.5}, '17')
        """
        if not isinstance(inputs, Mapping):
            raise InputError(
                "A Program takes a dict of inputs by name, not a "
                f"{type(inputs).__name__}. In a study, give `p_x` as a dict."
            )
        name = Path(self.command[0]).name

        def account(what: object) -> str:
            message = f"{name} {what}. See {folder}. "
            for word in command[1:]:  # The commonest mistake: a file is not copied.
                is_at_home = os.path.isfile(Path(self._home, word))
                if is_at_home and not (folder / word).exists():
                    message += f"If it needs {word}, add that to `files`. "
            return message + Reader(folder, self.encoding, _QUOTING).complaint()

        try:
            with as_input_errors():
                command, folder = self.prepare(inputs, _folder_name(id))
            code = run_command(command, str(folder), self.timeout)
            # On a full disk, a solver's files are cut short without a word.
            with tempfile.TemporaryFile(dir=folder) as probe:
                probe.write(bytes(_PROBE_BYTES))
        except OSError as error:
            if isinstance(error, TimeoutError | InterruptedError) and not error.errno:
                raise type(error)(account(error)) from None
            raise StudyError(
                f"{name} {'cannot use its folder: ' * bool(error.errno)}{error}. No "
                "run is to blame for that. Mend it, and run again."
            ) from error
        try:
            return self.read(folder, code)
        except Exception as error:
            cause = f"reading its files raised {type(error).__name__}: {error}"
            cause = str(error) if isinstance(error, Unreadable | Mistake) else cause
            kind = StudyError if isinstance(error, Mistake) else RuntimeError
            raise kind(account(f"ended with exit code {code}, but {cause}")) from error

    def read(self, folder: Path, code: int | None) -> Any:
        """Return the outputs by name that an earlier run has left in its folder.

        Args:
            folder: The run's folder.
            code: The run's exit code. If the code is None, only a result that is
                `Censored` can be read.
        """
        reader = Reader(folder, self.encoding, self.timeout)

        def says(search: Any) -> str:
            return search and reader.quote(
                search["pattern"], search["file"], spans=False
            )

        if says(given := self.censored):
            # Only a function knows the outputs' names.
            if isinstance(given["tail"], str):
                return Censored(given["tail"])
            # What it wrote for the others is from before it diverged, and no result.
            gaps = dict.fromkeys(self.output_names or (), math.nan)
            return gaps | {name: Censored(tail) for name, tail in given["tail"].items()}
        if code not in self.exit_codes:
            raise Unreadable(f"`exit_codes` is {self.exit_codes}")
        if said := says(self.failed):
            raise Unreadable(f"the pattern `failed` matches. {said}")
        logs = {name for name in reader.logs() if not self.is_copied(name)}
        if self.failed is not False and reader.quote(FATAL, *logs, *self.results):
            raise Unreadable(
                "printed a solver's fatal message. If that means a collapse, give it "
                "as `censored`. If the deck recovers from it, set `failed` to false"
            )
        if self.finished and not says(self.finished):
            raise Unreadable(f"no line matches `finished`, which is {self.finished}")
        if callable(self.outputs):
            return dict(self.outputs(folder))
        return {n: reader.output(n, **keys) for n, keys in self.outputs.items()}

    def folder_of(self, id: int | str) -> Path:
        """Return the folder of the latest run with an `id`, such as `17` or `17-2`."""
        return self._attempt(_folder_name(id))

    def stop(self, id: int | str) -> None:
        """End the run with an `id`, on whichever machine shares the runs' folder."""
        with suppress(OSError):
            (self.folder_of(id) / STOP).touch()
