"""A mistake in the TOML file gets its key and its cause, before anything is stored."""

import os
from pathlib import Path

import pytest

from botorch_glw.cli._settings import read_settings

GOOD = r"""# A bar, in µm.
[inputs]
load = { law = "gumbel", mean = 1000, std = 150 }
area = { law = "lognormal", mean = 7.85e-5, cov = 0.05 }
length = 1.0

[[correlations]]
inputs = ["load", "area"]
value = 0.5

[simulator]
command = ["true", "bar"]
templates = ["bar.inp"]

[outputs.stretch]
file = "bar.dat"
pattern = '^\s+2\s+(\S+)'
fails_above = 1.2e-4

[run]
budget = 150
precision = 0.1
"""
PROGRAM = 'command = ["true", "bar"]\ntemplates = ["bar.inp"]'


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("budget", "budgit", "`run` has no key 'budgit'. Did you mean 'budget'?"),
        ("[run]", "[Run]", "Did you mean 'run'?"),
        (
            "[run]",
            "",
            "`outputs.stretch` has no key 'budget'",
        ),
        ("[outputs.", "[output.", "Did you mean 'outputs'?"),
        ("fails_above", "fail_above", "Did you mean 'fails_above'?"),
        (
            "value",
            "valeu",
            "`correlations[1]` has no key 'valeu'. Did you mean 'value'",
        ),
        ("budget = 150", "budget = 1.5", "`run.budget` must be a valid integer"),
        ("budget = 150", "budget = true", "`run.budget` must be a valid integer"),
        (
            "budget = 150",
            "budget = 0",
            "`run.budget` must be greater than or equal to 1, but is 0",
        ),
        ("= 0.1\n", "= 10\n", "`run.precision` must be less than 1, but is 10"),
        (
            "1.2e-4",
            '"1.2e-4 m"',
            "`outputs.stretch.fails_above` is '1.2e-4 m', which is not arithmetic",
        ),
        ("1.2e-4", "nan", "`outputs.stretch.fails_above` must be a finite number"),
        ("1.2e-4", "1\nfails_below = 2", "`outputs.stretch` always fails"),
        ("fails_above = 1.2e-4", "", "`run.precision` concerns the probability"),
        ('file = "bar.dat"', "", "`outputs.stretch.file` is missing"),
        (r"(\S+)", r"\S+", "`outputs.stretch` needs a group"),
        ("'^\\s+2\\s+(\\S+)'", '"(\\S+)"', "Unescaped '\\' in a string (at line 17"),
        ("1.0\n", "1,5\n", "line 5, column 11).\n  length = 1,5"),
        ("length = ", "length =\xa0", "no-break space"),
        ('"gumbel"', "gumbel", "Invalid value (at line 3, column 16)"),
        ("1.0\n", '"long"\n', "`inputs.length` is 'long', which cannot use the name"),
        (
            "1.0\n",
            "true\n",
            "`inputs.length.value` must be a finite number or a formula",
        ),
        ("1.0\n", '"lod / 2"\n', "cannot use the name 'lod'. Did you mean 'load'?"),
        ("1.0\n", '"length / 2"\n', "cannot use the name 'length'"),
        ("1.0\n", '{ unit = "m" }\n', "`inputs.length` must be a number, or a table"),
        ("1.0\n", "{ value = 1, characteristic = 0.5 }\n", "needs a random number"),
        ("1.0\n", '1.0\ntitle = "A bar"\n', "`title` belongs at the top of the file"),
        ("1.2e-4", '"2 * stretch"', "cannot use the name 'stretch'"),
        ("1.2e-4", '"sqrt(-load)"', "of `outputs.stretch` has no value"),
        ("150 }", "150, count = 0 }", "`inputs.load.count` must be greater"),
        ("150 }", "150, count = 2 }\nload2 = 1", "`inputs` has 'load2' twice"),
        ("0.5\n", '0.5\nkind = "kendall"\n', "`correlations[1].kind` must be"),
        ("0.5\n", '-0.999\nkind = "pearson"\n', "can have a Pearson correlation from"),
        ("[run]", "[target]\n[run]", "`target` needs either an `index` or a"),
        ("[run]", "[outputs.z]\nformula = 'strech'\n[run]", "`outputs.z.formula` is"),
        ("[run]", "[outputs.z]\nformula = 'load'\nfile = 'a'\n[run]", "no `formula`"),
        (
            'law = "gumbel"',
            'lwa = "gumbel"',
            "`inputs.load` must be a number, or a table with a `law`",
        ),
        ('"gumbel"', '"gumble"', "Did you mean 'gumbel'?"),
        ("std = 150", "std = -150", "`inputs.load`: `std` of the law"),
        ('"gumbel"', '"range"', "`inputs.load` is a range, which needs `low`"),
        ("[run]", "[design]\nprobability = 0.1\n[run]", "`design.cost` is missing"),
        ('"area"]', '"Area"]', "no random input 'Area'. Did you mean 'area'?"),
        ('"area"]', '"load"]', "`correlations[1].inputs` must be two inputs"),
        ("0.5\n", "1\n", "`correlations[1].value` must be less than 1"),
        ("area = ", "stretch = ", "`outputs.stretch` has the name of an input"),
        ("length", "lenght", "bar.inp has {{length}}, but 'length' is not an input"),
        ('["true", "bar"]', '"ccx bar"', "`simulator.command` must be a valid list"),
        ('"true"', '"no-such-solver"', "'no-such-solver', which is not on PATH"),
        ("bar.inp", "bar.imp", "Did you mean 'bar.inp'?"),
        (PROGRAM, "", "`simulator` needs either a `command` or a `function`"),
        (PROGRAM, 'function = "model.f"', '`simulator.function` must be like "module:'),
        ("[simulator]\n" + PROGRAM, "", "has no [simulator]"),
    ],
)
def test_a_mistake(glw, right, wrong, message):
    Path("bar.inp").write_text("{{load}} {{area}} {{length}}")
    Path("bar.toml").write_text(GOOD.replace(right, wrong, 1), encoding="utf-8")
    ended = glw("run bar.toml")
    assert ended.code == 1 and not ended.out
    assert ended.err.startswith("error: bar.toml") and message in ended.err
    assert sorted(os.listdir()) == ["bar.inp", "bar.toml"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_that_windows_saved(tmp_path, encoding):
    (tmp_path / "a").write_text(GOOD, encoding="utf-8")
    (tmp_path / "b").write_text(GOOD, encoding=encoding, newline="\r\n")
    assert read_settings(tmp_path / "a") == read_settings(tmp_path / "b")


@pytest.mark.parametrize("count", [501, 30_000])
def test_too_many_inputs(glw, count):
    laws = (f'x{i} = {{ law = "normal", mean = 0, std = 1 }}\n' for i in range(count))
    Path("a.toml").write_text(f"[inputs]\n{''.join(laws)}[outputs.y]")
    assert " 500 " in glw("ask a.toml a.csv").err and os.listdir() == ["a.toml"]


def test_a_missing_file_and_wrong_usage(glw):
    assert "`botorch-glw init` writes one" in glw("run baz.toml").err
    Path("bar.toml").touch()
    assert "no file baz.toml. Did you mean 'bar.toml'?" in glw("run baz.toml").err
    assert "`inputs` is missing" in glw("run bar.toml").err
    for line in ("run", "rnu bar.toml", "run bar.toml --jsn", "ask a b -n -1"):
        assert glw(line).code == 2
    assert glw("").code == 0 and "status" in glw("").out
