"""The bookkeeping of a verification: its proposal on file, and its runs among the rows.

The proposal is stored before its first run. Its rows are added in the order of its
points, so the i-th by `id` is its i-th draw, whenever and wherever that was run.
"""

import math
from itertools import compress
from typing import Any

import numpy as np

from botorch_glw._checks import Array, as_tensor
from botorch_glw.gp._predictor import evaluate
from botorch_glw.inputs._ranges import Values, near, read_values
from botorch_glw.models._surrogate import check_runs
from botorch_glw.response._answer import answer
from botorch_glw.response._focus import Focus, numbers_of, sign_of
from botorch_glw.response._verification import (
    Verification,
    proposal_of,
    verification_of,
)
from botorch_glw.study._code import function_digest
from botorch_glw.study._run import Run
from botorch_glw.study.storage import CHANGES, PENDING, REVISIONS, Row, State

_LATEST = "verification"  # The entry that holds the key of the latest proposal.
_UNREVISED = {"revisions": 0, "observed": []}  # Earlier releases left these out.
_FAR = 1e9  # Times an output's size: beyond any threshold, and finite for an objective.


def _apply_objective(
    objective: Any, X: Array, Y: Array, signs: Array
) -> tuple[Array, Array]:
    """Return the response and its side for `n x m` outputs, some of them censored.

    A censored output leaves the response open to the side to which the objective moves
    as that output passes its bound. A response that is open to both sides is NaN.
    """

    def response_at(Y: Array) -> Array:
        values = evaluate(objective, as_tensor(Y), as_tensor(X))
        return values.detach().numpy().reshape(-1)

    far = _FAR * np.where(np.isinf(Y), 1, abs(Y)).max(axis=0).clip(1)
    at_bounds = np.where(np.isinf(Y), signs * far, Y)
    held = response_at(at_bounds)
    moves = np.zeros(Y.T.shape)
    for j in np.flatnonzero((np.isfinite(Y) & (signs != 0)).any(axis=0)):
        beyond = at_bounds.copy()
        beyond[:, j] = np.where(signs[:, j], signs[:, j] * far[j], Y[:, j])
        moves[j] = response_at(beyond) - held
    up = (moves > 0).any(axis=0)
    down = (moves < 0).any(axis=0)
    return np.where(up & down, np.nan, held), np.subtract(up, down, dtype=float)


