"""The one error that users are meant to see."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class PlatofpError(Exception):
    """A fault in the input, the settings or the surroundings. The message names cause and remedy."""


class TemporaryError(PlatofpError):
    """A fault that may pass by itself: a busy folder, a full queue, an archive that is down."""


@contextmanager
def explain_disk_errors(folder: Path) -> Iterator[None]:
    """Turn a full disk or a refused path, here or on a worker, into a plain message."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise PlatofpError(
                f"The disk or quota is full while writing {folder} ({error.strerror}). "
                "Free some space and repeat the command: finished work is kept."
            ) from error
        if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.ENAMETOOLONG):
            raise PlatofpError(
                f"Cannot use {error.filename or folder}: {error.strerror}. "
                "Check the path and its permissions."
            ) from error
        raise
