"""A study: the standard loop, for users who have a simulator and no loop of their own.

The class joins a store of evaluations to a `Planner`, which fits and chooses. Its
members that the manual does not describe serve the command line and the report.
"""

from __future__ import annotations  # So that help() shows aliases by name.

import dataclasses
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, suppress
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from pandas import DataFrame
from torch import Tensor

from botorch_glw._checks import Array, TensorLike, as_count, as_path, as_tensor
from botorch_glw._exceptions import (
    FailureWarning,
    InputError,
    StorageError,
    StudyError,
    SurrogateWarning,
    warn,
)
from botorch_glw._stored import Stored
from botorch_glw.design._design import Design, fragility_curve, plot_curve, require_cost
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.inputs._copula import count_inputs
from botorch_glw.inputs._ranges import Values, read_values
from botorch_glw.loop._failures import failure_notice
from botorch_glw.loop._planner import Options, Planner
from botorch_glw.loop._progress import Progress
from botorch_glw.loop._stopping import require_number
from botorch_glw.models._series import Series
from botorch_glw.models._surrogate import check_inputs, check_runs
from botorch_glw.response._answer import answer
from botorch_glw.response._diagnostics import warn_of
from botorch_glw.response._distribution import ResponseDistribution
from botorch_glw.response._focus import Censored, Focus, check_search, is_a_number
from botorch_glw.response._verification import Verification
from botorch_glw.study import storage
from botorch_glw.study._columns import Columns, as_outputs
from botorch_glw.study._problem import as_candidates, revised_candidates
from botorch_glw.study._recording import Matcher, record, withdraw
from botorch_glw.study._records import Records
from botorch_glw.study._run import Run, unstored
from botorch_glw.study._store import Identity, Store, has_content
from botorch_glw.study._tables import as_frame, read_inputs, read_told
from botorch_glw.study._verifying import Verifier
from botorch_glw.study.storage import FIT, PENDING, SEARCH, Row, State

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNSEARCHED = "The search for missed modes is not finished."
_HISTORY = "runs", "threshold", "probability", "low", "high", "warning"
_PARTS = ("path", "options", "columns", "planner", "matcher", "store", "_lock")


def _is_budgeted(row: Row) -> bool:
    """Return whether a row counts against the `budget` of `run`."""
    return row.purpose != "verification"


def _warn_of_each(notes: dict[str, Any]) -> list[str]:
    """Give each warning in its category, and return the messages."""
    for message, category in notes.items():
        warn(message, category)
    return list(notes)


