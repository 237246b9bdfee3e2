"""How much disk a store needs, from its number of stars as far as that can be known beforehand."""

from collections.abc import Sequence
from pathlib import Path

import hpgeom
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from platofp_dask.catalog.ingest.sources import Source
from platofp_dask.catalog.sky_model import G_MAG_KNOTS, cumulative_density
from platofp_dask.outputs.folders import OutputFolder
from platofp_dask.store.cones import Cone, pixels_touching
from platofp_dask.store.healpix import pixel_area_deg2
from platofp_dask.support.disk import bytes_in, require_room
from platofp_dask.tables.detect import is_parquet

# Bytes for each star. The tiles of synthetic stars, which have no proper motions, are the smaller.
SYNTHETIC_TILE_BYTES = 41
_TILE_BYTES = 50
_BATCH_BYTES = 76
_DOWNLOAD_BYTES = 60
CELL_ORDER = 6
_TEXT_SAMPLE_BYTES = 2**20


def require_room_to_fetch(folder: OutputFolder, source: Source, downloads: Path) -> None:
    """The archive's stars are reckoned from the model of the sky, since counting them takes long."""
    if source.origin != "archive":
        return
    n_stars = modelled_stars(*cell_centres_deg(source.cones), source.settings.fetch.max_g_mag).sum()
    peak_bytes = n_stars * (_DOWNLOAD_BYTES + _BATCH_BYTES + _TILE_BYTES)
    written_bytes = bytes_in(downloads, folder.scratch, folder.staging)
    require_room(folder.path, peak_bytes - written_bytes, "Fetching the stars and making their store")


def require_room_to_build(folder: OutputFolder, source: Source) -> None:
    """For a source whose stars are synthetic or in local files. What an earlier try has left is kept."""
    if source.origin == "synthetic":
        peak_bytes = n_synthetic_stars(source) * (_BATCH_BYTES + SYNTHETIC_TILE_BYTES)
    else:
        peak_bytes = sum(_rows_in(file.path) for file in source.files) * (_BATCH_BYTES + _TILE_BYTES)
    require_room(folder.path, peak_bytes - bytes_in(folder.scratch, folder.staging), "Making the store")


def require_room_for_tiles(folder: OutputFolder, source: Source, n_stars: int) -> None:
    """Once the stars are read, their number is known for every kind of file."""
    tile_bytes = SYNTHETIC_TILE_BYTES if source.origin == "synthetic" else _TILE_BYTES
    require_room(folder.path, n_stars * tile_bytes - bytes_in(folder.staging), "Writing the store's tiles")


def n_synthetic_stars(source: Source) -> float:
    n_stars = modelled_stars(*cell_centres_deg(source.cones), G_MAG_KNOTS[-1]).sum()
    return n_stars * source.settings.synth.scale


def cell_centres_deg(cones: Sequence[Cone]) -> tuple[np.ndarray, np.ndarray]:
    """RA and Dec of the cells that stand for some cones."""
    cells = pixels_touching(CELL_ORDER, cones, by_centre=True) if cones else np.empty(0, np.int64)
    if not len(cells):
        return np.empty(0), np.empty(0)
    return hpgeom.pixel_to_angle(2**CELL_ORDER, cells)


def modelled_stars(ra_deg: np.ndarray, dec_deg: np.ndarray, max_g_mag: float) -> np.ndarray:
    """The number of stars up to a magnitude in each of these cells."""
    log_densities = np.log(cumulative_density(ra_deg, dec_deg))
    per_deg2 = np.exp([np.interp(max_g_mag, G_MAG_KNOTS, of_cell) for of_cell in log_densities])
    return per_deg2 * pixel_area_deg2(CELL_ORDER)


def _rows_in(path: Path) -> float:
    """Those of Parquet, or about those of text with a row on each line. Other files count as none."""
    if is_parquet(path):
        try:
            return pq.read_metadata(path).num_rows
        except (OSError, pa.ArrowInvalid):  # the reader will say what is wrong with it
            return 0
    with path.open("rb") as file:
        start = file.read(_TEXT_SAMPLE_BYTES)
    is_markup = start.lstrip().startswith((b"<", b"[", b"{"))
    if not start or b"\0" in start or is_markup:
        return 0
    return start.count(b"\n") * path.stat().st_size / len(start)
