"""A study's answer with all its warnings, the same in the report and every command."""

import contextlib
import functools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from botorch_glw._exceptions import FailureWarning, ResolutionWarning, SurrogateWarning
from botorch_glw._threads import computation
from botorch_glw.inputs._conditional import Conditional
from botorch_glw.inputs._ranges import in_words
from botorch_glw.report._words import reword
from botorch_glw.response._answer import Preview, answer, estimate_of
from botorch_glw.response._diagnostics import KINDS
from botorch_glw.response._distribution import ResponseDistribution
from botorch_glw.response._focus import Focus, is_a_number
from botorch_glw.study._study import Study
from botorch_glw.study.storage import SEARCH

QUANTILES = [0.001, 0.05, 0.5, 0.95, 0.999]  # The answer of a study without a limit.
_NEAR_LIMIT = 2**15  # Points for one limit alone: a tenth of those for both tails.
_ABOUT_THE_ANSWER = SurrogateWarning, FailureWarning, ResolutionWarning


@contextlib.contextmanager
def listening() -> Iterator[list[str]]:
    """Collect the warnings about an answer. Other warnings are shown as usual."""
    heard = list[str]()
    show = warnings.showwarning

    def hear(message: Any, category: type[Warning], *place: Any) -> None:
        if issubclass(category, _ABOUT_THE_ANSWER):
            heard.append(str(message))
        else:
            show(message, category, *place)

    with warnings.catch_warnings():
        for category in _ABOUT_THE_ANSWER:
            warnings.simplefilter("always", category)
        warnings.showwarning = hear  # type: ignore[assignment]
        yield heard


class Context(NamedTuple):
    """What a TOML file adds to an answer, and a study does not know of itself.

    Attributes:
        file: The `StudyFile`.
        limits: For each of the `excesses` in turn, the name of the response that shows
            it, and that response's fixed limits by tail.
        responses: Objectives by name, which are shown beside the study's own outputs.
        excesses: For each output with a limit, an objective that fails above 0.
    """

    file: Any = None
    limits: dict[str, Any] = {}
    responses: dict[str, Any] = {}
    excesses: dict[str, Any] = {}


def _probability(*found: Any, **more: Any) -> dict[str, Any]:
    """Return a probability and the ends of its interval, as the JSON has them."""
    p, *interval = map(float, found)
    return {
        "probability": p,
        "interval": interval,
        "reliability_index": -special.ndtri(p),
        **more,
    }


def _passing(response: Any, limits: dict[str, float]) -> dict[str, Any]:
    """Return the probability of passing any of some limits, which are given by tail."""
    each = []
    for tail, level in limits.items():
        focus = Focus(tail, threshold=level)
        estimate = response.estimate
        if not estimate.candidates.fields:  # With fields, it aims its own sample.
            estimate = Preview(estimate.question.but(focus=focus), size=_NEAR_LIMIT)
        each.append(answer(estimate, focus))
    return _probability(
        *np.sum([found[1:4] for found in each], axis=0).clip(0, 1),
        trusted=not any(found.diagnostics for found in each),
    )


@np.errstate(invalid="ignore", divide="ignore")
def _capacity(curve: Any) -> dict[str, float]:
    """Return a fragility curve's median and its dispersion, or NaN if it has none.

    The dispersion is half the logarithm of the ratio of the values at 84% and 16%. For
    a lognormal curve that is the standard deviation of the logarithm.
    """
    x, p, *_ = curve[curve["probability"].between(1e-4, 1 - 1e-4)].to_numpy().T
    order = p.argsort()
    found = np.full(3, np.nan)
    if len(set(np.diff(order))) == 1:  # The curve only rises, or only falls.
        found = np.interp([-1, 0, 1], special.ndtri(p[order]), x[order], np.nan, np.nan)
    return {"median": found[1], "dispersion": abs(np.log(found[2] / found[0])) / 2}


def _partial_factor(design: float, median: float, characteristic: float) -> Any:
    """Return design over characteristic value for a load, and else the inverse.

    A load is an input whose size at the design point is above that of its median.
    """
    if design * characteristic <= 0:
        return None
    return (design / characteristic) ** (1 if abs(design) > abs(median) else -1)


