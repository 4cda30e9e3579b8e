"""Random fields, processes and series, from a TOML file to the report."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate
from scipy.stats import norm

from botorch_glw.cli._fields import jonswap, kanai_tajimi
from botorch_glw.cli._project import open_study
from botorch_glw.cli._study_file import StudyFile

NODES = "node,x,y\n" + "".join(f"{10 + i},{i % 4},{i // 4}\n" for i in range(12))
FIELD = """
[inputs]
L = 2
load = { law = "normal", mean = 0, std = 2 }
[inputs.E]
law = "normal"
mean = 0
std = 1
points = "nodes.csv"
correlation = "exponential"
length = "L"
unit = "MPa"
[simulator]
command = ["awk", "{ s += $NF } END { print \\"y =\\", s }", "deck"]
templates = ["deck"]
[outputs.y]
file = "stdout"
label = "y ="
fails_above = 25
"""
DECK = "{{load}}\n{{for E}}\n{{E.number}}, {{E.at}}, {{E}}\n{{end}}\n"
PROCESS = """
[inputs.force]
spectrum = "white"
density = 0.1
cutoff = 10
times = { start = 0, stop = 4, count = 21 }
[simulator]
command = ["awk", "{ print $1, s += $2 }", "deck"]
templates = ["deck"]
[outputs.x]
file = "stdout"
pattern = '(\\S+) (\\S+)'
times = { start = 0, stop = 4, count = 11 }
take = "abs"
fails_above = 20
"""


@pytest.fixture
def write(glw):
    Path("nodes.csv").write_text(NODES)
    Path("deck").write_text(DECK)
    return Path("s.toml").write_text


def field_in(text):
    Path("s.toml").write_text(text.partition("[simulator]")[0] + "[outputs.y]")
    study = open_study(StudyFile(Path("s.toml")), in_memory=True)
    (field,) = study.candidates.fields.values()
    return field


def test_the_sum_of_a_field_from_check_to_the_report(glw, write):
    write(FIELD)
    assert "0 to 0, at 12 points" in glw("check s.toml").out
    assert "\n6, 1.0, 1.0, 0.0\n" in Path("s.runs/check/deck").read_text()
    points = np.array([(i % 4, i // 4) for i in range(12)])
    variance = np.exp(-np.linalg.norm(points - points[:, None], axis=2) / 2).sum()
    answer = glw("run s.toml --budget 30 --json").json
    truth = norm.sf(25 / (variance + 4) ** 0.5)
    assert answer["probability"] == pytest.approx(truth, rel=0.15)
    (mode,) = answer["modes"]
    share = variance / (variance + 4)
    assert mode["direction"]["E"] == pytest.approx(share**0.5, abs=0.02)
    low, high = glw("verify s.toml --runs 20 --json").json["interval"]
    assert low / 1.5 < truth < 1.5 * high

    assert glw("report s.toml").code == 0
    page = Path("s.html").read_text()
    assert "A random field at 12 points, in 2-D" in page and "E[1]" not in page
    assert 'alt="The design point of E"' in page and "<h3>nodes.csv</h3>" in page
    assert "too few or too alike" not in page and "First passage" not in page

    assert glw("export s.toml all.csv").code == 0
    table = pd.read_csv("all.csv")
    total = table.filter(like="E at ").sum(axis=1) + table["load"]
    assert total.tolist() == pytest.approx(table["y"].tolist(), abs=1e-3)
    Path("nodes.csv").write_text(NODES.replace("21,3,2", "21,9,2"))
    assert "have changed since this answer" in glw("status s.toml").out
    assert glw("run s.toml").code == 1  # Its terms would stand for other values.


def test_a_series_under_a_process_is_run_elsewhere(glw, write):
    write(PROCESS)
    Path("deck").write_text("{{for force}}\n{{force.at}} {{force}}\n{{end}}\n")
    checked = glw("check s.toml").out
    assert "Matches of x: 21" in checked and checked.count("line ") == 6
    assert glw("ask s.toml s.csv -n 16 --decks out").code == 0
    for folder in Path("out").iterdir():
        line = "awk '{ print $1, s += $2 }' deck > stdout"
        subprocess.run(line, shell=True, cwd=folder, check=True)
    whole = Path("out/3/stdout").read_text()
    Path("out/3/stdout").write_text(whole[: len(whole) // 2].rpartition("\n")[0])
    assert "15 done, 1 crashed" in glw("tell s.toml out").out
    assert "goes only from 0 to" in glw("status s.toml").out
    Path("out/3/stdout").write_text(whole)
    assert "now: 16 done." in glw("tell s.toml out").out
    study = open_study(StudyFile(Path("s.toml")))
    sums = study.values(study.X)["force"].cumsum(axis=1)[:, ::2]
    np.testing.assert_allclose(study.series("x"), sums, atol=1e-4)
    assert glw("report s.toml").code == 0
    assert 'alt="The probability of failure by each time"' in Path("s.html").read_text()


@pytest.mark.parametrize(
    ("keys", "variance"),
    [
        ('spectrum = "white"\ndensity = 0.1', 1.0),
        ('spectrum = "jonswap"\nheight = 6\nperiod = 8\ngamma = 3.3', 6**2 / 16),
        (
            'spectrum = "kanai_tajimi"\ndensity = 2\nfrequency = 0.5\ndamping = 0.1',
            8.16,
        ),
        ('spectrum = "sea.csv"', 6.0),
    ],
)
def test_the_variance_of_a_process(glw, keys, variance):
    Path("sea.csv").write_text("density;Omega\n0;1\n4,0;2,5\n0;4\n")
    field = field_in(PROCESS.replace('spectrum = "white"\ndensity = 0.1', keys))
    assert field.points.tolist() == pytest.approx(np.linspace(0, 4, 21))
    values = field.values(np.eye(field.terms))
    assert (values**2).sum(axis=0) == pytest.approx(variance, rel=0.01)


def test_the_spectra_against_their_closed_forms():
    w = np.linspace(0.05, 40, 80_000)
    for gamma in (1, 3.3, 7):
        sea = jonswap(w, 6, 8, gamma)
        assert w[sea.argmax()] == pytest.approx(2 * np.pi / 8, abs=1e-3)
        assert 4 * integrate.trapezoid(sea, w) ** 0.5 == pytest.approx(6, rel=0.01)
    total = integrate.quad(kanai_tajimi, 0, np.inf, (2, 15, 0.6))[0]
    assert total == pytest.approx(2 * np.pi * 15 * (1 + 4 * 0.6**2) / (4 * 0.6))


@pytest.mark.parametrize(
    ("text", "points"),
    [
        ("x\n0\n1.5\n4\n", [[0], [1.5], [4]]),
        ("0\n1\n2\n", [[0], [1], [2]]),
        ("\ufeff0.5,1\r\n0.5,2\r\n", [[0.5, 1], [0.5, 2]]),
        ("Mesh 3\n\nid;Y;X\n7;0,5;1\n8;2;1,25\n", [[1, 0.5], [1.25, 2]]),
    ],
)
def test_points_as_people_save_them(glw, text, points):
    Path("nodes.csv").write_text(text, encoding="utf-8")
    assert field_in(FIELD).sites.tolist() == points


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,0.5,0.5\n2,1.5,0.5\n", "needs a header"),
        ("0,5\n2,5\n", "needs a header"),
        ("x,y2\n0,0\n1,1\n", "no column can be 'y2'"),
        ("x [m],y\n0,0\n1,1\n", "'x'"),
        ("x,y\n0,0\n1,\n", "nodes.csv"),
        ("x\n0\n1\n0\n", "more than once"),
        ("", "nodes.csv"),
    ],
)
def test_doubtful_points_are_refused(glw, write, text, message):
    write(FIELD)
    Path("nodes.csv").write_text(text)
    assert message in glw("run s.toml").err and not Path("s.db").exists()


@pytest.mark.parametrize(
    ("text", "right", "wrong", "message"),
    [
        (FIELD, "nodes.csv", "node.csv", "`inputs.E`: There is no file"),
        (FIELD, 'length = "L"', "", "with a `length`"),
        (FIELD, '"exponential"', '"exponentail"', "`correlation` must be one of"),
        (FIELD, '"L"', '"load"', "A random field can name only a constant"),
        (FIELD, 'unit = "MPa"', "characteristic = 0.5", "needs a random number"),
        (FIELD, "= 25", '= "2 * E"', "cannot use the name 'E'"),
        (
            FIELD,
            '"deck"]\nt',
            '"{{E}}"]\nt',
            "`command` has {{E}}, but 'E' is a random",
        ),
        (FIELD, "fails", "times = { start = 0, stop = 1, count = 5 }\nfails", "`take`"),
        (PROCESS, '"white"', '"whit"', "Did you mean 'white'?"),
        (PROCESS, "density", "intensity", "needs ['times', 'cutoff', 'density']"),
        (PROCESS, "0.1", "-0.1", "`density` must be a positive number"),
        (PROCESS, "cutoff = 10", "cutoff = 100", "carries no frequency above"),
        (PROCESS, "count = 21", "step = 0.2", "`inputs.force.times` has no key 'step'"),
        (PROCESS, "4, count = 11", "-4, count = 11", "`outputs.x`: `times` of"),
        (PROCESS, "(\\S+) (", "(", "needs a `pattern` with two groups"),
    ],
    ids=lambda text: text[-20:].strip(),
)
def test_a_mistake_is_named_before_any_run(glw, write, text, right, wrong, message):
    write(text.replace(right, wrong))
    if text is PROCESS:
        Path("deck").write_text("{{for force}}{{force}}{{end}}")
    assert message in glw("run s.toml").err and not Path("s.db").exists()