class Verifier:
    """Reads, resumes or begins the latest verification of a `Study`.

    A verifier serves one call, and works from one reading of the study's rows.
    """

    def __init__(self, study: Any) -> None:
        self._study = study
        self._store = study.store
        self._planner = study.planner
        self._rows: list[Row] = self._store.rows()
        key = self._store.get(_LATEST)
        self._proposal = key and self._store.get(key)

    def _draws(self) -> list[Row]:
        """Return the rows of the proposal, in the order in which it drew them."""
        own = (row for row in self._rows if row.proposal == self._proposal["key"])
        return sorted(own, key=lambda row: row.id)

    def _is_complete(self) -> bool:
        ended = sum(row.state not in PENDING for row in self._draws())
        return ended == len(self._proposal["X"])

    def _responses(self, rows: list[Row]) -> Array:
        """Return the `2 x n` responses and sides of rows. A missing response is NaN."""
        found = np.full((2, len(rows)), [[np.nan], [0.0]])
        used = [row.state == "done" and not np.isnan(row.y).any() for row in rows]
        if any(used):
            X, Y, _, signs, *_ = self._study.records([*compress(rows, used)]).results
            objective = self._planner.objective
            found[:, used] = (
                (Y[:, 0], signs[:, 0])
                if objective is None
                else _apply_objective(objective, X, Y, signs)
            )
        return found

    def _describe(self, key: str) -> dict[str, Any]:
        """Return what is stored with a proposal, to show later if it is out of date.

        The `question` is the focus, the program, the laws, the outputs and the
        observations. The `values` are the responses by row, which tell one objective
        from another. The `basis` changes when the surrogate gains or loses a result
        that is not the proposal's own.
        """
        rows = self._rows
        focus = self._planner.focus
        observed = self._study.options.observed
        question = {
            "focus": focus and numbers_of(focus),
            "changes": len(self._store.get(CHANGES) or ()),
            "revisions": len(self._store.get(REVISIONS) or ()),
            "observed": [
                function_digest(o) if callable(o) else repr(o) for o in observed
            ],
        }
        pairs = zip(rows, self._responses(rows)[0].tolist(), strict=True)
        states = [row.state for row in rows if row.proposal != key]
        return {
            "question": question,
            "values": {str(row.id): y for row, y in pairs if math.isfinite(y)},
            "basis": [states.count("done"), states.count("withdrawn")],
        }

    def _applies(self, same_basis: bool = False) -> bool:
        """Return whether there is a proposal for this focus, program and objective."""
        if not (then := self._proposal):
            return False
        now = self._describe(then["key"])
        return (
            _UNREVISED | then["question"] == now["question"]
            and (then["basis"] == now["basis"] or not same_basis)
            and all(
                math.isclose(y, now["values"].get(id, y), rel_tol=1e-6)
                for id, y in then.get("values", {}).items()
            )
        )

    def _estimate(self) -> Verification:
        responses, sides = self._responses(self._draws())
        if self._study.options.failed_runs == "event":
            responses[np.isnan(responses)] = sign_of(self._proposal["tail"]) * np.inf
        return verification_of(self._proposal, responses, sides)

    def result(self) -> Verification | None:
        """Return the verification, if it is complete and for the present question."""
        return self._estimate() if self._applies() and self._is_complete() else None

    def disagreement(self, at: Values) -> str | None:
        """Return the warning about an answer that was refuted and is not yet mended.

        Given the values `at` of the ranges, only a verification near those counts.
        """
        planner = self._planner
        found = self.result()
        if found is None or found.agrees:
            return None
        if at and not near(planner.candidates, at, np.array(self._proposal["X"]))[0]:
            return None
        records = self._study.records(self._rows)
        estimate = planner.estimate(records.results, records.failing, found.at)
        now = answer(estimate, Focus(found.tail, threshold=found.threshold))
        low, high = found.interval
        _, earlier_low, earlier_high = found.earlier
        moved = not earlier_low <= now.probability <= earlier_high
        if moved and now.low <= high and low <= now.high:
            return None
        return (
            f"A verification with {found.runs} new runs disagrees with the surrogate. "
            f"It gave {found.probability:.3g}, with a 90% interval from {low:.3g} to "
            f"{high:.3g}. Run again with a larger `budget`, and verify again."
        )

    def _choose_proposal(self, runs: int, at: Any) -> None:
        """Keep the stored proposal if it is unfinished or current, or else store one.

        A proposal's own runs move the design, so it keeps the values that it had.
        """
        study = self._study
        planner = self._planner
        latest = self._proposal
        asked = None if at is None else read_values(planner.candidates, at) or None
        if (
            latest
            and (len(latest["X"]), latest.get("asked")) == (runs, asked)
            and self._applies(same_basis=self._is_complete())
        ):
            return
        results = (records := study.records(self._rows)).to_fit
        check_runs(len(results.X) + runs, "With these `runs` the study")
        values = asked or read_values(planner.candidates, study.design_values())
        number = latest["number"] + 1 if latest else 1
        seeds = np.random.SeedSequence([study.options.seed, number])
        estimate = planner.estimate(results, records.failing, values)
        key = f"proposal {number}"
        self._proposal = (
            proposal_of(estimate, planner.focus, runs, int(seeds.generate_state(1)[0]))
            | self._describe(key)
            | {"key": key, "number": number, "at": values, "asked": asked}
        )
        with self._store.writing() as transaction:
            transaction.put(key, self._proposal)
            transaction.put(_LATEST, key)

    def _add_draw(self, state: State = "running") -> tuple[int, Array] | None:
        """Record the next point of the proposal as pending, unless none is left."""
        key, X, weights = map(self._proposal.get, ("key", "X", "weights"))
        self._rows = self._store.rows()
        if (i := len(self._draws())) == len(X):
            return None
        x = np.array(X[i])
        origin = {"purpose": "verification", "proposal": key, "weight": weights[i]}
        with self._store.writing() as transaction:
            return transaction.add(x, state, **origin), x

    def ask(self, runs: int | None, at: Any) -> Verification | None:
        """Make the runs pending, for `tell`. Return the estimate once all are told.

        The default for `runs` is the number of the last verification, or else 200.
        """
        runs = runs or (len(self._proposal["X"]) if self._proposal else 200)
        with self._store.sole_runner():
            self._choose_proposal(runs, at)
            while self._add_draw("asked"):
                pass
        return self.result()

    def verify(self, run: Run, runs: int, at: Any) -> Verification:
        """Make the runs of `Study.verify`. The caller holds the lock on running."""
        self._choose_proposal(runs, at)
        key = self._proposal["key"]
        with self._store.writing() as transaction:
            for row in self._draws():
                if row.state == "asked":
                    transaction.reopen(row.id)

        def owns(row: Row) -> bool:  # What an abandoned proposal has started is ended.
            left = row.purpose == "verification" and row.state == "running"
            return left or row.proposal == key

        left = sum(owns(row) and row.proposal != key for row in self._rows)
        run.go(runs + left, owns, self._add_draw)
        return Verifier(self._study)._estimate()
