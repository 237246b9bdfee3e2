"""Moving a whole result into its folder, in steps that can be taken again if they are cut off."""

import itertools
import os
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TypedDict

from platofp_dask.outputs.ledger import PRIVATE, Ledger, write_ledger
from platofp_dask.outputs.released_files import tile_checksums
from platofp_dask.support.files import Checksum, checksum_of, is_intact
from platofp_dask.support.log import log

# A result counts as finished while its closing file is there. So that goes first, and comes last.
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
    files = {
        name: known[name] if name in known and is_intact(path, known[name]) else checksum_of(path)
        for name, path in _files_in(staging).items()
        if not _is_private(name)
    }
    return Move(files=files, outdated=[*outdated, *(entry.name for entry in staging.iterdir())], mend=mend)


def require_way_clear(move: Move, source: Path, ledger: Ledger) -> None:
    """Refuse, before anything is touched, a move that would replace a file that is not ours to replace."""
    for name in _files_in(source).keys() & move["files"]:
        state = ledger.state(name)
        is_free = state in ("absent", "ours") or (state == "changed" and move["mend"])
        if not is_free and not is_intact(ledger.folder / name, move["files"][name]):
            raise ledger.refusal(name, "Move it away and repeat the command, or choose another folder")


def carry_out(move: Move, source: Path, ledger: Ledger) -> None:
    waiting, folder = _files_in(source), ledger.folder
    gone = [name for name in ledger.files if name not in move["files"] and _is_outdated(name, move)]
    for name in sorted([*gone, *waiting], key=lambda name: name not in _CLOSING_FILES):
        if name in _CLOSING_FILES or name not in waiting:
            ledger.drop(name)
    for name in gone:
        is_among_new_files = "/" in name and (source / name.partition("/")[0]).is_dir()
        if ledger.state(name) == "changed" and move["mend"] and is_among_new_files:
            _set_aside(folder, name)
        elif ledger.state(name) in ("changed", "input"):
            log.warning(
                "%s is out of date, but stays, since you changed it or gave it as input.", folder / name
            )
    for entry in source.rglob("*"):
        if entry.is_dir():
            (folder / entry.relative_to(source)).mkdir(parents=True, exist_ok=True)

    files = {name: checksum for name, checksum in ledger.files.items() if name not in gone} | move["files"]
    for name in sorted(waiting, key=lambda name: name in _CLOSING_FILES):
        state = "ours" if _is_private(name) else ledger.state(name)
        if state not in ("absent", "ours"):
            if is_intact(folder / name, files[name]):  # it has the new content already
                if state == "foreign":
                    del files[name]
                continue
            _set_aside(folder, name)
        waiting[name].replace(folder / name)
    write_ledger(folder, files, gone=gone)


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
    return any(fnmatchcase(name.partition("/")[0], pattern) for pattern in move["outdated"])
