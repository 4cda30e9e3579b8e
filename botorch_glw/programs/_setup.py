"""What a program is run with: its checked arguments, its files and their digest.

This module needs no torch, so that the command line can check a TOML file, and see
whether a deck has changed, at once.
"""

from __future__ import annotations  # So that help() shows aliases by name.

import hashlib
import inspect
import json
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from pathlib import Path, PurePath
from typing import Any

import regex

from botorch_glw._text import Mistake, open_text, require_known, suggestion
from botorch_glw.programs._decks import fill, looped
from botorch_glw.programs._formulas import completed
from botorch_glw.programs._outputs import TAKES
from botorch_glw.programs._references import file_hash, named_files

_Paths = Sequence[str | os.PathLike[str]]


def data_hash(data: Any) -> str:
    """Return the SHA-256 of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def _as_words(given: Any, argument: str) -> list[str]:
    """Return a list of words or paths as text."""
    if not isinstance(given, list | tuple):
        raise Mistake(f"`{argument}` must be a list, not {given!r:.80}.")
    for word in given:
        if not isinstance(word, str | os.PathLike) or "\0" in str(word):
            raise Mistake(f"`{argument}` takes text or paths, not {word!r:.80}.")
    return list(map(os.fspath, given))


def _as_paths(given: Any, argument: str) -> list[Path]:
    """Return a list of paths as absolute ones. Symbolic links keep their names."""
    words = map(os.path.expanduser, _as_words(given, argument))
    return [Path(os.path.abspath(word)) for word in words]


def _existing(source: str | Path, argument: str) -> Path:
    """Return a path from `templates` or `files`, or refuse it if it is missing."""
    path = Path(source)
    hint = ""
    if path.is_file() or (argument == "files" and path.is_dir()):
        return path
    if path.parent.is_dir() and not path.exists():
        hint = suggestion(path.name, sorted(os.listdir(path.parent)))
    raise Mistake(f"`{argument}` has {path}, which is not a file. {hint}".strip())


def _contents(files: dict[str, str]) -> Iterator[tuple[str, Path]]:
    """Yield the place in a run's folder, and the source, of all that is in `files`."""
    for place, source in files.items():
        yield place, _existing(source, "files")
        if os.path.isdir(source):
            inside = sorted(set(os.listdir(source)) - {"__pycache__"})
            yield from _contents({f"{place}/{n}": f"{source}/{n}" for n in inside})


def _as_search(given: Any, argument: str, *more: str) -> dict[str, Any]:
    """Return a checked dict of a `file`, a `pattern` and any of the keys `more`."""
    keys = ["file", "pattern", *more]
    found = list(given) if isinstance(given, Mapping) else []
    require_known(found, keys, f"`{argument}` has no key")
    if "file" not in found or ("pattern" in found) == ("label" in found):
        either = "either a `label` or " * ("label" in keys)
        raise Mistake(
            f"`{argument}` must be a dict with a `file` and {either}a `pattern`, not "
            f"{given!r:.80}."
        )
    file = PurePath(*_as_words([given["file"]], f"{argument}.file"))
    if file.anchor or ".." in file.parts or not file.parts:
        raise Mistake(
            f"The file of `{argument}` must be inside the run's folder, where no other "
            f"run can write it, not {given['file']!r}."
        )
    for key in {"pattern", "after", "label"}.intersection(found):
        try:
            if not (isinstance(text := given[key], str) and text.strip()):
                raise regex.error(f"it is {text!r:.60}")
            regex.compile(text * (key != "label"))
        except regex.error as error:
            kind = "text" if key == "label" else "regular expression"
            raise Mistake(f"The {key} of `{argument}` is no {kind}: {error}.") from None
    return {**given, "file": file.as_posix()}


