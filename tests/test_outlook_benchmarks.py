"""The benchmarks of regret and of path planning."""

import cmath
import itertools
import tempfile

import pandas as pd
import pytest
import torch

from benchmarks import paired, paths, regret, vehicle
from benchmarks.regret_problems import CONTINUOUS


@pytest.mark.parametrize(
    ("module", "file"), [(regret, "regret.csv"), (paths, "paths.csv")]
)
def test_the_quick_mode_runs(module, file, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["benchmark", "--quick"])
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with torch.random.fork_rng():
        module.main()
    printed = capsys.readouterr().out
    assert "| GLW / LW |" in printed and "nan" not in printed
    (stored,) = tmp_path.glob(f"*/{file}")
    assert set(pd.read_csv(stored).method) == set(module.METHODS)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_the_stated_optimum_is_just_above_the_best_candidate(name):
    problem = CONTINUOUS[name]
    assert 0 < problem.best - problem(problem.candidates.X).max() < 2.5


def test_a_ratio_is_the_geometric_mean_of_the_ratios_of_medians():
    errors = {("a", "new"): 1, ("a", "old"): 2, ("b", "new"): 10, ("b", "old"): 80}
    rows = [
        (problem, method, seed, error * seed)
        for ((problem, method), error), seed in itertools.product(
            errors.items(), (1, 2, 9)
        )
    ]
    runs = pd.DataFrame(rows, columns=["problem", "method", "seed", "error"])
    assert paired.ratio(runs, "error", "new", "old") == pytest.approx([0.25] * 3)


def test_each_leg_reaches_its_point_at_unit_speed_without_turning_too_tightly():
    start, heading = 0.4 + 0.5j, cmath.exp(2j)
    legs = vehicle.Legs.open_from(start, heading)
    fractions = torch.linspace(0, 1, 1001, dtype=torch.double)[:, None]
    track = torch.view_as_complex(legs.at(fractions * legs.length))
    ends = start + 0.2 * heading * torch.exp(1j * vehicle.BEARINGS)
    torch.testing.assert_close(track[-1], ends)
    velocity = track.diff(dim=0) / (legs.length / 1000)
    assert (velocity.abs() - 1).abs().max() < 1e-4
    assert (velocity[0] - heading).abs().max() < 0.01
    assert (velocity.diff(dim=0).abs() / (legs.length / 1000)).max() < 1.001 / 0.02
    assert legs[7].following().heading == pytest.approx(velocity[-1, 7].item())
    exact = track.real[1:].mean(dim=0) * legs.length
    found = legs.integrals(lambda X: X[..., 0, 0])
    torch.testing.assert_close(found, exact, rtol=2e-3, atol=0)


def test_a_vehicle_that_seeks_a_corner_stays_in_the_square():
    legs = vehicle.Legs.open_from(0j, cmath.exp(0.25j * cmath.pi))
    for _ in range(60):
        leg = legs[legs.integrals(lambda X: X.sum(dim=(-1, -2)) ** 8).argmax()]
        points = leg.at(torch.linspace(0, 1, 50, dtype=torch.double) * leg.length)
        assert (points - 0.5).abs().max() <= 0.5
        legs = leg.following()
