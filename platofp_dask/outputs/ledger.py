"""The rule that nothing of the user's is lost: we remove or replace only what we wrote, and never an input.

An output folder's ledger lists each file that we put there, with its checksum. A file that is not listed,
has changed since, or is reached through a link is the user's.
"""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from platofp_dask.errors import PlatofpError, explain_disk_errors
from platofp_dask.outputs.released_files import recorded_files
from platofp_dask.support.cache import cache_folder, in_use
from platofp_dask.support.files import (
    Checksum,
    checksum_of,
    fingerprint,
    is_intact,
    read_json,
    remove,
    write_json,
)

PRIVATE = ".platofp"
_LEDGER = f"{PRIVATE}/written.json"
# Files that are added without the folder's lock each get a ledger of their own here.
_ADDED = f"{PRIVATE}/added"

State = Literal[
    "absent",  # nothing has that path
    "ours",  # as we wrote it
    "input",  # this command reads it, whoever wrote it
    "changed",  # we wrote it, and it has been edited or damaged since
    "foreign",  # we did not write it, or it is reached through a link
]
REASONS = {
    "input": "is an input of this command",
    "changed": "has changed since platofp wrote it",
    "foreign": "was not written by platofp",
}


@dataclass(frozen=True)
class Ledger:
    folder: Path
    files: dict[str, Checksum]  # by path within the folder
    inputs: frozenset[Path]  # files and folders that the command reads, with links resolved

    def state(self, name: str) -> State:
        """Whose file has this path within the folder."""
        path = self.folder / name
        if self.obstacle(name) != path:
            return "foreign"
        if not os.path.lexists(path):
            return "absent"
        if is_among(path, self.inputs):
            return "input"
        if name not in self.files or path.is_symlink() or not path.is_file():
            return "foreign"
        return "ours" if is_intact(path, self.files[name]) else "changed"

    def obstacle(self, name: str) -> Path:
        """A link or file that stands where one of the path's folders should be, else the path itself."""
        for parent in Path(name).parents[:-1]:
            if (self.folder / parent).is_symlink() or (self.folder / parent).is_file():
                return self.folder / parent
        return self.folder / name

    def refusal(self, name: str, remedy: str = "Move it away, or write elsewhere") -> PlatofpError:
        return PlatofpError(
            f"{self.obstacle(name)} {REASONS[self.state(name)]}, so it is not replaced. {remedy}."
        )

    def drop(self, name: str) -> None:
        """Remove a file if it is ours, and the folders that this leaves empty."""
        if self.state(name) in ("ours", "absent"):
            (self.folder / name).unlink(missing_ok=True)
            with suppress(OSError):
                for parent in Path(name).parents[:-1]:
                    (self.folder / parent).rmdir()


def read_ledger(folder: Path, inputs: Iterable[str | os.PathLike[str]] = ()) -> Ledger:
    files = read_json(folder / _LEDGER)
    if not isinstance(files, dict):
        files = recorded_files(folder)
    for added in (folder / _ADDED).glob("*.json"):
        files |= _read_record(added)
    inside = {name: checksum for name, checksum in files.items() if _stays_inside(name)}
    return Ledger(folder, inside, resolved(inputs))


def _stays_inside(name: str) -> bool:
    return not Path(name).anchor and ".." not in Path(name).parts


def _read_record(record: Path) -> dict[str, Checksum]:
    """A single file's record. If that is damaged, the file counts as the user's, which is safe."""
    try:
        files = read_json(record)
    except OSError:
        return {}
    if not isinstance(files, dict):
        return {}
    return {name: checksum for name, checksum in files.items() if _is_checksum(checksum)}


def _is_checksum(entry: object) -> bool:
    return isinstance(entry, dict) and entry.keys() == Checksum.__required_keys__


def write_ledger(folder: Path, files: dict[str, Checksum], *, gone: Iterable[str] = ()) -> None:
    write_json(folder / _LEDGER, files)
    for name in gone:
        remove(_added_record(folder, name))


def resolved(paths: Iterable[str | os.PathLike[str]]) -> frozenset[Path]:
    return frozenset(Path(os.path.realpath(os.path.expanduser(path))) for path in paths)


def is_among(path: Path, inputs: frozenset[Path]) -> bool:
    """Whether a file is one of the inputs, or part of a store that is."""
    if not inputs:
        return False
    path = Path(os.path.realpath(path))
    folders_given = inputs.intersection(path.parents)
    return path in inputs or any((folder / "store.json").is_file() for folder in folders_given)


@contextmanager
def single_file(
    path: str | os.PathLike[str],
    *,
    run: Path | None = None,
    overwrite: bool = False,
    inputs: Iterable[str | os.PathLike[str]] = (),
) -> Iterator[Path]:
    """Give a temporary path of the same name to write to, which becomes `path` if the block succeeds.

    A file that is there already is replaced only if we wrote it and it has not changed, or with
    `overwrite`; an input never is. A file inside the folder `run` joins that run's ledger, so that it goes
    when it is outdated. Any other is remembered in the cache.
    """
    path = Path(path).expanduser().absolute()
    if run is not None and path.is_relative_to(run) and ".." not in path.parts:
        folder = run
        name = path.relative_to(run).as_posix()
        record = _added_record(folder, name)
        files = read_ledger(folder).files
    else:
        folder = path.parent
        name = path.name
        record = in_use(cache_folder() / "written" / f"{fingerprint(folder.resolve(), name)}.json")
        files = {}

    def require_free() -> None:
        if path.is_dir():
            raise PlatofpError(f"{path} is a folder. Give the name of a file.")
        # The record is read each time, since another command of ours may have written the file meanwhile.
        ledger = Ledger(folder, files | _read_record(record), resolved(inputs))
        state = ledger.state(name)
        is_users = state in ("changed", "foreign")
        if state == "input" or (is_users and not overwrite):
            raise ledger.refusal(name, "Move it away, or choose another name")

    with explain_disk_errors(path):
        require_free()
        nearest = next(parent for parent in path.parents if parent.exists())
        with tempfile.TemporaryDirectory(prefix=".", suffix=".partial", dir=nearest) as temporary:
            partial = Path(temporary, path.name)
            yield partial
            require_free()  # again, since the user may have put a file there in the meantime
            path.parent.mkdir(parents=True, exist_ok=True)
            path.unlink(missing_ok=True)  # first, so that the record is true whenever this is cut off
            with suppress(OSError):  # without its record the file is the user's, which is safe
                write_json(record, {name: checksum_of(partial)})
            partial.replace(path)


def _added_record(folder: Path, name: str) -> Path:
    return folder / _ADDED / f"{fingerprint(name)}.json"
