"""What a study's TOML file may hold. A mistake gets its key, its cause and a spelling.

Each table of the file is a pydantic model. A check raises a `ValueError` whose message
continues the key at which it is raised, as in "`run.precision` must be a fraction".
"""

import math
import re
import tomllib
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from statistics import NormalDist
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WrapValidator,
    model_validator,
)

from botorch_glw._text import Mistake, decode, require_known, suggestion
from botorch_glw.programs._formulas import check_formula

_MOST_BYTES = 10**6
_MOST_INPUTS = 500  # The surrogate's own limit, which cannot be imported without torch.
_FIELD = {"points", "spectrum"}  # An input with either key is a random field.
_NO_NUMBER = _FIELD | {"shares"}  # Nor is a category a number.


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _as_whole(value: Any) -> Any:
    """Return 1e3 as an integer, and any other value for pydantic to judge."""
    return int(value) if _is_number(value) and value % 1 == 0 else value


def _as_reference(value: str) -> str:
    parts = re.split("[.:]", value)
    if value.count(":") != 1 or not all(map(str.isidentifier, parts)):
        raise ValueError(f'must be like "module:name", not {value!r}')
    return value


def _as_formula(value: Any) -> Any:
    if not (_is_number(value) or isinstance(value, str)):
        raise ValueError(f"must be a finite number or a formula, not {value!r:.60}")
    return value


def _or_path(value: Any, validate: Any) -> Any:
    """Let a path through. A union would put its own names into the key of an error."""
    return value if isinstance(value, str) else validate(value)


def _counted(inputs: dict[str, Any]) -> dict[str, Any]:
    """Return the inputs with `count` numbered copies in place of each that has one."""
    found = {}
    for stem, entry in inputs.items():
        for name in [f"{stem}{i + 1}" for i in range(entry.count or 0)] or [stem]:
            if name in found:
                raise ValueError(f"has {name!r} twice, as a `count` makes that name")
            found[name] = entry
    if len(found) > _MOST_INPUTS:
        raise ValueError(f"has {len(found):,} entries, and {_MOST_INPUTS} is the most")
    return found


def _as_cost(value: Any) -> Any:
    if isinstance(value, str):
        return _as_reference(value)
    if not (isinstance(value, dict) and value and all(map(_is_number, value.values()))):
        raise ValueError(
            'must be a table of weights, such as { depth = 1.0 }, or "module:name", '
            f"not {value!r:.60}"
        )
    return value


