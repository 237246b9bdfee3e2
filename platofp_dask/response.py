"""How a window responds when a star dims: the one model behind the calibrated plan and `vet`.

A window has four possible readouts: the depth in the nominal mask, the depth in a second mask, and the shift
of the second mask's centroid in x and y. To first order each is a weighted sum of the pixels' loss of light,

    y = d W I_k + noise,        Cov(noise) = C = W diag(variance) W',

if star k, whose image is I_k, loses a share d of its light. W I_k is that star's template.

Two things make a real window differ from this. Pointing jitter moves all stars together, and adds to C
(`jitter_images`). The window's place and the PSF's width are known only within tolerances, which makes the
templates uncertain. That is found by rendering the window again in six variants (`render_variants`).

Images are flat, row by row, in electrons an exposure. Masks are arrays of 0 and 1. Functions that take
`n_columns` serve windows of any size. Equation numbers are the paper's.
"""

import math
from typing import NamedTuple

import numpy as np

from platofp_dask.instrument.psf import SPAN_PX, PsfTable
from platofp_dask.support.compiled import compiled
from platofp_dask.window.pixels import N_PIXELS, SIDE_PX, render

NOMINAL_DEPTH, SECOND_DEPTH, SHIFT_X, SHIFT_Y = range(4)
N_READOUTS = 4
# The test gives this share of its false alarms to a plane of these degrees of freedom, where the rivals lie.
# A source has two coordinates, hence the plane. The share was chosen on our simulations.
AIMED_DEGREES = 2
AIMED_SHARE = 0.8


@compiled
def mask_pixels(mask: int, n_pixels: int) -> np.ndarray:
    """A mask's bits as an array."""
    inside = np.empty(n_pixels)
    for n in range(n_pixels):
        inside[n] = (mask >> n) & 1
    return inside


@compiled
def readout_weights(
    total_e: np.ndarray, nominal: np.ndarray, second: np.ndarray, n_columns: int = SIDE_PX
) -> np.ndarray:
    """W, as [readout, pixel], from the light of all stars in each pixel.

    A mask w collects F = sum(w I), and has its centroid at c = sum(w x I) / F. If the pixels lose dI, the
    depth is sum(w dI) / F, and the centroid moves by -sum(w (x - c) dI) / F to first order. So the rows are w
    / F for a depth, and -w (x - c) / F for a shift. A mask that gets no light has rows of zeros.
    """
    nominal_e = second_e = moment_x = moment_y = 0.0
    for row in range(len(total_e) // n_columns):
        for column in range(n_columns):
            n = row * n_columns + column
            nominal_e += nominal[n] * total_e[n]
            second_e += second[n] * total_e[n]
            moment_x += second[n] * total_e[n] * column
            moment_y += second[n] * total_e[n] * row
    per_nominal_e = 1 / nominal_e if nominal_e > 0 else 0.0
    per_second_e = 1 / second_e if second_e > 0 else 0.0
    weights = np.empty((N_READOUTS, len(total_e)))
    for row in range(len(total_e) // n_columns):
        for column in range(n_columns):
            n = row * n_columns + column
            weights[NOMINAL_DEPTH, n] = nominal[n] * per_nominal_e
            weights[SECOND_DEPTH, n] = second[n] * per_second_e
            weights[SHIFT_X, n] = weights[SECOND_DEPTH, n] * (moment_x * per_second_e - column)
            weights[SHIFT_Y, n] = weights[SECOND_DEPTH, n] * (moment_y * per_second_e - row)
    return weights


@compiled
def respond(weights: np.ndarray, images_e: np.ndarray) -> np.ndarray:
    """The templates W I_k, as [star, readout], of images [star, pixel].

    They are the readouts if a star lost all its light, so the depths are its stellar pollution ratios (SPR).
    """
    responses = np.empty((len(images_e), N_READOUTS))
    for star in range(len(images_e)):
        nominal = second = shift_x = shift_y = 0.0
        for n in range(weights.shape[1]):
            nominal += weights[NOMINAL_DEPTH, n] * images_e[star, n]
            second += weights[SECOND_DEPTH, n] * images_e[star, n]
            shift_x += weights[SHIFT_X, n] * images_e[star, n]
            shift_y += weights[SHIFT_Y, n] * images_e[star, n]
        responses[star, NOMINAL_DEPTH], responses[star, SECOND_DEPTH] = nominal, second
        responses[star, SHIFT_X], responses[star, SHIFT_Y] = shift_x, shift_y
    return responses


@compiled
def readout_noise(weights: np.ndarray, variance_e2: np.ndarray) -> np.ndarray:
    """The readouts' covariance C = W diag(variance) W', as [readout, readout], for independent pixels.

    Its off-diagonal terms hold the pixels that the masks share, and the covariance of x and y.
    """
    noise = np.empty((N_READOUTS, N_READOUTS))
    for first in range(N_READOUTS):
        for other in range(first + 1):
            covariance = 0.0
            for n in range(len(variance_e2)):
                covariance += weights[first, n] * variance_e2[n] * weights[other, n]
            noise[first, other] = noise[other, first] = covariance
    return noise


@compiled
def informative(noise: np.ndarray, is_measured: np.ndarray) -> np.ndarray:
    """Which measured readouts tell something new, so that their covariance can be inverted.

    A mask one pixel wide has no shift across it, and two pixels on a diagonal have the same in x and y. This
    is a Cholesky factorisation that skips a readout whose variance, given those before it, is only rounding.
    """
    is_used = np.zeros(N_READOUTS, np.bool_)
    rest = noise.copy()  # given the readouts that are used so far
    for readout in range(N_READOUTS):
        floor = max(1e-6 * noise[readout, readout], 1e-12 * noise[SECOND_DEPTH, SECOND_DEPTH])
        is_used[readout] = is_measured[readout] and rest[readout, readout] > floor
        if is_used[readout]:
            for row in range(readout + 1, N_READOUTS):
                for column in range(readout + 1, row + 1):
                    rest[row, column] -= rest[row, readout] * rest[column, readout] / rest[readout, readout]
    return is_used


@compiled
def match_stars(stars: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct stars of lists [window, slot] that end in -1, and each entry's place among them."""
    known, n_known, places = np.empty(stars.size + 1, np.int32), 0, np.full(stars.shape, -1)
    for window in range(len(stars)):
        for slot in range(stars.shape[1]):
            if stars[window, slot] >= 0:
                known[n_known], place = stars[window, slot], 0
                while known[place] != known[n_known]:
                    place += 1
                places[window, slot], n_known = place, max(n_known, place + 1)
    return known[:n_known], places


# The image is rendered at these displacements in x and y, which give its slopes and its curvatures. The step
# is assumed: small beside the PSF's core, and large beside the rounding of its table.
_STEP_PX = 0.1
MOTIONS_PX = _STEP_PX * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]])
N_JITTER_IMAGES = 5


