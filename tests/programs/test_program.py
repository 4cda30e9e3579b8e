import math
import os
import re
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from botorch_glw import Censored, InputError, Program
from tests.helpers import through_a_pickle
from tests.programs.solvers import DIVERGED, Y, python


def filled(deck, inputs):
    Path("deck").write_bytes(deck)
    program = python("print('y = 1')", templates=["deck"])
    program.run(inputs, 1)
    return (program.folder_of(1) / "deck").read_bytes()


def test_a_template_keeps_every_other_byte():
    deck = b"\xef\xbb\xbf* \xb5m\r\n{{a}},{{ a:.2e }}\r{{{n}}*2} {{1, 2}} {{n:03d}} {x}"
    assert filled(
        deck + b" {{kind}}|{{a:>16}}", {"a": 1 / 3, "n": 4, "kind": r"\1"}
    ) == (
        b"\xef\xbb\xbf* \xb5m\r\n0.333333333333,3.33e-01\r{4*2} {{1, 2}} 004 {x}"
        b" \\1|  0.333333333333"
    )
    assert filled("µ {{µ}}\r\n".encode("utf-16"), {"µ": 2}) == "µ 2\r\n".encode(
        "utf-16"
    )


@pytest.mark.parametrize(
    ("field", "value", "text"),
    [
        ("{{a}}", 7.0, "7.0"),
        ("{{a}}", 7, "7"),
        ("{{a}}", 1e-5, "1.0e-05"),
        ("{{a:.0f}}", 7.0, "7"),
        ("{{a:5}}", 7, "    7"),
        ("{{a:10}}", 210000.0, "  210000.0"),
        ("{{a:<10.4g}}", 200.0, "200.0     "),
        ("{{a:010.3f}}", -1.5, "-00001.500"),
        ("{{a:8}}", 12.3456789, "12.34568"),
        ("{{a:8}}", 2.123456e11, "2.123e11"),
        ("{{a:8}}", -7.851234e-5, "-7.85e-5"),
        ("{{a:8.3f}}", 1234567.25, "1234567."),
        ("{{a:6}}", "weld", "weld  "),
        ("""{{"{{"}}a}} {{ '{{' }}{{a}}""", 1, "{{a}} {{1"),
    ],
)
def test_a_field_keeps_its_width_and_a_real_its_point(field, value, text):
    assert filled(field.encode(), {"a": value}) == text.encode()


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le", "utf-16-be", "utf-8-sig"])
def test_a_deck_keeps_its_encoding(encoding):
    deck = filled(
        "* Träger\r\n{{Länge}} {{art}}".encode(encoding), {"Länge": 2.5, "art": "weiß"}
    )
    assert deck == "* Träger\r\n2.5 weiß".encode(encoding)


def test_a_launcher_beside_the_deck_starts_and_a_batch_file_gets_no_command():
    Path("go.bat").write_text("#!/bin/sh\necho y = 1")
    Path("go.bat").chmod(0o755)
    program = Program(["go.bat", "{{kind}}"], outputs=Y)
    assert program({"kind": "weld"}) == {"y": 1}
    with pytest.raises(InputError, match="batch file"):
        program({"kind": "nut&bolt"})


def test_a_number_fits_the_twenty_characters_that_calculix_reads():
    value = -7.851234567890123e-105
    text = filled(b"{{a}}", {"a": value})
    assert len(text) <= 20 and float(text) == pytest.approx(value, rel=1e-11, abs=0)


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        (b"*\n{{laod}}", "deck has {{laod}}.*Did you mean 'load'"),
        (b"{{load * 2}}", "not an input"),
        (b"{{load.real}}", "not an input"),
        (b"{{load:.6q}}", "no format"),
        (b"{{load:1}}", "wider than its 1 columns"),
        (b"{{load:d}}", "1.5 cannot be written so"),
    ],
)
def test_a_bad_field_is_refused_before_a_folder_is_made(deck, message):
    with pytest.raises(InputError, match=message):
        filled(deck, {"load": 1.5})
    assert not Path("runs").exists()


def test_text_in_a_command_stays_one_word():
    text = "a b; $(touch x) `ls` * {{load}}"
    program = python("import sys; print(sys.argv[1:], 'y = 1')", "{{kind}}", "{{load}}")
    program.run({"kind": text, "load": 2.0}, 1)
    assert Path("runs/1/stdout").read_text().startswith(str([text, "2.0"]))
    assert [name for name, *_ in program.fields(["load", "kind"])] == ["kind", "load"]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("y = 1.0D+03", 1e3),
        ("y = -.5d-2", -0.005),
        ("y = 1.0-100", 1e-100),
        ("y = -2.5+101", -2.5e101),
        ("y = -Infinity", -math.inf),
    ],
)
def test_fortrans_numbers_are_read(text, value):
    assert python(f"print({text!r})")({}) == {"y": value}


