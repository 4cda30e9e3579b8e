"""Runs that crash, are taken back, or are made elsewhere."""

import subprocess
from pathlib import Path

import pandas as pd
import pytest
from scipy.stats import norm

pytestmark = pytest.mark.usefixtures("cheap_surrogate", "small_samples")
FILE = """
[inputs]
a = { law = "normal", mean = 0, std = 1, count = 2 }
sum = "a1 + a2"
[outputs.y]
file = "stdout"
label = "y ="
fails_above = 2
[run]
budget = 10
search = false
[simulator]
command = ["sh", "go"]
templates = ["go"]
"""
SOLVE = "echo y = {{sum}}\n"


def write(deck, text=FILE):
    Path("go").write_text(deck)
    Path("s.toml").write_text(text)


def test_a_crash_is_made_again_and_a_result_is_taken_back(glw):
    write(f"case $PWD in */[25]) echo no licence; exit 1;; esac\n{SOLVE}")
    ran = glw("run s.toml --budget 12")
    assert ran.code == 3 and "2 runs crashed" in ran.out
    for remedy in ("`botorch-glw retry s.toml`", "`censored`", "`failed_runs`"):
        assert remedy in ran.out
    crashed = glw("status s.toml --json").json["crashed"]
    assert list(crashed) == ["2", "5"] and "no licence" in crashed["5"]
    assert "no run 3 that has crashed" in glw("retry s.toml 2 3").err
    assert "[2]" in glw("retry s.toml 2").out and "[5]" in glw("retry s.toml").out
    again = glw("run s.toml --json")
    assert again.code == 0 and again.json["runs"] == 12

    assert "no run 99" in glw("withdraw s.toml 1 99").err
    assert glw("withdraw s.toml 3 4 --message =mesh").code == 0
    assert glw("export s.toml all.csv").code == 0
    table = pd.read_csv("all.csv", index_col="id")
    assert table.index[table.state == "withdrawn"].tolist() == [3, 4]
    assert table.message[3] == "'=mesh"
    assert "10 done, 2 withdrawn" in glw("tell s.toml all.csv").out


def test_censored_that_is_added_applies_to_the_kept_folders(glw):
    deck = "awk 'BEGIN { exit ({{sum}} > 1.5) }' || { echo gave up; exit 1; }\n"
    write(deck + SOLVE, FILE.replace("= 2\n", "= 1.5\n"))
    glw("run s.toml")
    assert glw("status s.toml --json").json["counts"]["failed"]
    with open("s.toml", "a") as file:
        file.write("censored = { file = 'stdout', pattern = 'gave up' }")
    assert glw("export s.toml all.csv").code == 0
    table = pd.read_csv("all.csv")
    assert set(table.state) == {"done"} and len(table) == 10
    assert ((table.y == ">inf") == (table["sum"] > 1.5)).all()
    Path("s.toml").write_text(Path("s.toml").read_text().replace("gave", "gives"))
    assert "`censored` changed" in glw("run s.toml").err


def test_decks_are_run_elsewhere(glw):
    write(SOLVE)
    assert glw("ask s.toml s.csv -n 12 --decks out").code == 0
    assert "has no folder" in glw("tell s.toml out").err

    def solve(*ids):
        for id in ids:
            subprocess.run("sh go > stdout", shell=True, cwd=f"out/{id}", check=True)

    solve(*range(1, 11))
    Path("out/11/stdout").write_text("still solving")
    assert "1 asked, 10 done, 1 crashed" in glw("tell s.toml out").out
    assert "Wrote 1 points" in glw("ask s.toml s.csv -n 0 --decks out").out
    solve(11, 12)
    told = glw("tell s.toml out")
    assert told.code == 0 and "now: 12 done." in told.out
    answer = glw("status s.toml --json").json
    assert answer["probability"] == pytest.approx(norm.sf(2**0.5), rel=0.05)
    write("echo y = 1")
    assert "the template go changed" in glw("tell s.toml out").err


def test_a_verification_by_ask_and_tell(glw):
    write("", FILE.partition("[simulator]")[0])

    def fill_in(sheet):
        assert glw(f"ask s.toml {sheet}").code == 0
        table = pd.read_csv(sheet)
        table.assign(y=table["sum"]).to_csv(sheet, index=False)
        assert glw(f"tell s.toml {sheet}").code == 0
        return len(table)

    assert fill_in("first.csv") == 10
    waiting = glw("verify s.toml --runs 60")
    assert waiting.code == 3 and "botorch-glw ask s.toml" in waiting.out
    assert fill_in("check.csv") == 60
    found = glw("verify s.toml --json").json
    assert found["agrees"] and found["runs"] == 60
    assert found["interval"][0] < norm.sf(2**0.5) < found["interval"][1]


def test_a_warning_has_the_users_limit_and_the_next_command(glw):
    write("echo y = {{sum}}\n", FILE.replace("search = false", "precision = 0.1"))
    ran = glw("run s.toml --budget 5")
    assert ran.code == 3 and "`botorch-glw run s.toml --budget 35`" in ran.out
    assert ran.out.count("90% interval") == 1 and "plane-like" not in ran.out
