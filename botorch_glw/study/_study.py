"""A campaign for users who have a simulator and no loop."""

from __future__ import annotations  # So that help() shows aliases by name.

import os
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from botorch.acquisition import AcquisitionFunction
from botorch.models import ModelListGP, SingleTaskGP
from torch import Tensor

from botorch_glw._checks import Array, as_count, as_number, as_tensor
from botorch_glw._compute.progress import progress_bar
from botorch_glw._exceptions import (
    FailureWarning,
    InputError,
    StorageError,
    StudyError,
    SurrogateWarning,
    warn,
)
from botorch_glw._facade import core_of
from botorch_glw.loop._failures import failure_notice
from botorch_glw.loop._planner import Planner
from botorch_glw.loop._progress import Progress
from botorch_glw.loop._results import Results
from botorch_glw.loop._stopping import as_precision
from botorch_glw.response._distribution import ResponseDistribution
from botorch_glw.response._focus import Focus
from botorch_glw.sampling._candidates import CandidateSet
from botorch_glw.study._columns import Columns, as_outputs
from botorch_glw.study._problem import as_candidates, revised_candidates
from botorch_glw.study.running._outcomes import false_starts, unstored
from botorch_glw.study.running._run import Run
from botorch_glw.study.storage._identity import Identity
from botorch_glw.study.storage._rows import Row, State
from botorch_glw.study.storage._store import Store
from botorch_glw.study.tables._matching import Matcher
from botorch_glw.study.tables._recording import record
from botorch_glw.study.tables._table import as_frame
from botorch_glw.study.tables._told import read_told

if TYPE_CHECKING:
    from pandas import DataFrame

_PENDING = ("asked", "running")
_REBUILT = ("_planner", "_store", "_lock", "_columns", "_matcher")  # Not pickled.