@compiled
def jitter_images(moved_e: np.ndarray, jitter_px: float, position_px: float) -> np.ndarray:
    """The independent changes of the image under one sigma of jitter, as [N_JITTER_IMAGES, pixel].

    `moved_e` is [motion, pixel]: the light of all stars at each of MOTIONS_PX. A motion (a, b) changes the
    image I by a dI/dx + b dI/dy, so the first two images are `jitter_px` times those slopes, by central
    differences. Each image J adds (W J)(W J)' to the readouts' covariance, and so moves all readouts
    together.

    The window's place is uncertain by `position_px`, and so are the slopes: a mask that the model finds
    balanced is not quite so. The other three images are jitter_px x position_px times the curvatures
    d2I/dx2, d2I/dy2 and sqrt(2) d2I/dxdy.
    """
    images_e = np.empty((N_JITTER_IMAGES, moved_e.shape[1]))
    per_slope = jitter_px / (2 * _STEP_PX)
    per_curvature = jitter_px * position_px / _STEP_PX**2
    for n in range(moved_e.shape[1]):
        along_x = moved_e[1, n] + moved_e[2, n] - 2 * moved_e[0, n]
        along_y = moved_e[3, n] + moved_e[4, n] - 2 * moved_e[0, n]
        diagonal = moved_e[5, n] + moved_e[6, n] - 2 * moved_e[0, n]
        images_e[0, n] = per_slope * (moved_e[1, n] - moved_e[2, n])
        images_e[1, n] = per_slope * (moved_e[3, n] - moved_e[4, n])
        images_e[2, n] = per_curvature * along_x
        images_e[3, n] = per_curvature * along_y
        images_e[4, n] = per_curvature * (diagonal - along_x - along_y) / math.sqrt(2)
    return images_e


# Variant 0 is the instrument as we take it to be. Each error follows in both directions: x, y, PSF width.
N_VARIANTS = 7
WIDTH_ERROR = 2
# Errors are tried at 3 sigma, where a false-alarm rate of 0.27 % decides. A derivative would miss how fast a
# star's wings grow. Of templates t+ and t- there, and t0 between, an error of one sigma has the odd part
# (t+ - t-) / (2 STEP_SIGMA) and the even part EVEN_WEIGHT (t+ + t- - 2 t0) / (2 STEP_SIGMA).
STEP_SIGMA = 3.0
# The even part goes as a Gaussian's square, which has a longer tail, and so counts for more.
# The weight is assumed.
EVEN_WEIGHT = math.sqrt(3.0)
# Errors are tried one at a time. Their products lengthen the tails too, and this margin covers them.
# It was chosen on our simulations, to keep the share of planets that are rejected at the false-alarm rate.
MARGIN = 1.1
# A star's windows share half of the variance of the PSF's width, odd and even, and its strongest neighbours.
# Their number is assumed. The fluxes of fainter ones count as independent among the windows.
N_SHARED_FLUXES = 4
N_SHARED = 2 + N_SHARED_FLUXES


