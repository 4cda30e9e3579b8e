"""The examples in the manual run and print what it shows, and its lists are whole.

A page's fenced blocks are taken in order:

- `python` is run. If it prints, the next block is `text`, and shows what.
- `console` holds `$ botorch-glw ...` commands, each followed by what it prints.
- A block with `title="NAME"` is a file, which the commands on any page may use.

With the environment variable `UPDATE_DOCS=1`, the outputs are written into the pages.
"""

import doctest
import math
import os
import re
import shlex
import shutil
import tomllib
import warnings
from pathlib import Path

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from scipy import stats

import botorch_glw
from botorch_glw import ax, test_functions
from botorch_glw.cli import _settings
from botorch_glw.cli._main import commands, main
from botorch_glw.response._diagnostics import KINDS
from tests.helpers import BOUNDS, design, small_candidates, wavy

ROOT = Path(__file__).parents[1]
PAGES = [
    path
    for pattern in ("*.md", "docs/**/*.md", "tutorials/*.md")
    for path in sorted(ROOT.glob(pattern))
]
PUBLIC = {
    name: getattr(m, name)
    for m in (botorch_glw, test_functions, ax)
    for name in m.__all__
}
NOT_RUN = "# Not run"
BLOCK = re.compile(
    r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```$', re.DOTALL | re.MULTILINE
)
NUMBER = re.compile(r"([-+]?\d+\.?\d*(?:e[-+]?\d+)?%?)")
each_page = pytest.mark.parametrize(
    "page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix()
)


def is_near(shown, printed):
    """Another processor chooses other runs, so numbers agree only roughly."""
    a, b = (float(text.rstrip("%")) for text in (shown, printed))
    is_alpha = re.fullmatch(r"[-+]0\.\d{3}", shown)
    slack = 5 if shown.endswith("%") else 0.05 if is_alpha else 0
    return math.isclose(a, b, rel_tol=0.35, abs_tol=slack)


def agree(shown, printed):
    """Return whether two outputs have the same words, and nearly the same numbers."""
    a, b = NUMBER.split(shown), NUMBER.split(printed)
    words = [[text.split() for text in parts[::2]] for parts in (a, b)]
    return words[0] == words[1] and all(map(is_near, a[1::2], b[1::2]))


def test_an_output_with_other_words_or_numbers_does_not_agree():
    assert agree("p  1.0e-05, from 30 runs", "p 1.1e-05, from 33 runs")
    assert not agree("p 1.0e-05", "p 2.0e-05")
    assert not agree("alpha +0.900", "alpha -0.900")
    assert not agree("verdict met", "verdict NOT met")


def transcript(block, capsys):
    """Run the commands of a `console` block, and return them with what they print."""
    text = ""
    for line in re.findall(r"^\$ (.*)", block, re.MULTILINE):
        program, *words = shlex.split(line)
        code, (out, err) = main(words), capsys.readouterr()
        assert (program, code) == ("botorch-glw", 0), out + err
        text += f"$ {line}\n{out}"
    return text.replace(f"{Path.cwd()}{os.sep}", "")


@pytest.mark.example
@pytest.mark.filterwarnings("ignore:Optimization failed")
@each_page
def test_a_pages_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, namespace, outputs = page.read_text(), {}, []
    if "```console" in text and not shutil.which("ccx"):
        pytest.skip("CalculiX is not installed")
    for other in [*PAGES, page]:  # The page's own files have the last word.
        for _, name, body in BLOCK.findall(other.read_text()):
            if name:
                Path(name).write_text(body)
    blocks = list(BLOCK.finditer(text))
    for block, following in zip(blocks, [*blocks[1:], None], strict=False):
        if block[1] == "console":
            outputs.append((block, transcript(block[3], capsys)))
        elif block[1] == "python" and not block[3].startswith(NOT_RUN):
            exec(compile(block[3], page.name, "exec"), namespace)
            printed = capsys.readouterr().out
            if "print(" in block[3]:
                assert following and following[1] == "text", printed
                outputs.append((following, printed))
    for block, printed in reversed(outputs):
        if os.environ.get("UPDATE_DOCS"):
            lines = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
            text = text[: block.start(3)] + lines + text[block.end(3) :]
            page.write_text(text)
        else:
            assert agree(block[3], printed), f"It now prints:\n{printed}"


@each_page
def test_a_pages_links_and_toml(page):
    text = page.read_text()
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for language, _, body in BLOCK.findall(text):
        if language == "toml":
            assert tomllib.loads(body)


def toml_keys():
    tables = [c for c in vars(_settings).values() if hasattr(c, "model_fields")]
    tables = [c for c in tables if c.__module__ == _settings.__name__]
    return {key for table in tables for key in table.model_fields}


def commands_and_options():
    for name, command in commands.commands.items():
        yield name
        yield from (p.opts[-1] for p in command.params if p.opts[-1].startswith("-"))


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("docs/api.md", PUBLIC),
        ("docs/toml.md", toml_keys()),
        ("docs/cli.md", list(commands_and_options())),
        ("docs/warnings.md", KINDS),
    ],
    ids=["names", "keys", "commands", "warnings"],
)
def test_the_reference_is_complete(page, names):
    code = " ".join(re.findall(r"`(.+?)`", (ROOT / page).read_text()))
    assert names
    assert [n for n in names if not re.search(rf"(?<!\w){n}(?!\w)", code)] == []


def test_every_tutorial_is_listed():
    text = (ROOT / "tutorials" / "README.md").read_text()
    notebooks = sorted(path.name for path in ROOT.glob("tutorials/*.ipynb"))
    assert re.findall(r"\]\((\w+\.ipynb)\)", text) == notebooks


@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstrings_example(name):
    X = design(20)
    names = vars(stats) | PUBLIC | {"torch": torch, "warnings": warnings}
    names |= {"SingleTaskGP": SingleTaskGP, "optimize_acqf": optimize_acqf}
    names |= {
        "X": X,
        "Y": wavy(X),
        "f": wavy,
        "bounds": BOUNDS,
        "candidates": small_candidates(),
    }
    names["model"] = botorch_glw.fit_surrogate(X, wavy(X), BOUNDS)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Data \\(input features\\)")
        for test in doctest.DocTestFinder().find(PUBLIC[name], name, False, names):
            runner.run(test)
    assert runner.tries and not runner.failures
