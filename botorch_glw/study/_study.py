"""A campaign for users who have a simulator and no loop."""

import os
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
from botorch.acquisition import AcquisitionFunction
from botorch.models import SingleTaskGP
from torch import Tensor

from botorch_glw._checks import (
    Array,
    TensorLike,
    as_column,
    as_count,
    as_number,
    as_points,
    as_tensor,
)
from botorch_glw._exceptions import FailureWarning, InputError, StorageError, StudyError
from botorch_glw._facade import core_of
from botorch_glw.response._distribution import ResponseDistribution
from botorch_glw.sampling._candidates import CandidateSet
from botorch_glw.study._failures import failure_probability
from botorch_glw.study._identity import Identity
from botorch_glw.study._matching import matching_row, warn_if_outside
from botorch_glw.study._outcomes import failure_message, false_starts, unstored
from botorch_glw.study._planner import Planner
from botorch_glw.study._progress import Progress, progress_bar
from botorch_glw.study._running import Run
from botorch_glw.study._store import Row, State, Store

_PENDING = ("asked", "running")
_REBUILT = ("_planner", "_store", "_lock", "_dim", "_spread")  # Left out of a pickle.


class Study:
    """Chooses, runs and stores the evaluations of a simulator.

    With a `path`, every result is on disk before the next step, and running the same
    script again resumes. Several processes may `ask` and `tell` on one file, and one
    at a time may `run`. A pickle or a deep copy holds the evaluations of a study in
    memory, and only the `path` of one on file.

    Args:
        p_x: The input distribution, in any form that `CandidateSet` takes.
        bounds: A `2 x d` box, as in `CandidateSet.from_distribution`.
        path: The study's SQLite file. Without one it is kept in memory.
        seed: Of the candidates and the first points.
        acquisition: Called as `acquisition(model, candidates, cache=, X_pending=)`.
            The default is `AdaptiveLikelihoodWeighted`.
        noise: The simulator's noise variance: 0, a number, or None to learn it.

    Example:
        >>> study = Study([norm(0, 1), norm(0, 1)])
        >>> study.run(lambda x: x.sum(), budget=10, progress=False)
        >>> p = study.response().exceedance(3.0)
    """

    def __init__(
        self,
        p_x: Any,
        bounds: TensorLike | None = None,
        *,
        path: str | os.PathLike[str] | None = None,
        seed: int = 0,
        acquisition: Callable[..., AcquisitionFunction] | None = None,
        noise: float | None = 0.0,
    ) -> None:
        if not (path is None or isinstance(path, str | os.PathLike)):
            raise InputError(f"`path` must be a file's path or None, not {path!r}.")
        candidates = CandidateSet.from_distribution(p_x, bounds, seed=seed)
        file = None if path is None else Path(path).expanduser().resolve()
        options = {"seed": seed, "acquisition": acquisition, "noise": noise}
        self._open(candidates, options, file)

    def _open(
        self, candidates: CandidateSet, options: dict[str, Any], path: Path | None
    ) -> None:
        self._planner = Planner(candidates, **options)
        self._options, self._path = options, path
        self._dim, self._lock = candidates.X.shape[1], threading.RLock()
        inputs = core_of(candidates).inputs
        assert inputs is not None
        numbers, scales = inputs.identity()
        self._spread = scales["quantiles"]
        earlier = getattr(inputs, "earlier_identities", list)
        self._store = Store(path, Identity(numbers, scales, earlier))

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if key not in _REBUILT}
        state["_candidates"] = self._planner.candidates
        if self._path is None:
            with self._store.writing() as transaction:
                return state | {"_path": None, "_rows": transaction.dump()}
        return state | {"_path": str(self._path)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        own = vars(self)
        own.update(state)
        path = None if state["_path"] is None else Path(state["_path"])
        if path is not None and not path.is_file():
            raise StudyError(f"The study's evaluations are in {path}, which is gone.")
        self._open(own.pop("_candidates"), self._options, path)
        if path is None:
            with self._store.writing() as transaction:
                transaction.load(own.pop("_rows"))

    def __copy__(self) -> "Study":
        """A shallow copy shares the evaluations."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def _inputs(self, rows: list[Row], *states: str) -> Array:
        return np.reshape([r.x for r in rows if r.state in states], (-1, self._dim))

    def _data(self, rows: list[Row]) -> tuple[Array, Array]:
        y = np.array([row.y for row in rows if row.state == "done"], dtype=np.float64)
        return self._inputs(rows, "done"), y[:, None]

    @property
    def X(self) -> Tensor:
        """The `n x d` inputs of the successful evaluations, in the order they ended."""
        return as_tensor(self._inputs(self._store.rows(), "done"))

    @property
    def Y(self) -> Tensor:
        """Their `n x 1` responses."""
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
    def model(self) -> SingleTaskGP:
        """The surrogate of the successful evaluations."""
        X, Y = self._data(self._store.rows())
        if not len(X):
            raise StudyError(
                "The study has no successful evaluation yet: `run` or `tell` first."
            )
        return self._planner.fit(X, Y)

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
                X = self._planner.propose(q, *self._data(rows), failed, pending, skip)
                with self._store.writing() as transaction:
                    if len(transaction.rows()) == len(rows):  # Else another has asked.
                        return [transaction.add(x, state) for x in X], X

    def tell(self, X: TensorLike, Y: TensorLike) -> None:
        """Record results: all of them or, after an error, none.

        Args:
            X: `n x d` inputs, asked for or not. One that is a pending point up to
                rounding settles that point, and is stored as it was told. So does a
                result for a point that timed out or kept killing its process.
            Y: `n x 1` responses. An entry that is NaN, infinite, None, masked or
                missing records a failure.
        """
        points = as_points(X, "X", self._dim, allow_empty=True)
        if Y is None:
            raise InputError("`Y` is None. For one failed point, pass `[None]`.")
        values = as_column(Y, "Y", len(points))
        warn_if_outside(points, self._planner.candidates.bounds.numpy(), self._spread)
        try:
            with self._store.writing() as transaction:
                rows = [row for row in transaction.rows() if row.awaits(True)]
                for x, y in zip(points, values.tolist(), strict=True):
                    message = failure_message(y)
                    waiting = [row for row in rows if row.awaits(message is None)]
                    i = matching_row(x, np.array([r.x for r in waiting]), self._spread)
                    if i is not None:
                        rows.remove(waiting[i])
                    id = transaction.add(x, "asked") if i is None else waiting[i].id
                    transaction.finish(id, x, y, message)
        except StorageError as error:
            raise unstored(error, points, values) from error

    def run(
        self,
        f: Callable[[Tensor], Any],
        budget: int,
        *,
        executor: Executor | None = None,
        workers: int = 1,
        progress: bool = True,
        tolerance: float | None = None,
        timeout: float | None = None,
    ) -> None:
        """Evaluate `f` until `budget` evaluations have finished.

        An exception, NaN, infinity or None is recorded as a failure, and later points
        keep away from it. If the first eight all fail, the simulator's own error is
        raised. A fault of the executor is a `StudyError`, and costs no budget. Points
        that an earlier run left unfinished come first, for three attempts in all. Those
        from `ask` are left for `tell`. Ctrl-C stores what has finished and raises
        `KeyboardInterrupt`.

        Args:
            f: Maps a `1 x d` float64 tensor to one number, in any shape.
            budget: Counts every finished evaluation: failed, told and on file too.
            executor: Runs `f`, and is left open. The default is this thread for one
                worker, and a thread each for more.
            workers: How many evaluations run at once.
            progress: Whether to show a progress bar.
            tolerance: Stop early once `response().uncertainty()` has been at most this
                for five results in a row.
            timeout: An evaluation that runs for more seconds is a failure, unless its
                result still arrives. Only a process pool stops the work: elsewhere it
                goes on in a thread, beside the next evaluations.
        """
        if not callable(f):
            raise InputError(f"`f` must be callable, not a {type(f).__name__}.")
        if executor is not None and not isinstance(executor, Executor):
            raise InputError(
                "`executor` must be a `concurrent.futures.Executor`, not a "
                f"{type(executor).__name__}. For Dask, pass `client.get_executor()`."
            )
        budget, workers = as_count(budget, "budget", 0), as_count(workers, "workers")
        if tolerance is not None:
            tolerance = as_number(tolerance, "tolerance", positive=True)
        if timeout is not None:
            timeout = as_number(timeout, "timeout", positive=True)

        def propose() -> tuple[int, Array]:
            ids, X = self._propose(1, "running")
            return ids[0], X[0]

        def report(rows: list[Row]) -> bool:
            failures = sum(row.state == "failed" for row in rows)
            return watcher.update(*self._data(rows), failures)

        with (
            self._store.sole_runner(),
            progress_bar(budget, progress) as bar,
        ):
            watcher = Progress(self._planner, bar, tolerance)
            Run(
                self._store, propose, report, f, budget, executor, workers, timeout
            ).go()

    def response(self) -> ResponseDistribution:
        """The distribution of the response, from the successful evaluations.

        Where the simulator fails the surrogate extrapolates, and a `FailureWarning`
        says how much of the input probability lies there.
        """
        _ = self.model  # Refuses a study without data.
        rows = self._store.rows()
        X, Y = self._data(rows)
        failed = self._inputs(rows[false_starts(rows) :], "failed")
        if len(failed):
            mass = failure_probability(self._planner.candidates, X, failed)
            warnings.warn(
                f"{len(failed)} evaluations failed, in a region that holds about "
                f"{mass:.2g} of the input probability. The response there is "
                "extrapolated, so any probability may be off by that much.",
                FailureWarning,
                stacklevel=2,
            )
        return self._planner.response(X, Y)
