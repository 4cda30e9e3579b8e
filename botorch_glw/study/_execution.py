"""The arguments that `run` and `verify` share, and the course of a `run`."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from botorch_glw._checks import Array, as_count, as_number
from botorch_glw._compute.progress import progress_bar
from botorch_glw._exceptions import InputError, SurrogateWarning, warn
from botorch_glw.loop._progress import Progress
from botorch_glw.study._answers import store_answer
from botorch_glw.study._campaign import SEARCH, Campaign
from botorch_glw.study._program import accept_digest, check_digest, check_names
from botorch_glw.study.running._run import Execution, Run
from botorch_glw.study.storage._rows import PENDING, Row


def as_execution(
    campaign: Campaign,
    f: Callable[[Any], Any],
    executor: Executor | None,
    workers: int,
    timeout: float | None,
    changed: bool = False,
) -> Execution:
    """Those arguments, checked. A program that has changed is refused first."""
    if not changed:
        check_digest(campaign.store, f)
    check_names(f, campaign.columns)
    if not callable(f):
        raise InputError(f"`f` must be callable, not a {type(f).__name__}.")
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            "`executor` must be a `concurrent.futures.Executor`, not a "
            f"{type(executor).__name__}. For Dask, pass `client.get_executor()`."
        )
    if timeout is not None:
        timeout = as_number(timeout, "timeout", positive=True)
    return Execution(f, executor, as_count(workers, "workers"), timeout)


def _is_budgeted(row: Row) -> bool:
    return row.purpose != "verification"


def _unshown(rows: list[Row]) -> int:
    """How far the results and failures, which a bar counts, exceed what is spent."""
    shown = sum(row.state in ("done", "failed") for row in rows)
    return shown - sum(_is_budgeted(row) and row.state not in PENDING for row in rows)


def run(
    campaign: Campaign,
    execution: Execution,
    budget: int,
    progress: bool,
    changed: bool,
    tolerance: float | None,
    precision: float | None,
    search: str | None,
) -> None:
    """`Study.run`, from checked arguments."""
    store, planner = campaign.store, campaign.planner

    def report(rows: list[Row]) -> bool:
        failures = sum(row.state == "failed" for row in rows)
        results = campaign.usable_results(rows)
        return watcher.update(results, failures, campaign.failing(rows))

    def propose(rows: list[Row]) -> tuple[int, Array] | None:
        return campaign.next_run(rows, watcher.search_point)

    total = max(budget + _unshown(store.rows()), 0)
    with store.sole_runner(), progress_bar(progress, total=total, unit="run") as bar:
        accept_digest(store, execution.f, changed)
        setting = {"setting": search, "precision": precision}
        if search is not None and store.get(SEARCH) != setting:
            with store.writing() as transaction:
                transaction.put(SEARCH, setting)
        watcher = Progress(planner, bar, tolerance, precision, search)
        Run(
            store, campaign.columns, execution, budget, _is_budgeted, propose, report
        ).go()
    if watcher.convergence and watcher.convergence.latest:
        unseen = watcher.convergence.unseen if search == "required" else None
        unfinished = str(unseen) if unseen and not unseen.is_finished() else None
        store_answer(
            campaign, watcher.convergence.latest, unfinished, watcher.convergence.at
        )
    if message := planner.contradiction(campaign.results(store.rows())):
        warn(message, SurrogateWarning)
    watcher.finish()