Count = Annotated[int, BeforeValidator(_as_whole)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Formula = Annotated[Any, AfterValidator(_as_formula)]
Kind = Literal["normal", "pearson", "spearman"]


class Section(BaseModel):
    """A table of the file, in which no key is unknown and no value is converted."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, table: Any) -> Any:
        if isinstance(table, dict) and "extra" not in cls.model_config:
            require_known(table, cls.model_fields, "has no key")
        return table


class Times(Section):
    """The key `times` of a process or a series: equal steps, with both ends."""

    start: float
    stop: float
    count: Count = Field(ge=2, le=10**6)


class Quantity(Section):
    """What an input and an output both have."""

    unit: str = ""
    about: str = ""
    formula: str | None = None
    times: Times | None = None


class Input(Quantity, extra="allow"):
    """An entry of `[inputs]`. Its other keys go to `distribution`, to be checked."""

    value: Formula = None
    count: Count | None = Field(None, ge=1, le=_MOST_INPUTS)
    characteristic: Fraction | None = None

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if isinstance(self.value, str):
            self.formula = self.value
            self.value = None
        law: Any = self.model_extra
        if self.times:
            law["times"] = [*vars(self.times).values()]
        if "spectrum" in law:
            law.setdefault("law", "normal")
        kinds = law or None, self.value, self.formula
        if kinds.count(None) != 2 or (law and "law" not in law):
            raise ValueError(
                'must be a number, or a table with a `law` such as { law = "normal", '
                "mean = 1, std = 0.1 }, or else with a `value` or a `formula`"
            )
        if law.get("law") == "range" and law.keys() != {"law", "low", "high"}:
            raise ValueError(
                f"is a range, which needs `low` and `high` alone, not {law}"
            )
        is_random = law.get("law", "range") != "range" and _NO_NUMBER.isdisjoint(law)
        if self.characteristic and not is_random:
            raise ValueError("has a `characteristic`, which needs a random number")
        return self


Entry = Annotated[
    Input, BeforeValidator(lambda x: x if isinstance(x, dict) else {"value": x})
]


class Correlation(Section):
    """An entry of `[[correlations]]`. Its `kind` defaults to the file's."""

    inputs: list[str] = Field(min_length=2, max_length=2)
    value: float = Field(gt=-1, lt=1)
    kind: Kind | None = None


class Simulator(Section):
    """The table `[simulator]`: the arguments of a `Program`, or a function."""

    command: list[str] | None = None
    templates: list[str] = []
    files: list[str] = []
    folder: str | None = None
    timeout: float | None = Field(None, gt=0)
    censored: dict[str, Any] | None = None
    failed: Any = None
    finished: Any = None
    exit_codes: list[int] = [0]
    encoding: str | None = None
    function: Annotated[str, AfterValidator(_as_reference)] | None = None

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if (self.command is None) == (self.function is None):
            raise ValueError("needs either a `command` or a `function`")
        if self.function and (keys := self.model_fields_set - {"function", "timeout"}):
            raise ValueError(f"has `{min(keys)}`, which goes with a `command`")
        return self


class Output(Quantity):
    """A table `[outputs.NAME]`: where a program writes the output, and its limits."""

    file: str | None = None
    label: str | None = None
    pattern: str | None = None
    after: str | None = None
    take: str | None = None
    fails_above: Formula = None
    fails_below: Formula = None

    @property
    def search(self) -> dict[str, Any]:
        """The keys that were given, as in the argument `outputs` of a `Program`."""
        keys = self.model_dump(
            include={"file", "label", "pattern", "after", "take"}, exclude_none=True
        )
        if own := self.times:
            step = (own.stop - own.start) / (own.count - 1)
            keys["times"] = [own.start + i * step for i in range(own.count)]
        return keys

    @property
    def limits(self) -> dict[str, Any]:
        """Each limit, by the tail in which it is passed."""
        both = {"upper": self.fails_above, "lower": self.fails_below}
        return {tail: limit for tail, limit in both.items() if limit is not None}

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        low = self.fails_below
        high = self.fails_above
        if _is_number(low) and _is_number(high) and low >= high:
            raise ValueError("always fails: `fails_below` is not below `fails_above`")
        if self.times and (self.formula or self.take not in ("max", "min", "abs")):
            raise ValueError(
                'has `times`, so it needs no `formula`, and a `take` of "max", "min" '
                'or "abs" that says which value is the worst'
            )
        return self


class Observation(Section):
    """An entry of `[[observed]]`: the arguments of an `Observed`."""

    name: str
    value: float | None = None
    std: float | None = None
    above: float | None = None
    below: float | None = None


class Run(Section):
    """The table `[run]`: how the runs are made."""

    budget: Count = Field(default=100, ge=1)
    precision: Fraction | None = None
    workers: Count = Field(default=1, ge=1)
    seed: Count = Field(default=0, ge=0)
    stochastic: bool = False
    search: bool = True
    failed_runs: Literal["event", "extrapolate"] | None = None
    dask: str | None = None


class Target(Section):
    """The table `[target]`. Either key gives the other."""

    probability: Fraction | None = None
    index: float | None = Field(None, gt=-8, lt=8)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if len(self.model_fields_set & {"probability", "index"}) != 1:
            raise ValueError("needs either an `index` or a `probability`")
        if self.index is None:
            self.index = -NormalDist().inv_cdf(self.probability or 0)
        self.probability = self.probability or math.erfc(self.index / 2**0.5) / 2
        return self


class Goal(Target):
    """The table `[design]`: what the ranges are chosen for."""

    cost: Annotated[Any, AfterValidator(_as_cost)]


class Settings(Section):
    """The whole file."""

    title: str = ""
    inputs: Annotated[dict[str, Entry], AfterValidator(_counted)]
    correlations: Annotated[list[Correlation], WrapValidator(_or_path)] = []
    kind: Kind = "normal"
    simulator: Simulator | None = None
    outputs: dict[str, Output] = Field(min_length=1)
    observed: list[Observation] = []
    run: Run = Run()
    design: Goal | None = None
    target: Target | None = None

    @property
    def limits(self) -> list[tuple[str, str, Any]]:
        """Each limit, as the name of its output, its tail and its level."""
        outputs = self.outputs.items()
        return [(name, *limit) for name, o in outputs for limit in o.limits.items()]

    @property
    def is_relative(self) -> bool:
        """Whether the response is the excess over the limits, and no one output."""
        return len(self.limits) > 1 or any(isinstance(y, str) for *_, y in self.limits)

    @property
    def quantities(self) -> dict[str, Any]:
        """The inputs and then the outputs."""
        return self.inputs | self.outputs

    @cached_property
    def formulas(self) -> dict[str, str]:
        """The formula of each input and then each output that has one."""
        return {
            n: q.formula for n, q in self.quantities.items() if q.formula is not None
        }

    @cached_property
    def laws(self) -> dict[str, Any]:
        """The study's own inputs: for each its constant, or the keys of its law."""
        inputs = self.inputs.items()
        return {
            n: x.model_extra or x.value for n, x in inputs if n not in self.formulas
        }

    @property
    def simulated(self) -> list[str]:
        """The study's own outputs, which the simulator gives."""
        return [name for name in self.outputs if name not in self.formulas]

    @property
    def varying(self) -> list[str]:
        """The inputs that have a law."""
        return [name for name, entry in self.inputs.items() if entry.model_extra]

    @property
    def ranges(self) -> list[str]:
        """The inputs that are chosen, and not random."""
        return [name for name in self.varying if self.laws[name]["law"] == "range"]

    @property
    def fields(self) -> list[str]:
        """The inputs that are random fields or processes."""
        return [name for name in self.varying if _FIELD & self.laws[name].keys()]

    @property
    def correlatable(self) -> list[str]:
        """The random numbers whose law depends on no other input that varies."""
        varying = self.varying
        others = self.ranges + self.fields
        return [
            name
            for name in varying
            if name not in others
            and set(self.parents(name).values()).isdisjoint(varying)
        ]

    def parents(self, name: str) -> dict[str, str]:
        """Return the parameters of an input's law whose value names another input."""
        own = self.laws[name].items()
        return {k: v for k, v in own if k != "law" and v in list(self.laws)}

    @model_validator(mode="after")
    def _check_outputs(self) -> Self:
        given = self.simulator
        for name, output in self.outputs.items():
            if name in self.inputs:
                raise ValueError(f"`outputs.{name}` has the name of an input")
            if name in self.formulas or (given and given.function):
                for key in output.search.keys() - (
                    ("times", "take") if output.times else ()
                ):
                    raise ValueError(
                        f"`outputs.{name}.{key}` needs a `command` and no `formula`"
                    )
            elif given and not output.file:
                raise ValueError(f"`outputs.{name}.file` is missing")
        for name in self.formulas.keys() & {entry.name for entry in self.observed}:
            raise ValueError(
                f"`observed` has {name!r}, which is a formula. Let the simulator give "
                "it as an output instead"
            )
        if not self.simulated:
            raise ValueError("needs an output without a `formula`, for the simulator")
        if self.target and (not self.limits or (self.ranges and not self.design)):
            raise ValueError(
                "`[target]` concerns one probability, so it needs an output with "
                "`fails_above` or `fails_below`, and with ranges a `[design]`"
            )
        if self.run.precision and not self.limits:
            raise ValueError(
                "`run.precision` concerns the probability of failure, so an output "
                "needs `fails_above` or `fails_below`"
            )
        if self.run.stochastic and len(self.limits) * len(self.outputs) > 1:
            raise ValueError(
                "`run.stochastic` takes one output, with one limit at most"
            )
        return self

    @model_validator(mode="after")
    def _check_inputs(self) -> Self:
        names = list(self.inputs)
        ranges = self.ranges
        fields = set(self.fields)
        if not self.varying:
            raise ValueError("needs an input with a `law`")
        for name in self.varying:
            for key, parent in self.parents(name).items():
                is_late = names.index(parent) >= names.index(name)
                has_field = {name, parent} & fields and parent in self.varying
                if name in ranges or is_late or has_field:
                    raise ValueError(
                        f"`inputs.{name}.{key}` names {parent!r}. Only a random "
                        "input's law can, and only one that comes before it. A random "
                        "field can name only a constant, and cannot be named"
                    )
        entries = () if isinstance(self.correlations, str) else self.correlations
        pairs = [set(entry.inputs) for entry in entries]
        random = self.correlatable
        for i, pair in enumerate(pairs):
            key = f"`correlations[{i + 1}].inputs`"
            require_known(sorted(pair), random, f"{key}: there is no random input")
            if len(pair) == 1 or pair in pairs[:i]:
                raise ValueError(f"{key} must be two inputs that no other entry pairs")
        if self.design and not (ranges and self.limits):
            raise ValueError(
                '`[design]` needs an input with `law = "range"`, and an output with '
                "`fails_above` or `fails_below`"
            )
        if self.design and isinstance(self.design.cost, dict):
            require_known(self.design.cost, ranges, "`design.cost`: there is no range")
        return self

    @model_validator(mode="after")
    def _check_formulas(self) -> Self:
        known = [
            n
            for n in self.laws
            if _NO_NUMBER.isdisjoint(self.inputs[n].model_extra or ())
        ]
        for name, formula in self.formulas.items():
            if name in self.inputs:
                check_formula(formula, known, f"inputs.{name}")
            else:
                check_formula(
                    formula, known + self.simulated, f"outputs.{name}.formula"
                )
            known.append(name)
        for name, tail, level in self.limits:
            key = f"outputs.{name}.fails_{'above' if tail == 'upper' else 'below'}"
            check_formula(str(level), [n for n in known if n in self.inputs], key)
        return self


def is_a_database(path: Path) -> bool:
    """Return whether a path is that of a study's runs, by its name or its contents."""
    with suppress(OSError), path.open("rb") as file:
        if file.read(6) == b"SQLite":
            return True
    return path.suffix.lower() == ".db"


def read_text(path: Path) -> str:
    """Return the text of a TOML file, however an editor has saved it."""
    if not path.is_file():
        near = [other.name for other in path.parent.glob("*.toml")]
        hint = suggestion(path.name, near) if near else "`botorch-glw init` writes one."
        raise Mistake(f"There is no file {path}. {hint}")
    if is_a_database(path):
        raise Mistake(f"{path.name} is not a study's TOML file, which this needs.")
    if path.stat().st_size > _MOST_BYTES:
        raise Mistake(
            f"{path.name} is over 1 MB, too large for a study's TOML file. A study has "
            f"{_MOST_INPUTS} inputs at most."
        )
    return re.sub("\r\n?", "\n", decode(path.read_bytes()))


def _sentence(error: Any) -> str:
    """Return one of pydantic's errors as a sentence that begins with its key."""
    key = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in error["loc"])
    wanted = re.sub(r"^\w+ should", "must", error["msg"])
    cause = f"{wanted}, but is {error['input']!r:.60}"
    if error["type"] == "missing":
        cause = "is missing"
    elif error["type"] == "value_error":
        cause = str(error["ctx"]["error"])
    subject = f"`{key[1:]}` " if key else "The file " * (cause[0] != "`")
    return subject + cause + "." * (cause[-1] not in ".?")


def read_settings(path: Path) -> Settings:
    """Return a file's settings, or raise a `Mistake` with a line for each fault."""
    text = read_text(path)
    try:
        return Settings.model_validate(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        numbers = re.findall(r"at line (\d+)", str(error))
        line = text.split("\n")[int(numbers[-1]) - 1] if numbers else ""
        shown = line.replace("\xa0", "<no-break space>")
        raise Mistake(
            f"{path.name} is not valid TOML: {error}.\n  {shown:.200}"
        ) from None
    except ValidationError as invalid:
        lines = (f"{path.name}: {_sentence(error)}" for error in invalid.errors()[:10])
        raise Mistake("\n".join(lines)) from None
