"""The lock that admits one `run` to a study's file.

SQLite's own will not do on POSIX, where a process loses it on closing any handle of the
file, as a simulator does that copies its folder. This one belongs to a single handle.
"""

import errno
import functools
import os
import sqlite3
import struct
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from botorch_glw._exceptions import StorageError, StudyError

if sys.platform != "win32":
    import fcntl


def busy(study: object) -> StudyError:
    """The refusal of a second `run`."""
    return StudyError(
        f"Another `run` is using {study}. Wait for it to end, or give that one more "
        "`workers`."
    )


def _unusable(name: str, error: Exception) -> StorageError:
    return StorageError(
        f"The lock file {name} cannot be used: {error}. Delete it if no `run` is going "
        "on, and keep the study in a writable folder whose file system has locks."
    )


@functools.cache
def _handles() -> set[int]:
    """The open locks. A forked worker closes its copies, since it may outlive them."""
    handles: set[int] = set()

    def close_all() -> None:
        while handles:
            os.close(handles.pop())

    os.register_at_fork(after_in_child=close_all)
    return handles


def _take(handle: int) -> None:
    if sys.platform == "linux":
        # Unlike `flock`, this also excludes SQLite's lock, which older releases take.
        whole_file = struct.pack("h62x", fcntl.F_WRLCK)
        try:
            fcntl.fcntl(handle, fcntl.F_OFD_SETLK, whole_file)
            return
        except AttributeError:  # Python was built without it.
            pass
        except OSError as error:
            if error.errno != errno.EINVAL:  # Or the kernel was.
                raise
    fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def _posix_lock(name: str, study: object) -> Iterator[None]:
    try:
        handle = os.open(name, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise _unusable(name, error) from error
    _handles().add(handle)
    try:
        try:
            _take(handle)
        except OSError as error:
            taken = error.errno in (errno.EAGAIN, errno.EACCES)
            raise (busy(study) if taken else _unusable(name, error)) from error
        yield
    finally:
        with suppress(KeyError):  # In a forked child it is closed already.
            _handles().remove(handle)
            os.close(handle)


@contextmanager
def _sqlite_lock(name: str, study: object) -> Iterator[None]:
    try:
        connection = sqlite3.connect(name, 0.2, isolation_level=None)
    except sqlite3.Error as error:
        raise _unusable(name, error) from error
    with closing(connection):
        try:
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            taken = error.sqlite_errorname.startswith("SQLITE_BUSY")
            raise (busy(study) if taken else _unusable(name, error)) from error
        yield


@contextmanager
def run_lock(path: os.PathLike[str]) -> Iterator[None]:
    """Hold an empty file beside the study. The system frees it if this process dies."""
    lock = _sqlite_lock if sys.platform == "win32" else _posix_lock
    with lock(f"{os.fspath(path)}.lock", path):
        yield


def is_held(path: os.PathLike[str]) -> bool:
    """Whether a living process holds the `run_lock` of `path`."""
    try:
        if os.path.exists(f"{os.fspath(path)}.lock"):
            with run_lock(path):
                pass
    except StudyError as error:
        return not isinstance(error, StorageError)
    return False
