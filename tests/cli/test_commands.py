import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from scipy.stats import multivariate_normal, norm

import botorch_glw
from tests.programs.solvers import alive, members

pytestmark = pytest.mark.usefixtures("cheap_surrogate", "small_samples")
ROOT = {
    "PYTHONPATH": os.pathsep.join(
        [str(Path(botorch_glw.__file__).parents[1]), *sys.path]
    )
}
INPUTS = """
[inputs]
a = { law = "normal", mean = 0, std = 1 }
b = { law = "normal", mean = 0, std = 1 }
"""
FUNCTION = '[simulator]\nfunction = "model:f"\n'


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


def without_torch(line):
    script = (
        "import sys; from botorch_glw.cli._main import main; code = main(sys.argv[1:]);"
        "assert not {'torch', 'numpy'} & set(sys.modules); print(code)"
    )
    command = [sys.executable, "-c", script, *line.split()]
    return subprocess.check_output(command, env=os.environ | ROOT, text=True)


def test_the_example_from_init_to_a_changed_deck(glw):
    assert glw("init new/my.toml").code == 0
    assert "exists already" in glw("init new/my.toml").err
    checked = glw("check new/my.toml")
    assert checked.code == 0 and "stress  117.148" in checked.out
    assert "span 4000.0" in Path("new/my.runs/check/my.inp").read_text()
    assert glw("status new/my.toml --json").json["probability"] is None
    assert not Path("new/my.db").exists()

    ran = glw("run new/my.toml --budget 11 --workers 2 --json")
    assert ran.code == 3 and "budget" in " ".join(ran.json["warnings"])
    assert ran.json["runs"] == 11 and Path("new/my.runs/11/stdout").exists()
    status = glw("status new/my.db --json")
    assert status.code == 3 and status.json.items() >= ran.json.items()
    assert without_torch("status new/my.toml").endswith("\n3\n")
    assert without_torch("--help").endswith("\n0\n")

    edit("new/my.toml", "fails_above = 235", "fails_above = 200")
    assert "limits in the TOML file have changed" in glw("status new/my.toml").out
    edit("new/my.inp", "{{span}}", "5000")
    for name in ("run", "verify", "report", "check", "status", "ask", "tell"):
        refused = glw(f"{name} new/my.toml" + " s.csv" * (name in ("ask", "tell")))
        assert refused.code == 1 and "the template my.inp changed" in refused.err
    assert glw("ask new/my.toml s.csv -n 0 --changed").code == 0
    assert glw("status new/my.toml").code == 3
    edit("new/my.toml", "value = 4000.0", "value = 5000.0")
    assert "my.db holds a study of another problem" in glw("run new/my.toml").err


def test_several_limits_are_a_series_system(glw):
    Path("model.py").write_text(
        "def f(x):\n    print('chatter')\n"
        "    return {'u': 1e-6 * x['a'], 'v': 1e3 * (x['b'] + 2.5)}"
    )
    Path("s.toml").write_text(
        f"{INPUTS}{FUNCTION}[[correlations]]\ninputs = ['b', 'a']\nvalue = -0.7\n"
        "[outputs.u]\nfails_above = 2e-6\nfails_below = -3e-6\n"
        "[outputs.v]\nfails_below = 0\n[run]\nbudget = 12"
    )
    inputs = multivariate_normal(cov=[[1, -0.7], [-0.7, 1]])
    truth = 1 - inputs.cdf([2, 9], lower_limit=[-3, -2.5])
    answer = glw("run s.toml --json").json
    assert answer["probability"] == pytest.approx(truth, rel=0.03)
    assert answer["event"] == "u > 2e-06 or u <= -3e-06 or v <= 0"
    verified = glw("verify s.toml --runs 40 --json")
    assert (
        verified.code == 0 and verified.json["agrees"] and verified.json["runs"] == 40
    )
    assert verified.json["probability"] == pytest.approx(truth, rel=0.5)
    status = glw("status s.toml --json").json
    assert status["runs"] == 52 and glw("report s.toml").code == 0
    page = Path("s.html").read_text()
    assert f'"answer">{status["probability"]:.3g}<' in page
    assert "from 40 further runs" in page and "fails_below = -3e-6" in page
    assert page.count('alt="The exceedance curve of u"') == 2
    edit("model.py", "2.5", "3")
    assert "the module model.py changed" in glw("run s.toml").err


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("def f(x):\n    return x['c']", "KeyError: 'c' (%s/model.py, line 2)"),
        ("def g(x): ...", "has no such function"),
        ("import no_such_module", "importing it raised ModuleNotFoundError"),
    ],
)
def test_a_broken_function_gets_no_traceback(glw, tmp_path, code, message):
    Path("model.py").write_text(code)
    Path("s.toml").write_text(f"{INPUTS}{FUNCTION}[outputs.y]")
    ended = glw("run s.toml")
    assert ended.code == 1 and message.replace("%s", str(tmp_path)) in ended.err


