"""An optical PSF becomes a table of pixel values, for each sub-pixel phase of the star.

The PSF's 8 x 8 px touch up to 9 x 9 pixels. If its lower corner lies at (f_x, f_y) inside the first of
them, pixel [j, i] gets `values[f_y * steps, f_x * steps, j, i]` of the star's flux. The phases run from
0 to 1 inclusive. The PSF's sharp edge then crosses a pixel boundary only at the table's ends, so the
values are smooth in between and can be interpolated.
"""

import functools
from typing import NamedTuple

import numpy as np

PSF_PX = 8
SPAN_PX = PSF_PX + 1


class PsfTable(NamedTuple):
    values: np.ndarray  # float32 [phase y, phase x, row, column]
    star_x_px: float  # the barycentre, from the PSF's lower corner
    star_y_px: float
    wing_scale: float | None = None  # see wings.py
    wing_slope: float = 0.0


def cell_centres_px(n_cells: int) -> np.ndarray:
    """Where an image of the PSF is sampled, from its centre."""
    return (np.arange(n_cells) + 0.5) * PSF_PX / n_cells - PSF_PX / 2


def phase_steps(diffusion_px: float) -> int:
    """Steps per pixel that keep a cubic interpolation right to 1e-4 of the star's flux."""
    return max(16, int(np.ceil(4 / diffusion_px - 1e-9)))


@functools.lru_cache(maxsize=4)
def diffusion_matrix(n_cells: int, diffusion_px: float) -> np.ndarray:
    """Convolution with a Gaussian along one axis, with zero beyond the array."""
    from scipy.ndimage import gaussian_filter1d

    sigma_cells = diffusion_px * n_cells / PSF_PX
    return gaussian_filter1d(np.eye(n_cells), sigma_cells, axis=0, mode="constant", truncate=8)


@functools.lru_cache(maxsize=4)
def _integration_matrix(n_cells: int, diffusion_px: float) -> np.ndarray:
    """Diffusion, then the integral of a cubic spline over each pixel at each phase, along one axis."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(cell_centres_px(n_cells) + PSF_PX / 2, diffusion_matrix(n_cells, diffusion_px))
    phases = np.linspace(0, 1, phase_steps(diffusion_px) + 1)
    edges_px = np.clip(np.arange(SPAN_PX + 1) - phases[:, None], 0, PSF_PX)
    return np.diff(spline.antiderivative()(edges_px), axis=1).reshape(-1, n_cells)


def tabulate(optical: np.ndarray, diffusion_px: float) -> PsfTable:
    """Diffuse, normalise and integrate a square PSF image that is indexed [y, x]."""
    n_cells = len(optical)
    n_phases = phase_steps(diffusion_px) + 1
    integrate = _integration_matrix(n_cells, diffusion_px)
    values = (integrate @ optical @ integrate.T).reshape(n_phases, SPAN_PX, n_phases, SPAN_PX)
    values = values.transpose(0, 2, 1, 3) / values[0, :, 0, :].sum()

    # Of each cell's light along one axis: the share that diffusion keeps on the array, and its first moment.
    diffuse = diffusion_matrix(n_cells, diffusion_px)
    kept = diffuse.sum(axis=0)
    moment_px = (cell_centres_px(n_cells) + PSF_PX / 2) @ diffuse
    total = kept @ optical @ kept
    return PsfTable(
        np.ascontiguousarray(values, np.float32),
        float(kept @ optical @ moment_px / total),
        float(moment_px @ optical @ kept / total),
    )


def turned(table: PsfTable, quarter_turns: int) -> PsfTable:
    """The same PSF in a frame where each quarter turn takes (x, y) to (-y, x)."""
    values = table.values
    x_px = table.star_x_px
    y_px = table.star_y_px
    for _ in range(quarter_turns):
        values = values.transpose(1, 0, 3, 2)[:, ::-1, :, ::-1]
        x_px, y_px = PSF_PX - y_px, x_px
    return table._replace(values=np.ascontiguousarray(values), star_x_px=x_px, star_y_px=y_px)
