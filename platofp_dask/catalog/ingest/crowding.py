"""Stores that could not be written in reason, and skies that cannot be real."""

import math
from collections.abc import Sequence

import hpgeom
import numpy as np

from platofp_dask.errors import PlatofpError
from platofp_dask.store.healpix import INDEX_ORDER, Tile, count_runs, pixel_area_deg2
from platofp_dask.store.sorted_batches import map_batch

_MAX_TILES = 50_000
_MAX_TILE_STARS = 50_000_000
# A star is copied into the margin of each tile nearby. Past both limits, the store is mostly copies.
_MAX_COPIES_PER_STAR = 20
_MAX_COPIES = 200_000_000
# Gaia's densest fields, in the bulge and in globular clusters, hold fewer stars than this.
_DENSEST_PER_DEG2 = 2e6
# Chance makes small cells uneven, so a pile has five times that, in a cell 26 arcsec wide.
_PILE_ORDER = 13
PILE_STARS = 500


def require_writable(
    tiles: Sequence[Tile], counts: np.ndarray, cell_order: int, margin_arcsec: float
) -> None:
    """Refuse tiles that are too many, too full, or too small for their margin. `counts` is by cell."""
    remedy = "store.order and store.max_stars_per_tile"
    if len(tiles) > _MAX_TILES:
        raise PlatofpError(
            f"The store would have {len(tiles):,} tiles, and the limit is {_MAX_TILES:,}. Unset {remedy}."
        )
    n_stars = int(counts.sum())
    n_copies = 0.0
    for tile in tiles:
        first, past_last = np.array(tile.index_range) >> 2 * (INDEX_ORDER - cell_order)
        n_in_tile = int(counts[first:past_last].sum())
        if n_in_tile > _MAX_TILE_STARS:
            raise PlatofpError(
                f"A tile would hold {n_in_tile:,} stars, and the limit is {_MAX_TILE_STARS:,}. "
                f"Unset {remedy}, and check the catalogue's coordinates."
            )
        side_arcsec = 3600 * math.sqrt(pixel_area_deg2(tile.order))
        n_copies += min(n_stars, n_in_tile * (1 + 2 * margin_arcsec / side_arcsec) ** 2)
    if n_copies > max(_MAX_COPIES, _MAX_COPIES_PER_STAR * n_stars):
        raise PlatofpError(
            f"Margins of {margin_arcsec:g} arcsec would store each star {n_copies / n_stars:.0f} times. "
            f"Lower store.margin_arcsec or window.radius_px, or unset {remedy}."
        )


def fullest_pile(batch_path: str) -> tuple[int, int]:
    """The most stars that a sorted batch has in one small cell, and that cell."""
    cells, counts = count_runs(map_batch(batch_path)["_healpix_29"] >> 2 * (INDEX_ORDER - _PILE_ORDER))
    return int(counts.max()), int(cells[counts.argmax()])


def density_warnings(counts: np.ndarray, cell_order: int, piles: Sequence[tuple[int, int]]) -> list[str]:
    """A warning if the fullest cell, or the fullest of the `piles`, is denser than any real sky."""
    n_stars, cell = max(piles, default=(0, 0))
    order = _PILE_ORDER
    if n_stars < PILE_STARS:
        n_stars = int(counts.max())
        cell = int(counts.argmax())
        order = cell_order
    per_deg2 = n_stars / pixel_area_deg2(order)
    if per_deg2 <= _DENSEST_PER_DEG2:
        return []
    ra_deg, dec_deg = hpgeom.pixel_to_angle(2**order, cell)
    return [
        f"The field is denser than any real sky: near RA {ra_deg:.2f}, Dec {dec_deg:.2f} it has "
        f"{per_deg2 / 1e6:,.1f} million stars per square degree, where Gaia's densest fields have under "
        f"{_DENSEST_PER_DEG2 / 1e6:g}. Unless that is meant, check the coordinates and their units."
    ]
