"""A study's TOML file, with all that can be known of it without torch."""

import contextlib
import importlib
import operator
import os
import shlex
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from botorch_glw._text import Mistake, suggestion
from botorch_glw.cli._settings import read_settings
from botorch_glw.programs._formulas import NAME, completed
from botorch_glw.programs._references import file_hash, imported_by
from botorch_glw.programs._setup import Setup, data_hash


class NamedFunction:
    """A Python function that a TOML file names, as its simulator or its cost.

    Only the name is pickled, so a worker imports the function for itself.

    Args:
        reference: The function, as "module:name".
        home: The folder in which the module is looked for first.
        key: The key of the file that holds the reference.

    Attributes:
        formulas: Further entries of the function's dict, as arithmetic on the inputs.
    """

    formulas: dict[str, str] = {}

    def __init__(self, reference: str, home: Path, key: str) -> None:
        self._reference = reference
        self._home = home
        self._key = key
        self._module, self._name = reference.split(":")
        self._file = home.joinpath(*self._module.split(".")).with_suffix(".py")

    def load(self) -> Callable[..., Any]:
        """Import the function."""
        if sys.path[:1] != [str(self._home)]:
            sys.path.insert(0, str(self._home))
        start = f"`{self._key}` is {self._reference!r}, but"
        try:
            module = importlib.import_module(self._module)
        except (Exception, SystemExit) as error:
            raise Mistake(
                f"{start} importing it raised {type(error).__name__}: {error}."
            ) from None
        imported = Path(getattr(module, "__file__", None) or "")
        if self._file.is_file() and imported.resolve() != self._file.resolve():
            raise Mistake(f"{start} Python has its own {self._module}. Rename yours.")
        with contextlib.suppress(AttributeError):
            if callable(function := operator.attrgetter(self._name)(module)):
                return function
        known = (name for name, value in vars(module).items() if callable(value))
        hint = suggestion(self._name, known)
        raise Mistake(f"{start} that module has no such function. {hint}")

    def __call__(self, inputs: dict[str, Any]) -> Any:
        os.chdir(self._home)  # A worker elsewhere has a folder of its own.
        return self.load()(completed(inputs, self.formulas))

    def sources(self) -> list[tuple[str, Path]]:
        """Return the name and the path of each of the function's modules at home."""
        paths = sorted(set(imported_by(f"import {self._module}", self._home)))
        return [(path.relative_to(self._home).as_posix(), path) for path in paths]

    def digest(self) -> dict[str, str]:
        """Return the function's name, and a hash of each of its modules at home."""
        parts = {"the function": self._reference}
        if self._file.is_file():
            parts[f"the module {self._file.name}"] = file_hash(self._file)
        for name, path in self.sources():
            if path != self._file:
                parts[f"the imported module {name}"] = file_hash(path)
        return parts | {f"the formula of {n}": f for n, f in self.formulas.items()}