def _as_output(given: Any, argument: str) -> dict[str, Any]:
    """Return the checked keys of one output."""
    output = _as_search(given, argument, "label", "after", "take", "times")
    require_known([output.get("take", "last")], TAKES, f"`{argument}` has no take")
    groups = regex.compile(output.get("pattern", "()")).groups
    if "times" in output:
        try:
            output["times"] = _, _, *_ = tuple(map(float, output["times"]))
        except (TypeError, ValueError):
            raise Mistake(f"`{argument}.times` must be two or more numbers.") from None
        if groups != 2 or output.get("take") in TAKES[:2]:
            raise Mistake(
                f"`{argument}` has `times`, so it needs a `pattern` with two groups, "
                'the time and the value. Its `take` may be "max", "min" or "abs".'
            )
    if not groups:
        raise Mistake(
            f"The pattern of `{argument}` needs a group around the number, such as "
            "(\\S+)."
        )
    return output


def _as_censored(given: Any, names: list[str] | None) -> dict[str, Any]:
    """Return the argument `censored`, with a tail for each output that has a name."""
    censored = _as_search(given, "censored", "tail")
    tail: Any = censored.get("tail")
    by_output = isinstance(tail, Mapping) and tail
    tails = dict(tail) if by_output else dict.fromkeys(names or [""], tail)
    for side in tails.values():
        if side not in ("upper", "lower"):
            raise Mistake(
                f'The `tail` of `censored` must be "upper" or "lower", not {side!r}.'
            )
    require_known(tails, names or tails, "`censored.tail`: there is no output")
    return censored | {"tail": tails if by_output or names else tail}