@pytest.mark.parametrize(
    ("code", "outputs", "message"),
    [
        ("print('y = 1'); raise SystemExit('mesh')", Y, "exit code 1.*y = 1.*mesh"),
        (
            "print('y = 1\\ny = *****')",
            Y,
            "line 2 of stdout, '.....' is not a number",
        ),
        ("print('y = 1,5')", Y, "not a number"),
        ("print('z = 1')", Y, "no line of stdout matches"),
        ("pass", {"y": {"file": "a.dat", "pattern": "(.*)"}}, "wrote no a.dat"),
        ("print('1.5D-05')", {"y": Y["y"] | {"pattern": r"^([\d.]+)"}}, "exponent"),
        ("pass", lambda folder: {}["y"], "KeyError"),
    ],
)
def test_a_failure_says_why_and_where(code, outputs, message, tmp_path):
    with pytest.raises(RuntimeError, match=f"(?s){message}") as caught:
        python(code, outputs=outputs).run({}, 3)
    assert str(tmp_path / "runs" / "3") in str(caught.value)
    assert Path("runs/3/stderr").exists()


def test_a_missing_program_or_script_is_named():
    with pytest.raises(RuntimeError, match="no-such-solver could not be started"):
        Program(["no-such-solver"], outputs=Y)({})
    Path("solver.py").touch()
    with pytest.raises(RuntimeError, match="solver.py, add that to `files`"):
        Program([sys.executable, "solver.py"], outputs=Y)({})


def test_no_folder_is_used_twice():
    code = "{{a}} and print('y =', {{a}}, file=open('out', 'w'))"
    program = python(code, outputs={"y": Y["y"] | {"file": "out"}})
    assert program.run({"a": 5}, 1) == {"y": 5}
    with pytest.raises(RuntimeError, match="wrote no out"):
        program.run({"a": 0}, 1)
    assert program.folder_of(1).name == "1-2" and program.folder_of(11).name == "11"
    with ThreadPoolExecutor(4) as pool:  # As four studies that share the folder do.
        results = pool.map(lambda a: program.run({"a": a}, 1)["y"], [1, 2, 3, 4])
    assert list(results) == [1, 2, 3, 4]
    assert Path("runs/1/out").read_text() == "y = 5\n"


def test_a_folder_is_copied_with_its_template_and_without_old_results():
    Path("case/0").mkdir(parents=True)
    for name, text in {"0/U": "{{a}}", "mesh": "{{a}}", "out": "y = 9"}.items():
        Path("case", name).write_text(text)
    outputs = {"y": Y["y"] | {"file": "case/out"}}
    program = python("pass", files=["case"], templates=["case/0/U"], outputs=outputs)
    with pytest.raises(RuntimeError, match="wrote no case/out"):
        program.run({"a": 2}, 1)
    assert Path("runs/1/case/0/U").read_text() == "2"
    assert Path("runs/1/case/mesh").read_text() == "{{a}}"


@pytest.mark.parametrize("options", [{}, {"files": ["go"]}, {"templates": ["go"]}])
def test_a_script_beside_the_deck_runs_from_anywhere(options):
    Path("go").write_text("#!/bin/sh\necho y = $1")
    Path("go").chmod(0o755)
    program = Program(["./go", "{{a}}"], outputs=Y, **options)
    before = program.digest()
    Path("go").write_text("#!/bin/sh\necho y = -$1")
    os.chdir("..")
    assert through_a_pickle(program)({"a": 3}) == {"y": -3}
    assert program.digest() != before


def test_a_collapse_by_output_and_with_a_function():
    code, tail = "print('y = 1 diverged')", {"tail": {"z": "lower"}}
    result = python(code, outputs=Y | {"z": Y["y"]}, censored=DIVERGED | tail)({})
    assert math.isnan(result["y"]) and result["z"] == Censored("lower")

    def size(folder):
        return {"size": (folder / "stdout").stat().st_size}

    assert python("print(12)", outputs=size, censored=DIVERGED)({}) == {"size": 3}
    assert python(code, outputs=size, censored=DIVERGED)({}) == Censored("upper")


