"""Describing a new store: what went in, what was kept, and what the user should know."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from platofp_dask import __version__
from platofp_dask.catalog import plausibility
from platofp_dask.catalog.ingest.sources import Source
from platofp_dask.instrument.pointing import sky_position_deg
from platofp_dask.store.building import PieceReceipt, TileReceipt
from platofp_dask.store.duplicates import SAME_MAGNITUDE, Surplus
from platofp_dask.store.healpix import count_runs
from platofp_dask.store.manifest import STORE_FORMAT, DensityMap, FileRead, Manifest, RowCounts

_MAX_MAP_PIXELS = 4_000


def describe_store(
    source: Source,
    receipts: Sequence[PieceReceipt],
    surplus: Sequence[Surplus],
    tiles: Sequence[TileReceipt],
    density: DensityMap,
    density_warnings: list[str],
) -> Manifest:
    counts: Counter[str] = Counter()
    for receipt in receipts:
        counts.update(receipt.reading.counts)
    dropped = {"no_magnitude": counts["no_magnitude"], "duplicate": sum(part.n_copies for part in surplus)}
    if counts["disowned"]:
        dropped["disowned"] = counts["disowned"]
    for tile in tiles:
        counts.update(tile.counts)
    n_kept = sum(tile.entry.n_stars for tile in tiles)
    if counts["rows"] != n_kept + sum(dropped.values()):
        raise RuntimeError(f"Lost track of rows: {counts['rows']} read, {n_kept} kept, {dropped} dropped")
    direction = np.sum([[0, 0, 0], *(tile.direction_sum for tile in tiles)], axis=0)
    mean_ra_deg, mean_dec_deg = sky_position_deg(direction.astype(float))
    inputs = _files_read(source, receipts)
    fields = {
        "format_version": STORE_FORMAT,
        "platofp_version": __version__,
        "key": source.key,
        "origin": source.origin,
        "recipe": source.recipe,
        "pointing": source.pointing,
        "cones": source.cones,
        "mean_direction_deg": (round(float(mean_ra_deg), 5), round(float(mean_dec_deg), 5)),
        "margin_arcsec": source.settings.margin_arcsec,
        "rows": RowCounts(read=counts["rows"], kept=n_kept, dropped=dropped),
        "filled_in": {name: counts[name] for name in ("default_colour", "derived_id", "no_proper_motion")},
        "assumed_epochs": sorted({epoch for receipt in receipts for epoch in receipt.reading.assumed_epochs}),
        "has_proper_motions": counts["moving"] > 0,
        "ids_give_positions": counts["ids_fit"] == len(tiles),
        "inputs": inputs,
        "warnings": _warnings(source, receipts, surplus, inputs, counts) + density_warnings,
        "tiles": [tile.entry for tile in tiles],
        "density": density,
    }
    inherited = {name: value for name, value in source.inherited.items() if value}
    return Manifest.model_validate(fields | inherited)


def density_map(cells: np.ndarray, counts: np.ndarray, order: int) -> DensityMap:
    """Star counts at the finest order at which they make a small map."""
    while len(cells) > _MAX_MAP_PIXELS:
        cells, counts = count_runs(cells >> 2, counts)
        order -= 1
    return DensityMap(order=order, pixels=cells.tolist(), n_stars=counts.tolist())


def _files_read(source: Source, receipts: Sequence[PieceReceipt]) -> list[FileRead]:
    if not source.files:
        return []
    entries: dict[str, dict[str, Any]] = {
        str(file.path): {"file": file.label, "sha256": file.sha256, "rows": 0} for file in source.files
    }
    for receipt in receipts:
        entry = entries[receipt.reading.file]
        entry["format"] = receipt.reading.format
        entry["columns"] = receipt.reading.columns
        entry["rows"] += receipt.reading.counts["rows"]
    return [FileRead.model_validate(entry) for entry in entries.values()]


def _warnings(
    source: Source,
    receipts: Sequence[PieceReceipt],
    surplus: Sequence[Surplus],
    inputs: list[FileRead],
    counts: Counter[str],
) -> list[str]:
    warnings = list(dict.fromkeys(note for receipt in receipts for note in receipt.reading.notes))
    for file, entry in zip(source.files, inputs, strict=True):
        if file.is_whole_query:
            warnings += plausibility.row_count_warnings(file.label, entry.rows)
    if sum(file.is_whole_query for file in source.files) > 1 and counts["derived_id"]:
        warnings.append(
            "Some of these files have stars without ids. If the files overlap, such a star counts once only "
            "where no copy has an id and all agree in every digit; else it becomes its own contaminant."
        )
    by_magnitude = np.sum([receipt.by_magnitude for receipt in receipts], axis=0)
    warnings += plausibility.shallowness_warnings(by_magnitude)
    if source.origin != "synthetic":  # whose stars are placed at random
        warnings += plausibility.coincidence_warnings(counts)
    if n_differing := sum(part.n_other_magnitude for part in surplus):
        warnings.append(
            f"{n_differing:,} repeated rows differ from another copy by over {SAME_MAGNITUDE} mag. "
            "The copy with a colour was kept, else the brighter."
        )
    return warnings
