"""Small programs that stand in for a solver."""

import sys
import time
from pathlib import Path

import psutil

from botorch_glw import Program

Y = {"y": {"file": "stdout", "pattern": r"y = (\S+)"}}

# It has a child that ignores SIGTERM, and a grandchild that has detached itself.
FAMILY = """
import os, signal, time
print("diverged", flush=True)
if os.fork() == 0:
    os.setsid()
    if os.fork():
        os._exit(0)
elif os.fork() == 0 and {stubborn}:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
open(f"{{os.getpid()}}.pid", "w").close()
time.sleep(600)
"""
DIVERGED = {"file": "stdout", "pattern": "diverged", "tail": "upper"}


def python(code, *words, **options):
    return Program(
        [sys.executable, "-S", "-c", code, *words], **{"outputs": Y} | options
    )


def family(stubborn=False, **options):
    return python(FAMILY.format(stubborn=stubborn), censored=DIVERGED, **options)


def eventually(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def members(folder, count=3):
    """The process ids of the families under `folder`, once all have started."""
    eventually(lambda: len(list(Path(folder).rglob("*.pid"))) >= count)
    return [int(path.stem) for path in Path(folder).rglob("*.pid")]


def alive(pids):
    def lives(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [pid for pid in pids if lives(pid)]
