"""The wanted rows on their way from the files to the measuring: on disk, in a folder for each star."""

import math
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from platofp_dask.series.files.columns import Rows
from platofp_dask.window.pixels import N_PIXELS

NOT_GIVEN = -1


class WindowKey(NamedTuple):
    source_id: int
    group: int
    camera: int
    quarter: int


def save_rows(folder: Path, writer: int, key: WindowKey, rows: Rows) -> None:
    """Each writer appends to a file of its own."""
    star_folder = folder / str(key.source_id)
    star_folder.mkdir(parents=True, exist_ok=True)
    with (star_folder / f"{writer}.npy").open("ab") as file:
        np.save(file, [key.group, key.camera, key.quarter, rows.zero_bjd, rows.is_in_electrons])
        for array in (rows.time_d, rows.values, rows.motion_px):
            np.save(file, np.ascontiguousarray(array))


def clear_rows(folder: Path, writer: int) -> None:
    """A task that is run again must not write its rows twice."""
    for path in folder.glob(f"*/{writer}.npy"):
        path.unlink()


def picked_windows(folder: Path, source_id: int) -> dict[WindowKey, Rows]:
    """All of a star's windows."""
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
    return {key: _of_one_kind(its) for key, its in parts.items()}


def _of_one_kind(parts: list[Rows]) -> Rows:
    """A window that has both pixels and readouts gives its pixels, unless they span under half as long."""
    pixels = [part for part in parts if len(part.values) == N_PIXELS]
    readouts = [part for part in parts if len(part.values) != N_PIXELS]
    if not pixels or not readouts:
        return _joined(parts)
    if _span_d(pixels) < _span_d(readouts) / 2:
        return _joined(readouts)._replace(
            remark="Its imagettes are left out, since its readouts span longer."
        )
    return _joined(pixels)._replace(remark="Its readouts are left out, since it has imagettes.")


def _span_d(parts: list[Rows]) -> float:
    time_d = np.concatenate([part.time_d[np.isfinite(part.values).any(axis=0)] for part in parts])
    time_d = time_d[np.isfinite(time_d)]
    return float(np.ptp(time_d)) if len(time_d) else 0.0


def _joined(parts: list[Rows]) -> Rows:
    motions_px = [
        part.motion_px if len(part.motion_px) else np.full((2, len(part.time_d)), np.nan) for part in parts
    ]
    return Rows(
        np.concatenate([part.time_d for part in parts]),
        np.hstack([part.values for part in parts]),
        np.hstack(motions_px),
        _common_zero_bjd(np.array([part.zero_bjd for part in parts])),
        all(part.is_in_electrons for part in parts),
    )


def _common_zero_bjd(zeros_bjd: np.ndarray) -> float:
    """Times on several known clocks have all become BJD."""
    if np.isnan(zeros_bjd).any():
        return math.nan
    return 0.0 if np.ptp(zeros_bjd) else float(zeros_bjd[0])
