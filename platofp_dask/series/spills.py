"""The wanted rows on their way from the files to the measuring: on disk, in a folder for each star."""

import math
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from platofp_dask.series.columns import N_PIXELS, Rows

NOT_GIVEN = -1


class WindowKey(NamedTuple):
    source_id: int
    group: int
    camera: int
    quarter: int


def spill(folder: Path, writer: int, key: WindowKey, rows: Rows) -> None:
    """Each writer appends to a file of its own."""
    star_folder = folder / str(key.source_id)
    star_folder.mkdir(parents=True, exist_ok=True)
    with (star_folder / f"{writer}.npy").open("ab") as file:
        np.save(file, [key.group, key.camera, key.quarter, rows.zero_bjd, rows.is_in_electrons])
        for array in (rows.time_d, rows.values, rows.motion_px):
            np.save(file, np.ascontiguousarray(array))


def clear_spills(folder: Path, writer: int) -> None:
    """A task that is run again must not write its rows twice."""
    for path in folder.glob(f"*/{writer}.npy"):
        path.unlink()


def spilled_windows(folder: Path, source_id: int) -> dict[WindowKey, Rows]:
    """A star's windows. One that has both pixels and readouts gives its pixels."""
    parts: dict[WindowKey, list[Rows]] = defaultdict(list)
    for path in sorted((folder / str(source_id)).glob("*.npy")):
        n_bytes = path.stat().st_size
        with path.open("rb") as file:
            while file.tell() < n_bytes:
                *numbers, zero_bjd, is_in_electrons = np.load(file)
                key = WindowKey(source_id, *map(int, numbers))
                parts[key].append(
                    Rows(np.load(file), np.load(file), np.load(file), zero_bjd, is_in_electrons)
                )
    return {key: _joined(its) for key, its in parts.items()}


def _joined(parts: list[Rows]) -> Rows:
    parts = [part for part in parts if len(part.values) == N_PIXELS] or parts
    motions_px = [
        part.motion_px if len(part.motion_px) else np.full((2, len(part.time_d)), np.nan) for part in parts
    ]
    zeros_bjd = {part.zero_bjd for part in parts}
    return Rows(
        np.concatenate([part.time_d for part in parts]),
        np.hstack([part.values for part in parts]),
        np.hstack(motions_px),
        zeros_bjd.pop() if len(zeros_bjd) == 1 else math.nan,
        all(part.is_in_electrons for part in parts),
    )
