"""A number is read whole or not at all, and only from a run that finished."""

import math
import re
import shutil
import tracemalloc
from pathlib import Path

import pytest

from botorch_glw import Censored, Program, StudyError
from tests.programs.solvers import Y, python

STEPS = "sway = 12.5\nsway = -20\nsway = 14.5\n"
TABLES = "displacements\n  2  5.0E-05\n\nforces\n  2  1.0E+03\n"


def read(log, keys, **options):
    Path("given").write_bytes(log if isinstance(log, bytes) else log.encode())
    outputs = {"y": {"file": "stdout"} | keys}
    return Program(["cat", "given"], outputs=outputs, files=["given"], **options)({})[
        "y"
    ]


@pytest.mark.parametrize(
    ("log", "label", "value"),
    [
        ("energy = 3\ny  =1.5\ny2 = 4", "y =", 1.5),
        ("Computing stress field\nstress2 7\nstress: 235MPa", "stress", 235),
        ("Max stress (MPa) ....... -1.5D+02\r\n", "Max stress", -150),
        ("v(out)[2] *\n\t  .5", "v(out)[2] *", 0.5),
        ('{"drift": 1.0-100, "b": 2}', "drift", 1e-100),
        ("y,1.5,2.5", "y", 1.5),
        ("delay= 980.0000p targ= 1n", "delay", 9.8e-10),
        ("f = 2.5Meg", "f", 2.5e6),
        ("t = 3µs", "t", 3e-6),
        ("gap = −2.5mm.", "gap", -2.5),
        ("y = 2\ny = 2.0", "y", 2),
        ("y = -Infinity", "y", -math.inf),
    ],
)
def test_the_number_after_a_label(log, label, value):
    assert read(log, {"label": label}) == value


@pytest.mark.parametrize(
    ("log", "keys", "value"),
    [
        (STEPS, {"label": "sway", "take": "first"}, 12.5),
        (STEPS, {"label": "sway", "take": "last"}, 14.5),
        (STEPS, {"label": "sway", "take": "max"}, 14.5),
        (STEPS, {"pattern": r"= (\S+)", "take": "min"}, -20),
        (STEPS, {"pattern": r"= (\S+)", "take": "abs"}, 20),
        ("y = ***\ny = 2 y = 3", {"pattern": r"y = (\S+)", "take": "last"}, 3),
        (TABLES * 2, {"pattern": r"^\s+2\s+(\S+)", "after": "^forces"}, 1000),
        ("y = 12.5m", {"pattern": r"y = ([\d.]+)m"}, 12.5),
        ("y = a * b\ny = 3", {"pattern": r"y = ([\d.]+)"}, 3),
        ("1,5,7", {"pattern": r"^\d+,([^,]+)"}, 5),
        ("1.00E+002.50E+00", {"pattern": r"^.{8}(.{8})"}, 2.5),
        ("(a) [(] 4", {"pattern": r"\(a\) \[[(]\] (?P<y>(\d)+)"}, 4),
    ],
)
def test_which_match_is_read(log, keys, value):
    assert read(log, keys) == value


@pytest.mark.parametrize(
    ("log", "keys", "message"),
    [
        ("y = 980p", {"pattern": r"y = ([\d.]+)"}, "only a part of 980p"),
        ("y = 4.7K", {"label": "y"}, "only a part of 4.7K"),
        ("y = 1.5D-05", {"pattern": r"y = ([\d.]+)"}, "only a part of 1.5D-05"),
        ("y = 12.5", {"pattern": r"y = (\d+)"}, "only a part of 12.5"),
        ("y = -12.5", {"pattern": r"([\d.]+)"}, "only a part of -12.5"),
        ("y = 12.5", {"pattern": r"y.*(\d\.\d+)"}, "only a part of 12.5"),
        ("y = 1,5", {"label": "y"}, "only a part of 1,5"),
        ("y = 1.234,5", {"label": "y"}, "only a part of 1.234,5"),
        ("y = -1.#IND", {"label": "y"}, "not a number"),
        ("time sway\n1.0 14.5", {"label": "sway"}, "line 1"),
        ("y = 1\ny =", {"label": "y =", "take": "last"}, "line 2"),
        ("y = 1\ny =*****", {"pattern": r"y = (\S+)", "take": "last"}, "line 2"),
        ("y 1\ny-2.5", {"pattern": r"y +(\S+)", "take": "last"}, "line 2"),
        ("y = 1\ny = n/a", {"pattern": r"y = ([\d.]+)", "take": "last"}, "line 2"),
        ("y = 1\ny = ***\ny = 2", {"label": "y", "take": "max"}, "line 2"),
        ("y = 1", {"label": "y", "after": "step 2"}, "no line of stdout.*step 2"),
    ],
)
def test_no_other_number_stands_in(log, keys, message):
    with pytest.raises(RuntimeError, match=message) as caught:
        read(log, keys)
    assert not isinstance(caught.value, StudyError)


