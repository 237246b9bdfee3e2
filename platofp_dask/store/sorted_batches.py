"""Batches of stars on disk, sorted twice, so that any part of the sky or of the ids is a slice.

A store is built from these, which is why its catalogue never has to fit in memory.
"""

import mmap
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from platofp_dask.store.healpix import index_of
from platofp_dask.store.schema import STAR_COLUMNS, Stars
from platofp_dask.support.files import atomic
from platofp_dask.support.hashing import Purpose, scramble

STAR_SCHEMA = pa.schema(
    pa.field(name, pa.from_numpy_dtype(np.dtype(kind)), nullable=False) for name, kind in STAR_COLUMNS.items()
)
SLOT_BITS = 20
MAX_BATCH_STARS = 2**SLOT_BITS - 1  # the highest slot stays free, to end a range of keys


class SortedBatch(NamedTuple):
    path: str
    size: int
    n_stars: int
    first_index: int  # the lowest and highest order-29 pixel in it
    last_index: int
    place: str  # completed by a row number, it tells the user where a star came from


def write_sorted_batch(path: Path, stars: Stars, place: str) -> tuple[SortedBatch, np.ndarray]:
    """Write the stars in HEALPix order, which is also returned.

    Beside them goes `id_key`, in its own order: a hash of each id, with the star's slot in the lowest
    SLOT_BITS. Sorting these is several times faster than sorting slots by id.
    """
    index = index_of(stars["ra"], stars["dec"])
    order = np.argsort(index)
    index = index.take(order)
    columns = {"_healpix_29": index, "row": stars["row"].take(order)}
    columns |= {
        name: np.asarray(stars[name], kind).take(order)
        for name, kind in STAR_COLUMNS.items()
        if name in stars
    }
    hashes = scramble(columns["source_id"], 0, Purpose.SPREAD) >> SLOT_BITS << SLOT_BITS
    slots = np.arange(len(index), dtype=np.uint64)
    columns["id_key"] = np.sort(hashes | slots)
    write_batch(path, columns)
    batch = SortedBatch(str(path), path.stat().st_size, len(index), int(index[0]), int(index[-1]), place)
    return batch, index


def write_batch(path: Path, columns: dict[str, np.ndarray]) -> None:
    batch = pa.record_batch(columns)
    with (
        atomic(path) as partial,
        pa.OSFile(str(partial), "wb") as file,
        pa.ipc.new_file(file, batch.schema) as writer,
    ):
        writer.write_batch(batch)


def map_batch(path: str | Path) -> dict[str, np.ndarray]:
    """The columns, mapped and not read: only the slices that are used come off the disk.

    A view keeps its file open, so copy whatever is collected from many files.
    """
    with Path(path).open("rb") as file:  # Arrow's own map would ask the system to read all of it ahead
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    batch = pa.ipc.open_file(pa.py_buffer(mapped)).get_batch(0)
    return {name: column.to_numpy() for name, column in zip(batch.schema.names, batch.columns, strict=True)}


def slots_in(sorted_index: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """The places whose value lies in one of the sorted [first, past-last] ranges."""
    starts, stops = np.searchsorted(sorted_index, ranges).T
    lengths = stops - starts
    return np.repeat(stops - np.cumsum(lengths), lengths) + np.arange(lengths.sum())


def copy_key(batch_number: int | np.ndarray, slots: np.ndarray) -> np.ndarray:
    """One number for a row of a batch."""
    return np.asarray(batch_number, np.int64) << 32 | slots


def gather_stars(
    batches: Sequence[SortedBatch], surplus_files: Sequence[str], ranges: np.ndarray
) -> pa.Table:
    """All stars in some ranges of pixels but the surplus copies, sorted by pixel and then id."""
    surplus = [np.empty(0, np.int64)]
    for listing in map(map_batch, surplus_files):
        surplus.append(listing["copy"][slots_in(listing["_healpix_29"], ranges)])
    left_out = np.concatenate(surplus)

    picks = []
    for number, batch in enumerate(batches):
        next_range = np.searchsorted(ranges[:, 1], batch.first_index, "right")
        if next_range == len(ranges) or ranges[next_range, 0] > batch.last_index:
            continue
        slots = slots_in(map_batch(batch.path)["_healpix_29"], ranges)
        if len(left_out):
            slots = slots[~np.isin(copy_key(number, slots), left_out)]
        if len(slots):
            picks.append((batch.path, slots))

    stars = _read_slots(picks)
    index = stars["_healpix_29"]
    order: np.ndarray | slice = slice(None)
    if not (index[1:] > index[:-1]).all():
        order = np.argsort(index)
        if not np.diff(index[order]).all():
            order = np.lexsort((stars["source_id"], index))
    return pa.table([stars.pop(name)[order] for name in STAR_COLUMNS], schema=STAR_SCHEMA)


def _read_slots(picks: Sequence[tuple[str, np.ndarray]]) -> Stars:
    """The stars in the given rising slots of each batch."""
    n_stars = sum(len(slots) for _, slots in picks)
    stars = {name: np.empty(n_stars, kind) for name, kind in STAR_COLUMNS.items()}
    start = 0
    for path, slots in picks:
        columns = map_batch(path)
        is_unbroken = slots[-1] - slots[0] == len(slots) - 1
        rows = slice(slots[0], slots[-1] + 1) if is_unbroken else slots
        for name, column in stars.items():
            column[start : start + len(slots)] = columns[name][rows]
        start += len(slots)
    return stars