def test_a_wrong_pattern_is_mended_and_an_unused_input_warns(glw):
    Path("s.toml").write_text(
        f"{INPUTS}[simulator]\ncommand = ['echo', '{{{{a}}}}']\n"
        "[outputs.y]\nfile = 'stdout'\npattern = 'y = (.+)'\n[run]\nbudget = 16"
    )
    broken = glw("run s.toml")
    assert broken.code == 1 and "error: echo ended with exit code 0, but" in broken.err
    edit("s.toml", "y = (", "(")
    ended = glw("run s.toml --json")
    assert ended.code == 3 and "'b' is in no template" in ended.json["warnings"][-1]
    assert ended.json["quantiles"]["y"]["0.95"] == pytest.approx(1.645, abs=0.02)


@pytest.mark.parametrize("sheet", ["s.csv", "s.xlsx"])
def test_runs_made_elsewhere(glw, sheet):
    kind = "kind = { law = 'categorical', shares = { '=weld' = 0.5, bolt = 0.5 } }\n"
    Path("s.toml").write_text(f"{INPUTS}{kind}[outputs.y]\nfails_above = 2")
    assert glw("ask s.toml s.pdf").code == 1
    assert glw(f"ask s.toml {sheet} -n 14").code == 0
    table = (pd.read_csv if sheet == "s.csv" else pd.read_excel)(sheet)
    assert {label.lstrip("'") for label in table["kind"]} == {"=weld", "bolt"}
    table["y"] = table["a"] + table["b"]
    table.loc[0, ["y", "state", "message"]] = None, "failed", None
    table["kind"] = table["kind"].replace("=weld", "'=weld")

    def save(table):
        if sheet == "s.csv":
            table.to_csv(sheet, sep=";", decimal=",", float_format="%.5f", index=False)
        else:
            table.to_excel(sheet, startrow=2, index=False)

    save(table.astype({"y": object}).replace({table["y"][5]: "12 kN"}))
    assert "'12 kN'" in glw(f"tell s.toml {sheet}").err
    assert glw("status s.toml --json").json["counts"]["asked"] == 14
    save(table)
    assert "`tell` it first" in glw(f"ask s.toml {sheet}").err
    told = glw(f"tell s.toml {sheet}")
    assert told.code == 3 and "now: 13 done, 1 crashed." in told.out
    status = glw("status s.toml --json").json
    assert status["probability"] == pytest.approx(norm.sf(2**0.5), rel=0.05)
    assert len(status["failures"]) == 1
    assert "Wrote 1 points" in glw(f"ask s.toml {sheet} -n 1").out