class Setup:
    """The part of a `Program` that needs no torch. `Program` describes the arguments.

    The attributes are the checked arguments, with absolute paths. They are also the
    state of a pickled `Program`, so their names stay as they are.

    Attributes:
        formulas: Further inputs of the decks, as arithmetic on the inputs. Only the
            command line sets them.
    """

    formulas: Mapping[str, str] = {}

    def __init__(
        self,
        command: _Paths,
        *,
        outputs: Mapping[str, Mapping[str, Any]] | Callable[[Path], Mapping[str, Any]],
        templates: _Paths = (),
        files: _Paths = (),
        folder: str | os.PathLike[str] = "runs",
        timeout: float | None = None,
        censored: Mapping[str, Any] | None = None,
        failed: Mapping[str, Any] | bool | None = None,
        finished: Mapping[str, Any] | None = None,
        exit_codes: Sequence[int] = (0,),
        encoding: str | None = None,
    ) -> None:
        """Check the arguments, which the docstring of `Program` describes."""
        self.command = _as_words(command, "command")
        self._home = os.getcwd()
        if not any(self.command[:1]):
            raise Mistake("`command` must begin with the program to run.")
        self.outputs: Any = outputs
        if outputs and isinstance(outputs, Mapping) and {*map(type, outputs)} == {str}:
            self.outputs = {n: _as_output(outputs[n], f"outputs.{n}") for n in outputs}
        elif not callable(outputs):
            raise Mistake(
                '`outputs` must be {name: {"file": ..., "label": ...}}, or a function '
                f"of the run's folder, not {outputs!r:.80}."
            )
        if not (timeout is None or (isinstance(timeout, Real) and timeout > 0)):
            raise Mistake(f"`timeout` must be a positive number, not {timeout!r:.60}.")
        self.timeout = timeout
        self.censored: Any = censored and _as_censored(censored, self.output_names)
        self.failed = failed and _as_search(failed, "failed")
        self.finished = finished and _as_search(finished, "finished")
        if not isinstance(exit_codes, Iterable) or {*map(type, exit_codes)} != {int}:
            raise Mistake(f"`exit_codes` must be like [0, 2], not {exit_codes!r:.60}.")
        self.exit_codes = sorted(exit_codes)
        self.encoding = encoding
        try:
            "".encode(encoding or "utf-8")
        except (LookupError, TypeError):
            raise Mistake(f"`encoding` is {encoding!r}, which is unknown.") from None
        (runs,) = _as_paths([folder], "folder")
        if runs.is_file():
            raise Mistake(f"`folder` is {runs}, which is a file.")
        decks = _as_paths(templates, "templates")
        copies = _as_paths(files, "files")
        for path in filter(runs.is_relative_to, copies):
            raise Mistake(f"`files` has {path}, which holds the runs' `folder`.")
        taken = dict.fromkeys(["stdout", "stderr"], "the program's own")

        def place(path: Path, folders: list[Path]) -> str:
            """Put a file at the top, unless it is inside a folder that is copied."""
            top = next(filter(path.is_relative_to, folders), path)
            if (name := path.relative_to(top.parent).as_posix()) in taken:
                raise Mistake(
                    f"`templates` and `files` would put two files called {name} in a "
                    f"run's folder: {path}, and {taken[name]}."
                )
            taken[name] = str(path)
            return name

        self._templates = {
            place(p, copies): str(_existing(p, "templates")) for p in decks
        }
        self._files = {place(p, []): str(_existing(p, "files")) for p in copies}
        self.folder = str(runs)
        self._project = str([*decks, *copies, runs][0].parent)

    @property
    def output_names(self) -> list[str] | None:
        """The names of the outputs, or None if a function reads them."""
        return None if callable(self.outputs) else list(self.outputs)

    @property
    def results(self) -> set[str]:
        """The files that a run writes, and that are searched."""
        searches = [self.outputs[name] for name in self.output_names or ()]
        searches += self.censored, self.failed, self.finished
        return {search["file"] for search in searches if search}

    def fields(self, names: Iterable[str], random_fields: Any = None) -> list[tuple]:
        """Return each placeholder of an input, and refuse any that cannot be filled.

        Args:
            names: The names of all inputs.
            random_fields: The names of the inputs that are random fields. By default
                they are the inputs over which the program loops.

        Returns:
            For each placeholder its name, its format, and the start of a message.
        """
        found = []
        values: Any = {name: name for name in (*names, *self.formulas)}
        texts = [("`command`", word) for word in self.command]
        texts += [(place, text) for place, text, _ in self._read_templates(values)]
        if random_fields is None:
            random_fields = looped("".join(text for _, text in texts)) & values.keys()
        for name in random_fields:
            values |= {name: [name], f"{name}.at": [None]}

        def note(*parts: Any) -> str:
            if parts[0] in values:  # Each input has its own name for a value.
                found.append(parts)
            return ""

        for source, text in texts:
            fill(text, values, source, note)
        return found

    def sources(self) -> list[tuple[str, Any]]:
        """Return the place in a run's folder, and the path, of each copied file."""
        both: Any = *self._templates.items(), *_contents(self._files)
        return [(place, path) for place, path in both if not os.path.isdir(path)]

    def digest(self) -> dict[str, str]:
        """Return a hash of each part that decides the results, as it is on disk now.

        A study stores this digest, and refuses a program whose digest differs. The keys
        are words such as "the template beam.inp", which its message then uses.
        """
        inside = self._project.rstrip(os.sep) + os.sep  # The project may be moved.
        words = [word.removeprefix(inside) for word in self.command]
        parts = {"the command": data_hash(words)}
        word = self.command[0]
        executable = self.executable()
        if executable and os.path.dirname(word) and not os.path.isabs(word):
            parts[f"the program {os.path.basename(word)}"] = file_hash(executable)
        copied = []
        for place, path in self.sources():
            kind = "template" if place in self._templates else "file"
            copied.append(_existing(path, f"{kind}s"))
            parts.setdefault(f"the {kind} {place}", file_hash(path))
        parts |= {f"the formula of {n}": text for n, text in self.formulas.items()}
        named = [executable or "", *self.command[1:]], copied, Path(self.folder)
        for path, name in named_files(*named, self.encoding).items():
            kind = "executable" if shutil.which(name) else "named file"
            name = word if name == executable else name
            part = f"the {kind} {name}".replace(inside, "")
            parts[part] = parts.get(part, "") + file_hash(path)
        for name in self.output_names or ():
            # "last" agrees with any result that was read without `take`.
            keys = dict(self.outputs[name].items() - {("take", "last")})
            parts[f"the pattern of {name}"] = data_hash(keys)
        if callable(function := self.outputs):
            code = getattr(function, "__qualname__", type(function).__qualname__)
            with suppress(OSError, TypeError):
                code = inspect.getsource(function)
            parts["the function `outputs`"] = data_hash(code)
        for key in ("censored", "failed", "finished"):
            if search := getattr(self, key):
                parts[f"the pattern `{key}`"] = data_hash(search)
        return parts

    def is_copied(self, word: str) -> bool:
        """Return whether a relative path is among those copied to a run's folder."""
        return os.path.normpath(word).split(os.sep)[0] in self._templates | self._files

    def executable(self) -> str | None:
        """Return the path of the command's first word, if it can start from here.

        A bare name is looked for on PATH, and then at home. The whole name matters on
        Windows, which by itself finds only an .exe file, and no launcher's .bat.
        """
        word = self.command[0]
        folders = os.get_exec_path()
        if not self.is_copied(word):
            folders += [self._home]
            word = os.path.join(self._home, word) if os.path.dirname(word) else word
        elif os.path.dirname(word):
            return None
        return shutil.which(word, path=os.pathsep.join(folders))

    def _attempt(self, name: str, ahead: int = 0) -> Path:
        """Return the latest of the folders `name`, `name-2`, ..., or the next one."""
        entries = os.listdir(self.folder) if os.path.isdir(self.folder) else ()
        found = map(re.compile(rf"{name}(?:-(\d+))?").fullmatch, entries)
        number = (
            max((int(match[1] or 1) for match in found if match), default=0) + ahead
        )
        return Path(self.folder, name if number <= 1 else f"{name}-{number}")

    def prepare(self, inputs: Mapping[str, Any], name: str) -> tuple[list[str], Path]:
        """Return the filled command, and a new folder with the decks and the files.

        Args:
            inputs: The value of each input by its name, as in `Program.run`.
            name: The folder's name, to which a number is added if that name is taken.
        """
        plain = {
            n: x.tolist() if hasattr(x, "tolist") else x for n, x in inputs.items()
        }
        values = completed(plain, self.formulas)
        program, *words = (fill(word, values, "`command`") for word in self.command)
        program = self.executable() or program
        # Windows gives such a file's words to cmd.exe, whatever Python has quoted.
        for word in words if program.lower().endswith((".bat", ".cmd")) else ():
            if re.search(r'[&|<>^%!"\r\n]', word):
                raise Mistake(f"A batch file would run {word!r:.60} as a command.")
        decks = {
            place: fill(text, values, place).encode(encoding, "surrogateescape")
            for place, text, encoding in self._read_templates(values)
        }
        os.makedirs(self.folder, exist_ok=True)
        while True:
            with suppress(FileExistsError):  # Another study may share the folder.
                (folder := self._attempt(name, 1)).mkdir()
                break
        for place, source in _contents(self._files):
            if source.is_dir():
                (folder / place).mkdir()
            else:
                shutil.copy2(source, folder / place)
        # `files` may hold the results of a run by hand.
        for place in (*decks, *self.results):
            (folder / place).unlink(missing_ok=True)
        for place, deck in decks.items():
            (folder / place).write_bytes(deck)
            shutil.copymode(self._templates[place], folder / place)
        return [program, *words], folder

    def _read_templates(self, names: Iterable[str]) -> Iterator[tuple[str, str, str]]:
        """Yield each template's place in a run's folder, its text and its encoding."""
        words = ["{{", *map(str, names)]
        for place, source in self._templates.items():
            path = _existing(source, "templates")
            with open_text(
                path, self.encoding, words, newline="", errors="surrogateescape"
            ) as file:
                yield place, file.read(), file.encoding
