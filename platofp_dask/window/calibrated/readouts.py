"""What a window reports of a signal, and what each star's eclipse would make it report.

A window has four possible readouts: the depth in the nominal mask, the depth in a second mask, and the shift
of the second mask's centroid in x and y. To first order each is a weighted sum of the pixels' loss of light.
These functions take windows of any size: images are flat, row by row, and masks are arrays of 0 and 1.
"""

import numpy as np

from platofp_dask.support.compiled import compiled
from platofp_dask.window.pixels import SIDE_PX

NOMINAL_DEPTH, SECOND_DEPTH, SHIFT_X, SHIFT_Y = range(4)
N_READOUTS = 4
# The test gives this share of its false alarms to a plane of these degrees of freedom, where the rivals lie.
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
    """W, as [readout, pixel]: w / F for a depth, and -w (x - centroid) / F for a shift.

    A mask that gets no light has rows of zeros.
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
    """s = W I, as [star, readout]: the readouts if a star lost all its light. The depths are its SPRs."""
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
    """C = W diag(variance) W'. It holds the pixels that the masks share, and the covariance of x and y."""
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
    """The measured readouts of a window that tell something new.

    A mask one pixel wide has no shift across it, and two pixels on a diagonal have the same in x and y.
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
