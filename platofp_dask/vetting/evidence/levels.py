"""A window's levels out of transit: both masks' fluxes, the centroid, and any pixels.

Like the readouts, they are weighted sums of the pixels, with the same weights W. In those terms a flux that
is as the model has it is 1, and a centroid is 0.
"""

from typing import NamedTuple

import numpy as np

from platofp_dask.vetting.evidence.batch import Batch, padded
from platofp_dask.vetting.evidence.experiment import Window
from platofp_dask.window.calibrated.readouts import (
    N_READOUTS,
    NOMINAL_DEPTH,
    SECOND_DEPTH,
    SHIFT_X,
    SHIFT_Y,
    informative,
    readout_noise,
    readout_weights,
)

# A nominal flux that is off by more than this factor is in other units, or of another star.
MOST_FLUX_FACTOR = 3.0
# A centroid that is off by more than this is counted from elsewhere than the window's corner.
MOST_CENTROID_MISS_PX = 1.5


class Levels(NamedTuple):
    """Arrays of [window, readout], but for the weights, which are [window, readout, pixel]."""

    weights: np.ndarray
    measured: np.ndarray
    is_fitted: np.ndarray  # the measured levels that tell something new
    is_used: np.ndarray  # the same of the readouts
    is_absurd: np.ndarray  # [window]: its levels were given, but are left out
    centroid_miss_px: np.ndarray  # [window, x or y]: the measured centroid less the catalogue's


def read_levels(batch: Batch) -> Levels:
    images = batch.render(batch.x_px, batch.y_px, np.zeros(len(batch.x_px)))
    total_e = np.einsum("ws,wsn->wn", batch.flux_e, images) + batch.other_e
    parts = [_of_window(window, image_e) for window, image_e in zip(batch.windows, total_e, strict=True)]
    return Levels(
        padded([part.weights for part in parts]),
        padded([part.measured for part in parts], np.nan),
        padded([part.is_fitted for part in parts]),
        padded([part.is_used for part in parts]),
        np.array([part.is_absurd for part in parts]),
        np.array([part.centroid_miss_px for part in parts]),
    )


def _of_window(window: Window, total_e: np.ndarray) -> Levels:
    total_e = total_e[: len(window.nominal)]
    weights = readout_weights(total_e, window.nominal, window.second, window.n_columns)
    noise = readout_noise(weights, total_e + window.empty_variance_e2)
    measured = window.measured.levels.copy()
    if np.isnan(measured[SECOND_DEPTH]) and np.array_equal(window.nominal, window.second):
        measured[SECOND_DEPTH] = measured[NOMINAL_DEPTH]
    for readout, mask in ((NOMINAL_DEPTH, window.nominal), (SECOND_DEPTH, window.second)):
        model_e = mask @ total_e
        measured[readout] = measured[readout] / model_e if min(model_e, measured[readout]) > 0 else np.nan
    is_absurd = np.abs(np.log(measured[NOMINAL_DEPTH])) > np.log(MOST_FLUX_FACTOR)
    row, column = np.divmod(np.arange(len(total_e)), window.n_columns)
    centroid_miss_px = (
        measured[SHIFT_X:N_READOUTS] - weights[SECOND_DEPTH] * total_e @ np.c_[column, row] - 0.5
    )
    if not weights[SECOND_DEPTH].any():
        centroid_miss_px[:] = np.nan
    is_absurd |= (np.abs(centroid_miss_px) > MOST_CENTROID_MISS_PX).any()
    if is_absurd:
        measured[:] = np.nan

    # Shifts are counted from the measured centroid, which so becomes a level of 0.
    for readout, index in ((SHIFT_X, column), (SHIFT_Y, row)):
        if not np.isnan(measured[readout]):
            weights[readout] = weights[SECOND_DEPTH] * (measured[readout] - index - 0.5)
            measured[readout] = 0

    is_fitted = ~np.isnan(measured)
    is_used = ~np.isnan(window.measured.readouts)
    if len(measured) > N_READOUTS:  # the pixels hold all that the masks do
        weights = np.vstack([weights, np.eye(len(total_e))])
        is_fitted[:N_READOUTS] = False
        is_used[:N_READOUTS] = False
    else:
        is_fitted = informative(noise, is_fitted)
        is_used = informative(noise, is_used)
    return Levels(weights, measured, is_fitted, is_used, is_absurd, centroid_miss_px)
