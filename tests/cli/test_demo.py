import pytest

from botorch_glw.cli._main import DEMOS, main
from botorch_glw.test_functions._experiments import EXPERIMENTS


@pytest.mark.example
def test_the_oscillator_beats_a_space_filling_design(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["oscillator"]) == 0
    shown = capsys.readouterr()
    assert "100 evaluations" in shown.out and "100/100" in shown.err
    assert shown.err.count("/100") <= 3  # It is no terminal, so the bar is quiet.
    rows = [line.split() for line in shown.out.splitlines()]
    tails = [row[3:5] for row in rows if row[:1] == ["f"]]
    assert len(tails) == 4
    assert all(
        float(found) == pytest.approx(float(true), rel=0.15) for true, found in tails
    )
    ((ours, filling),) = (map(float, row[2:]) for row in rows if row[:1] == ["log-pdf"])
    assert ours < 0.1 and ours < filling / 3
    assert (tmp_path / "oscillator.png").read_bytes().startswith(b"\x89PNG")


def test_the_help_lists_every_problem():
    assert list(EXPERIMENTS) == DEMOS


@pytest.mark.example
@pytest.mark.parametrize("problem", list(EXPERIMENTS)[1:])
def test_every_problem_runs(problem, tmp_path):
    budget, picture = str(EXPERIMENTS[problem].initial + 2), tmp_path / "out.pdf"
    options = ["--budget", budget, "--seed", "3", "--acquisition", "glw"]
    assert main([problem, *options, "--output", str(picture)]) == 0
    assert picture.read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    "option",
    [
        ["--budget", "2"],
        ["--seed", "-1"],
        ["--output", "no/such/folder.png"],
        ["--output", "a.txt"],
    ],
)
def test_bad_options_are_refused_before_the_run(option, capsys):
    assert main(["oscillator", *option]) == main(option) == 2
    shown = capsys.readouterr()
    errors = shown.err.split("Error:")[1:]
    assert [option[0] in error for error in errors] == [True, True] and not shown.out
    assert "No such option" not in shown.err
