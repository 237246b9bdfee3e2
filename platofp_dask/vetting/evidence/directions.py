"""How the instrument's errors change what a source makes a window report.

Each error is a parameter with a unit Gaussian prior, and has a direction: the change of the readouts at one
sigma. The directions that a star's windows share come first. Arrays begin with the window and the source, and
end with the readout.
"""

import math

import numpy as np

from platofp_dask.window.calibrated.readouts import N_READOUTS, NOMINAL_DEPTH, SECOND_DEPTH, SHIFT_X
from platofp_dask.window.calibrated.tolerance import EVEN_WEIGHT, N_VARIANTS, STEP_SIGMA

HALF_VARIANCE = math.sqrt(0.5)
NOMINAL = slice(NOMINAL_DEPTH, NOMINAL_DEPTH + 1)
SECOND = slice(SECOND_DEPTH, SECOND_DEPTH + 1)
SHIFTS = slice(SHIFT_X, N_READOUTS)


def relative_to(responses: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Responses W I, as they become in a window whose total light T has the levels W T.

    A depth is a share of its mask's flux, and a shift counts from the centroid.
    """
    second_flux = np.maximum(levels[..., SECOND], 1e-6)
    relative = responses.copy()
    relative[..., NOMINAL] /= np.maximum(levels[..., NOMINAL], 1e-6)
    relative[..., SECOND] /= second_flux
    relative[..., SHIFTS] -= relative[..., SECOND] * levels[..., SHIFTS]
    relative[..., SHIFTS] /= second_flux
    return relative


def dilution(responses: np.ndarray, more_light: np.ndarray) -> np.ndarray:
    """How responses change when light of the levels [window, error, readout] is added, to first order."""
    slopes = np.zeros((*responses.shape[:2], N_READOUTS, responses.shape[2]))
    slopes[..., NOMINAL_DEPTH, NOMINAL] = responses[..., NOMINAL]
    slopes[..., SECOND_DEPTH, SECOND_DEPTH:N_READOUTS] = responses[..., SECOND_DEPTH:N_READOUTS]
    for shift in range(SHIFT_X, N_READOUTS):  # the added light pulls the centroid
        slopes[..., shift, shift] = responses[..., SECOND_DEPTH]
    return -more_light[:, None, :, :N_READOUTS] @ slopes


def variant_weights(sigma_per_step: np.ndarray, doubt_per_step: np.ndarray) -> np.ndarray:
    """What turns a window's variants into the directions of its x, y and width: [window, direction, variant].

    Both arguments are [window, x, y or width], in units of the variants' steps. The linear part of an error
    has its prior's sigma. Its curved part grows with the doubt that is left after any calibration.
    """
    odd = np.zeros((len(sigma_per_step), 3, N_VARIANTS))
    even = np.zeros_like(odd)
    for kind in range(3):
        pair = slice(1 + 2 * kind, 3 + 2 * kind)
        odd[:, kind, pair] = np.outer(sigma_per_step[:, kind], [0.5, -0.5])
        curved = EVEN_WEIGHT * STEP_SIGMA * doubt_per_step[:, kind] ** 2
        even[:, kind, pair] = curved[:, None] / 2
        even[:, kind, 0] = -curved
    width = HALF_VARIANCE * np.stack([odd[:, 2], even[:, 2]], axis=1)
    return np.concatenate([width, odd[:, :2], even[:, :2], width], axis=1)


def error_directions(variants: np.ndarray, weights: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """All directions as [window, source, error, readout], from `variant_weights` and the linear errors.

    The order is the shared part of the width (odd, even), the linear errors with the shared ones first, and
    the window's own x and y (odd), x and y (even) and width (odd, even).
    """
    geometric = weights[:, None] @ variants
    return np.concatenate([geometric[:, :, :2], linear, geometric[:, :, 2:]], axis=2)


def outer_sum(directions: np.ndarray) -> np.ndarray:
    """The covariance that independent errors with these directions give."""
    return np.ascontiguousarray(directions.swapaxes(-1, -2)) @ directions