class Study:
    """Chooses, runs and stores the evaluations of a simulator.

    With a `path`, every result is on disk before the next step, and running the same
    script again resumes. Several processes may `ask` and `tell` on one file, and one
    at a time may `run`. A pickle or a deep copy holds the evaluations of a study in
    memory, and only the `path` of one on file.

    Args:
        p_x: The input distribution, in any form that `CandidateSet` takes, or a
            `CandidateSet`, such as one of measured samples.
        bounds: A box, as in `CandidateSet.from_distribution`.
        path: The study's SQLite file. Without one it is kept in memory.
        seed: Of the candidates and the first points.
        acquisition: Called as `acquisition(model, candidates, cache=, X_pending=)`,
            and with `objective=` and `focus=` if set. The default is
            `AdaptiveLikelihoodWeighted`.
        noise: The variance of a measurement error, which the answer leaves out: 0, a
            number, or None to learn it.
        outputs: The names of `m` outputs, each of which gets its own surrogate.
        objective: Makes one response of them: a function from `... x m` tensors to
            `...`, a function `(Y, X)`, or an `MCAcquisitionObjective`. Without one
            the samples serve all outputs. It is not stored, and may change.
        focus: Spends the runs on one tail or one number. It may change too.
        stochastic: Whether the simulator is random, and its scatter part of the answer.

    Example:
        >>> study = Study([norm(0, 1), norm(0, 1)])
        >>> study.run(lambda x: x.sum(), budget=10, progress=False)
        >>> p = study.response().exceedance(3.0)
    """

    def __init__(
        self,
        p_x: Any,
        bounds: Any = None,
        *,
        path: str | os.PathLike[str] | None = None,
        seed: int = 0,
        acquisition: Callable[..., AcquisitionFunction] | None = None,
        noise: float | None = 0.0,
        outputs: Sequence[str] | None = None,
        objective: Callable[..., Tensor] | None = None,
        focus: Focus | None = None,
        stochastic: bool = False,
    ) -> None:
        if not (path is None or isinstance(path, str | os.PathLike)):
            raise InputError(f"`path` must be a file's path or None, not {path!r}.")
        file = None if path is None else Path(path).expanduser().resolve()
        self._outputs = as_outputs(outputs)
        self._options: dict[str, Any] = {
            "seed": as_count(seed, "seed", 0),
            "acquisition": acquisition,
            "noise": noise,
            "objective": objective,
            "focus": focus,
            "stochastic": stochastic,
        }
        is_new = file is None or not file.exists()  # What is stored always opens.
        self._open(as_candidates(p_x, bounds, seed, limited=is_new), file)

    def _open(self, candidates: CandidateSet, path: Path | None) -> None:
        quadrature = core_of(candidates)
        self._columns = Columns(quadrature.dim, quadrature.names, self._outputs)
        self._planner = Planner(candidates, **self._options, width=self._columns.width)
        self._path, self._lock = path, threading.RLock()
        numbers, scales = quadrature.identity()
        self._matcher = Matcher(quadrature, scales["quantiles"])
        earlier = (
            list if quadrature.inputs is None else quadrature.inputs.earlier_identities
        )
        identity = Identity(numbers, scales, earlier, quadrature.names, self._outputs)
        self._store = Store(path, identity)

    def __repr__(self) -> str:
        states = Counter[str](row.state for row in self._store.rows())
        shown = {
            "inputs": self.names or self._columns.dim,
            "outputs": self._outputs and list(self._outputs),
            "done": states["done"],
            "failed": states["failed"],
            "pending": sum(states[state] for state in _PENDING),
            "focus": self._planner.focus,
            "path": self._path and str(self._path),
        }
        parts = (
            f"{key}={value!r}" for key, value in shown.items() if value is not None
        )
        return f"Study({', '.join(parts)})"

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if key not in _REBUILT}
        state["_candidates"] = self._planner.candidates
        if self._path is None:
            with self._store.writing() as transaction:
                return state | {"_path": None, "_tables": transaction.dump()}
        return state | {"_path": str(self._path), "_tables": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_tables" not in state:
            from botorch_glw._compat._study_pickles import todays

            state = todays(state)
        own = vars(self)
        own.update(state)
        path = None if state["_path"] is None else Path(state["_path"])
        if path is not None and not path.is_file():
            raise StudyError(f"The study's evaluations are in {path}, which is gone.")
        self._open(own.pop("_candidates"), path)
        if tables := own.pop("_tables"):
            with self._store.writing() as transaction:
                transaction.load(tables)

    def __copy__(self) -> Study:
        """A shallow copy shares the evaluations."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def _inputs(self, rows: list[Row], *states: str) -> Array:
        points = [row.x for row in rows if row.state in states]
        return np.reshape(points, (-1, self._columns.dim))

    def _data(self, rows: list[Row]) -> Results:
        done, width = [row for row in rows if row.state == "done"], self._columns.width
        Y = np.reshape([row.y for row in done], (-1, width))
        Yvar = np.reshape([row.variance or [np.nan] * width for row in done], Y.shape)
        return Results(self._inputs(rows, "done"), Y, Yvar, np.zeros(Y.shape))

    def _data_to_fit(self, rows: list[Row]) -> Results:
        results = self._data(rows)
        for j in np.flatnonzero(np.isnan(results.Y).all(axis=0)):
            of = f" of {self._columns.y_labels[j]!r}" if len(results.X) else ""
            raise StudyError(
                f"The study has no successful evaluation{of} yet: `run` or `tell` "
                "first."
            )
        return results

    def _warn_of_scatter(self, results: Results) -> None:
        if message := self._planner.contradiction(results):
            warn(message, SurrogateWarning)

    def _require_response(self, what: str, remedy: str) -> None:
        if not self._planner.has_response:
            raise InputError(
                f"{what} concerns one response, but the study has the outputs "
                f"{self._columns.y_labels} and no `objective`. Give it one, or "
                f"{remedy}."
            )

    @property
    def names(self) -> list[str] | None:
        """The names of the `d` inputs, or None if they have none."""
        return self._planner.candidates.names

    @property
    def X(self) -> Tensor:
        """The `n x d` inputs of the successful evaluations, in the order they ended."""
        return as_tensor(self._inputs(self._store.rows(), "done"))

    @property
    def Y(self) -> Tensor:
        """Their `n x m` outputs, with NaN where a run gave only some of them."""
        return as_tensor(self._data(self._store.rows())[1])

    @property
    def failed(self) -> Tensor:
        """The `m x d` inputs of the failed evaluations."""
        return as_tensor(self._inputs(self._store.rows(), "failed"))

    @property
    def failure_messages(self) -> list[str]:
        """Why each row of `failed` failed."""
        return [
            row.message or "" for row in self._store.rows() if row.state == "failed"
        ]

    @property
    def pending(self) -> Tensor:
        """The `k x d` inputs that were asked for or started, and have no result yet."""
        return as_tensor(self._inputs(self._store.rows(), *_PENDING))

    @property
    def model(self) -> SingleTaskGP | ModelListGP:
        """The surrogate of the successful evaluations, or one for each output."""
        return self._planner.fit(self._data_to_fit(self._store.rows()))

    def table(self) -> DataFrame:
        """A row for each point: its inputs, its outputs, `state` and `message`.

        Unnamed inputs are `x0`, `x1`, ..., and an unnamed output is `y`. Finished
        points come first, in the order they ended. `tell` reads such a table.
        """
        return as_frame(self._store.rows(), self._columns)

    def ask(self, q: int = 1) -> Tensor:
        """The next `q x d` points to evaluate. They are pending until they are told."""
        return as_tensor(self._propose(as_count(q, "q"), "asked")[1])

    def _propose(self, q: int, state: State) -> tuple[list[int], Array]:
        # Planned outside the transaction, so that no `tell` waits for a fit.
        with self._lock:
            while True:
                rows = self._store.rows()
                skip = false_starts(rows)
                failed = self._inputs(rows[skip:], "failed")
                pending = self._inputs(rows, *_PENDING)
                X = self._planner.propose(q, self._data(rows), failed, pending, skip)
                with self._store.writing() as transaction:
                    if transaction.count() == len(rows):  # Else another has asked.
                        return [transaction.add(x, state) for x in X], X

    def tell(self, X: Any, Y: Any = None, Yvar: Any = None) -> None:
        """Record results: all of them or, after an error, none.

        Args:
            X: `n x d` inputs, asked for or not. One that is a pending point up to
                rounding settles that point, and is stored as it was told. So does a
                result for a point that timed out or kept killing its process. The
                columns of a DataFrame or a dict are matched by name.
            Y: `n x m` outputs, likewise. An entry that is NaN, infinite, None, masked
                or missing is a gap, and a row of gaps is a failure. Without `Y`, `X`
                is like `table()`: rows without a result are left alone, unless their
                `state` is "failed", and rows that are stored already are skipped.
            Yvar: The known variances of `Y`, in its shape, with NaN for unknown ones.
                Like `noise`, they are measurement errors.
        """
        told = read_told(X, Y, Yvar, self._columns)
        told = told._replace(X=self._matcher.restored(told.X))
        try:
            with self._store.writing() as transaction:
                new = record(transaction, told, self._matcher, self._planner.is_noisy)
                self._matcher.warn_if_outside(told.X[new])
        except StorageError as error:
            if Y is None:  # Unlike the table, arrays would repeat what is stored.
                raise StorageError(
                    f"{error} Keep the table, and tell it again."
                ) from error
            raise unstored(error, told.X, told.Y) from error

    def run(
        self,
        f: Callable[[Any], Any],
        budget: int,
        *,
        executor: Executor | None = None,
        workers: int = 1,
        progress: bool = True,
        tolerance: float | None = None,
        timeout: float | None = None,
        precision: float | None = None,
    ) -> None:
        """Evaluate `f` until `budget` evaluations have finished, or no point is left.

        An exception, NaN, infinity or None is recorded as a failure, and later points
        keep away from it. If the first eight all fail, the simulator's own error is
        raised. A fault of the executor is a `StudyError`, and costs no budget. Points
        that an earlier run left unfinished come first, for three attempts in all. Those
        from `ask` are left for `tell`. Ctrl-C stores what has finished and raises
        `KeyboardInterrupt`.

        Args:
            f: Maps a `1 x d` float64 tensor, or a dict of floats if the inputs have
                names, to one number in any shape. With `outputs` it returns a dict or
                a sequence, in which some may be None or NaN.
            budget: Counts every finished evaluation: failed, told and on file too.
                No point is proposed past 10,000 successes.
            executor: Runs `f`, and is left open. The default is this thread for one
                worker, and a thread each for more.
            workers: How many evaluations run at once.
            progress: Whether to show a progress bar.
            tolerance: Stop early once `response().uncertainty()` has been at most this
                for five results in a row.
            timeout: An evaluation that runs for more seconds is a failure, unless its
                result still arrives. Only a process pool stops the work: elsewhere it
                goes on in a thread, beside the next evaluations.
            precision: A fraction, such as 0.1. Stop early once the 90% interval of the
                focus's probability has been within it, without a warning, for five
                results in a row, and 14 or more after the first design. A
                `SurrogateWarning` says if the budget ends first.
        """
        if not callable(f):
            raise InputError(f"`f` must be callable, not a {type(f).__name__}.")
        if executor is not None and not isinstance(executor, Executor):
            raise InputError(
                "`executor` must be a `concurrent.futures.Executor`, not a "
                f"{type(executor).__name__}. For Dask, pass `client.get_executor()`."
            )
        budget, workers = as_count(budget, "budget", 0), as_count(workers, "workers")
        if precision is not None:
            precision = as_precision(precision, self._planner.focus)
        if tolerance is not None:
            tolerance = as_number(tolerance, "tolerance", positive=True)
            self._require_response("`tolerance`", "leave `tolerance` out")
        if timeout is not None:
            timeout = as_number(timeout, "timeout", positive=True)

        def propose(rows: list[Row]) -> tuple[int, Array] | None:
            taken = np.array([row.x for row in rows])
            if not self._planner.is_noisy and self._planner.is_exhausted(taken):
                return None
            again = self._planner.check_run(self._data(rows), taken)
            if again is not None:
                with self._store.writing() as transaction:
                    return transaction.add(again, "running"), again
            ids, X = self._propose(1, "running")
            return ids[0], X[0]

        def report(rows: list[Row]) -> bool:
            failures = sum(row.state == "failed" for row in rows)
            return watcher.update(self._data(rows), failures)

        with (
            self._store.sole_runner(),
            progress_bar(progress, total=budget, unit="run") as bar,
        ):
            watcher = Progress(self._planner, bar, tolerance, precision)
            settings = f, budget, executor, workers, timeout
            Run(self._store, self._columns, propose, report, *settings).go()
        self._warn_of_scatter(self._data(self._store.rows()))
        watcher.finish()

    def response(
        self, output: str | None = None, *, p_x: Any = None, bounds: Any = None
    ) -> ResponseDistribution:
        """The distribution of the response, from the successful evaluations.

        Where the simulator fails the surrogate extrapolates, and a `FailureWarning`
        says how much of the input probability lies there.

        Args:
            output: The name of one output. The default is the objective.
            p_x: A revised input distribution, for the same surrogate. It is matched
                to the study's inputs by name, if both have names.
            bounds: The box of that `p_x`. The default is its own, not the study's.
        """
        labels = self._columns.y_labels
        index = None if output is None else self._columns.output_index(output)
        if output is None:
            self._require_response("`response()`", f"ask for `response({labels[0]!r})`")
        rows, own = self._store.rows(), self._planner.candidates
        X, Y, *_ = results = self._data_to_fit(rows)
        revised = revised_candidates(own, p_x, bounds, self._options["seed"])
        gaps = {
            n: np.isnan(Y[:, j]) for j, n in enumerate(labels) if index in (None, j)
        }
        failed = self._inputs(rows[false_starts(rows) :], "failed")
        if message := failure_notice(revised or own, X, gaps, failed):
            warn(message, FailureWarning)
        self._warn_of_scatter(results)
        return self._planner.response(results, index, revised)
