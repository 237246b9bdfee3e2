"""Saying how much disk a job needs, and refusing one for which there is too little."""

import shutil
from pathlib import Path

from platofp_dask.errors import PlatofpError
from platofp_dask.support.log import log

_TOLD_FROM_BYTES = 100e6


def require_room(folder: Path, needed_bytes: float, job: str) -> None:
    """`job` starts a sentence, as "Making the store" does. The folder need not exist yet."""
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    usage = shutil.disk_usage(existing)
    need = f"{job} needs about {_as_text(needed_bytes)} of disk"
    is_size_known = usage.total > 0  # some network file systems give none
    if is_size_known and needed_bytes > usage.free:
        raise PlatofpError(
            f"{need}, but {folder} has {_as_text(usage.free)} free. Free some space and repeat the command, "
            "which keeps finished work, or choose a folder on another disk."
        )
    if needed_bytes >= _TOLD_FROM_BYTES:
        log.info(need)


def bytes_in(*folders: Path) -> int:
    return sum(path.stat().st_size for folder in folders for path in folder.rglob("*") if path.is_file())


def _as_text(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.1f} MB"
