"""Formulas, limits, targets and partial factors, against closed forms."""

import html
import re
from pathlib import Path

import pandas as pd
import pytest
from scipy.stats import multivariate_normal, norm

pytestmark = pytest.mark.usefixtures("cheap_surrogate", "small_samples")
TITLE = "=<b>A</b> {{ 7 * 7 }}"
FILE = f"""title = "{TITLE}"
[inputs]
p = {{ law = "normal", mean = 50, std = 10, count = 2, characteristic = 0.98 }}
yield = {{ law = "normal", mean = 300, std = 20, characteristic = 0.05, unit = "<i>$" }}
total = "p1 + p2"
[simulator]
command = ["awk", "BEGIN {{ print \\"force =\\", {{{{total}}}} }}"]
[outputs.force]
file = "stdout"
label = "force ="
unit = "kN"
about = "<script>"
fails_above = "0.5 * yield"
[outputs.twist]
formula = "1e-9 * (2 * p1 - force)"
fails_above = 4.5e-8
[target]
index = 2.5
[run]
budget = 14
search = false
"""


def test_each_limit_has_its_own_answer_and_factors(glw):
    Path("s.toml").write_text(FILE)
    assert "total  100" in glw("check s.toml").out
    answer = glw("run s.toml --json").json
    betas = {"force": 50 / 300**0.5, "twist": 45 / 200**0.5}
    whole = 1 - multivariate_normal([0, 0]).cdf(list(betas.values()))
    assert answer["probability"] == pytest.approx(whole, rel=0.05)
    for name, beta in betas.items():
        own = answer["limits"][name]
        assert own["reliability_index"] == pytest.approx(beta, abs=0.02)
        assert own["interval"][0] < own["probability"] < own["interval"][1]
    assert not answer["warnings"] and answer["target"]["met"]
    first, second = answer["modes"]
    assert (first["output"], second["output"]) == ("force", "twist")
    third = 3**-0.5
    alpha = {"p1": third, "p2": third, "yield": -third}
    assert first["direction"] == pytest.approx(alpha, abs=0.01)
    load = (50 + 50 / 3) / norm(50, 10).ppf(0.98)
    strength = norm(300, 20).ppf(0.05) / (300 - 100 / 3)
    factors = {"p1": load, "p2": load, "yield": strength}
    assert first["partial_factors"] == pytest.approx(factors, abs=0.005)
    assert glw("status s.toml --json").json.items() >= answer.items()

    assert glw("report s.toml").code == 0
    page = Path("s.html").read_text()
    assert f"<h1>{html.escape(TITLE)}</h1>" in page and "The target is met" in page
    assert "<script>" not in page and "<i>" not in page and "force [kN]" in page
    assert f"<td>{first['partial_factors']['yield']:.3f}</td>" in page
    assert page.count("No search for missed modes") == 1

    assert glw("export s.toml all.xlsx").code == 0
    table = pd.read_excel("all.xlsx")
    assert table["id"].tolist() == list(range(1, 15))
    assert table["total"].tolist() == pytest.approx(table["force"].tolist(), rel=1e-5)
    assert table["title and units"][0].startswith(f"'{TITLE}; yield [<i>$]")

    for p, verdict in {1e-5: "NOT met", answer["probability"]: "undecided"}.items():
        Path("s.toml").write_text(FILE.replace("index = 2.5", f"probability = {p}"))
        assert "verdict" not in glw("status s.toml").out
        assert verdict in glw("run s.toml").out
    Path("s.toml").write_text(FILE.replace("p1 + p2", "p1 - p2"))
    assert "the formula of total changed" in glw("run s.toml").err


def test_a_format_too_coarse_for_a_formula_is_refused(glw):
    Path("s.toml").write_text(FILE.replace("{{total}}", "{{total:.0e}}"))
    assert "too coarse for 'total'" in glw("run s.toml").err


def test_a_random_simulator_against_a_random_limit(glw):
    Path("s.toml").write_text(
        "[inputs]\na = { law = 'normal', mean = 0, std = 1, count = 2 }\n"
        "[outputs.y]\nfails_above = 'a2 + 2'\n[run]\nstochastic = true\nsearch = false"
    )
    a1, a2, scatter = norm.rvs(size=(3, 80), random_state=0)
    pd.DataFrame({"a1": a1, "a2": a2, "y": a1 + scatter}).to_csv("s.csv", index=False)
    glw("tell s.toml s.csv")
    low, high = glw("status s.toml --json").json["interval"]
    assert 0.05 < low < norm.sf(2 / 3**0.5) < high < 0.25


def test_the_report_of_many_limits_describes_the_likeliest(glw):
    Path("model.py").write_text(
        "def f(x):\n    return {f'y{k}': x['a'] + k / 10 for k in range(7)}"
    )
    Path("s.toml").write_text(
        "[inputs]\na = { law = 'normal', mean = 0, std = 1 }\n"
        "[simulator]\nfunction = 'model:f'\n[run]\nbudget = 8\nsearch = false\n"
        + "".join(f"[outputs.y{k}]\nfails_above = 2\n" for k in range(7))
    )
    limits = glw("run s.toml --json").json["limits"]
    found = [own["probability"] for own in limits.values()]
    assert found == pytest.approx([norm.sf(2 - k / 10) for k in range(7)], rel=0.03)
    assert glw("report s.toml").code == 0
    page = Path("s.html").read_text()
    for subject in ("exceedance curve", "Sobol indices"):
        assert re.findall(f'alt="The {subject} of y(.)"', page) == list("23456")
    assert page.count("Leave-one-out predictions of") == 7
    assert "Only 5 of the 7 outputs" in page
