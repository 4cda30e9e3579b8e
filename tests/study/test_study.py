import functools
import math
import re
import threading
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.stats import norm

from botorch_glw import (
    FailureWarning,
    GeneralizedLikelihoodWeighted,
    InputError,
    Study,
    StudyError,
)
from tests.helpers import BOUNDS, P_X, design, wavy

cheap = pytest.mark.usefixtures("cheap_surrogate")
quick = functools.partial(Study, P_X, BOUNDS, acquisition=GeneralizedLikelihoodWeighted)


def test_a_run_finds_a_tail_and_shows_its_progress(capsys):
    study = Study(P_X)
    study.run(lambda x: float(x.sum()), budget=16)
    assert study.X.shape == (16, 2) and study.Y.shape == (16, 1)
    assert study.response().exceedance(5.0) == pytest.approx(
        norm.sf(5 / 2**0.5), rel=0.03
    )
    shown = capsys.readouterr().err
    assert "16/16" in shown and "crashed=0" in shown and re.search(r"tainty=\d", shown)


@cheap
def test_asked_points_are_pending_distinct_and_recognized_when_rounded():
    study = quick()
    for _ in range(2):  # The first design, then the acquisition.
        asked = torch.cat([study.ask(4), study.ask(3)])
        assert torch.equal(study.pending, asked) and torch.pdist(asked).min() > 0.05
        back = [
            asked[:3].float(),
            asked[3:5].round(decimals=2),
            asked[5:].round(decimals=4),
        ]
        for X in back:
            study.tell(X.flip(0), wavy(X.flip(0)))
        assert len(study.pending) == 0
    assert len(study.X) == 14


@cheap
def test_data_that_was_never_asked_for_settles_nothing_and_counts():
    study, X = quick(), design(8)
    asked = study.ask()
    study.tell(torch.cat([X, asked + 0.03]).tolist(), [*wavy(X)[:, 0], math.inf])
    study.run(wavy, budget=11, progress=False)
    assert torch.equal(study.pending, asked)
    assert (len(study.X), study.failure_messages) == (
        10,
        ["The simulator returned inf."],
    )


@pytest.mark.parametrize(
    ("X", "Y", "cause"),
    [
        ([[0, 0], [math.nan, 0]], [1, 2], "`X` must be finite"),
        ([[0, 0], [1, 0]], [1], "`Y` must have shape"),
        ([[0, 0, 0]], [1], "`X` must have shape n x 2"),
        ([[0, 0], [1, 0]], [1, "two"], "`Y` must hold real numbers"),
    ],
)
@cheap
def test_a_bad_call_stores_nothing(X, Y, cause):
    study = quick()
    with pytest.raises(InputError, match=cause):
        study.tell(X, Y)
    assert len(study.X) == 0
    with pytest.raises(StudyError, match="no successful evaluation"):
        study.response()


REGIONS = {  # Each is 40% of the box, and the mass is its input probability.
    "side": (lambda x: x[0] > 1.2, norm.sf(1.2)),
    "both sides": (lambda x: abs(x[0]) > 3.6, 2 * norm.sf(3.6)),
    "ring": (lambda x: x.norm() > 5.24, math.exp(-(5.24**2) / 2)),
}


@pytest.mark.parametrize("region", REGIONS)
@cheap
def test_it_stops_spending_where_the_simulator_fails(region):
    fails, mass = REGIONS[region]

    def f(x):
        if fails(x[0]):
            raise ArithmeticError("diverged")
        return wavy(x)

    study = Study(P_X, 1.5 * BOUNDS)
    study.run(f, budget=60, progress=False)
    assert 0 < len(study.failed) <= 20 and len(study.X) + len(study.failed) == 60
    assert set(study.failure_messages) == {"ArithmeticError: diverged"}
    with pytest.warns(FailureWarning, match="input probability") as caught:
        study.response()
    reported = float(str(caught[0].message).split("about ")[1].split()[0])
    assert abs(math.log10(reported / mass)) < (0.3 if region == "side" else 2.5)