@pytest.mark.parametrize("take", ["last", "max", "min"])
def test_nan_is_not_passed_over(take):
    keys = {"pattern": r"y = ([\d.]+)", "take": take}
    assert math.isnan(read("y = 1\ny = NaN\n", keys))


def test_matches_that_differ_stop_the_study_and_give_the_remedy():
    with pytest.raises(StudyError, match='3 matches.*12.5 in line 1.*take = "last"'):
        read(STEPS, {"label": "sway"})


@pytest.mark.parametrize(
    "code", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252", "cp850"]
)
def test_a_log_in_any_encoding(code):
    log = "Schritt\r\n" * 10_000 + "Länge = 1.5\r\n"
    assert read(log.encode(code), {"label": "Länge"}) == 1.5


def test_an_encoding_that_is_given():
    collapse = {"file": "stdout", "pattern": "[ш]ов", "tail": "upper"}
    found = read("шов".encode("koi8-r"), Y["y"], censored=collapse, encoding="koi8-r")
    assert found == Censored("upper")
    assert read("y = 2", Y["y"], encoding="utf-16-le") == 2


def test_a_long_line_is_read_in_pieces_and_no_number_is_split():
    log = b"." * (2**20 - 8) + b" y = 12345.5 " + b" " * 40 * 2**20
    Path("given").write_bytes(log)
    program = Program(
        ["cp", "../../given", "out"], outputs={"y": Y["y"] | {"file": "out"}}
    )
    del log
    tracemalloc.start()
    found, (_, peak) = program({}), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert found == {"y": 12345.5} and peak < 20 * 2**20


def test_a_pattern_that_backtracks_obeys_the_timeout():
    with pytest.raises(RuntimeError, match="TimeoutError: regex timed out"):
        read("a" * 200 + "!", {"pattern": r"^((a|aa)+)\1$"}, timeout=1)


@pytest.mark.parametrize(
    "line",
    [
        "tran simulation(s) aborted",
        " *ERROR: too many cutbacks",
        "0*** USER FATAL MESSAGE 9137",
        " THE ANALYSIS HAS NOT BEEN COMPLETED",
        "OpenSees > analyze failed, returned: -3 error flag",
    ],
)
def test_a_fatal_message_is_quoted_whatever_the_exit_code(line):
    log = f"y = 1\n{line}\n" + "freeing memory\n" * 50 + "goodbye"
    with pytest.raises(RuntimeError, match=f"(?s)fatal.*{re.escape(line)}") as caught:
        read(log, Y["y"])
    assert "goodbye" not in str(caught.value)
    assert read(log, Y["y"], failed=False) == 1


def test_a_fatal_message_in_a_log_but_no_mere_word_of_it():
    with pytest.raises(RuntimeError, match="job.sta says"):
        python("print('y = 1'); print('*ERROR', file=open('job.sta', 'w'))")({})
    assert read("0 errors, no *ERROR\nerror = 1e-9\ny = 1", Y["y"]) == 1


