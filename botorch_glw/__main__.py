"""`python -m botorch_glw`: the commands of `botorch-glw`, or without one the demo."""

import sys

from botorch_glw.cli._main import main

__all__: list[str] = []


def _main(argv: list[str]) -> None:
    if code := main(argv or ["oscillator"], "python -m botorch_glw"):
        sys.exit(code)


if __name__ == "__main__":
    _main(sys.argv[1:])