@pytest.mark.parametrize("workers", [1, 3])
@cheap
def test_a_broken_simulator_raises_its_own_error_and_a_mended_one_resumes(workers):
    study = quick()
    with pytest.raises(ZeroDivisionError):
        study.run(lambda x: 1 / 0, budget=100, workers=workers, progress=False)
    assert 8 <= (failures := len(study.failed)) <= 10 and len(study.pending) == 0
    study.run(wavy, budget=20, progress=False)
    assert len(study.X) == 20 - failures
    assert len(torch.cat([study.X, study.failed]).unique(dim=0)) == 20
    assert study.response().uncertainty() > 0  # With no warning of a failing region.


@cheap
def test_a_simulator_that_gives_only_nan_or_no_number_is_reported():
    with pytest.raises(StudyError, match="returned nan"):
        quick().run(lambda x: math.nan, budget=3, progress=False)
    with pytest.raises(InputError, match="`f` must return one number"):
        quick().run(lambda x: x, budget=3, progress=False)


@cheap
def test_ctrl_c_keeps_everything_and_the_point_is_evaluated_again():
    calls, study = [], quick()

    def f(x):
        calls.append(x)
        if len(calls) == 9:
            raise KeyboardInterrupt
        return wavy(x)

    with pytest.raises(KeyboardInterrupt):
        study.run(f, budget=10, progress=False)
    assert (len(study.X), len(study.failed), len(study.pending)) == (8, 0, 1)
    study.run(f, budget=10, progress=False)
    assert len(calls) == 11 and torch.equal(calls[8], calls[9])


@cheap
def test_a_tolerance_stops_early():
    study = quick()
    study.run(wavy, budget=200, tolerance=0.1, progress=False)
    assert len(study.X) < 100 and study.response().uncertainty() <= 0.1


@cheap
def test_a_slow_evaluation_holds_up_no_other_worker():
    calls, rest_done = [], threading.Event()

    def f(x):
        calls.append(x)
        if calls[0] is x:
            assert rest_done.wait(60)
        elif len(calls) == 14:
            rest_done.set()
        return np.array([[[wavy(x).item()]]])

    study = quick()
    with ThreadPoolExecutor(3) as executor:
        study.run(f, budget=14, executor=executor, workers=3, progress=False)
    assert len(study.X.unique(dim=0)) == len(calls) == 14


@cheap
def test_ctrl_c_in_parallel_stores_what_had_finished():
    study = quick()

    def f(x):
        if len(study.X) >= 3:
            raise KeyboardInterrupt
        time.sleep(0.05)
        return wavy(x)

    with pytest.raises(KeyboardInterrupt):
        study.run(f, budget=30, workers=3, progress=False)
    assert len(study.X) >= 3 and len(study.failed) == 0 and len(study.pending) > 0


@cheap
def test_bad_arguments_are_refused_by_name():
    for arguments, cause in [
        ({"f": 3}, "`f`"),
        ({"budget": -1}, "`budget`"),
        ({"workers": 0}, "`workers`"),
        ({"executor": "dask"}, "get_executor"),
        ({"tolerance": 0}, "`tolerance`"),
        ({"timeout": -1}, "`timeout`"),
    ]:
        with pytest.raises(InputError, match=cause):
            quick().run(**{"f": wavy, "budget": 5, **arguments})
    with pytest.raises(InputError, match="`acquisition`"):
        Study(P_X, acquisition="glw")


@cheap
def test_a_program_that_ctrl_c_killed_is_no_failure():
    class Interrupted(Executor):  # The second point meets Ctrl-C, the first has died.
        calls = 0

        def submit(self, f, x):
            self.calls += 1
            if self.calls == 1:
                self.first = Future()
                return self.first
            self.first.set_exception(RuntimeError("killed by SIGINT"))
            raise KeyboardInterrupt

    study = quick()
    with pytest.raises(KeyboardInterrupt):
        study.run(wavy, 5, executor=Interrupted(), workers=2, progress=False)
    assert (len(study.failed), len(study.pending)) == (0, 2)