class Study(Stored):
    """Chooses, runs and stores the evaluations of a simulator.

    With a `path`, every result is on disk before the next step, and running the same
    script again resumes. A study with named inputs keeps its runs under other laws, and
    outputs may be added to it. Several processes may `ask` and `tell` on one file, and
    one at a time may `run`. A pickle or a deep copy holds the evaluations of a study in
    memory, and only the `path` of one on file.

    Args:
        p_x: The input distribution, in any form that `CandidateSet` takes, or a
            `CandidateSet`, such as one of measured samples.
        bounds: The `2 x d` box of the inputs, as in `CandidateSet.from_distribution`.
        path: The study's SQLite file. Without one the study is kept in memory.
        seed: The seed of the candidates and the first points.
        acquisition: The class that chooses the runs. It is called as
            `acquisition(model, candidates, cache=, X_pending=)`, and with `objective=`
            and `focus=` if those are set. The default is `AdaptiveLikelihoodWeighted`.
        noise: The variance of a measurement error, which the answer leaves out: 0, a
            number, or None to learn it.
        outputs: The names of `m` outputs, each of which gets its own surrogate. A
            `Series` in place of a name is an output that has a value at each time.
        objective: Makes one response of the outputs: a function from `... x m` tensors
            to `...`, a function `(Y, X)`, or an `MCAcquisitionObjective`. Without one
            the runs serve all outputs. The objective is not stored, and may change.
        focus: A `Focus`, which spends the runs on one tail or one number. The focus is
            not stored either.
        stochastic: Whether the simulator is random, and its scatter part of the answer.
        search: False is your word that a focus on one number has no other failure mode
            to find. Otherwise some runs search for one, and the answer warns until they
            have finished.
        failed_runs: What a run without a result means: "event" if the structure has
            failed there, or "extrapolate" if the response goes on as elsewhere. By
            default the estimate extrapolates, and the high end of an interval counts
            that region as the event. The choice applies to stored runs too.
        observed: A list of `Observed`, or of functions from a dict of `n` values of
            each input and output to `n` log likelihoods. Runs and answers are then for
            the updated distribution. The observations are not stored, and may change.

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
        outputs: Sequence[str | Series] | None = None,
        objective: Callable[..., Tensor] | None = None,
        focus: Focus | None = None,
        stochastic: bool = False,
        search: bool | None = None,
        failed_runs: str | None = None,
        observed: Any = None,
    ) -> None:
        file = None if path is None else as_path(path).resolve()
        names = as_outputs(outputs)
        options = Options(
            seed,
            acquisition,
            noise,
            objective,
            focus,
            stochastic,
            search,
            failed_runs,
            observed,
        )
        if not has_content(file):  # A stored study opens whatever its size.
            check_inputs(count_inputs(p_x), "p_x")
        self._open(as_candidates(p_x, bounds, seed), file, names, options, {})

    def _open(
        self,
        candidates: CandidateSet,
        path: Path | None,
        outputs: Any,
        options: Options,
        tables: dict[str, Any],
    ) -> None:
        """Make the study's parts, and fill its store with the `tables` of a pickle."""
        self.path = path
        self.options = options
        self._lock = threading.RLock()
        self.columns = Columns(candidates, outputs)
        self.planner = self._new_planner(candidates, options)
        identity = Identity(candidates, self.columns)
        self.matcher = Matcher(candidates, identity.scales["quantiles"])
        self.store = Store(path, identity)
        for table, rows in tables.items():
            with self.store.writing() as transaction:
                for cells in rows:
                    transaction.insert(table, **cells)
        # The study goes on from the stored fit, and with the last run's `search`.
        self.planner.recall_fit(self.store.get(FIT))
        if options.search is None and (stored := self.store.get(SEARCH)):
            self.planner.search = stored["setting"] != "off"
            self.planner.follow()

    def _new_planner(self, candidates: CandidateSet, options: Options) -> Planner:
        return Planner(candidates, options, self.columns.width, self.columns.y_labels)

    def __repr__(self) -> str:
        runs = storage.describe_states(self.store.rows())
        return (
            f"<Study of {self.candidates.input_names}, focus={self.options.focus}, "
            f"path={self.path}, runs: {runs}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        names = () if self.path else ("evaluations", "entries")
        tables = {name: self.store.dump(name) for name in names}
        return {key: v for key, v in vars(self).items() if key not in _PARTS} | {
            "_candidates": self.candidates,
            "_path": self.path and str(self.path),
            "_outputs": self.columns.entries,
            "_options": vars(self.options),
            "_tables": tables,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)  # What is left after the pops is the user's own.
        pop = vars(self).pop
        path = (name := pop("_path")) and Path(name)
        if path and not path.is_file():
            raise StudyError(f"The study's evaluations are in {path}, which is gone.")
        options = Options(**pop("_options"))
        self._open(pop("_candidates"), path, pop("_outputs"), options, pop("_tables"))

    def records(self, rows: list[Row] | None = None) -> Records:
        """Return one reading of the store, or else the given rows, as arrays."""
        return Records(self.store.rows() if rows is None else rows, self)

    @property
    def names(self) -> list[str] | None:
        """The names of the `d` columns of `X`, or None if the inputs have none."""
        return list(self.columns.names or ()) or None

    def values(self, X: Any) -> dict[str, Any]:
        """Return the inputs by name, with each field's values in place of its terms.

        Args:
            X: `n x d` points, as from `ask`. Each input then has `n` rows. Or the `d`
                entries of one point, which give the very dict that `f` gets.

        Example:
            >>> study = Study({"load": norm(50, 8), "strength": norm(200, 15)})
            >>> study.values(study.ask(3))["load"].shape
            (3,)
        """
        return self.candidates.values_at(X)

    def series(self, name: str) -> Tensor:
        """Return the `n x T` stored values of a `Series`, with a row for each of `X`.

        The row is NaN for a run that gave no such series, or only its worst value.

        Args:
            name: The name of a `Series` among the `outputs`.

        Example:
            >>> study = Study([norm()], outputs=[Series("sway", [0, 1, 2], "abs")])
            >>> study.tell([[0.5]], [[0.0, -2.0, 1.0]])
            >>> study.series("sway").tolist()
            [[0.0, -2.0, 1.0]]
        """
        if name not in self.columns.series:
            raise InputError(
                f"`name` must be one of the series {list(self.columns.series)}, not "
                f"{name!r:.60}."
            )
        return as_tensor(self.records().results.series[self.columns.series[name]])

    @property
    def candidates(self) -> CandidateSet:
        """The study's `CandidateSet`, for a loop or an answer of your own."""
        return self.planner.candidates

    @property
    def X(self) -> Tensor:
        """The `n x d` inputs of the runs with a result, in the order they ended."""
        return as_tensor(self.records().points("done"))

    @property
    def Y(self) -> Tensor:
        """The `n x m` outputs at `X`, with NaN where a run gave only some of them.

        A `Censored` output is its bound, or an infinity if it has none.
        """
        return as_tensor(self.records().results.Y)

    @property
    def failed(self) -> Tensor:
        """The `k x d` inputs of the runs that crashed or did not finish."""
        return as_tensor(self.records().points("failed"))

    @property
    def failure_messages(self) -> list[str]:
        """Why the run at each row of `failed` gave no result."""
        return [row.message or "" for row in self.store.rows() if row.state == "failed"]

    @property
    def pending(self) -> Tensor:
        """The `k x d` inputs that were asked for or started, and have no result yet."""
        return as_tensor(self.records().points(*PENDING))

    @property
    def model(self) -> Model:
        """The surrogate of the results so far, as from `fit_surrogate`."""
        return self.planner.fit(self.records().to_fit)

    def table(self, details: bool = False) -> DataFrame:
        """Return a row for each point: its inputs, its outputs, `state` and `message`.

        Unnamed inputs are `x0`, `x1`, ..., and an unnamed output is `y`. Finished
        points come first, in the order they ended. `tell` reads such a table.

        Args:
            details: Add each run's `id`, its `seconds`, the `reason` for which it was
                chosen, and a `Program`'s `folder`.

        Example:
            >>> list(Study({"load": norm(50, 8)}).table())
            ['load', 'y', 'state', 'message']
        """
        return as_frame(self.store.rows(), self.columns, details)

    def history(self) -> DataFrame:
        """Return a table of the focused answer after each run, once there is a model.

        The columns are `runs`, `threshold`, `probability`, the `low` and `high` ends of
        its 90% interval, `warning`, and the value of any `Range`. The fits are made
        again, and all rows but the last come from the small sample of the progress bar.
        """
        require_number(self.options.focus, "history")
        options = dataclasses.replace(self.options, search=False)
        planner: Any = self._new_planner(self.candidates, options)
        rows = [row for row in self.store.rows() if row.state not in PENDING]
        found = []
        for n in range(1, len(rows) + 1):
            if (records := self.records(rows[:n])).usable.suffice:
                planner.look(records.results, records.failing)
                last, at, *_ = planner.rule.history[-1]
                if n == len(rows):
                    own = self.planner.estimate(records.results, records.failing, at)
                    last = answer(own, planner.focus)
                found.append([n, *last[:4], last.warning or "", *at.values()])
        return DataFrame(found, columns=[*_HISTORY, *self.candidates.ranges])

    def ask(self, q: int = 1) -> Tensor:
        """Return the next `q x d` points to run, which are pending until they are told.

        Args:
            q: The number of points.

        Example:
            >>> Study([norm(), norm()]).ask(3).shape
            torch.Size([3, 2])
        """
        return as_tensor(self._propose(as_count(q, "q"), "asked")[1])

    def _propose(self, q: int, state: State) -> tuple[list[int], Array]:
        """Record `q` new points, and return their ids and inputs."""
        with self._lock:
            while True:
                # Planned outside the transaction, so that no `tell` waits for a fit.
                records = self.records()
                results = records.usable
                failed = records.failing
                pending = records.points(*PENDING)
                count = len(records.rows)
                skip = count - len(results.X) - len(failed) - len(pending)
                X, reasons = self.planner.propose(q, results, failed, pending, skip)
                with self.store.writing() as transaction:
                    if len(transaction.rows()) == count:  # Or another has asked since.
                        transaction.put(FIT, self.planner.described)
                        each = zip(X, reasons, strict=True)
                        return [
                            transaction.add(x, state, purpose=r) for x, r in each
                        ], X

    def tell(self, X: Any, Y: Any = None, Yvar: Any = None) -> None:
        """Store the results of runs: all of them or, after an error, none.

        Args:
            X: The `n x d` inputs, asked for or not. A row that is a pending point up to
                rounding settles that point, and is stored as it was told. So does a
                result for a point that timed out or kept killing its process. The
                columns of a DataFrame or a dict are matched by name, and its rows to
                those of `Y` by their index. `X` may also be the path of a .csv or .xlsx
                file.
            Y: The `n x m` outputs, as an array, a table, or a list of what `f` would
                return for each point. A dict has `n x T` values for a `Series`. An
                entry that is NaN, infinite, None, masked or missing is a gap, and a row
                of gaps is a crash. An entry or a row may be `Censored`. Without `Y`,
                `X` is a table like `table()`: rows without a result are left alone,
                unless their `state` is "failed", and stored rows are skipped.
            Yvar: The known `n x m` variances of `Y`, with NaN for unknown ones. Like
                `noise`, they are measurement errors.

        Example:
            >>> study = Study([norm(), norm()])
            >>> points = study.ask(3)
            >>> study.tell(points, points.sum(dim=1))
        """
        told = read_told(X, Y, Yvar, self.columns)
        results = [run.values for run in told.runs]
        if self.options.stochastic and Censored in map(type, chain(*results)):
            raise InputError(
                "A study with `stochastic=True` cannot use a `Censored` result. "
                "Nothing was stored: leave those out, or drop `stochastic`."
            )
        check_runs(sum(run.success for run in told.runs), "`X`")
        try:
            with self.store.writing() as transaction:
                # Only the user's own points are checked: the study's may pass its box.
                own = record(transaction, told, self.matcher, self.planner.is_noisy)
                count = storage.tally(transaction.rows())["results"]
                check_runs(count, "With these results the study", count - len(own))
                if isinstance(X, str | os.PathLike):
                    self.matcher.refuse_other_units(own)
                self.matcher.warn_if_outside(own)
        except StorageError as error:
            if Y is not None:
                raise unstored(error, [run.x for run in told.runs], results) from error
            # Unlike the table, arrays would repeat what is stored.
            raise StorageError(f"{error} Keep the table, and tell it again.") from error

    def withdraw(self, X: Any, message: str = "") -> None:
        """Take the results or the crashes at some points out of the answer.

        The runs stay on file and in `table()` as "withdrawn", still count against
        `budget`, and mark no region. Such a point may be told again.

        Args:
            X: `n x d` stored inputs, up to rounding, as an array or a table.
            message: The reason, which is stored with the runs.

        Example:
            >>> study = Study([norm()])
            >>> study.tell([[0.5]], [4000.0])
            >>> study.withdraw([[0.5]], "The mesh was inverted.")
        """
        if not isinstance(message, str):
            raise InputError(f"`message` must be text, not {message!r:.60}.")
        points = read_inputs(X, self.columns)
        with self.store.writing() as transaction:
            withdraw(transaction, points, message, self.matcher)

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
        search: bool | None = None,
        changed: bool = False,
    ) -> None:
        """Run the simulator until `budget` runs have finished, or no point is left.

        An exception, NaN, infinity or None is recorded as a crash, and later points
        keep away from it. If the first eight runs all crash, the simulator's own error
        is raised. After three crashes in a row, a run that has succeeded is repeated.
        If the repeat crashes too, there is an outage. An outage, or a fault of the
        executor or the disk, is a `StudyError`, and costs no budget. Points that an
        earlier call left unfinished come first, for three attempts in all. Points from
        `ask` are left for `tell`. Ctrl-C stores what has finished and raises
        `KeyboardInterrupt`.

        Args:
            f: The simulator: a `Program`, or a function. The function gets a dict if
                the inputs have names, in which a category is its label, and otherwise a
                `1 x d` float64 tensor. It returns one number in any shape. With
                `outputs` it returns a dict or a sequence, in which some may be None or
                NaN. One output, or the whole result, may be `Censored`.
            budget: The number of finished runs at which to stop, including those that
                crashed, were told or are on file. No point is proposed past 10,000
                results.
            executor: Runs `f`, and is left open. The default is this thread for one
                worker, and a thread each for more.
            workers: How many evaluations run at once.
            progress: Whether to show a progress bar.
            tolerance: Stop early once `response().uncertainty()` has been at most this
                for five results in a row.
            timeout: An evaluation that runs for more seconds has no result. A
                process pool stops it at once, and one worker before its next call.
                Until then it goes on in a thread, and a late result is stored.
            precision: A fraction, such as 0.1. Stop early once the 90% interval of the
                focus's probability has been within it, without a warning, for five
                results in a row, and a search for missed modes has come back empty. A
                `SurrogateWarning` says if the budget ends before that precision. With
                ranges it concerns the design, or else the whole curve.
            search: Replaces the study's own `search`. With True, a warning says if the
                budget ends before the search has.
            changed: Keep the stored results though `f` has changed since. Otherwise a
                changed `Program` is a `StudyError`, and so is a changed function that
                gives another result when one stored run is repeated.

        Example:
            >>> study = Study({"load": norm(50, 8)})
            >>> study.run(lambda x: x["load"] ** 2, budget=4, progress=False)
        """
        planner = self.planner
        focus = planner.focus
        run = Run(self, f, executor, workers, timeout, progress)
        budget = as_count(budget, "budget", 0)
        watcher = Progress(planner, tolerance, precision)
        wanted = check_search(
            self.options.search if search is None else search, focus, self.candidates
        )

        def report(is_shown: bool) -> dict[str, str]:
            records = self.records()
            watcher.update(records.usable, records.failing, is_shown)
            return {"crashed": str(len(records.points("failed")))} | watcher.shown

        def propose() -> tuple[int, Array] | None:
            return None if watcher.stopped else self._next_run()

        with run.accepting(changed), ExitStack() as stack:
            planner.search = wanted is not False
            entry = {
                "setting": "on" if planner.search else "off",
                "precision": watcher.precision,
            }
            if is_a_number(focus) and self.store.get(SEARCH) != entry:
                with self.store.writing() as transaction:
                    transaction.put(SEARCH, entry)
            planner.follow(watcher.precision)
            # A later `ask` is to choose as it would in a study that was just opened.
            stack.callback(planner.follow)
            run.go(budget, _is_budgeted, propose, report)
            records = self.records()
            if focus and planner.rule and planner.rule.history:
                last, at, _, searched, _ = planner.rule.history[-1]
                own = self._notes(records, at)
                notes = last.warning, not searched and _UNSEARCHED, *own
                self.store_answer(
                    threshold=last.level,
                    tail=focus.tail,
                    probability=last.probability,
                    interval=(last.low, last.high),
                    runs=last.runs,
                    at=at,
                    warnings=list(filter(None, dict.fromkeys(notes))),
                )
            if message := planner.contradiction(records.results):
                warn(message, SurrogateWarning)
            watcher.finish(search)

    def _next_run(self) -> tuple[int, Array] | None:
        """Record the next point of a `run` as running, unless no point is left."""
        records = self.records()
        planner = self.planner
        taken = records.points("done", "failed", *PENDING)
        if not planner.is_noisy and planner.is_exhausted(taken):
            return None
        if (x := planner.check_run(records.usable, taken)) is None:
            (id,), (x,) = self._propose(1, "running")
            return id, x
        with self.store.writing() as transaction:
            return transaction.add(x, "running", purpose="repeat"), x

    def store_answer(self, **found: Any) -> None:
        """Store the entry `answer`, for `status`. A full disk is no error here."""
        with suppress(StorageError), self.store.writing() as transaction:
            transaction.put(FIT, self.planner.described)
            transaction.put(storage.ANSWER, found | storage.tally(transaction.rows()))

    def verify(
        self,
        f: Callable[[Any], Any],
        runs: int = 200,
        *,
        at: Mapping[str, float] | None = None,
        executor: Executor | None = None,
        workers: int = 1,
        timeout: float | None = None,
        progress: bool = True,
    ) -> Verification:
        """Estimate the focus's probability from new runs, without the surrogate's bias.

        The runs are drawn at random from a proposal that is stored first, so an
        interrupted verification resumes. They do not count against `budget`, and their
        results join the surrogate's. A second call returns the same estimate, unless
        the results, the question or `runs` have changed. The arguments that are not
        listed are those of `run`.

        Args:
            runs: The number of new runs.
            at: The value of each `Range`. The default is the design's.
        """
        run = Run(self, f, executor, workers, timeout, progress)
        require_number(self.planner.focus, "verify")
        runs = as_count(runs, "runs", 2)
        check_runs(runs, "With these `runs` the study")
        if at is not None:  # So that a mistake shows before a changed `f` is tried.
            read_values(self.candidates, at)
        with run.accepting():
            return Verifier(self).verify(run, runs, at)

    def last_verification(self) -> Verification | None:
        """Return the latest verification, if complete and for the present question."""
        return Verifier(self).result()

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the answer, its warnings and its evidence as one `.html` file."""
        from botorch_glw.report._page import write_report

        write_report(self, path)

    def response(
        self,
        output: str | None = None,
        *,
        p_x: Any = None,
        bounds: Any = None,
        at: Mapping[str, float] | None = None,
        observed: Any = None,
    ) -> ResponseDistribution:
        """Return the distribution of the response, from the results so far.

        If runs have given no result, a `FailureWarning` says how much of the input
        probability lies there, and what `failed_runs` makes of it.

        Args:
            output: The name of one output. The default is the objective.
            p_x: A revised input distribution, for the same surrogate. It is matched
                to the study's inputs by name, if both have names.
            bounds: The box of that `p_x`. The default is its own, not the study's.
            at: The value of each input that is a `Range`.
            observed: Replaces the study's own, with no new run. An empty list gives the
                answer before any observation.
        """
        names = self.columns.y_labels
        index = names.index(output) if output in names else None
        if index is None and not (output is None and self.planner.has_response):
            raise InputError(
                f"`output` must be one of {names}, not {output!r:.60}. Where there are "
                "several and no `objective`, one must be named."
            )
        records = self.records()
        revised = revised_candidates(self.candidates, p_x, bounds, self.options.seed)
        at = read_values(revised or self.candidates, at)
        runs = records.to_fit, records.failing
        notes = _warn_of_each(self._notes(records, at, index, revised))
        response = self.planner.response(*runs, at, index, revised, observed)
        response.notes = notes
        return response

    def _notes(
        self,
        records: Records,
        at: Values,
        output: int | None = None,
        revised: CandidateSet | None = None,
    ) -> dict[Any, Any]:
        """Return the warnings that only the study's rows show, with their categories.

        They concern the objective or one `output`, under p_x or a `revised` one.
        """
        planner = self.planner
        results = records.results
        counts = {"crashed or did not finish": len(records.failing)}
        for j, name in enumerate(self.columns.y_labels):
            counts[f"gave no {name!r}"] = results.gaps[:, j].sum() * (
                output in (None, j)
            )
        own = revised or self.candidates
        own = planner.avoiding(own, results, records.failing, output)
        notes = {
            failure_notice(own, counts, at): FailureWarning,
            planner.contradiction(results): SurrogateWarning,
        }
        if revised is None and (output is None or not planner.objective):
            notes[Verifier(self).disagreement(at)] = SurrogateWarning
        notes.pop(None, None)
        return notes

    def _design(self, records: Records) -> Design:
        require_cost(self.planner.focus)
        return self.planner.design(records.to_fit, records.failing)

    def design(self) -> Design:
        """Return the cheapest values of the ranges that meet the focus's target.

        The focus needs a `threshold`, a `probability` and a `cost`. `find_design`
        describes how the values are chosen.
        """
        found = self._design(records := self.records())
        warn_of(found.event.diagnostics)
        notes = _warn_of_each(self._notes(records, found.values))
        event = dataclasses.replace(found.event, warnings=found.event.warnings + notes)
        return Design(dict(found.values), found.cost, event)

    def design_values(self) -> Values | None:
        """Return the values of the design without warning, if the focus has a cost."""
        if getattr(self.planner.focus, "cost", None) is None:
            return None
        return dict(self._design(self.records()).values)

    def fragility(
        self,
        name: str,
        values: TensorLike | None = None,
        at: Mapping[str, float] | None = None,
    ) -> DataFrame:
        """Return a table of the focus's probability against the range `name`.

        The table is that of `fragility_curve`.

        Args:
            name: The name of the `Range` that varies.
            values: The `n` values of that range. The default is 25 evenly spaced ones.
            at: The value of each other range. If the focus has a `cost`, the default is
                the design's.
        """
        if at is None and len(self.candidates.ranges) > 1:
            at = self.design_values()
        records = self.records()
        own = self.planner.question(records.to_fit, records.failing)
        given = own.model, own.candidates, own.focus, name, values, at
        table = fragility_curve(*given, objective=own.objective)
        _warn_of_each(self._notes(records, {}))
        return table

    def plot_fragility(
        self,
        name: str,
        ax: Axes | None = None,
        *,
        at: Mapping[str, float] | None = None,
    ) -> Axes:
        """Draw `fragility` on a log axis, with its interval and any target."""
        target = getattr(self.planner.focus, "probability", None)
        return plot_curve(self.fragility(name, at=at), ax, target)
