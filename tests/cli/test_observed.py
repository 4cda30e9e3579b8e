"""Measurements, laws from tests, and runs that outlive their question."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

pytestmark = pytest.mark.usefixtures("cheap_surrogate", "small_samples")
FILE = """
[inputs]
a = { law = "normal", mean = 0, std = 1, unit = "mm" }
b = { law = "normal", mean = 0, std = 1 }
half = "a / 2"
[simulator]
command = ["awk", "{ print \\"y =\\", $1 + $2; print \\"z =\\", $1 - $2 }", "deck"]
templates = ["deck"]
[run]
budget = 14
search = false
[outputs.y]
file = "stdout"
label = "y ="
fails_above = 4
"""
Z = '[outputs.z]\nfile = "stdout"\nlabel = "z ="\n'
MEASURED = '[[observed]]\nname = "a"\nvalue = 1\nstd = 0.5\n'


@pytest.fixture
def write(glw):
    Path("deck").write_text("{{a}} {{b}}\n")
    return Path("s.toml").write_text


def test_the_answer_before_and_after_a_measurement(glw, write):
    write(FILE + MEASURED)
    answer = glw("run s.toml --json").json
    before, after = stats.norm.sf(4, [0, 0.8], [2**0.5, 1.2**0.5])
    assert answer["probability"] == pytest.approx(after, rel=0.05)
    assert answer["prior"]["probability"] == pytest.approx(before, rel=0.05)
    assert answer["inputs"]["a"]["mean"] == pytest.approx(0.8, abs=0.02)
    assert answer["inputs"]["a"]["std"] == pytest.approx(0.2**0.5, abs=0.02)
    assert answer["prior"]["inputs"]["a"]["std"] == pytest.approx(1, abs=0.02)
    prior = f"{answer['prior']['probability']:.3g}"
    printed = glw("status s.toml").out
    assert f"before the observations  {prior} (" in printed and "a [mm]" in printed

    assert glw("report s.toml").code == 0
    page = Path("s.html").read_text()
    assert f"Before them the probability was {prior}" in page
    assert 'alt="Each input before and after' in page and "no Sobol indices" in page
    write(FILE + MEASURED.replace("= 1", "= 1.5"))
    assert "have changed since this answer" in glw("status s.toml").out


def test_an_observed_output_without_a_limit_on_any(glw, write):
    proof = '[[observed]]\nname = "z"\nabove = 0\n'
    write(FILE.replace("fails_above = 4\n", "") + Z + proof)
    answer = glw("run s.toml --json").json
    median = stats.halfnorm(scale=2**0.5).median()
    assert answer["quantiles"]["z"]["0.5"] == pytest.approx(median, abs=0.03)
    assert answer["inputs"]["b"]["mean"] == pytest.approx(-(np.pi**-0.5), abs=0.03)
    assert "probability" not in answer["prior"] and glw("report s.toml").code == 0


def test_another_law_and_an_added_output_cost_no_run(glw, write):
    write(FILE)
    glw("run s.toml")
    write(FILE.replace("std = 1,", "std = 1.2,") + Z + "fails_above = 4\n")
    assert glw("report s.toml").code == 0
    page = Path("s.html").read_text()
    assert "laws of the inputs were changed after 14 results" in page
    assert "z, after 14 results" in page
    limits = glw("status s.toml --json").json["limits"]
    for name in "yz":
        truth = stats.norm.sf(4 / 2.44**0.5)
        assert limits[name]["probability"] == pytest.approx(truth, rel=0.05)
    assert glw("run s.toml --json").json["runs"] == len(os.listdir("s.runs")) == 14
    glw("export s.toml all.csv")
    table = pd.read_csv("all.csv")
    assert table.z.tolist() == pytest.approx((table.a - table.b).tolist(), abs=1e-4)


def test_a_law_from_five_tests(glw, write):
    data = [31.2, 35.8, 29.9, 33.1, 36.4]
    law = f'"lognormal", data = {data}, characteristic = 0.05'
    write(
        FILE.replace('"normal", mean = 0, std = 1,', f"{law},").replace("= 4", "= 45")
    )
    logs = np.log(data)
    expected = np.exp(stats.t(4, logs.mean(), logs.std(ddof=1) * 1.2**0.5).ppf(0.05))
    answer = glw("run s.toml --json").json
    assert answer["characteristic"]["a"] == pytest.approx(expected, rel=1e-3)
    assert glw("report s.toml").code == 0
    assert f"data={data}" in Path("s.html").read_text()


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ('"a"', '"A"', "Did you mean 'a'?"),
        ('"a"', '"half"', "'half', which is a formula"),
        ("std", "sdt", "`observed[1]` has no key 'sdt'"),
        ("0.5", "0", "`observed`: `std` must be a positive number"),
        ("std = 0.5", "", "needs either a `value` and its `std`"),
        ("= 1", "= 1000", "can hardly have produced"),
    ],
)
def test_a_wrong_observation_is_refused_before_any_run(
    glw, write, right, wrong, message
):
    write(FILE + MEASURED.replace(right, wrong))
    assert message in glw("run s.toml").err and not Path("s.db").exists()
