"""Locks on files. They are the operating system's, so they end with their process, however that ends."""

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Literal

from platofp_dask.errors import TemporaryError

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

Outcome = Literal["held", "busy", "unsupported"]


def lock_alone(file: BinaryIO) -> Outcome:
    """Try to lock a file against all others, without waiting. The lock lasts until the file is closed."""
    try:
        if sys.platform == "win32":
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return "busy"
    except OSError:  # some NFS mounts refuse with ENOLCK, Lustre with ENOSYS, and Cray's DVS with 524
        return "unsupported"
    return "held"


def lock_shared(file: BinaryIO) -> Outcome:
    """Wait until nobody holds a file alone, and keep it so. NFS needs the file to be open for reading."""
    if sys.platform == "win32":
        return "unsupported"
    try:
        fcntl.flock(file, fcntl.LOCK_SH)
    except OSError:
        return "unsupported"
    return "held"


def is_open_at(file: BinaryIO, path: Path) -> bool:
    """A lock guards nothing if its last holder has removed the file since we opened it."""
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False


@contextmanager
def locked(lock_file: Path, folder: Path) -> Iterator[None]:
    """Hold the lock that guards `folder`, or raise `TemporaryError` if another command has it.

    Where the file system has no locks, a file that names this host and process stands in.
    """
    with lock_file.open("a+b") as file:
        outcome = lock_alone(file)
        if outcome == "busy" or not is_open_at(file, lock_file):
            raise _in_use(folder)
        if outcome == "held":
            yield
            return
    with _owner_file(lock_file.with_name(f"{lock_file.name}.owner"), folder):
        yield


def _in_use(folder: Path, remark: str = "") -> TemporaryError:
    return TemporaryError(
        f"{folder} is in use by another platofp command. Wait for it, or choose another folder.{remark}"
    )


@contextmanager
def _owner_file(path: Path, folder: Path) -> Iterator[None]:
    if _owner_has_ended(path):
        path.unlink(missing_ok=True)
    try:
        with path.open("x") as file:
            file.write(f"{socket.gethostname()} {os.getpid()}")
    except FileExistsError:
        remark = f" This file system has no locks, so if that command has ended, delete {path}."
        raise _in_use(folder, remark) from None
    try:
        yield
    finally:
        path.unlink(missing_ok=True)


def _owner_has_ended(path: Path) -> bool:
    """This can be known only of a process on this host."""
    try:
        host, process_id = path.read_text().split()
        if host == socket.gethostname() and sys.platform != "win32":
            os.kill(int(process_id), 0)  # signal 0 only asks whether it exists
    except ProcessLookupError:
        return True
    except (OSError, ValueError):
        pass
    return False