def test_the_digest_names_what_changed_and_survives_a_move(tmp_path):
    def digest(home, word="a", **options):
        given = {"templates": [home / "deck"], "files": [home / "mesh"], "outputs": Y}
        return Program(["ccx", home / "run.py", word], **given | options).digest()

    def changes(now):
        return [part for part in before | now if before.get(part) != now.get(part)]

    old, new = tmp_path / "old", tmp_path / "new"
    old.mkdir()
    (old / "deck").write_text("{{a}}")
    (old / "mesh").write_text("1")
    before = digest(old)
    shutil.move(old, new)
    assert changes(digest(new, timeout=5, folder="elsewhere")) == []
    assert changes(digest(new, "b")) == ["the command"]
    assert changes(digest(new, censored=DIVERGED)) == ["the pattern `censored`"]
    other = {"y": Y["y"] | {"pattern": "(.)"}}
    assert changes(digest(new, outputs=other)) == ["the pattern of y"]
    (new / "deck").write_text("{{a}} ")
    (new / "mesh").write_text("2")
    assert changes(digest(new)) == ["the template deck", "the file mesh"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"command": "ccx bar"}, "`command` must be a list"),
        ({"command": []}, "must begin with the program"),
        ({"command": ["ccx", 4]}, "takes text or paths, not 4"),
        ({"templates": "bar.inp"}, "`templates` must be a list"),
        ({"templates": ["bar.imp"]}, "Did you mean 'bar.inp'"),
        ({"templates": ["bar.inp"], "files": ["bar.inp"]}, "two files called bar.inp"),
        ({"files": ["."]}, "holds the runs' `folder`"),
        ({"folder": "bar.inp"}, "which is a file"),
        ({"timeout": 0}, "`timeout`"),
        ({"outputs": {}}, "`outputs` must be"),
        ({"outputs": {"y": {"file": "a", "patern": "(.)"}}}, "Did you mean 'pattern'"),
        ({"outputs": {"y": {"file": "a", "pattern": "("}}}, "no regular expression"),
        ({"outputs": {"y": {"file": "a", "pattern": "y"}}}, "needs a group"),
        ({"outputs": {"y": {"file": "../a", "pattern": "(.)"}}}, "inside the run's"),
        ({"censored": Y["y"]}, "`tail` of `censored` must be"),
        ({"outputs": {"y": {"file": "a"}}}, "either a `label` or a `pattern`"),
        ({"outputs": {"y": Y["y"] | {"label": "y"}}}, "either a `label` or"),
        ({"outputs": {"y": Y["y"] | {"take": "lats"}}}, "Did you mean 'last'"),
        ({"outputs": {"y": Y["y"] | {"after": "("}}}, "after of `outputs.y` is no"),
        ({"outputs": {"y": Y["y"] | {"times": [0, 1]}}}, "`pattern` with two groups"),
        ({"outputs": {"y": Y["y"] | {"times": 5}}}, "`outputs.y.times` must be two or"),
        ({"finished": "END"}, "`finished` must be a dict"),
        ({"exit_codes": 0}, "`exit_codes` must be like"),
        ({"encoding": "ansi-ish"}, "`encoding` is 'ansi-ish'"),
        ({"censored": DIVERGED | {"tail": "up"}}, 'must be "upper" or'),
        ({"censored": DIVERGED | {"tail": {"Y": "upper"}}}, "Did you mean 'y'"),
    ],
)
def test_bad_arguments(options, message):
    Path("bar.inp").touch()
    with pytest.raises(InputError, match=re.escape(message)):
        Program(**{"command": ["ccx"], "outputs": Y} | options)


FIELDS = {
    "E": np.array([2.5, 3.0]),
    "E.at": np.array([[0.0, 1.0], [0.5, 1.0]]),
    "nu": [0.3, 0.25],
    "wave": np.array([1.0, -1.0, 0.5]),
    "wave.at": np.array([0.0, 0.1, 0.2]),
    "load": 7,
}


@pytest.mark.parametrize(
    ("deck", "text"),
    [
        (
            "*\r\n {{for E}} \r\n{{E.number:02d}}: {{E:.1e}}\r\n\r\n{{ end }}\r\n*",
            "*\r\n01: 2.5e+00\r\n\r\n02: 3.0e+00\r\n\r\n*",
        ),
        ("\ufeff{{for E}}\n{{E.at:4}}\n{{end}}", "\ufeff 0.0,  1.0\n 0.5,  1.0\n"),
        ("{{for E}}\n{{E}} {{nu}} {{load}}\n{{end}}\n", "2.5 0.3 7\n3.0 0.25 7\n"),
        (
            "pwl({{for wave}}{{wave.at}} {{wave}} {{end}})\n{{for nu}}{{nu}};{{end}}\n",
            "pwl(0.0 1.0 0.1 -1.0 0.2 0.5 )\n0.3;0.25;\n",
        ),
    ],
)
def test_a_loop_repeats_its_lines_for_each_point(deck, text):
    assert filled(deck.encode(), FIELDS) == text.encode()


def test_an_input_may_be_called_end():
    assert filled(b"  {{end}}\n", {"end": 4}) == b"  4\n"


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        ("{{E}}", "'E' is a random field.*between {{for E}} and {{end}}"),
        ("{{E.number}}", "'E' is a random field"),
        ("{{for E}}{{wave.at}}{{end}}", "'wave' is a random field"),
        ("{{for E}}\n{{E}}\n", "deck has {{for E}}, but that is half a loop"),
        ("{{for E}}{{E}}{{end}}{{end}}", "deck has {{end}}, but that is half a loop"),
        ("{{for E}}{{for nu}}{{end}}{{end}}", "one loop cannot hold another"),
        ("{{for load}}{{end}}", "loops over 'load', which is no random field"),
        ("{{for E}}{{E.numbr}}{{end}}", "Did you mean 'E.number'"),
    ],
)
def test_a_bad_loop_is_refused_before_a_folder_is_made(deck, message):
    with pytest.raises(InputError, match=message):
        filled(deck.encode(), FIELDS)
    assert not Path("runs").exists()
