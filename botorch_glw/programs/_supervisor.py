"""Running a command until all that it started has ended, or ending all of that.

A small process stands between the caller and the command: this file, run as a script.
The command has a session of its own, so no Ctrl-C reaches it, and what it does when it
is interrupted is never taken for a result. The supervisor outlives a caller that is
killed, and then ends the command.

The command's processes are known by a variable in their environment, which they inherit
on every platform, however they detach themselves. On Linux the supervisor also adopts
the orphans among them, and so learns their exit codes.
"""

import ctypes
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

import psutil

STOP = ".stop"  # A file of this name in its folder ends a command, from any machine.
_POLL, _GRACE = 0.25, 3.0  # Seconds. The grace lets a solver return its licence.
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36  # From linux/prctl.h.
_SIGNALS = [s for s in signal.Signals if s.name in ("SIGINT", "SIGTERM", "SIGHUP")]
# Schedulers follow those with SIGKILL. A shell reports a signal as 128 more.
_FROM_OUTSIDE = {code for s in (*_SIGNALS, 9) for code in (-s, 128 + s)}


def run_command(command: list[str], folder: str, timeout: float | None) -> int:
    """Run `command` in `folder`, with its output in `stdout` and `stderr` there.

    Returns:
        The exit code, or minus the signal with which it crashed. If that is 0, the code
        of a process that it left behind takes its place.

    Raises:
        TimeoutError: It was ended after `timeout` seconds.
        InterruptedError: It was ended from outside.
        OSError: It could not be started.
    """
    arguments = [__file__, str(os.getpid()), str(timeout or "inf"), *command]
    with subprocess.Popen(
        [sys.executable, "-P", *arguments],
        cwd=folder,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    ) as supervisor:
        try:
            said = supervisor.communicate()[0].decode(errors="replace").strip()
        except BaseException:
            with suppress(OSError):
                open(os.path.join(folder, STOP), "w").close()
                supervisor.communicate()
            raise
    end, _, detail = said.rpartition("\n")[2].partition(" ")
    if end == "timeout":
        why = ". It had returned, but a process that it started had not" * bool(detail)
        raise TimeoutError(f"was ended at its `timeout` of {timeout:g} s{why}")
    if end == "exit" and int(detail) not in _FROM_OUTSIDE:
        return int(detail)
    if end == "exit":
        raise InterruptedError(f"was ended from outside, with exit code {detail}")
    if end in ("stopped", "") or supervisor.returncode < 0:
        raise InterruptedError("was ended from outside")
    raise OSError(f"could not be started ({detail if end == 'error' else said})")


def end_processes(find: Callable[[], list[psutil.Process]]) -> None:
    """Ask the processes that `find` returns to end, and kill them after the grace."""
    known: set[psutil.Process] = set()
    deadline = time.monotonic() + _GRACE
    while time.monotonic() < deadline + _GRACE:  # One that is stuck in I/O never ends.
        found = set(find())
        alive = False
        for process in known | found:
            with suppress(psutil.Error):
                if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                    alive = True
                    if time.monotonic() > deadline:
                        process.kill()
                    elif process not in known:
                        process.terminate()
        if not alive:
            return
        known |= found
        time.sleep(0.02)


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, value, 0, 0, 0)


def _reap() -> Iterator[tuple[int, int]]:
    """Yield the id and the exit code of each child that has ended, on POSIX."""
    with suppress(ChildProcessError):
        while os.name == "posix" and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            yield ended[0], os.waitstatus_to_exitcode(ended[1])


def _descends_from(pid: int) -> bool:
    """Return whether a process lives, and so do all between it and this process."""
    with suppress(psutil.Error):
        return any(parent.pid == pid for parent in psutil.Process().parents())
    return False


def _supervise(caller: int, timeout: float, command: list[str]) -> str:
    """Run the command, and return how it ended, as `run_command` reads that."""
    if os.name == "posix":
        # The parent stays in the caller's process group, and dies of any signal to that
        # group. The child leaves it, and lives to end the command even after SIGKILL.
        if os.fork():
            os.wait()
            os._exit(0)
        os.setsid()
    heard: list[int] = []
    for number in _SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:  # As it is under nohup.
            signal.signal(number, lambda number, _: heard.append(number))
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    mark = f"BOTORCH_GLW_RUN_{os.urandom(8).hex().upper()}"

    def started() -> list[psutil.Process]:
        every = psutil.process_iter(["environ"])
        marked = [p for p in every if mark in (p.info["environ"] or ())]
        return marked + psutil.Process().children(recursive=True)

    def die_with_supervisor() -> None:
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    try:
        with open("stdout", "wb") as out, open("stderr", "wb") as err:
            process = subprocess.Popen(
                command,
                stdout=out,
                stderr=err,
                env=os.environ | {"PWD": os.getcwd(), mark: "1"},
                start_new_session=True,
                preexec_fn=die_with_supervisor if sys.platform == "linux" else None,
            )
    except OSError as error:
        return f"error {error.strerror}"
    start = last_seen = time.monotonic()
    orphans_code = 0
    is_over = False
    while True:
        now = time.monotonic()
        for pid, code in _reap():
            if pid == process.pid:
                process.returncode = code
            # A wrapper may end its own helpers with a signal, up to its last moment.
            elif code not in _FROM_OUTSIDE or now > last_seen + 2 * _POLL:
                orphans_code = orphans_code or code
        if heard or os.path.exists(STOP) or not _descends_from(caller):
            end = "stopped"
        elif is_over or process.returncode in _FROM_OUTSIDE:
            end = f"exit {process.returncode or orphans_code}"
        elif now > start + timeout:
            end = "timeout" if process.poll() is None else "timeout late"
        else:
            if process.poll() is None:
                last_seen = now
            elif is_over := not started():
                continue
            time.sleep(min(_POLL, (now - start) / 10))
            continue
        end_processes(started)
        return end


if __name__ == "__main__":
    print(_supervise(int(sys.argv[1]), float(sys.argv[2]), sys.argv[3:]))