class Tolerance(NamedTuple):
    """The rms of each window's position and each neighbour's flux, and the PSF at its two extremes."""

    position_px: float
    flux: float
    wide: PsfTable
    narrow: PsfTable


def tolerance_of(psf: PsfTable, position_px: float, psf_width: float, flux: float) -> Tolerance:
    """`psf_width` is the rms of the width's logarithm. The extremes lie STEP_SIGMA of it to each side."""
    factor = math.exp(STEP_SIGMA * psf_width)
    return Tolerance(position_px, flux, widened(psf, factor), widened(psf, 1 / factor))


def widened(psf: PsfTable, factor: float) -> PsfTable:
    """The PSF stretched about the star."""
    if factor == 1:
        return psf
    along_y = _stretched_and_transposed(psf.values, psf.star_y_px, factor)
    return psf._replace(values=_stretched_and_transposed(along_y, psf.star_x_px, factor))


@compiled
def _stretched_and_transposed(values: np.ndarray, centre_px: float, factor: float) -> np.ndarray:
    """Stretch a PSF's table, [phase y, phase x, row, column], along y, and exchange x and y.

    The cumulative light below each pixel edge is interpolated (Lagrange's cubic), and then differenced, so
    that flux is conserved. Edge k lies at y = (k - n_steps) / n_steps, counted from the PSF's lower edge.
    """
    n_phases = len(values)
    n_steps = n_phases - 1
    n_edges = (SPAN_PX + 1) * n_steps + 1
    nearest, weights = _unstretched_edges(n_edges, n_steps, centre_px, factor)
    below = np.zeros((n_edges, SPAN_PX), np.float32)
    moved = np.empty_like(below)
    stretched = np.empty_like(values)
    for phase_x in range(n_phases):
        for phase in range(n_steps):
            for row in range(SPAN_PX):
                edge = (row + 2) * n_steps - phase
                for column in range(SPAN_PX):
                    below[edge, column] = below[edge - n_steps, column] + values[phase, phase_x, row, column]
        for edge in range(n_edges):
            k = nearest[edge]
            a, b, c, d = weights[edge, 0], weights[edge, 1], weights[edge, 2], weights[edge, 3]
            for column in range(SPAN_PX):
                lower = a * below[k - 1, column] + b * below[k, column]
                moved[edge, column] = lower + c * below[k + 1, column] + d * below[k + 2, column]
        for phase in range(n_phases):
            for row in range(SPAN_PX):
                edge = (row + 2) * n_steps - phase
                for column in range(SPAN_PX):
                    light = moved[edge, column] - moved[edge - n_steps, column]
                    stretched[phase_x, phase, column, row] = light
    return stretched


@compiled
def _unstretched_edges(
    n_edges: int, n_steps: int, centre_px: float, factor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Where each edge lay before the stretch: the edge k below that place, and weights for k - 1 to k + 2."""
    nearest = np.empty(n_edges, np.int64)
    weights = np.empty((n_edges, 4), np.float32)
    for edge in range(n_edges):
        source = ((edge / n_steps - 1 - centre_px) / factor + centre_px + 1) * n_steps
        source = min(max(source, 1.0), n_edges - 3.0)
        nearest[edge] = int(source)
        t = source - nearest[edge]
        weights[edge, 0] = -t * (t - 1) * (t - 2) / 6
        weights[edge, 1] = (t + 1) * (t - 1) * (t - 2) / 2
        weights[edge, 2] = -(t + 1) * t * (t - 2) / 2
        weights[edge, 3] = (t + 1) * t * (t - 1) / 6
    return nearest, weights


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
    """The templates of stars with images [variant, star, pixel], as [star, variant, readout].

    The weights are found again in each variant, since a mask's flux and centroid move with the image.
    """
    responses = np.empty((images_e.shape[1], N_VARIANTS, N_READOUTS))
    for variant in range(N_VARIANTS):
        found = respond(readout_weights(total_e[variant], nominal, second, n_columns), images_e[variant])
        for star in range(len(found)):
            for readout in range(N_READOUTS):
                responses[star, variant, readout] = found[star, readout]
    return responses
