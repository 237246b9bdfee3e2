"""A run's files for each tile, and the receipt that says what they were computed from."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from platofp_dask.summary.record import RunSummary
from platofp_dask.support.files import is_intact, link_or_copy, read_json, remove

TALLIES = "tallies"
_FOLDERS = {"targets": "targets", "contaminants": "contaminants", "tally": TALLIES}


class StagedResults(NamedTuple):
    """A run's tiles and tables are in its staging folder, and this says what they are."""

    summary: RunSummary
    tile_keys: dict[str, str]
    n_computed: int


def result_paths(folder: Path, name: str) -> dict[str, Path]:
    return {kind: folder / subfolder / f"{name}.parquet" for kind, subfolder in _FOLDERS.items()}


def receipt_path(folder: Path, name: str) -> Path:
    return folder / TALLIES / f"{name}.json"


def holds_tile(folder: Path, name: str, key: str) -> bool:
    """Whether a folder has this tile's files, whole, and computed from the inputs that `key` stands for."""
    receipt = read_json(receipt_path(folder, name))
    if not isinstance(receipt, dict) or receipt.get("key") != key:
        return False
    return all(is_intact(path, receipt["files"][kind]) for kind, path in result_paths(folder, name).items())


def adopt_tile(folder: Path, name: str, key: str, earlier_runs: Iterable[Path]) -> bool:
    """Make sure that a folder has a tile, if it or one of the earlier runs has it already."""
    if holds_tile(folder, name, key):
        return True
    for earlier in earlier_runs:
        if holds_tile(earlier, name, key):
            for path in [*result_paths(earlier, name).values(), receipt_path(earlier, name)]:
                link_or_copy(path, folder / path.relative_to(earlier))
            return True
    return False


def keep_only(folder: Path, names: Iterable[str]) -> None:
    """Clear away tiles that an interrupted run with other inputs has left."""
    wanted = set(names)
    for subfolder in _FOLDERS.values():
        for path in (folder / subfolder).glob("*"):
            if path.stem not in wanted:
                remove(path)
