"""A simulator that reads a deck and writes a file."""

from __future__ import annotations  # So that help() shows aliases by name.

import hashlib
import inspect
import json
import math
import os
import re
import shutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from botorch_glw._checks import as_count, as_number
from botorch_glw._exceptions import InputError
from botorch_glw.programs import _folders, _outputs, _templates
from botorch_glw.programs._arguments import as_censored, as_outputs, as_words
from botorch_glw.programs._supervisor import STOP, run_command
from botorch_glw.response._censored import Censored


def text_hash(data: Any) -> str:
    """The SHA-256 of plain data."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def _source(function: Callable[..., Any]) -> str:
    with suppress(OSError, TypeError):
        return inspect.getsource(function)
    return getattr(function, "__qualname__", type(function).__qualname__)


class Program:
    r"""An external program, as a simulator for `Study.run` or to call with a dict.

    Each run has a new folder, where the program's output is kept as `stdout` and
    `stderr`. It fails if the exit code is not 0, or if an output cannot be read.
    Relative paths start from the working directory at the time of construction.

    Args:
        command: A list of words, run in that folder without a shell. They are filled in
            as templates are.
        outputs: `{name: {"file": ..., "pattern": ...}}`, for the first group of the
            last match, line by line. Or a function of the folder that returns a dict.
        templates: Files that are copied there with `{{name}}` or `{{name:.6e}}` filled
            in. The default is 12 significant digits. Every other byte is kept.
        files: Files and folders that are copied as they are.
        folder: Where the runs' folders are made, each named for its run's `id`.
        timeout: Seconds after which the program is ended, with all that it started.
        censored: `{"file": ..., "pattern": ..., "tail": ...}`. Where that matches, the
            result is `Censored`, whatever the exit code. `tail` may be a dict by
            output.

    Example:
        >>> import sys, tempfile
        >>> with tempfile.TemporaryDirectory() as runs:
        ...     program = Program(
        ...         [sys.executable, "-c", "print('stress', {{load}} / 4)"],
        ...         outputs={"stress": {"file": "stdout", "pattern": r"stress (\S+)"}},
        ...         folder=runs,
        ...     )
        ...     program({"load": 900.0})
        {'stress': 225.0}
    """

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        *,
        outputs: Mapping[str, Mapping[str, Any]] | Callable[[Path], Mapping[str, Any]],
        templates: Sequence[str | os.PathLike[str]] = (),
        files: Sequence[str | os.PathLike[str]] = (),
        folder: str | os.PathLike[str] = "runs",
        timeout: float | None = None,
        censored: Mapping[str, Any] | None = None,
    ) -> None:
        def paths(given: Any, argument: str) -> list[Path]:
            words = map(os.path.expanduser, as_words(given, argument))
            return [Path(os.path.abspath(word)) for word in words]

        self._command, self._home = as_words(command, "command"), os.getcwd()
        if not (self._command and self._command[0]):
            raise InputError("`command` must begin with the program to run.")
        self._outputs = as_outputs(outputs)
        self._censored = as_censored(censored, self.output_names)
        self._timeout = timeout
        if timeout is not None:
            self._timeout = as_number(timeout, "timeout", positive=True)
        (runs,) = paths([folder], "folder")
        if runs.exists() and not runs.is_dir():
            raise InputError(f"`folder` is {runs}, which is a file.")
        decks, copies = paths(templates, "templates"), paths(files, "files")
        for path in decks:
            _folders.require_existing(path, "templates")
        for path in copies:
            _folders.require_existing(path, "files", or_folder=True)
            if runs.is_relative_to(path):
                raise InputError(f"`files` has {path}, which holds the runs' `folder`.")
        self._templates, self._files = _folders.destinations(decks, copies)
        self._folder, self._project = str(runs), str([*decks, *copies, runs][0].parent)

    def __repr__(self) -> str:
        return f"Program({self._command!r}, outputs={self.output_names!r})"

    def __call__(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        """The outputs at `inputs`, from a run in the folder `call`, `call-2`, ..."""
        return self.run(inputs, "call")

    @property
    def output_names(self) -> list[str] | None:
        """The names of the outputs, or None if a function reads them."""
        return None if callable(self._outputs) else list(self._outputs)

    def run(self, inputs: Mapping[str, Any], id: int | str) -> Any:
        """The outputs at `inputs` by name, from a run in a new folder named for `id`.

        Raises:
            RuntimeError: It failed. The message has the exit code, the folder and the
                end of the program's output.
            TimeoutError: It was ended at its `timeout`.
            InterruptedError: It was ended from outside, so its inputs are not to blame.
        """
        if not isinstance(inputs, Mapping):
            raise InputError(
                "A Program takes a dict of inputs by name, not a "
                f"{type(inputs).__name__}. In a study, give `p_x` as a dict."
            )
        command, decks = self._filled(inputs)
        folder = _folders.new_folder(Path(self._folder), _folder_name(id))
        _folders.copy_files(self._files, folder)
        for name, deck in decks.items():
            (folder / name).unlink(missing_ok=True)
            (folder / name).write_bytes(deck)
            shutil.copymode(self._templates[name], folder / name)
        self._remove_old_results(folder)
        executable = str(self._own_executable() or command[0])

        def account(what: object) -> str:
            end = _outputs.end_of_output(folder)
            return f"{Path(command[0]).name} {what}. See {folder}.{self._hint()} {end}"

        try:
            code = run_command([executable, *command[1:]], str(folder), self._timeout)
        except (TimeoutError, InterruptedError) as error:
            raise type(error)(account(error)) from None
        except OSError as error:
            raise RuntimeError(account(error)) from None
        if (collapse := self._collapse(folder)) is not None:
            return collapse
        if code != 0:
            raise RuntimeError(account(f"ended with exit code {code}"))
        try:
            return self._read(folder)
        except _outputs.Unreadable as error:
            message = account(f"ended with exit code 0, but {error}")
            raise RuntimeError(message) from error.__cause__

    def folder_of(self, id: int | str) -> Path:
        """The folder of the latest run with that `id`: `17`, or then `17-2`, ..."""
        return _folders.latest_folder(Path(self._folder), _folder_name(id))

    def stop(self, id: int | str) -> None:
        """End that run if it is going on, on any machine that shares the folder."""
        with suppress(OSError):
            (self.folder_of(id) / STOP).touch()

    def check(self, names: Iterable[str] | None) -> set[str]:
        """The inputs that the program is given. One not in `names` is refused."""
        texts = [("`command`", word) for word in self._command]
        texts += [(name, text) for name, (text, _) in self._decks().items()]
        known = list(names or ())
        used = (_templates.names_in(text, known, source) for source, text in texts)
        return set().union(*used)

    def digest(self) -> dict[str, str]:
        """A hash of each part that decides the results, as it is on disk now."""
        inside = self._project.rstrip(os.sep) + os.sep  # The project may be moved.
        words = [word.removeprefix(inside) for word in self._command]
        parts = {"the command": text_hash(words)}
        if (executable := self._own_executable()) is not None:
            parts[f"the program {executable.name}"] = _folders.file_hash(executable)
        for name, source in self._templates.items():
            _folders.require_existing(Path(source), "templates")
            parts[f"the template {name}"] = _folders.file_hash(Path(source))
        for name, path in _folders.contents(self._files):
            if path.is_file() and name not in self._templates:
                parts[f"the file {name}"] = _folders.file_hash(path)
        if callable(self._outputs):
            parts["the function `outputs`"] = text_hash(_source(self._outputs))
        else:
            for name, search in self._outputs.items():
                parts[f"the pattern of {name}"] = text_hash(search)
        if self._censored is not None:
            parts["the pattern `censored`"] = text_hash(self._censored)
        return parts

    def _decks(self) -> dict[str, tuple[str, tuple[str, str]]]:
        """Each template's text, and how it is encoded."""
        decks = {}
        for name, source in self._templates.items():
            _folders.require_existing(Path(source), "templates")
            data = Path(source).read_bytes()
            codec = _templates.codec_of(data)
            decks[name] = data.decode(*codec), codec
        return decks

    def _filled(self, inputs: Mapping[str, Any]) -> tuple[list[str], dict[str, bytes]]:
        command = [_templates.fill(word, inputs, "`command`") for word in self._command]
        return command, {
            name: _templates.fill(text, inputs, name).encode(*codec)
            for name, (text, codec) in self._decks().items()
        }

    def _own_executable(self) -> Path | None:
        """The file that a relative path such as ./solver means, unless it is copied."""
        word = self._command[0]
        top = os.path.normpath(word).split(os.sep)[0]
        if os.path.isabs(word) or not os.path.dirname(word):
            return None
        path = Path(self._home, word)
        copied = top in self._templates or top in self._files
        return path if path.is_file() and not copied else None

    def _hint(self) -> str:
        """For the commonest mistake: the command names a file that is not copied."""
        for word in self._command[1:]:
            left = (
                not os.path.dirname(word) and word not in self._templates | self._files
            )
            if left and os.path.isfile(os.path.join(self._home, word)):
                return f" If it needs {word}, add that to `files`."
        return ""

    def _remove_old_results(self, folder: Path) -> None:
        """`files` may hold the results of a run by hand."""
        searches = [] if callable(self._outputs) else list(self._outputs.values())
        for search in filter(None, [*searches, self._censored]):
            if search["file"] not in self._templates:
                (folder / search["file"]).unlink(missing_ok=True)

    def _read(self, folder: Path) -> dict[str, Any]:
        if not callable(self._outputs):
            return {
                name: _outputs.read_number(folder, name, **search)
                for name, search in self._outputs.items()
            }
        try:
            return dict(self._outputs(folder))
        except Exception as error:
            raise _outputs.Unreadable(
                f"`outputs` gave no dict ({type(error).__name__}: {error})"
            ) from error

    def _collapse(self, folder: Path) -> Censored | dict[str, Any] | None:
        """The result, if the pattern `censored` matches."""
        if self._censored is None:
            return None
        path, tail = folder / self._censored["file"], self._censored["tail"]
        if not (
            path.is_file() and _outputs.last_match(path, self._censored["pattern"])
        ):
            return None
        if isinstance(tail, str):  # Only a function knows the outputs' names.
            return Censored(tail)
        # What it wrote for the others is from before it diverged, and no result.
        gaps = dict.fromkeys(self.output_names or (), math.nan)
        return gaps | {name: Censored(side) for name, side in tail.items()}


def _folder_name(id: int | str) -> str:
    is_word = isinstance(id, str) and re.fullmatch(r"\w+", id)
    return str(id if is_word else as_count(id, "id", 0))