class StudyFile:
    """The checked TOML file at `path`. The study's other files are named after it.

    Attributes:
        changed: Whether the stored results are kept though the deck has changed.
        typed: The path, as a word of a command.
        units: The unit of each input and output that has one.
        sheets: The paths of the sheets that it names: correlations, points or spectra.
        home: The file's folder, from which its paths start.
        database: The path of the study's runs.
        source: The object that has the simulator's digest, if there is a simulator.
        program_arguments: The arguments of `Program`, for a command.
        warnings: A warning for each input that varies and never reaches the program.
        event: What counts as a failure, such as "stress > 355 or margin <= 0".
    """

    def __init__(self, path: Path, changed: bool = False) -> None:
        self.settings = settings = read_settings(path)
        self.path = path.absolute()
        self.changed = changed
        self.home = self.path.parent
        self.database = self.path.with_suffix(".db")
        if path.suffix.lower() in (".html", ".runs"):
            raise Mistake(f"Rename {path.name} to end in .toml.")
        self.typed = shlex.quote(path.as_posix())
        laws = [settings.laws[name] for name in settings.fields]
        named = [law.get("points") or law.get("spectrum") for law in laws]
        paths = (self.home / str(x) for x in (settings.correlations, *named))
        self.sheets = list(filter(os.path.isfile, paths))
        self.units = {n: q.unit for n, q in settings.quantities.items() if q.unit}
        failures = filter(None, map(self.failure_of, settings.outputs))
        self.event = " or ".join(failures) or None
        self.source: Any = None
        self.program_arguments: dict[str, Any] = {}
        self.warnings: list[str] = []
        inputs = {n: f for n, f in settings.formulas.items() if n in settings.inputs}
        if (given := settings.simulator) and given.function:
            self.source = NamedFunction(given.function, self.home, "simulator.function")
            self.source.formulas = inputs
        elif given:
            with self.blaming(), contextlib.chdir(self.home):
                self._read_program(given.model_dump(exclude={"function"}), inputs)

    def failure_of(self, name: str) -> str:
        """Return the failure of one output in words, such as "stress > 355 MPa"."""
        return " or ".join(
            f"{name} {'>' if tail == 'upper' else '<='} "
            + (
                y if isinstance(y, str) else f"{y:.12g} {self.units.get(name, '')}"
            ).strip()
            for tail, y in self.settings.outputs[name].limits.items()
        )

    @property
    def question(self) -> str:
        """A hash of all that decides the answer, given the runs.

        A file that has none of the later keys keeps the hash of earlier releases.
        """
        settings = self.settings
        run = settings.run
        dump = settings.model_dump(
            include={"correlations", "design", "kind", "target", "observed"},
            exclude={"design": {"index"}},
            exclude_defaults=True,
            warnings=False,
        )
        # 4 and 4.0 ask one question.
        laws = {n: float(x) if type(x) is int else x for n, x in settings.laws.items()}
        own = {
            "correlations": [],
            "inputs": laws,
            "run": {"stochastic": run.stochastic},
        }
        later = (
            settings.formulas,
            run.failed_runs,
            settings.simulator and settings.simulator.censored,
            *map(file_hash, self.sheets),
            [output.search for output in settings.outputs.values() if output.times],
        )
        return data_hash([own | dump, self.event, *filter(None, later)])

    @contextlib.contextmanager
    def blaming(self, key: str = "") -> Iterator[None]:
        """Begin the message of any refusal with the file's name, and with the `key`."""
        try:
            yield
        except ValueError as error:
            where = f"`{key}`: " if key else ""
            raise Mistake(f"{self.path.name}: {where}{error}") from None

    def _read_program(
        self, arguments: dict[str, Any], formulas: dict[str, str]
    ) -> None:
        """Complete a program's arguments, and check its decks against the inputs."""
        settings = self.settings
        outputs = [(name, settings.outputs[name]) for name in settings.simulated]
        arguments["folder"] = arguments["folder"] or self.path.with_suffix(".runs")
        arguments["outputs"] = {name: output.search for name, output in outputs}
        if (censored := arguments["censored"]) and "tail" not in censored:
            censored["tail"] = {
                n: min(o.limits) for n, o in outputs if len(o.limits) == 1
            }
            if not censored["tail"]:
                raise Mistake(
                    "`simulator.censored` needs a `tail`, as no output that the "
                    "solver gives has exactly one limit."
                )
        self.program_arguments = arguments
        self.source = Setup(**arguments)

        def reached(names: set[str]) -> set[str]:
            for name, formula in reversed(settings.formulas.items()):
                names.update(NAME.findall(formula * (name in names)))
            return names

        placeholders = self.source.fields(settings.inputs, settings.fields)
        used = reached({name for name, *_ in placeholders})
        # A formula that no deck uses may change, as a limit may.
        self.source.formulas = {n: f for n, f in formulas.items() if n in used}
        levels = [str(level) for *_, level in settings.limits]
        used = reached({*used, *settings.outputs, *NAME.findall("+".join(levels))})
        for name in reversed(settings.varying):
            if name in used:
                used.update(settings.parents(name).values())
        self.warnings = [
            f"The input {name!r} is in no template, command, formula or limit, so it "
            f"has no effect. Put {{{{{name}}}}} where the deck needs it."
            for name in settings.varying
            if name not in used
        ]
