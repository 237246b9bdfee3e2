"""Moving a whole result into its folder, in steps that can be taken again if they are cut off.

What becomes of a file that is in the folder depends on its state, which ledger.py defines:

    state      a new file needs its place     it is outdated
    ours       replaced                       removed
    changed    refused; mending: set aside    stays; mending: set aside if its subfolder is renewed
    input      refused                        stays
    foreign    refused                        stays

A file that already has the new content is in nobody's way. It stays, and stays whose it was.
"""

import itertools
import os
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TypedDict

from platofp_dask.outputs.ledger import PRIVATE, Ledger, write_ledger
from platofp_dask.outputs.released_files import tile_checksums
from platofp_dask.support.files import Checksum, checksum_of, is_intact
from platofp_dask.support.log import log

# A result counts as finished while its closing file is there. So that goes first, and comes last. All are
# named here, since any command may have to finish a move that another began.
_CLOSING_FILES = ("summary.json", "store.json", "assignment.json", "vetting.json")
SET_ASIDE = "set-aside"


class Move(TypedDict):
    """What is to be moved in, and what that makes outdated."""

    files: dict[str, Checksum]
    outdated: list[str]  # names or patterns of the folder's top level
    mend: bool


def plan_move(staging: Path, outdated: tuple[str, ...], mend: bool) -> Move:
    # Taking the checksums of all tiles again would slow a run down.
    known = tile_checksums(staging)
    known |= {f"store/{name}": checksum for name, checksum in tile_checksums(staging / "store").items()}
    files = {}
    for name, path in _files_in(staging).items():
        if name in known and is_intact(path, known[name]):
            files[name] = known[name]
        elif not _is_private(name):
            files[name] = checksum_of(path)
    renewed = [entry.name for entry in staging.iterdir()]
    return Move(files=files, outdated=[*outdated, *renewed], mend=mend)


def require_way_clear(move: Move, source: Path, ledger: Ledger) -> None:
    """Refuse, before anything is touched, a move that would replace a file that is not ours to replace."""
    may_make_way = ("absent", "ours", "changed") if move["mend"] else ("absent", "ours")
    for name in _files_in(source).keys() & move["files"]:
        if ledger.state(name) not in may_make_way and not _has_new_content(name, move, ledger):
            raise ledger.refusal(name, "Move it away and repeat the command, or choose another folder")


def carry_out(move: Move, source: Path, ledger: Ledger) -> None:
    waiting = list(_files_in(source))  # after an interruption, only some are left
    outdated = [name for name in ledger.files if _is_outdated(name, move)]
    for name in [*outdated, *waiting]:
        if name in _CLOSING_FILES:
            ledger.drop(name)
    for name in outdated:
        _clear_outdated(name, move, source, ledger)
    for entry in source.rglob("*"):
        if entry.is_dir():
            (ledger.folder / entry.relative_to(source)).mkdir(parents=True, exist_ok=True)

    files = ledger.files | move["files"]
    for name in outdated:
        del files[name]
    closing_last = sorted(waiting, key=lambda name: name in _CLOSING_FILES)
    for name in closing_last:
        state = "ours" if _is_private(name) else ledger.state(name)
        if state in ("absent", "ours"):
            (source / name).replace(ledger.folder / name)
        elif not _has_new_content(name, move, ledger):
            _set_aside(ledger.folder, name)
            (source / name).replace(ledger.folder / name)
        elif state == "foreign":
            del files[name]  # the user's own copy
    write_ledger(ledger.folder, files, gone=outdated)


def _has_new_content(name: str, move: Move, ledger: Ledger) -> bool:
    return is_intact(ledger.folder / name, move["files"][name])


def _clear_outdated(name: str, move: Move, source: Path, ledger: Ledger) -> None:
    state = ledger.state(name)
    subfolder, _, within = name.partition("/")
    is_among_new_files = bool(within) and (source / subfolder).is_dir()
    if state in ("absent", "ours"):
        ledger.drop(name)
    elif state == "changed" and move["mend"] and is_among_new_files:
        _set_aside(ledger.folder, name)
    elif state in ("changed", "input"):
        path = ledger.folder / name
        log.warning("%s is out of date, but stays, since you changed it or gave it as input.", path)


def _set_aside(folder: Path, name: str) -> None:
    """A file of ours that has changed may be damaged, or edited by the user. So it is mended, and kept."""
    places = (folder / f"{SET_ASIDE}-{number}" for number in itertools.count(1))
    place = next(place for place in places if not place.is_file() and not os.path.lexists(place / name))
    (place / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).rename(place / name)
    log.warning(
        "%s was edited or damaged. It makes way for the new result, and is kept as %s.",
        folder / name,
        place / name,
    )


def _files_in(folder: Path) -> dict[str, Path]:
    return {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()}


def _is_private(name: str) -> bool:
    """A run's own store brings its bookkeeping along."""
    return PRIVATE in name.split("/")


def _is_outdated(name: str, move: Move) -> bool:
    """Whether an old file belongs to what the move supersedes, and no new file takes its place."""
    top_level = name.partition("/")[0]
    is_superseded = any(fnmatchcase(top_level, pattern) for pattern in move["outdated"])
    return is_superseded and name not in move["files"]
