"""One step of the standard loop, for callers that keep the data themselves."""

import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model, ModelList

from botorch_glw._checks import Array, as_count, as_number, as_tensor
from botorch_glw._exceptions import InputError
from botorch_glw._threads import computation
from botorch_glw.acquisition._adaptive import AdaptiveLikelihoodWeighted
from botorch_glw.acquisition._base import CandidateAcquisition
from botorch_glw.acquisition._mcdo import optimize_acqf_mcdo
from botorch_glw.design._design import Design, design_of
from botorch_glw.gp._botorch import frozen
from botorch_glw.gp._cache import PosteriorCache
from botorch_glw.gp._predictor import Column, check_objective
from botorch_glw.gp._reading import read_model
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.inputs._observed import as_observed
from botorch_glw.inputs._ranges import Values
from botorch_glw.loop._design import Results, first_points, initial_size, size_of
from botorch_glw.loop._failures import avoid_failures, check_meaning
from botorch_glw.loop._stopping import StoppingRule
from botorch_glw.models._surrogate import check_runs, check_stochastic, fit_surrogate
from botorch_glw.models._updating import StoredFit, looks_random
from botorch_glw.response._answer import estimate_of
from botorch_glw.response._diagnostics import Diagnostic
from botorch_glw.response._distribution import ResponseDistribution
from botorch_glw.response._estimate import ModelEstimate, Question
from botorch_glw.response._focus import Focus, check_focus, check_search, is_a_number
from botorch_glw.response._updating import refuse_unlikely_inputs


@dataclass
class Options:
    """The checked arguments that `Study` and Ax's `generation_strategy` share.

    They are stored as a plain dict, in which an earlier release lacks the later ones.
    """

    seed: int
    acquisition: Any
    noise: float | None
    objective: Any = None
    focus: Focus | None = None
    stochastic: bool = False
    search: bool | None = None
    failed_runs: str | None = None
    observed: Any = ()

    def __post_init__(self) -> None:
        check_stochastic(self.stochastic, self.noise)
        check_objective(self.objective)
        check_search(self.search, check_focus(self.focus))
        check_meaning(self.failed_runs)
        self.observed = as_observed(self.observed)
        self.seed = as_count(self.seed, "seed", 0)
        self.stochastic = bool(self.stochastic)
        if self.noise is not None:
            self.noise = as_number(self.noise, "noise")

    def bind(self, width: int) -> Callable[..., AcquisitionFunction]:
        """Return the acquisition for `width` outputs, with its objective and focus.

        Only those that are set are passed, so a user's own need not take the others.
        What is refused here would otherwise fail after the first design was paid for.
        """
        kind = self.acquisition or AdaptiveLikelihoodWeighted
        if not callable(kind) or isinstance(kind, AcquisitionFunction):
            raise InputError(
                "`acquisition` must be a class like `GeneralizedLikelihoodWeighted`, "
                f"or a `functools.partial` of one, not a {type(kind).__name__}."
            )
        call = functools.partial(kind)  # A partial of a partial is flattened.
        for name in ("objective", "focus"):
            if (goal := getattr(self, name)) is not None:
                call.keywords[name] = goal
                try:
                    inspect.signature(kind).bind_partial(**{name: goal})
                except TypeError:
                    raise InputError(
                        f"`{name}` is set, but `acquisition` does not take `{name}=`. "
                        "Leave `acquisition` at its default, or give one that does."
                    ) from None
        bases = getattr(call.func, "__mro__", ())
        serves_one = (
            CandidateAcquisition in bases
            and AdaptiveLikelihoodWeighted not in bases
            and call.keywords.get("posterior_transform") is None
        )
        if width > 1 and self.objective is None and (self.focus or serves_one):
            subject = "`focus`" if self.focus else "This `acquisition`"
            raise InputError(
                f"{subject} concerns one response, but there are several `outputs` and "
                "no `objective`. Leave it out, or use the default with an `objective`."
            )
        return call


def _members(model: Any) -> Any:
    """Return the model of each output."""
    return getattr(model, "models", [model])


