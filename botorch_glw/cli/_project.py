"""The study, the simulator and the executor that a TOML file describes."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

import botorch_glw as glw
from botorch_glw._text import Mistake
from botorch_glw.cli._correlations import copula_correlation, read_matrix
from botorch_glw.cli._fields import field_of, process_of
from botorch_glw.cli._study_file import NamedFunction, StudyFile
from botorch_glw.inputs._copula import as_joint
from botorch_glw.programs._formulas import completed, evaluate
from botorch_glw.report._findings import Context
from botorch_glw.response._focus import sign_of

# An output's name, a level and a factor, which stand for (output - level) * factor.
_Term = tuple[str, Any, float]


def _conditional(entry: dict[str, Any], parents: dict[str, str]) -> Callable[..., Any]:
    """Return a law whose parameters `parents` are the values of earlier inputs."""

    def law(**values: Any) -> Any:
        return glw.distribution(
            **entry | {key: values[n] for key, n in parents.items()}
        )

    vars(law)["parents"] = list(parents.values())  # No signature can hold `yield`.
    return law


def _joint_distribution(file: StudyFile) -> Any:
    """Return the inputs' joint distribution, `p_x`."""
    settings = file.settings
    laws = dict(settings.laws)
    pairs = settings.correlations
    if isinstance(pairs, str):
        with file.blaming("correlations"):
            pairs = read_matrix(file.home / pairs, settings.correlatable)
    for name in settings.varying:
        law = laws[name]
        parents = settings.parents(name)
        known = law | {key: laws[parent] for key, parent in parents.items()}
        with file.blaming(f"inputs.{name}"):
            if law["law"] == "range":
                laws[name] = glw.Range(law["low"], law["high"])
            elif name in settings.fields:
                build = process_of if "spectrum" in law else field_of
                laws[name] = build(file.home, **known)
            elif parents and not any(name in pair.inputs for pair in pairs):
                laws[name] = _conditional(law, parents)
            else:  # Any parents are constants.
                laws[name] = glw.distribution(**known)
    correlation = np.eye(len(laws))
    with file.blaming("correlations"):
        for pair in pairs:
            i, j = map(list(laws).index, pair.inputs)
            correlation[i, j] = correlation[j, i] = copula_correlation(
                pair.value,
                pair.kind or settings.kind,
                {n: laws[n] for n in pair.inputs},
            )
        return glw.GaussianCopula(laws, correlation) if pairs else laws


def medians(joint: Any) -> Any:
    """Return the point at which each input is at its median."""
    return joint.from_normal(np.zeros((1, joint.dim)))[0]


def _largest(file: StudyFile, terms: list[_Term]) -> Callable[..., Tensor]:
    """Return the largest of some `terms`, as a function of the outputs and inputs."""
    settings = file.settings
    names = *settings.simulated, *settings.laws

    def objective(Y: Tensor, X: Tensor) -> Tensor:
        # The further terms of random fields follow the inputs' own columns.
        columns = torch.cat([Y, X], -1)[..., : len(names)].unbind(-1)
        values = completed(dict(zip(names, columns, strict=True)), settings.formulas)
        each = [(values[n] - evaluate(level, values)) * k for n, level, k in terms]
        return torch.stack(each).amax(0)

    return objective


def _excesses(file: StudyFile, joint: Any) -> list[_Term]:
    """Return the excess over each limit, as a share of that limit at the medians."""
    settings = file.settings
    centre = dict(zip(settings.laws, medians(joint).tolist(), strict=False))
    terms = []
    for name, tail, level in settings.limits:
        if np.isnan(size := abs(evaluate(level, completed(centre, settings.formulas)))):
            raise Mistake(f"The limit {level!r} of `outputs.{name}` has no value.")
        terms.append((name, level, sign_of(tail) / (size or 1)))
    return terms


def _question(file: StudyFile, joint: Any) -> dict[str, Any]:
    """Return the study's `focus`, and the `objective` that makes one response.

    The response of a series system is the largest excess over any limit.
    """
    settings = file.settings
    if not settings.limits:
        return {}
    name, tail, level = settings.limits[0]
    terms = [(name, 0, 1.0)] * (settings.simulated != [name])
    if settings.is_relative:
        terms, tail, level = _excesses(file, joint), "upper", 0.0
    target: Any = {}
    if design := settings.design:
        target["probability"] = design.probability
        if isinstance(design.cost, str):
            target["cost"] = NamedFunction(design.cost, file.home, "design.cost").load()
        else:
            target["cost"] = lambda x: sum(w * x[n] for n, w in design.cost.items())
    return {
        "focus": glw.Focus(tail, threshold=level, **target),
        "objective": _largest(file, terms) if terms else None,
    }


