"""Results that arrive when the run has stopped waiting for them."""

import functools
import warnings
from concurrent.futures import Executor, Future
from contextlib import suppress
from typing import Any

from botorch_glw._checks import Array
from botorch_glw._exceptions import FailureWarning, InputError, StorageError
from botorch_glw.study._values import (
    is_known,
)
from botorch_glw.study.running._deadline import Overdue, claim, wait_on_dask_worker
from botorch_glw.study.running._outcomes import Outcome, error_of, outcome_of
from botorch_glw.study.running._simulator import Simulator
from botorch_glw.study.storage._store import Store


class LateResults:
    """Stores each success as it arrives, in that thread, even after `run` returns."""

    def __init__(self, store: Store, executor: Executor, simulator: Simulator) -> None:
        self._store, self._executor = store, executor
        self._simulator, self._columns = simulator, simulator.columns
        self._fetches: list[Future[Any]] = []
        self._closed = False

    def expect(self, future: Future[Any], key: str, id: int, x: Array) -> None:
        """Watch the future of the evaluation `key`, for the row `id` at `x`."""
        future.add_done_callback(functools.partial(self._arrive, key, id, x))

    def close(self) -> None:
        """Cancel the tasks that wait on Dask's workers, or its shutdown would wait."""
        self._closed = True
        for fetch in self._fetches:
            fetch.cancel()

    def _arrive(self, key: str, id: int, x: Array, future: Future[Any]) -> None:
        error = error_of(future)
        if isinstance(error, Overdue):
            rest = claim(key) or self._fetch(key, error.args[0])
            if rest is not None:
                self.expect(rest, key, id, x)
        elif error is None:
            with suppress(InputError):
                outcome = outcome_of(future, x, self._columns)
                if outcome.message is None:
                    self._keep(id, x, outcome)

    def _fetch(self, key: str, worker: str | None) -> Future[Any] | None:
        if worker is not None and not self._closed:
            submit: Any = self._executor.submit
            with suppress(Exception):  # The next evaluation reports a dead executor.
                self._fetches.append(submit(wait_on_dask_worker, key, workers=[worker]))
                return self._fetches[-1]
        return None

    def _keep(self, id: int, x: Array, outcome: Outcome) -> None:
        try:
            with self._store.writing() as transaction:
                outcome.store(transaction, id, x, self._simulator.folder(id))
        except StorageError:  # No caller is there to catch it.
            row = [value if is_known(value) else None for value in outcome.y]
            warnings.warn(
                "A late result could not be stored. Once the file can be written, "
                f"call `tell({[self._columns.point(x)]}, {row})`.",
                FailureWarning,
                stacklevel=1,
            )