def test_the_users_own_signs_of_the_end():
    sign = {"file": "stdout", "pattern": "^END"}
    assert read("y = 1\nEND", Y["y"], finished=sign) == 1
    assert read("y = 1", Y["y"], failed=sign) == 1
    with pytest.raises(RuntimeError, match="no line matches `finished`"):
        read("y = 1", Y["y"], finished=sign)
    with pytest.raises(RuntimeError, match="(?s)`failed` matches.*END of all"):
        read("y = 1\nEND of all", Y["y"], failed=sign)
    assert python("print('y = 1'); raise SystemExit(2)", exit_codes=[2])({}) == {"y": 1}
    with pytest.raises(RuntimeError, match="exit code 0.*`exit_codes`"):
        read("y = 1", Y["y"], exit_codes=[2])


def test_a_crash_quotes_the_error_and_not_the_last_lines():
    code = "print('Error: node 7 is free' + '\\nclosing' * 99 + '\\nbye'); 1 / 0"
    with pytest.raises(RuntimeError, match="node 7 is free") as caught:
        python(code)({})
    assert "bye" not in str(caught.value)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed.")
def test_half_a_waveform_of_ngspice_is_no_result():
    Path("a.cir").write_text(
        "a node that may run away\nc1 a 0 1 ic=0\nb1 0 a i = 1 + {{g}}*v(a)^2\n"
        "r1 a 0 1e12\n.control\ntran 5m 1 uic\nmeas tran top max v(a)\n"
        "quit\n.endc\n.end"
    )
    outputs = {"top": {"file": "a.log", "label": "top ="}}
    command = ["ngspice", "-b", "-o", "a.log", "a.cir"]
    program = Program(command, templates=["a.cir"], outputs=outputs)
    assert program({"g": 1.0})["top"] == pytest.approx(math.tan(1), rel=1e-3)
    with pytest.raises(RuntimeError, match="(?s)exit code 0.*Timestep too small"):
        program({"g": 9.0})


SERIES = {"pattern": r"^(\S+) (\S+)$", "times": [0, 1, 2]}


@pytest.mark.parametrize(
    ("log", "keys"),
    [
        ("time sway\n0 1\n0.5 9\n1.5 -3\n1.5 -3\n2.5 1\n", {"take": "abs"}),
        ("0 7\n2 7\nsway\n0. 1.\n1D0 3\n1.99999 -1\n", {"after": "^sway"}),
        ("0,1;1,3;2,-1", {"pattern": r"([^,;]+),([^,;]+)"}),
        (
            "time 0\n\n 7 1\n 8 5\ntime 1\n\n 7 3\ntime 2\n\n 7 -1\n",
            {"pattern": r"time (\S+)|^ 7 (\S+)"},
        ),
    ],
)
def test_a_series_is_interpolated_between_the_solvers_steps(log, keys):
    assert read(log, SERIES | keys).tolist() == [1, 3, -1]


@pytest.mark.parametrize(
    ("log", "keys", "message"),
    [
        (
            "0 1\n1.99 2\n",
            {},
            "goes only from 0 to 1.99, and its `times` go from 0 to 2",
        ),
        ("0.5 1\n2 2\n", {}, "goes only from 0.5 to 2"),
        ("0 1\n1 ****\n2 2\n", {}, "line 2"),
        ("0 1\n*** 5\n2 2\n", {}, "line 2"),
        ("0 1\n1 -5\n2 2\n", {"pattern": r"^([\d.]+) ([\d.]+)"}, "line 2"),
        ("0 1\n2n 2\n", {"pattern": r"^(\d+)\w* (\S+)"}, "only a part of 2n"),
        (
            " 7 1\ntime 2\n",
            {"pattern": r"time (\S+)|^ 7 (\S+)"},
            "no time comes before",
        ),
    ],
)
def test_a_series_is_never_padded_or_patched(log, keys, message):
    with pytest.raises(RuntimeError, match=message) as caught:
        read(log, SERIES | keys)
    assert not isinstance(caught.value, StudyError)


def test_nan_between_the_times_is_not_passed_over():
    assert math.isnan(read("0 1\n0.4 1\n0.5 nan\n0.6 1\n2 1\n", SERIES))


@pytest.mark.parametrize("log", ["0 1\n2 2\n0 5\n2 6\n", "0 1\n0 5\n2 2\n2 6\n"])
def test_two_series_in_one_file_stop_the_study(log):
    with pytest.raises(StudyError, match="more than one series"):
        read(log, SERIES)