class Planner:
    """Turns the evaluations so far, of `width` outputs, into a model and new points.

    Attributes:
        updated: The candidates with the observations, which know the `outputs` by name.
        has_response: Whether the outputs make one response, with none being chosen.
        is_noisy: Whether a point may have two different results.
        search: Whether a focus on one number gets the search for missed modes.
        rule: What follows that number, and says when to search and when to stop.
        described: The latest fit of each output as plain data, if there is one.
    """

    def __init__(
        self,
        candidates: CandidateSet,
        options: Options,
        width: int,
        outputs: Any = None,
    ) -> None:
        self.candidates = candidates
        self._outputs = outputs
        self.updated = candidates.with_observed(options.observed, outputs)
        refuse_unlikely_inputs(self.updated)
        self.options = options
        self.objective = options.objective
        self.focus = check_focus(options.focus, candidates)
        self.is_noisy = options.stochastic or options.noise != 0
        self.has_response = width == 1 or self.objective is not None
        self.cache = PosteriorCache(candidates)
        self._acquisition = options.bind(width)
        self.described: list[Any] | None = None
        self._said: list[Diagnostic] = []
        self._fitted: tuple[Array, Any] = np.empty(0), None
        self._designed: tuple[object, Design] | None = None
        self._first = np.empty(0)  # The first design, as far as it has been drawn.
        self.search = check_search(options.search, self.focus, candidates) is not False
        if candidates.fields and options.noise != 0:
            raise InputError("`noise` cannot be combined with a RandomField.")
        self.follow()

    def follow(self, precision: float | None = None) -> None:
        """Make a new `rule`, which never stops unless it has a `precision`."""
        self.rule = None
        self._looked: tuple[Any, int, bool] = None, 0, False
        if self.focus and is_a_number(self.focus):
            self.rule = StoppingRule(
                self.updated,
                self.focus,
                precision or 0.1,
                cache=self.cache,
                search=self.search,
            )
            self.rule.least += 0 if precision else math.inf

    def look(self, results: Results, failed: Array) -> bool:
        """Give the rule the model of the results, once, and return whether to stop."""
        seen = self.fit(results), len(failed)
        if self.rule and self._looked[:2] != seen:
            self._looked = *seen, self.rule.judge(self.question(results, failed))
        return self._looked[2]

    def avoiding(
        self,
        candidates: CandidateSet,
        results: Results,
        failed: Array,
        output: int | None = None,
    ) -> CandidateSet:
        """Return candidates that know where runs gave no value of the response."""
        gaps = results.gaps
        lacks = gaps.any(1) & self.has_response if output is None else gaps[:, output]
        X = results.X if lacks.all() else results.X[~lacks]
        lost = np.vstack([failed, results.X[lacks]])
        return avoid_failures(candidates, X, lost, self.options.failed_runs)

    def _variances(self, results: Results) -> Array | float | None:
        """Return the known variances, with `noise` for results that have none."""
        known = results.Yvar[~np.isnan(results.Yvar)]
        noise = self.options.noise
        if not known.size:
            # Results that contradict each other cannot be taken as exact.
            return None if self.contradiction(results) else noise
        other = known.mean() if noise is None else noise
        return np.where(np.isnan(results.Yvar), other, results.Yvar)

    def refit(self, results: Results, previous: Any) -> Model:
        """Return the surrogate of any results, which is not remembered."""
        return fit_surrogate(
            results.X,
            results.Y,
            previous=previous,
            noise=self._variances(results),
            candidates=self.candidates,
            stochastic=self.options.stochastic,
            censored=results.sides,
            series=results.series if self.candidates.fields else None,
        )

    @computation
    def fit(self, results: Results) -> Model:
        """Return the surrogate of the results, which is remembered."""
        data = np.hstack(results[:4])
        seen, model = self._fitted
        if not np.array_equal(seen, data, equal_nan=True):
            model = self.refit(results, model)
            self._fitted = data, model
            if not self.candidates.fields:
                self.described = list(map(StoredFit.describe, _members(model)))
        return model

    def recall_fit(self, data: list[Any] | None) -> None:
        """Let the next fit go on from one that was `described`."""
        self.described = data
        if data:
            self._fitted = np.empty(0), ModelList(*map(StoredFit, data))

    def contradiction(self, results: Results) -> str | None:
        """Return what shows that a simulator which is taken as deterministic is not."""
        if self.is_noisy or (pair := results.conflict()) is None:
            return None
        first, second = (", ".join(f"{y:.6g}" for y in results.Y[i]) for i in pair)
        return (
            f"The simulator is not deterministic: runs {pair[0]} and {pair[1]} have "
            f"the same inputs, and gave {first} and {second}. The answers leave that "
            "scatter out, so their tails are too light. If it is part of the response, "
            "open the study with `stochastic=True`. If it is a measurement error, use "
            "`noise=None`."
        )

    def check_run(self, results: Results, taken: Array) -> Array | None:
        """Return a point to repeat, once, if supposedly exact results look random."""
        unique = len(np.unique(taken, axis=0)) == len(taken)
        if (
            self.is_noisy
            or self.candidates.fields
            or results.sides.any()
            or not (unique and results.suffice and np.isnan(results.Yvar).all())
        ):
            return None
        for member in filter(looks_random, _members(self.fit(results))):
            runs: Any = read_model(member, self.candidates.box).runs
            # The largest result that the fit believes.
            return runs.X[abs(runs.results * (runs.sides == 0)).argmax()]
        return None

    @computation
    def response(
        self,
        results: Results,
        failed: Array,
        at: Values,
        output: int | None,
        revised: CandidateSet | None,
        observed: Any,
    ) -> ResponseDistribution:
        """Return the distribution of the objective, or else of one `output`.

        `revised` candidates and `observed` replace the planner's own, unless None.
        """
        model = self.fit(results)
        given = self.options.observed if observed is None else observed
        candidates = (revised or self.candidates).with_observed(given, self._outputs)
        candidates = self.avoiding(candidates, results, failed, output)
        objective = self.objective if output is None else Column(output)
        of_series = None
        if results.series and candidates.joint and not (candidates.fields or at):
            own = fit_surrogate(
                *results[:2],
                candidates=candidates,
                censored=results.sides,
                series=results.series,
            )
            of_series = own, objective
        is_lone = results.Y.shape[1] == 1
        if output is not None and (
            is_lone or not (candidates.fields or candidates.observed)
        ):  # That output's own model is then enough.
            model = _members(model)[output]
            objective = None
        whole = (output is None or is_lone and not self.objective) and not revised
        question = Question(
            frozen(model, None)[0],
            candidates,
            objective=objective,
            focus=self.focus if whole else None,
            search=self.search if whole and self.rule and observed is None else None,
            at=at,
            of_series=of_series,
        )
        response = ResponseDistribution.checked(question, self.cache if whole else None)
        response.said = self._said
        return response

    @computation
    def design(self, results: Results, failed: Array) -> Design:
        """Return the focus's design without its warnings, and remember it."""
        key = self.fit(results), failed.tobytes(), self.search
        if self._designed is None or self._designed[0] != key:
            self._designed = key, design_of(self.question(results, failed))
        return self._designed[1]

    def question(self, results: Results, failed: Array) -> Question:
        """Return what the focus asks of the surrogate."""
        candidates = self.avoiding(self.updated, results, failed)
        return Question(
            self.fit(results),
            candidates,
            objective=self.objective,
            focus=self.focus,
            search=self.search,
        )

    @computation
    def estimate(self, results: Results, failed: Array, at: Values) -> ModelEstimate:
        """Return the numbers of the objective's `response`, which raise no warning."""
        return estimate_of(self.question(results, failed).but(at=at), self.cache)

    def is_exhausted(self, taken: Array) -> bool:
        """Return whether every candidate is among `taken`, as discrete inputs allow."""
        used = set(map(tuple, taken))
        return all(tuple(x) in used for x in self.candidates.points)

    def acquisition(
        self, results: Results, failed: Array, pending: Array
    ) -> tuple[AcquisitionFunction, CandidateSet]:
        """Return the acquisition, and the candidates that are unlikely to crash."""
        model = self.fit(results)
        safe = self.avoiding(self.updated, results, failed)
        # An output stays uncertain where it is missing, and would draw every run there.
        held = as_tensor(np.vstack([pending, results.X[results.gaps.any(axis=1)]]))
        return self._acquisition(model, safe, cache=self.cache, X_pending=held), safe

    def propose(
        self, q: int, results: Results, failed: Array, pending: Array, skip: int = 0
    ) -> tuple[Array, list[str]]:
        """Return the next `q x d` points, and the reason for each.

        `skip` counts other points of the first design that have been used.
        """
        if q > len(self.candidates) and not self.candidates.fields:
            raise InputError(
                f"`q` is {q}, more than the {len(self.candidates)} candidates."
            )
        check_runs(len(results.X) + len(pending) + q, "With these points the study")
        if not results.suffice:
            taken = skip + len(results.X) + len(failed) + len(pending)
            if len(self._first) < taken + q:
                size = taken + q + initial_size(size_of(self.candidates))
                self._first = first_points(self.candidates, size, self.options.seed)
            return self._first[taken : taken + q].copy(), ["first design"] * q
        points = pending
        reasons = []
        search = None
        if self.rule and self.search:
            self.look(results, failed)
            search = self.rule.search
        for _ in range(q):
            if search and (x := search.next_point(points)) is not None:
                reasons.append("search")
            else:
                search = None
                acqf, safe = self.acquisition(results, failed, points)
                avoid = np.vstack([failed, points[len(pending) :]])
                x = optimize_acqf_mcdo(acqf, candidates=safe, X_avoid=avoid)[0].numpy()
                reasons.append(getattr(acqf, "reason", "acquisition"))
            points = np.vstack([points, x])
        return points[len(pending) :], reasons
