"""The worked examples, on the real solvers, with few runs."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest

from botorch_glw import Censored, Program
from botorch_glw.cli._project import simulator
from botorch_glw.cli._study_file import StudyFile

EXAMPLES = Path(__file__).parents[2] / "examples"
CELL, COLUMN, FOOTING = 4.62e-6, 4.79e-5, 6.14e-5  # From examples/reference.py.
pytestmark = pytest.mark.example


def needs(solver, package):
    reason = f"{solver} is not installed: Debian's package is {package}."
    return pytest.mark.skipif(not shutil.which(solver), reason=reason)


def copied(folder, name):
    ignored = shutil.ignore_patterns("*.db*", "*.runs")
    shutil.copytree(EXAMPLES / folder, ".", ignore=ignored, dirs_exist_ok=True)
    with simulator(StudyFile(Path(name))) as program:
        return program


def is_near_and_unsure(ended, reference):
    """So few runs cannot finish the search for modes."""
    assert reference / 4 < ended.json["probability"] < 4 * reference
    assert ended.code == 3 and "search" in " ".join(ended.json["warnings"])


@needs("ngspice", "ngspice")
def test_the_memory_cell(glw):
    program = copied("memory_cell", "cell.toml")
    kinds, sides = ("down", "up", "access"), ("left", "right")
    x = {f"{kind}_{side}": 0.4 for kind in kinds for side in sides} | {"supply": 1.0}
    even = program(x)["margin"]
    left, right = (program(x | {f"down_{side}": 0.5})["margin"] for side in sides)
    assert left == pytest.approx(right, abs=1e-5) and 0 < left < 0.9 * even
    is_near_and_unsure(glw("run cell.toml --budget 40 --json"), CELL)


@needs("ccx", "calculix-ccx")
def test_the_column(glw):
    program = copied("column", "column.toml")
    x = {"weight": 50e3, "side_force": 700, "width": 50, "modulus": 210e3}
    x["strength"] = 300
    k = math.sqrt(x["weight"] / (x["modulus"] * x["width"] ** 4 / 12))
    theory = x["side_force"] / x["weight"] * (math.tan(1500 * k) / k - 1500)
    assert program(x)["sway"] == pytest.approx(theory, rel=0.08)  # A coarse mesh.
    assert program(x | {"weight": 130e3}) == {"sway": Censored("upper")}
    is_near_and_unsure(glw("run column.toml --budget 26 --workers 1 --json"), COLUMN)


@needs("ccx", "calculix-ccx")
def test_the_footing(glw):
    program = copied("footing", "footing.toml")
    points = np.loadtxt("nodes.csv", delimiter=",", skiprows=1)

    def settlement(modulus):
        inputs = {"pressure": 150.0, "modulus": modulus, "modulus.at": points}
        return program(inputs)["settlement"]

    even = np.full(len(points), 25e3)
    left, right = (np.where(side * points[:, 0] > 0, 10e3, even) for side in (-1, 1))
    assert settlement(even) == pytest.approx(2 * settlement(2 * even), rel=1e-5)
    assert settlement(even) < settlement(left) == pytest.approx(settlement(right))
    found = glw("run footing.toml --budget 30 --json").json
    assert FOOTING / 2 < found["probability"] < 2 * FOOTING


@pytest.mark.parametrize(
    ("example", "line"),
    [
        ("python", "stress  128."),
        pytest.param("calculix", "stress  81.", marks=needs("ccx", "calculix-ccx")),
        pytest.param("ngspice", "delay   4.", marks=needs("ngspice", "ngspice")),
    ],
)
@pytest.mark.usefixtures("cheap_surrogate", "small_samples")
def test_each_example_of_init_runs(glw, example, line):
    assert glw(f"init 1st.try.toml --example {example}").code == 0
    assert line in glw("check 1st.try.toml").out
    assert glw("run 1st.try.toml --budget 4 --json").json["runs"] == 4


@needs("ccx", "calculix-ccx")
def test_calculix_reads_a_small_number_whole(glw):
    Path("bar.inp").write_text(
        "*NODE,NSET=ALL\n1,0,0,0\n2,1,0,0\n*ELEMENT,TYPE=T3D2,ELSET=BAR\n1,1,2\n"
        "*MATERIAL,NAME=STEEL\n*ELASTIC\n2e11,0\n"
        "*SOLID SECTION,ELSET=BAR,MATERIAL=STEEL\n{{area}}\n*BOUNDARY\n1,1,3\n2,2,3\n"
        "*STEP\n*STATIC\n*CLOAD\n2,1,1000\n*NODE PRINT,NSET=ALL\nU\n*END STEP\n"
    )
    outputs = {"stretch": {"file": "bar.dat", "pattern": r"^\s+2\s+(\S+)"}}
    program = Program(["ccx", "bar"], templates=["bar.inp"], outputs=outputs)
    area = 7.851234567890123e-05
    assert program({"area": area})["stretch"] == pytest.approx(5e-9 / area, rel=1e-5)
