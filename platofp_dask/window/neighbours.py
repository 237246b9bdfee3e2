"""Every star within a radius of a target, found through a grid of cells."""

import math
from typing import NamedTuple

import numpy as np

from platofp_dask.errors import PlatofpError
from platofp_dask.support.compiled import compiled

# Gaia's densest fields put under 10,000 stars within 10 px.
MAX_NEIGHBOURS = 100_000
# Targets times stars in one cell. In the densest real fields it is under 250,000, even if all are targets.
_MAX_PAIRS_IN_CELL = 50_000_000
# PLATO's whole field is 2,500 cells wide. A grid that would be much wider gets larger cells.
_MAX_CELLS_ACROSS = 6_000


class StarGrid(NamedTuple):
    """Stars sorted into square cells, row by row. Within a cell they keep their given order."""

    left_px: float
    bottom_px: float
    cell_px: float
    n_columns: int
    first: np.ndarray  # each cell's first slot, and the number of slots at the end
    star: np.ndarray  # the star in each slot
    x_px: np.ndarray  # by slot
    y_px: np.ndarray


def build_grid(x_px: np.ndarray, y_px: np.ndarray, targets: np.ndarray, radius_px: float) -> StarGrid:
    """Sort the stars around the targets into cells. Stars at NaN are left out.

    Cell edges are multiples of a power of two, so a star's cell, and with it the order in which
    a window's stars are summed, does not depend on the tile.
    """
    cell_px = 2.0 ** max(2, math.floor(math.log2(radius_px)) - 1)
    while max(np.ptp(x_px[targets]), np.ptp(y_px[targets])) > _MAX_CELLS_ACROSS * cell_px:
        cell_px *= 2
    reach = math.ceil(radius_px / cell_px) + 1
    columns = np.floor(x_px[targets] / cell_px).astype(np.int64)
    rows = np.floor(y_px[targets] / cell_px).astype(np.int64)
    left = int(columns.min()) - reach
    bottom = int(rows.min()) - reach
    n_columns = int(columns.max()) + reach + 1 - left
    n_rows = int(rows.max()) + reach + 1 - bottom
    grid, cell = _sort_into_cells(x_px, y_px, left, bottom, n_columns, n_rows, cell_px)
    _require_few_pairs(grid, cell[targets])
    return grid


def _require_few_pairs(grid: StarGrid, target_cells: np.ndarray) -> None:
    """The work grows with the square of the number of targets at one position."""
    if len(target_cells) * len(grid.star) <= _MAX_PAIRS_IN_CELL:
        return
    cells, n_targets = np.unique(target_cells, return_counts=True)
    n_stars = grid.first[cells + 1] - grid.first[cells]
    worst = (n_targets * n_stars).argmax()
    if n_targets[worst] * n_stars[worst] > _MAX_PAIRS_IN_CELL:
        raise PlatofpError(
            f"{n_targets[worst]:,} targets lie among {n_stars[worst]:,} stars in a square of "
            f"{grid.cell_px:g} px, far denser than any real sky. The limit of that product is "
            f"{_MAX_PAIRS_IN_CELL:,}. Check the catalogue's coordinates, and window.radius_px."
        )


@compiled
def _sort_into_cells(
    x_px: np.ndarray, y_px: np.ndarray, left: int, bottom: int, n_columns: int, n_rows: int, cell_px: float
) -> tuple[StarGrid, np.ndarray]:
    """The grid, and each star's cell, which is -1 outside it."""
    cell = np.empty(len(x_px), np.int32)
    first = np.zeros(n_columns * n_rows + 2, np.int32)
    for star in range(len(x_px)):
        column = np.floor(x_px[star] / cell_px) - left
        row = np.floor(y_px[star] / cell_px) - bottom
        cell[star] = -1
        if 0 <= column < n_columns and 0 <= row < n_rows:
            cell[star] = int(row) * n_columns + int(column)
            first[cell[star] + 2] += 1
    for index in range(2, len(first)):
        first[index] += first[index - 1]

    stars = np.empty(first[-1], np.int32)
    slot_x_px = np.empty(first[-1])
    slot_y_px = np.empty(first[-1])
    for star in range(len(x_px)):
        if cell[star] >= 0:
            slot = first[cell[star] + 1]
            first[cell[star] + 1] += 1
            stars[slot] = star
            slot_x_px[slot] = x_px[star]
            slot_y_px[slot] = y_px[star]
    grid = StarGrid(left * cell_px, bottom * cell_px, cell_px, n_columns, first, stars, slot_x_px, slot_y_px)
    return grid, cell


@compiled
def stars_within(grid: StarGrid, x_px: float, y_px: float, radius_px: float) -> np.ndarray:
    """The stars at most `radius_px` from a target of the grid, the target among them."""
    first = grid.first
    star = grid.star
    slot_x_px = grid.x_px
    slot_y_px = grid.y_px
    reach_px = radius_px + 1e-6
    left = int((x_px - reach_px - grid.left_px) / grid.cell_px)
    right = int((x_px + reach_px - grid.left_px) / grid.cell_px) + 1
    bottom = int((y_px - reach_px - grid.bottom_px) / grid.cell_px)
    top = int((y_px + reach_px - grid.bottom_px) / grid.cell_px) + 1
    n_candidates = 0
    for row in range(bottom, top):
        n_candidates += first[row * grid.n_columns + right] - first[row * grid.n_columns + left]

    found = np.empty(n_candidates, np.int32)
    n_found = 0
    for row in range(bottom, top):
        for slot in range(first[row * grid.n_columns + left], first[row * grid.n_columns + right]):
            # Write first and count after: a branch here would be mispredicted half the time.
            found[n_found] = star[slot]
            n_found += (slot_x_px[slot] - x_px) ** 2 + (slot_y_px[slot] - y_px) ** 2 <= radius_px**2
    return found[:n_found]
