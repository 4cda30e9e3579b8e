"""The command line, built from `commands.toml`, and its exit codes."""

import functools
import importlib
import json
import re
import sys
import tomllib
import traceback
import warnings
from pathlib import Path
from string import Template
from typing import Any

import click

from botorch_glw._text import Mistake
from botorch_glw.cli._status import warn_plainly
from botorch_glw.cli._study_file import StudyFile
from botorch_glw.report._words import reword

_HOME = Path(__file__).parent
_TABLE = tomllib.loads((_HOME / "commands.toml").read_text())
DEMOS = _TABLE["parameters"]["problem"]["choices"]
_SETTINGS = {"help_option_names": ["-h", "--help"], "show_default": True}


def _pair(text: str) -> tuple[str, float]:
    """Return the two sides of NAME=VALUE."""
    name, _, value = text.rpartition("=")
    return name, float(value)


_TYPES: Any = {f"{n} or more": click.IntRange(n) for n in range(3)}
_TYPES |= {"path": click.Path(path_type=Path, readable=False), "pair": _pair}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # In the order in which they are used.


def _parameter(type: str = "", choices: Any = None, **keys: Any) -> click.Parameter:
    kind = click.Option if "help" in keys else click.Argument
    return kind(type=click.Choice(choices) if choices else _TYPES.get(type), **keys)


def _command(name: str, call: str, help: str, parameters: str) -> click.Command:
    """Return a command, whose module is imported only once the file is checked."""
    module, function = f"botorch_glw.cli.{call}".rsplit(".", 1)

    def callback(**given: Any) -> int:
        if "changed" in given:
            given["file"] = StudyFile(given["file"], given.pop("changed"))
        show_once = functools.cache(warn_plainly)
        with warnings.catch_warnings():
            vars(warnings)["showwarning"] = lambda message, *_: show_once(str(message))
            return getattr(importlib.import_module(module), function)(**given)

    own = [_parameter(**_TABLE["parameters"][key]) for key in parameters.split()]
    return click.Command(name, _SETTINGS, callback, own, help)


commands = _Commands(
    commands=[_command(name, **keys) for name, keys in _TABLE["commands"].items()],
    context_settings=_SETTINGS,
    help=_TABLE["help"],
    epilog=_TABLE["epilog"].format(", ".join(DEMOS)),
)
click.version_option(package_name="botorch-glw")(commands)


def init(file: Path, example: str) -> None:
    """Write a commented example that runs."""
    if file.suffix.lower() != ".toml":
        raise Mistake(f"The file's name must end in .toml, unlike {file.name}.")
    stem = re.sub(r"\W+", "_", file.stem)  # It goes into a command and a module's name.
    targets = {
        file
        if ".toml" in source.name
        else file.with_name(source.stem.replace(example, stem)): source
        for source in sorted(_HOME.glob(f"example/*{example}*"))
    }
    for target in filter(Path.exists, targets):
        raise Mistake(f"{target} exists already. Choose another name.")
    # On Windows, the `python3` on PATH is usually a stub that opens the Store.
    python = json.dumps(sys.executable, ensure_ascii=False)
    file.parent.mkdir(parents=True, exist_ok=True)
    for target, source in targets.items():
        template = Template(source.read_text())
        text = template.substitute(name=file.name, stem=stem, python=python)
        target.write_text(text, encoding="utf-8")
    click.echo(f"Wrote {', '.join(map(str, targets))}.\nNext: botorch-glw check {file}")


def _describe(error: Exception) -> str:
    """Return an error's message. A foreign one says what was raised, and where."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    raised_here = Path(frame.filename).is_relative_to(_HOME.parent)
    is_own = type(error).__module__.startswith("botorch_glw")
    if is_own or (raised_here and isinstance(error, RuntimeError | OSError)):
        return reword(str(error))
    return f"{type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})"


def main(argv: list[str] | None = None, prog: str = "botorch-glw") -> int:
    """Run a command, and return its exit code."""
    argv = (sys.argv[1:] if argv is None else argv) or ["--help"]
    is_demo = argv[0] in (*DEMOS, "--budget", "--seed", "--acquisition", "--output")
    command = _command("demo", **_TABLE["demo"]) if is_demo else commands
    try:
        return command(argv, prog, standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except (click.Abort, KeyboardInterrupt):
        if {"run", "verify"} & set(argv):
            click.echo(
                "Stopped. Nothing is lost: repeat the command to go on.", err=True
            )
        return 130
    except Exception as error:
        click.echo(f"error: {_describe(error)}", err=True)
        return 1
