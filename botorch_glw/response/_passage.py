"""The probability that a series has passed a level by each time."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from pandas import DataFrame
from scipy import special

from botorch_glw._exceptions import InputError
from botorch_glw.models._field_model import FieldModel
from botorch_glw.response._estimate import ModelEstimate
from botorch_glw.response._field_estimate import SIZE, FieldEstimate

_TIMES = 200  # The probability is found at so many times, and interpolated between.


def first_passage(
    estimate: ModelEstimate,
    focus: Any,
    whole: Any,
    level: float,
) -> DataFrame:
    """Return the table of `ResponseDistribution.first_passage`.

    The surrogate of the series says which share of the event has happened by each time.
    That share scales the `whole` event's probability and the ends of its interval.
    """
    p, low, high = map(float, whole)
    question = estimate.question.but(focus=focus)
    model: Any
    model, objective = question.of_series or (question.model, question.objective)
    parts = model.parts if isinstance(model, FieldModel) else ()
    series: Any = {j: part.series for j, part in enumerate(parts) if part.series}
    column = getattr(objective, "index", min(series, default=None))
    if column not in series:
        raise InputError(
            "`first_passage` needs an output that is a Series, with some whole series "
            "among the runs, and inputs from a distribution that has no Range."
        )
    if question.of_series and question.candidates.observed:
        raise InputError("`first_passage` takes `observed` only with a RandomField.")
    own = FieldEstimate(question.but(model=model, objective=objective), SIZE // 2)
    times = series[column].times
    some = times[np.unique(np.linspace(0, len(times) - 1, _TIMES).round().astype(int))]
    terms = []
    for X, Y, signals, _ in own.points.scan():
        Y = Y.repeat(len(some), 1, 1)
        for j, one in series.items():
            so_far = one.severity(signals[1 + len(model.law.fields) + j]).cummax(1)[0]
            Y[..., j] = (
                one.sign * so_far[:, one.times[1:].searchsorted(some, "right")].T
            )
        s = torch.stack([own.respond(outputs, X) for outputs in Y]).numpy()
        terms.append(own.residuals.chance(s, focus.threshold, focus.sign))
    masses = own.points.weights * np.hstack(terms) + 1e-300
    shares = masses.sum(axis=1) / masses[-1].sum()
    if shares.max() > 1.1:
        raise InputError(
            f'The response only leaves its "{focus.tail}" tail as time goes on. Ask '
            "for the other `tail`, or give the Series another `worst`."
        )
    shares = np.maximum.accumulate(shares).clip(None, 1)
    # The share's own error, and more of the event's as the probability falls.
    squares = ((masses - np.outer(shares, masses[-1])) ** 2).sum(axis=1)
    error = -2 * special.ndtri((1 - level) / 2) * squares**0.5 / masses.sum(axis=1)
    rarity = np.log(p * shares + 1e-300) / np.log(min(p, 0.1) + 1e-300)
    gaps = np.log(np.maximum([[low], [high]], 1e-300) / (p + 1e-300)) * rarity.clip(1)
    ends = p * shares * np.exp((np.hypot(gaps, error) * [[-1], [1]]).clip(None, 690))
    columns = {
        "probability": p * shares,
        "low": np.maximum.accumulate(ends[0]),
        "high": np.minimum.accumulate(ends[1].clip(None, high)[::-1])[::-1],
    }
    return DataFrame(
        {"time": times} | {k: np.interp(times, some, v) for k, v in columns.items()}
    )
