"""The steps of building a store that run on workers. Each leaves a receipt, and is skipped if it has one."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np

from platofp_dask.outputs.records import Record
from platofp_dask.store.duplicates import count_coincident
from platofp_dask.store.healpix import INDEX_ORDER, Tile, count_runs, direction_sum, margin_ranges
from platofp_dask.store.manifest import TileEntry
from platofp_dask.store.positions import ids_fit_positions
from platofp_dask.store.schema import STAR_COLUMNS, Stars
from platofp_dask.store.sorted_batches import (
    MAX_BATCH_STARS,
    SortedBatch,
    gather_stars,
    map_batch,
    write_batch,
    write_sorted_batch,
)
from platofp_dask.store.tiles import leaf_path, stored_tile
from platofp_dask.support.files import read_json, write_json, write_parquet

_FAINTEST_BIN = 35  # of the counts by whole magnitude


@dataclass
class Reading:
    """What a piece has to say of its rows. It fills this in as it gives them."""

    counts: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    assumed_epochs: list[str] = field(default_factory=list)
    # Of a piece that is from a file.
    file: str = ""
    format: str = ""
    columns: dict[str, str] = field(default_factory=dict)


class PieceReceipt(Record):
    reading: Reading
    batches: list[SortedBatch]
    cells: str  # the file of counts by cell
    by_magnitude: list[int]
    sizes: dict[str, int]  # of all its files, by path


class TileReceipt(Record):
    entry: TileEntry
    counts: dict[str, int]
    direction_sum: list[int]


class CatalogPiece(Protocol):
    """A part of a catalogue that one task reads or makes."""

    def stars(self, reading: Reading, scratch: Path) -> Iterator[tuple[Stars, str]]:
        """Batches, each with where it came from."""


def sort_piece(numbered_piece: tuple[int, CatalogPiece], scratch: Path, cell_order: int) -> PieceReceipt:
    """Write a piece's stars as sorted batches, and their counts by cell."""
    number, piece = numbered_piece
    receipt_path = scratch / f"piece-{number}.json"
    cells_path = scratch / f"piece-{number}-cells.arrow"
    if earlier := read_json(receipt_path):
        receipt = PieceReceipt.from_content(earlier, receipt_path)
        if all(_has_size(Path(path), size) for path, size in receipt.sizes.items()):
            return receipt

    reading = Reading()
    batches: list[SortedBatch] = []
    by_magnitude = np.zeros(_FAINTEST_BIN + 1, np.int64)
    cells = np.empty(0, np.int64)
    totals = np.empty(0, np.int64)
    for stars_read, place in piece.stars(reading, scratch):
        for start in range(0, len(stars_read["ra"]), MAX_BATCH_STARS):
            stars = {name: column[start : start + MAX_BATCH_STARS] for name, column in stars_read.items()}
            path = scratch / f"piece-{number}-{len(batches)}.arrow"
            batch, index = write_sorted_batch(path, stars, place)
            batches.append(batch)
            magnitude_bins = np.clip(stars["p_mag"], 0, _FAINTEST_BIN).astype(np.int64)
            by_magnitude += np.bincount(magnitude_bins, minlength=len(by_magnitude))
            new_cells, new_totals = count_runs(index >> 2 * (INDEX_ORDER - cell_order))
            cells = np.r_[cells, new_cells]
            totals = np.r_[totals, new_totals]
            order = np.argsort(cells, kind="stable")
            cells, totals = count_runs(cells[order], totals[order])
    write_batch(cells_path, {"cell": cells, "n_stars": totals})
    sizes = {batch.path: batch.size for batch in batches}
    sizes[str(cells_path)] = cells_path.stat().st_size
    receipt = PieceReceipt(
        reading=reading,
        batches=batches,
        cells=str(cells_path),
        by_magnitude=by_magnitude.tolist(),
        sizes=sizes,
    )
    write_json(receipt_path, receipt.as_dict())
    return receipt


def _has_size(path: Path, size: int) -> bool:
    return path.is_file() and path.stat().st_size == size


def count_cells(
    receipts: Sequence[PieceReceipt], surplus_files: Sequence[str], cell_order: int
) -> np.ndarray:
    """The number of distinct stars in each cell of the sky."""
    counts = np.zeros(12 * 4**cell_order, np.int64)
    for receipt in receipts:
        piece = map_batch(receipt.cells)
        counts[piece["cell"]] += piece["n_stars"]
    for path in surplus_files:
        cells, totals = count_runs(map_batch(path)["_healpix_29"] >> 2 * (INDEX_ORDER - cell_order))
        counts[cells] -= totals
    return counts


@dataclass(frozen=True)
class TileInputs:
    """What every tile's task needs. The list of batches is long, so it is read from `scratch`."""

    store: Path
    scratch: Path
    surplus_files: Sequence[str]
    margin_arcsec: float


def save_batch_list(scratch: Path, batches: Sequence[SortedBatch]) -> None:
    write_json(scratch / "batches.json", batches)


def load_batch_list(scratch: Path) -> list[SortedBatch]:
    return [SortedBatch(*fields) for fields in read_json(scratch / "batches.json")]


def write_tile(tile: Tile, inputs: TileInputs) -> TileReceipt:
    """Write a tile's stars and margin."""
    receipt_path = inputs.scratch / f"tile-{tile.order}-{tile.pixel}.json"
    if earlier := read_json(receipt_path):
        receipt = TileReceipt.from_content(earlier, receipt_path)
        if not stored_tile(inputs.store, receipt.entry).damaged_files():
            return receipt

    batches = load_batch_list(inputs.scratch)
    tables = {
        "stars": gather_stars(batches, inputs.surplus_files, np.array([tile.index_range])),
        "margin": gather_stars(batches, inputs.surplus_files, margin_ranges(tile, inputs.margin_arcsec)),
    }
    files = {}
    for catalog, table in tables.items():
        if len(table):
            constant = tuple(name for name in table.column_names if len(table[name][:20].unique()) == 1)
            path = leaf_path(inputs.store, catalog, tile)
            files[catalog] = write_parquet(path, table, compressed=constant, indexed=("_healpix_29",))
    stars = {name: tables["stars"][name].to_numpy() for name in STAR_COLUMNS}
    is_moving = np.abs(stars["pmra"]) + np.abs(stars["pmdec"]) > 0
    counts = count_coincident(stars)
    counts["moving"] = int(is_moving.sum())
    counts["ids_fit"] = int(ids_fit_positions(stars))
    receipt = TileReceipt(
        entry=TileEntry(order=tile.order, pixel=tile.pixel, n_stars=len(tables["stars"]), files=files),
        counts=counts,
        direction_sum=direction_sum(stars["ra"], stars["dec"]),
    )
    write_json(receipt_path, receipt.as_dict())
    return receipt