class Findings:
    """The answer to the question that a study's focus asks.

    The answer is a design with its event, an event alone, fragility curves, or
    quantiles. The keys of `data` show which.

    Args:
        study: The study, which must have results.
        context: What its TOML file adds, if it has one.
        earlier: Warnings that concern the answer, and are known already.

    Attributes:
        response: Maps the name of an output or of a formula to its distribution, which
            is made only once.
        main: The name of the study's own response, which is None for an objective.
        at: The value of each range: the design's, or else the range's middle.
        threshold: The focus's limit, or the level that has the focus's probability.
        below: The probability below that level, if a level is asked for.
        event: The event at the `threshold`, if the answer is one probability or level.
        curves: The fragility table of each range, if there are ranges and no design.
        warnings: Each warning about the answer, once.
        laws: The distribution of each input by its column, unless samples give it.
        ids: The id of each run with a result, by its inputs in words.
        data: The whole answer as plain data, which is the commands' JSON.
    """

    def __init__(
        self,
        study: Study,
        context: Context,
        earlier: Sequence[str] = (),
    ) -> None:
        self.study = study
        self.context = context
        file = context.file
        planner: Any = study.planner
        focus = planner.focus
        own = study.candidates
        done = study.records().done
        names: Any = [None] if planner.objective else study.columns.y_labels
        self.main = names[0]
        self.response: Any = functools.cache(self._new_response)
        self.at = {name: own.box[:, i].mean().item() for name, i in own.ranges.items()}
        self.threshold = focus and focus.threshold
        self.event: Any = None
        self.laws = dict(
            zip(own.free, getattr(own.joint, "marginals", ()), strict=False)
        )
        self.ids = {self.words_of(row.x): row.id for row in done}
        data: dict[str, Any] = {"runs": len(done)}
        with listening() as heard:
            if not is_a_number(focus):
                data["quantiles"] = levels = {}
                for name in (*names, *context.responses):
                    found = self.response(name).quantile(QUANTILES).tolist()
                    levels[name] = dict(zip(QUANTILES, found, strict=True))
            elif focus.cost:
                design = study.design()
                self.at = design.values
                self.event = design.event
                data["cost"] = design.cost
            elif self.threshold is not None and self.at:
                self.curves = {n: study.fragility(n, at=self.at) for n in self.at}
                curves = self.curves.items()
                data["fragility"] = {n: curve.to_dict("list") for n, curve in curves}
                data["capacity"] = {n: _capacity(curve) for n, curve in curves}
            else:
                response = self.response(self.main)
                if self.threshold is None:
                    p = focus.probability
                    self.below = 1 - p if focus.tail == "upper" else p
                    self.threshold = float(response.quantile(self.below))
                self.event = response.event(self.threshold, focus.tail)
        heard += earlier
        if event := self.event:
            heard[:0] = event.warnings
            stored = (study.store.get(SEARCH) or {}).get("precision")
            precision = (file and file.settings.run.precision) or stored
            reach = max(abs(end - event.probability) for end in event.interval)
            is_wide = precision and reach > precision * event.probability
            if is_wide and "`precision" not in " ".join(heard):
                heard.append(
                    f"The interval is wider than the `precision` of {precision:g}. "
                    "Make more runs."
                )
        self.warnings = data["warnings"] = self.in_words(heard)
        if file:
            data.update(title=file.settings.title, units=file.units, event=file.event)
        if self.at:
            data["at"] = self.at
        self.data = data
        with listening():  # The answer has these warnings already.
            if study.options.observed:
                data |= self._before_and_after()
            if event:
                data |= self._describe_event()

    def quantiles_of(self, i: int, levels: list[float]) -> list[float]:
        """Return quantiles of input `i`: exact unless it is conditional or measured."""
        if (law := self.laws.get(i)) and not isinstance(law, Conditional):
            return law.from_normal(special.ndtri(levels)).tolist()
        own = self.study.candidates.at(self.at)
        return np.quantile(
            own.points[:, i], levels, weights=own.masses, method="inverted_cdf"
        ).tolist()

    def summary(self, name: str, tails: Any, share: float) -> tuple[Any, ...]:
        """Return moments, the means of a `share` of each tail, indices and warnings."""
        response = self.response(name)
        with listening() as heard:
            moments = response.moments()
            # Observations make the inputs depend on each other.
            indices = None if self.study.options.observed else response.sobol()
            # The public methods would each compute both the mean and its interval.
            means = [response._shortfall(share, tail) for tail in tails]
        return moments, means, indices, self.in_words(heard)

    def words_of(self, x: Any) -> str:
        """Return a point as a diagnostic has it, which is its key in `ids`."""
        names = self.study.candidates.column_names
        return in_words(dict(zip(names, x, strict=True)))

    def in_words(self, messages: Sequence[str]) -> list[str]:
        """Return the library's messages in the reader's own terms, each only once."""
        file = self.context.file
        facts = {
            "python": not file,
            "file": file,
            "question": file and file.event,
            "threshold": f"{self.threshold or 0:.6g}",
            "ids": self.ids,
            "spent": sum(r.purpose != "verification" for r in self.study.store.rows()),
        }
        return list(dict.fromkeys(reword(m, KINDS, **facts) for m in messages))

    @computation
    def _new_response(self, name: Any) -> ResponseDistribution:
        """Return the response of an output, of a formula or of the objective."""
        if objective := self.context.responses.get(name):
            return ResponseDistribution.of(estimate_of(self._question(objective)))
        return self.study.response(name, at=self.at)

    def _question(self, objective: Any) -> Any:
        """Return what another objective than the study's asks of the surrogate."""
        records = self.study.records()
        question = self.study.planner.question(records.to_fit, records.failing)
        return question.but(objective=objective, focus=None, search=None, at=self.at)

    def _before_and_after(self) -> dict[str, Any]:
        """Return the part of `data` that shows the effect of the observations."""
        before = self.study.response(self.main, at=self.at, observed=[])
        prior = {"inputs": before.inputs().to_dict("index")}
        if event := self.event:
            prior |= _passing(before, {event.tail: event.threshold})
        after = self.response(self.main).inputs()
        return {"prior": prior, "inputs": after.to_dict("index")}

    def _describe_event(self) -> dict[str, Any]:
        """Return the part of `data` that an answer has if it is one probability."""
        event = self.event
        file, shown, _, excesses = self.context
        own = self.study.candidates
        names = own.input_names
        data = _probability(event.probability, *event.interval)
        limits = dict.fromkeys(excesses, data | {"trusted": not self.warnings})
        modes = event.modes
        failing = [*limits, None][:1] * len(modes)
        ceilings: Any = {}
        if len(excesses) > 1:
            for name, (key, levels) in zip(excesses, shown.items(), strict=True):
                limits[name] = _passing(self.response(key), levels)
            # A mode that lies close behind another is not found, and joins it.
            whole = data["probability"] or 1
            ceilings = {name: limits[name]["probability"] / whole for name in limits}
            margins = [[p] * len(modes) for p in ceilings.values()]
            if failing and not own.fields:  # With fields there is only the likeliest.
                X = own.read(modes.iloc[:, 2:], "modes")
                each = map(self._question, excesses.values())
                margins = [question.predictor().median(X) for question in each]
            failing = [list(limits)[i] for i in np.argmax(margins, axis=0)]
        levels = {
            name: self.quantiles_of(names.index(name), [0.5, entry.characteristic])
            for name, entry in (file.settings.inputs if file else {}).items()
            if entry.characteristic
        }
        data["modes"] = [
            {
                "output": output,
                "share": min(share, ceilings.get(output, 1)),
                "reliability_index": index,
                "design_point": dict(zip(names, x, strict=True)),
                "direction": dict(zip(names, alpha, strict=True)),
                "partial_factors": {
                    n: _partial_factor(x[names.index(n)], *levels[n]) for n in levels
                },
            }
            for output, (share, index, *x), alpha in zip(
                failing,
                modes.to_numpy().tolist(),
                event.directions.tolist(),
                strict=True,
            )
        ]
        if target := file and (file.settings.target or file.settings.design):
            low, high = data["interval"]
            p = target.probability
            met = None if low <= p < high else high <= p
            data["target"] = {"probability": p, "index": target.index, "met": met}
        return data | {
            "runs": event.runs,
            "limits": limits,
            "characteristic": {name: x for name, (_, x) in levels.items()},
            "search": self.in_words([event.search or ""])[0],
        }
