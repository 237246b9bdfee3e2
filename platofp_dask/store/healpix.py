"""Tiles: nested HEALPix pixels that adapt to the density, and the cells that make up their margins."""

import math
from typing import NamedTuple

import hpgeom
import numpy as np

from platofp_dask.config import MAX_TILE_ORDER
from platofp_dask.instrument.pointing import unit_vectors

INDEX_ORDER = 29
# No pixel is narrower than 0.68 rad / nside, measured between opposite edges.
_NARROWEST_ARCSEC = math.degrees(0.66) * 3600
_MARGIN_RINGS = 3


class Tile(NamedTuple):
    order: int
    pixel: int

    @property
    def index_range(self) -> tuple[int, int]:
        """The order-29 pixels inside it: the first, and one past the last."""
        shift = 2 * (INDEX_ORDER - self.order)
        return self.pixel << shift, (self.pixel + 1) << shift

    def touches(self, ra_deg: float, dec_deg: float, radius_arcsec: float) -> bool:
        """True if a cone overlaps it, and now and then if it passes close by."""
        order = max(self.order, MAX_TILE_ORDER)
        radius_deg = radius_arcsec / 3600
        cells = hpgeom.query_circle(2**order, ra_deg, dec_deg, radius_deg, inclusive=True)
        return self.pixel in cells >> 2 * (order - self.order)


def index_of(ra_deg: np.ndarray, dec_deg: np.ndarray) -> np.ndarray:
    return hpgeom.angle_to_pixel(2**INDEX_ORDER, ra_deg, dec_deg) if len(ra_deg) else np.empty(0, np.int64)


def direction_sum(ra_deg: np.ndarray, dec_deg: np.ndarray) -> list[int]:
    """The sum of stars' directions in whole numbers, which add up alike however the stars are tiled."""
    vectors = unit_vectors(ra_deg.astype(np.float32), dec_deg.astype(np.float32))
    return [int(np.rint(axis * 2**24).sum(dtype=np.float64)) for axis in vectors.T]


def pixel_area_deg2(order: int) -> float:
    return 4 * math.pi * math.degrees(1) ** 2 / (12 * 4**order)


def count_runs(sorted_keys: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each distinct key of a sorted array, with its count or its summed weights."""
    if not len(sorted_keys):
        return sorted_keys, np.zeros(0, np.int64)
    starts = np.flatnonzero(np.r_[True, sorted_keys[1:] != sorted_keys[:-1]])
    totals = np.diff(np.r_[starts, len(sorted_keys)]) if weights is None else np.add.reduceat(weights, starts)
    return sorted_keys[starts], totals


def plan_tiles(cells: np.ndarray, counts: np.ndarray, cell_order: int, max_stars: int) -> list[Tile]:
    """The largest pixels, in sky order, that hold at most `max_stars`, given counts in sorted cells."""
    tiles = []
    for order in range(cell_order + 1):
        parents = cells >> 2 * (cell_order - order)
        pixels, totals = count_runs(parents, counts)
        fitting = pixels[(totals <= max_stars) | (order == cell_order)]
        tiles += [Tile(order, int(pixel)) for pixel in fitting]
        remaining = ~np.isin(parents, fitting)
        cells = cells[remaining]
        counts = counts[remaining]
    return sorted(tiles, key=lambda tile: tile.index_range)


def margin_ranges(tile: Tile, margin_arcsec: float) -> np.ndarray:
    """Sorted [first, past-last] ranges of order-29 pixels that hold every point within the margin.

    The margin is a few whole rings of small cells around the tile. It rests on the neighbour relation
    alone, with no cone search, so it is a superset at the poles and at RA 0 as anywhere else.
    """
    order = math.floor(math.log2(_NARROWEST_ARCSEC * _MARGIN_RINGS / margin_arcsec))
    order = max(min(order, MAX_TILE_ORDER + 3), tile.order)
    shift = 2 * (order - tile.order)
    rim = _rim(tile, order)
    cells = np.empty(0, np.int64)
    for _ in range(math.ceil(margin_arcsec * 2**order / _NARROWEST_ARCSEC)):
        around = np.unique(hpgeom.neighbors(2**order, rim))
        is_outside = (around >= 0) & (around >> shift != tile.pixel)  # -1 stands for no neighbour
        rim = np.setdiff1d(around[is_outside], cells, assume_unique=True)
        cells = np.union1d(cells, rim)
    is_gap = np.diff(cells) > 1
    firsts = cells[np.r_[True, is_gap]]
    lasts = cells[np.r_[is_gap, True]]
    ranges = np.stack([firsts, lasts + 1], axis=1)
    return ranges << 2 * (INDEX_ORDER - order)


def _rim(tile: Tile, order: int) -> np.ndarray:
    """The tile's outermost cells. A nested index interleaves the bits of two coordinates."""
    depth = order - tile.order
    along = np.arange(2**depth)
    spread = np.zeros(2**depth, np.int64)
    for bit in range(depth):
        spread |= (along >> bit & 1) << 2 * bit
    sides = [spread, spread << 1, spread | spread[-1] << 1, spread << 1 | spread[-1]]
    return tile.pixel << 2 * depth | np.concatenate(sides)