@pytest.mark.skipif(sys.platform != "linux", reason="It sends signals.")
def test_ctrl_c_loses_nothing(glw):
    Path("go").write_text(
        "case $PWD in */[45]) touch $$.pid; echo diverged; exec sleep 600;; esac\n"
        "echo $1"
    )
    Path("s.toml").write_text(
        f"{INPUTS}[simulator]\ncommand = ['sh', 'go', '{{{{a}}}}', '{{{{b}}}}']\n"
        "files = ['go']\ncensored = { file = 'stdout', pattern = 'diverged' }\n"
        "[outputs.y]\nfile = 'stdout'\npattern = '(.+)'\nfails_below = -1\n"
        "[run]\nbudget = 8\nworkers = 2"
    )
    with subprocess.Popen(
        [sys.executable, "-m", "botorch_glw", "run", "s.toml"],
        env=os.environ | ROOT,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        pids = members("s.runs", 2)
        process.send_signal(signal.SIGINT)
        said = process.communicate()[1].decode()
    assert process.returncode == 130 and "Traceback" not in said and not alive(pids)
    counts = glw("status s.toml --json").json["counts"]
    assert (counts["done"], counts["failed"], counts["running"]) == (3, 0, 2)
    assert glw("run s.toml --json").json["probability"] == pytest.approx(
        0.159, abs=0.01
    )
    assert len(os.listdir("s.runs")) == 10


def test_a_dask_scheduler_makes_the_runs(glw):
    distributed = pytest.importorskip("distributed")
    Path("model.py").write_text(
        "import distributed\ndef f(x):\n    distributed.get_worker()\n    return x['c']"
    )
    options = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster:
        run = f"[run]\nbudget = 4\nworkers = 2\ndask = '{cluster.scheduler_address}'"
        Path("s.toml").write_text(f"{INPUTS}c = 'a / 2'\n{FUNCTION}[outputs.y]\n{run}")
        assert glw("run s.toml --json").json["runs"] == 4


def test_check_shows_each_match_and_the_step_that_chooses_one(glw):
    Path("s.toml").write_text(
        f"{INPUTS}[simulator]\ncommand = ['printf', 'y = 1\\ny = 2 mm\\n']\n"
        "[outputs.y]\nfile = 'stdout'\nlabel = 'y ='\n"
    )
    ended = glw("check s.toml")
    assert "Matches of y: 2\n  line 1: y = 1\n  line 2: y = 2" in ended.out
    assert ended.code == 1 and 'take = "last"' in ended.err
    assert glw("run s.toml").code == 1
    assert glw("status s.toml --json").json["counts"]["failed"] == 0
    edit("s.toml", "label", "take = 'max'\nlabel")
    assert "y       2" in glw("check s.toml").out


def test_a_helper_module_counts_and_a_kept_change_is_remembered(glw, monkeypatch):
    def helper(text):
        Path("helper.py").write_text(text)
        sys.modules.pop("helper", None)

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("model.py").write_text("from helper import K\ndef f(x): return K * x['a']")
    Path("s.toml").write_text(f"{INPUTS}{FUNCTION}[outputs.y]\n[run]\nbudget = 3")
    helper("K = 1")
    glw("run s.toml")
    helper("K = 1  # A comment.")
    assert "changes" not in glw("run s.toml --json").json
    helper("K = 2")
    for name in ("run", "status"):
        assert "module helper.py changed" in glw(f"{name} s.toml").err
    (said,) = glw("run s.toml --changed --json").json["changes"]
    assert said.startswith("After 3 results, the imported module helper.py changed")
    assert glw("status s.db --json").json["changes"] == [said]
    assert said in glw("status s.toml").out
    sys.modules.pop("helper")


def test_tolerances_of_a_constant_are_correlated_and_a_name_may_be_any(glw):
    Path("s.toml").write_text(
        "[inputs]\nnominal = 3\n"
        "yield = { law = 'normal', mean = 'nominal', std = 0.1 }\n"
        "'f y' = { law = 'normal', mean = 'nominal', std = 0.1 }\n"
        "c = { law = 'uniform', low = 0, high = 'yield' }\n"
        "d = { law = 'normal', mean = 'f y', std = 1 }\n"
        "[[correlations]]\ninputs = ['yield', 'f y']\nvalue = 0.99\n[outputs.y]"
    )
    assert glw("ask s.toml s.csv -n 8").code == 0
    table = pd.read_csv("s.csv")
    assert table["yield"].corr(table["f y"]) > 0.9 and (table.c < table["yield"]).all()
