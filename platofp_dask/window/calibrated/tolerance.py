"""The window as it would be if the instrument were off: displaced, or with a wider or narrower PSF."""

import math
from typing import NamedTuple

import numpy as np

from platofp_dask.instrument.psf_table import SPAN_PX, PsfTable
from platofp_dask.support.compiled import compiled
from platofp_dask.window.calibrated.readouts import N_READOUTS, readout_weights, respond
from platofp_dask.window.pixels import N_PIXELS, SIDE_PX, render

# Variant 0 is the instrument as we take it to be. Each error follows in both directions: x, y, PSF width.
N_VARIANTS = 7
WIDTH_ERROR = 2
# The errors are tried where the test decides. A derivative would miss how fast a star's wings grow.
STEP_SIGMA = 3.0
# The part of an error that is even in its sign has a longer tail than a Gaussian, and so counts for more.
EVEN_WEIGHT = math.sqrt(3.0)
# Errors are tried one at a time. Their products lengthen the tails too, and this margin covers them.
MARGIN = 1.1
# A star's windows share half of the variance of the PSF's width, odd and even, and its strongest neighbours.
N_SHARED_FLUXES = 4
N_SHARED = 2 + N_SHARED_FLUXES


class Tolerance(NamedTuple):
    """The rms of each window's position and each neighbour's flux, and the PSF at its two extremes."""

    position_px: float
    flux: float
    wide: PsfTable
    narrow: PsfTable


def tolerance_of(psf: PsfTable, position_px: float, psf_width: float, flux: float) -> Tolerance:
    factor = math.exp(STEP_SIGMA * psf_width)
    return Tolerance(position_px, flux, widened(psf, factor), widened(psf, 1 / factor))


def widened(psf: PsfTable, factor: float) -> PsfTable:
    """The PSF stretched about the star."""
    if factor == 1:
        return psf
    values = psf.values
    for centre_px in (psf.star_y_px, psf.star_x_px):
        values = np.ascontiguousarray(_stretch_rows(values, centre_px, factor).transpose(1, 0, 3, 2))
    return psf._replace(values=values)


@compiled
def _stretch_rows(values: np.ndarray, centre_px: float, factor: float) -> np.ndarray:
    """Stretch along y. The light below each pixel edge is interpolated, so that flux is conserved."""
    n_phases = len(values)
    n_steps, n_across = n_phases - 1, n_phases * SPAN_PX
    # Row k holds the light below y = (k - n_steps) / n_steps, counted from the PSF's lower edge.
    below = np.zeros(((SPAN_PX + 1) * n_steps + 1, n_across), np.float32)
    for phase in range(n_steps):
        for row in range(SPAN_PX):
            edge = (row + 2) * n_steps - phase
            for phase_x in range(n_phases):
                for column in range(SPAN_PX):
                    at = phase_x * SPAN_PX + column
                    below[edge, at] = below[edge - n_steps, at] + values[phase, phase_x, row, column]

    moved = np.empty_like(below)
    for edge in range(len(below)):
        source = ((edge / n_steps - 1 - centre_px) / factor + centre_px + 1) * n_steps
        source = min(max(source, 1.0), len(below) - 3.0)
        k = int(source)
        t = source - k
        a, b = np.float32(-t * (t - 1) * (t - 2) / 6), np.float32((t + 1) * (t - 1) * (t - 2) / 2)
        c, d = np.float32(-(t + 1) * t * (t - 2) / 2), np.float32((t + 1) * t * (t - 1) / 6)
        for at in range(n_across):
            moved[edge, at] = (
                a * below[k - 1, at] + b * below[k, at] + c * below[k + 1, at] + d * below[k + 2, at]
            )

    stretched = np.empty_like(values)
    for phase in range(n_phases):
        for row in range(SPAN_PX):
            edge = (row + 2) * n_steps - phase
            for phase_x in range(n_phases):
                for column in range(SPAN_PX):
                    at = phase_x * SPAN_PX + column
                    stretched[phase, phase_x, row, column] = moved[edge, at] - moved[edge - n_steps, at]
    return stretched


@compiled
def render_variants(
    psf: PsfTable,
    tolerance: Tolerance,
    position_px: float,
    x_px: np.ndarray,
    y_px: np.ndarray,
    flux_e: np.ndarray,
) -> np.ndarray:
    """Images as [variant, star, pixel], for a position that is uncertain by `position_px`."""
    images_e = np.empty((N_VARIANTS, len(x_px), N_PIXELS), np.float32)
    at_x, at_y = np.empty(len(x_px)), np.empty(len(x_px))
    for variant in range(N_VARIANTS):
        step_px = STEP_SIGMA * position_px * (1 if variant % 2 else -1)
        for star in range(len(x_px)):
            at_x[star] = x_px[star] + (step_px if variant in (1, 2) else 0.0)
            at_y[star] = y_px[star] + (step_px if variant in (3, 4) else 0.0)
        table = tolerance.wide if variant == 5 else tolerance.narrow if variant == 6 else psf
        rendered_e = render(table, at_x, at_y, flux_e)
        for star in range(len(x_px)):
            for n in range(N_PIXELS):
                images_e[variant, star, n] = rendered_e[star, n]
    return images_e


@compiled
def total_light(images_e: np.ndarray) -> np.ndarray:
    """All stars together, as [variant, pixel]."""
    total_e = np.zeros((len(images_e), images_e.shape[2]))
    for variant in range(len(images_e)):
        for star in range(images_e.shape[1]):
            for n in range(images_e.shape[2]):
                total_e[variant, n] += images_e[variant, star, n]
    return total_e


@compiled
def respond_in_variants(
    total_e: np.ndarray,
    images_e: np.ndarray,
    nominal: np.ndarray,
    second: np.ndarray,
    n_columns: int = SIDE_PX,
) -> np.ndarray:
    """The responses of stars with images [variant, star, pixel], as [star, variant, readout]."""
    responses = np.empty((images_e.shape[1], N_VARIANTS, N_READOUTS))
    for variant in range(N_VARIANTS):
        found = respond(readout_weights(total_e[variant], nominal, second, n_columns), images_e[variant])
        for star in range(len(found)):
            for readout in range(N_READOUTS):
                responses[star, variant, readout] = found[star, readout]
    return responses
