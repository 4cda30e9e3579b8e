import importlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from benchmarks import common

pytestmark = pytest.mark.example


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "result", "row"),
    [
        ("accuracy", "alpha_t_map.png", "| geometric mean |"),
        ("reliability", "reliability.csv", "| cantilever (3) |"),
        ("trust", "trust.csv", "| crack (4) |"),
        ("generated", "generated.csv", "| precision | 1 |"),
        ("shapes", "shapes.csv", "| losses |"),
        ("modes", "modes.csv", "| a right surrogate |"),
        ("scatter", "scatter.csv", "| all with a focus |"),
        ("fidelities", "fidelities.csv", "| good | glw |"),
        ("sizing", "sizing.csv", "| column at 0.05 | 1 of 1 |"),
        ("fields", "fields.csv", "| short_length |"),
        ("updating", "updating.csv", "| a proof load |"),
        ("speed", "speed.png", "| Step, in passes |"),
    ],
)
def test_the_quick_mode_runs(name, result, row, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(common, "in_processes", map)  # Imports take longer than most.
    importlib.import_module(f"benchmarks.{name}").main()
    printed = capsys.readouterr().out
    assert row in printed and "nan" not in printed
    assert list(tmp_path.glob(f"*/{result}"))


def test_one_runs_as_a_command_with_its_processes(tmp_path):
    command = [sys.executable, "-m", "benchmarks.forecasts", "--quick"]
    options = {
        "cwd": Path(__file__).parents[1],
        "env": os.environ | {"TMPDIR": str(tmp_path)},
    }
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    assert "| glw 3 1 | weighted |" in done.stdout and "nan" not in done.stdout
    assert list(tmp_path.glob("*/forecasts.csv"))
