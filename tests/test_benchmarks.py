import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("name", "result", "row"),
    [
        ("accuracy", "alpha_t_map.png", "| geometric mean |"),
        ("reliability", "reliability.csv", "| cantilever (3) |"),
        ("trust", "trust.csv", "| crack (4) |"),
        ("shapes", "shapes.csv", "| losses |"),
        ("modes", "modes.csv", "| a right surrogate |"),
        ("scatter", "scatter.csv", "| all with a focus |"),
        ("fidelities", "fidelities.csv", "| good | glw |"),
        ("forecasts", "forecasts.csv", "| glw 3 1 | weighted |"),
        ("sizing", "sizing.csv", "| column at 0.05 | 1 of 1 |"),
        ("speed", "speed.png", "| Step, in passes |"),
    ],
)
def test_the_quick_mode_runs(name, result, row, tmp_path):
    command = [sys.executable, "-m", f"benchmarks.{name}", "--quick"]
    options = {
        "cwd": Path(__file__).parents[1],
        "env": os.environ | {"TMPDIR": str(tmp_path)},
    }
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    assert row in done.stdout and "nan" not in done.stdout
    assert list(tmp_path.glob(f"*/{result}"))