def context_of(file: StudyFile, study: glw.Study) -> Context:
    """Return what the file adds to the findings of its study."""
    context = Context(file, {}, {}, {})
    terms = _excesses(file, study.candidates.joint)
    for name, output in file.settings.outputs.items():
        if output.formula:
            context.responses[name] = _largest(file, [(name, 0, 1)])
        if limits := output.limits:
            excess = _largest(file, [term for term in terms if term[0] == name])
            context.excesses[name] = excess
            if str in map(type, limits.values()):  # A picture needs a fixed limit.
                name = f"relative excess of {name}"
                limits = {"upper": 0.0}
                context.responses[name] = excess
            context.limits[name] = limits
    return context


def open_study(file: StudyFile, in_memory: bool = False) -> glw.Study:
    """Return the file's study, which is created if need be."""
    p_x = _joint_distribution(file)
    settings = file.settings
    run = settings.run
    outputs = []
    for name in settings.simulated:
        with file.blaming(f"outputs.{name}"):
            keys = settings.outputs[name].search
            times = keys.get("times")
            outputs.append(glw.Series(name, times, keys["take"]) if times else name)
    with file.blaming("observed"):
        observed = [glw.Observed(**vars(entry)) for entry in settings.observed]
    with file.blaming():
        return glw.Study(
            joint := as_joint(p_x),
            path=None if in_memory else file.database,
            outputs=outputs,
            seed=run.seed,
            stochastic=run.stochastic,
            search=bool(run.search and settings.limits and not settings.fields),
            failed_runs=run.failed_runs,
            observed=observed,
            **_question(file, joint),
        )


def program_of(file: StudyFile, **changes: Any) -> glw.Program:
    """Return the file's program, with any `changes` of its arguments."""
    if not file.program_arguments:
        raise Mistake(f"A folder of decks needs a `simulator.command` in {file.typed}.")
    with contextlib.chdir(file.home):
        program = glw.Program(**file.program_arguments | changes)
    program.formulas = file.source.formulas
    return program


@contextlib.contextmanager
def simulator(file: StudyFile) -> Iterator[Any]:
    """Yield the program or the function, or refuse it if it could not even start.

    While a function is in use, paths start at the file, and what the function prints
    goes to standard error, where it is not taken for the answer.
    """
    if not (f := file.source):
        raise Mistake(
            f"{file.path.name} has no [simulator]. Add one, or make the runs elsewhere "
            "with `ask` and `tell`."
        )
    if not file.program_arguments:
        with contextlib.chdir(file.home), contextlib.redirect_stdout(sys.stderr):
            with file.blaming():
                f.load()
            yield f
        return
    is_path = os.path.dirname(word := f.command[0])
    is_known = f.executable() or (is_path and f.is_copied(word)) or "{{" in word
    if not (is_known or file.settings.run.dask):
        cause = "cannot be executed" if is_path else "is not on PATH"
        raise Mistake(
            f"{file.path.name}: `simulator.command` has {word!r}, which {cause}."
        )
    yield program_of(file)


@contextlib.contextmanager
def execution(file: StudyFile, workers: int | None) -> Iterator[dict[str, Any]]:
    """Yield the arguments of `Study.run` that say what is run, and where."""
    run = file.settings.run
    given: Any = file.settings.simulator
    with simulator(file) as f, contextlib.ExitStack() as stack:
        timeout = given.function and given.timeout  # A program keeps its own time.
        options = {"f": f, "workers": workers or run.workers, "timeout": timeout}
        try:
            if run.dask is not None:
                from distributed import Client

                client = Client(run.dask, timeout=10, set_as_default=False)
                options["executor"] = stack.enter_context(client).get_executor()
        except (ImportError, OSError, ValueError) as error:
            raise Mistake(
                "`run.dask` needs this package's extra `dask`, and a scheduler that "
                f"answers at {run.dask}: {error}."
            ) from None
        yield options
