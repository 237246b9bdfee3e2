"""One command at a time in a folder."""

import errno
import os
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from platofp_dask.errors import TemporaryError

# Some NFS mounts refuse flock with ENOLCK, Lustre with ENOSYS, and Cray's DVS with 524.
_NO_FLOCK = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524)


@contextmanager
def locked(lock_file: Path, folder: Path) -> Iterator[None]:
    """Hold the lock that guards `folder`, or raise `TemporaryError` if another command has it.

    The lock is the operating system's, so it ends with its process, however that ends. Where the file
    system has no such lock, a file that names this host and process stands in.
    """
    from filelock import FileLock, Timeout

    if not _has_flock(lock_file.parent):
        with _owner_file(lock_file.with_name(f"{lock_file.name}.owner"), folder):
            yield
        return
    lock = FileLock(lock_file)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise _in_use(folder) from None
    try:
        yield
    finally:
        lock.release()


def _in_use(folder: Path, remark: str = "") -> TemporaryError:
    return TemporaryError(
        f"{folder} is in use by another platofp command. Wait for it, or choose another folder.{remark}"
    )


def _has_flock(folder: Path) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_FLOCK
    return True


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
        if host == socket.gethostname():
            os.kill(int(process_id), 0)  # signal 0 only asks whether it exists
    except ProcessLookupError:
        return True
    except (OSError, ValueError):
        pass
    return False
