"""How much disk a run's tables need."""

import math

import numpy as np

from platofp_dask.catalog.ingest.disk_space import (
    CELL_ORDER,
    SYNTHETIC_TILE_BYTES,
    cell_centres_deg,
    modelled_stars,
    n_synthetic_stars,
)
from platofp_dask.catalog.ingest.sources import Source
from platofp_dask.cluster.client import Cluster
from platofp_dask.config import Settings
from platofp_dask.instrument.geometry import place
from platofp_dask.outputs.folders import OutputFolder
from platofp_dask.store.healpix import pixel_area_deg2
from platofp_dask.store.manifest import DensityMap
from platofp_dask.store.tiles import StoredTile
from platofp_dask.support.disk import bytes_in, require_room
from platofp_dask.survey.selection import Selection

_WINDOW_BYTES = 130
_CONTAMINANT_BYTES = 67
# A tile's tally lists a sample of its windows, and so stops growing.
_TALLY_BYTES_PER_WINDOW = 110
_MOST_TALLY_BYTES = 600_000
_MOST_TILES_READ = 64
_MOST_TARGETS_PLACED = 500
_TYPICAL_G_MINUS_P_MAG = 0.3


def table_bytes(
    tiles: list[StoredTile], selection: Selection, density: DensityMap, cluster: Cluster
) -> float:
    """What these tiles will write. Of many, an even sample is counted."""
    if not tiles:
        return 0.0
    sample = tiles[:: math.ceil(len(tiles) / _MOST_TILES_READ)]
    n_windows = np.array(cluster.map("Counting windows", _count_windows, sample, selection=selection))
    per_deg2 = np.average(density.n_stars, weights=density.n_stars) / pixel_area_deg2(density.order)
    row_bytes = n_windows * _row_bytes(per_deg2, selection.settings)
    tally_bytes = np.minimum(n_windows * _TALLY_BYTES_PER_WINDOW, _MOST_TALLY_BYTES)
    return len(tiles) * np.mean(row_bytes + tally_bytes)


def require_room_for_synthetic_run(folder: OutputFolder, source: Source) -> None:
    """The model of the sky gives the windows, so a run can be refused before its stars are made."""
    settings = source.settings
    if source.origin != "synthetic" or settings.targets.list or settings.targets.per_bin:
        return
    cells = cell_centres_deg(source.cones)
    brightest_g_mag, faintest_g_mag = np.add(settings.targets.range_p_mag, _TYPICAL_G_MINUS_P_MAG)
    n_targets = modelled_stars(*cells, faintest_g_mag) - modelled_stars(*cells, brightest_g_mag)
    n_windows = settings.synth.scale * n_targets @ _windows_at(*cells, settings)
    n_stars = n_synthetic_stars(source)
    area_deg2 = max(len(n_targets), 1) * pixel_area_deg2(CELL_ORDER)
    row_bytes = n_windows * _row_bytes(n_stars / area_deg2, settings)
    store_bytes = n_stars * SYNTHETIC_TILE_BYTES
    require_room(folder.path, store_bytes + row_bytes - bytes_in(folder.staging), "The run with its store")


def _count_windows(tile: StoredTile, selection: Selection) -> float:
    stars = tile.read()
    targets = selection.candidates(stars)
    if not len(targets):
        return 0.0
    sample = targets[:: math.ceil(len(targets) / _MOST_TARGETS_PLACED)]
    return len(targets) * _windows_at(stars["ra"][sample], stars["dec"][sample], selection.settings).mean()


def _windows_at(ra_deg: np.ndarray, dec_deg: np.ndarray, settings: Settings) -> np.ndarray:
    return np.sum([placement.seen for placement in place(ra_deg, dec_deg, settings).values()], axis=0)


def _row_bytes(stars_per_deg2: float, settings: Settings) -> float:
    """Of one window, with its listed neighbours."""
    n_neighbours = stars_per_deg2 * math.pi * (settings.radius_arcsec / 3600) ** 2
    return _WINDOW_BYTES + min(settings.window.max_listed, n_neighbours) * _CONTAMINANT_BYTES
