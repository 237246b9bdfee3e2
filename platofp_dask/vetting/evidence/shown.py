"""What a signal's page shows: each window as it was calibrated, and its readouts beside the stars' own."""

from typing import NamedTuple

import numpy as np

from platofp_dask.vetting.evidence.batch import Batch
from platofp_dask.vetting.evidence.calibration import Calibration
from platofp_dask.vetting.evidence.fits import equations, primary_weights
from platofp_dask.vetting.evidence.instrument import BACKGROUNDS, GEOMETRY, X, Y
from platofp_dask.vetting.evidence.noise import Data
from platofp_dask.vetting.evidence.predictions import Signatures

_N_RIVALS = 3
_LEAST_PROBABILITY = 1e-12


class ShownWindow(NamedTuple):
    """Readouts are as in a `Measurement`, and NaN where they tell nothing."""

    unit: int
    quarter: int
    total_e: np.ndarray  # the model, as [row, column], as are the masks
    nominal: np.ndarray
    second: np.ndarray
    positions_px: dict[int, tuple[float, float]]  # by the star's id
    readouts: np.ndarray
    errors: np.ndarray
    predictions: dict[int, tuple[np.ndarray, np.ndarray]]  # by id: the readouts, and what the errors allow
    geometry: np.ndarray  # the fitted displacement in x and y, and the logarithm of the PSF's width
    geometry_errors: np.ndarray
    background_e: float
    catalogue_p_value: float  # NaN if it had no levels


Shown = list[ShownWindow]


def show(
    batch: Batch,
    calibration: Calibration,
    data: Data,
    target: Signatures,
    neighbours: Signatures,
    probability: np.ndarray,
) -> list[Shown]:
    of_target = _expected(batch, data, target)
    of_neighbours = _expected(batch, data, neighbours)
    expected, allowed = np.concatenate([of_target, of_neighbours], axis=2)
    values = calibration.instrument.values
    shown: list[Shown] = [[] for _ in batch.experiments]
    for n, (window, signal) in enumerate(zip(batch.windows, batch.signal, strict=True)):
        ids = batch.source_id[signal, : batch.n_stars[signal]].tolist()
        rivals = 1 + np.argsort(-probability[signal, 1 : len(ids)])[:_N_RIVALS]
        stars = [0, *rivals[probability[signal, rivals] > _LEAST_PROBABILITY]]
        x_px = batch.x_px[n] + values[n, X]
        y_px = batch.y_px[n] + values[n, Y]
        its = slice(len(window.measured.readouts))
        grid = (-1, window.n_columns)
        shown[signal].append(
            ShownWindow(
                window.unit,
                window.quarter,
                calibration.light.total_e[n, 0, : len(window.nominal)].reshape(grid).copy(),
                window.nominal.reshape(grid),
                window.second.reshape(grid),
                {ids[k]: (x_px[k], y_px[k]) for k in np.flatnonzero(batch.flux_e[n])},
                np.where(data.is_used[n], batch.readouts[n], np.nan)[its],
                data.errors[n, its].copy(),
                {ids[k]: (expected[n, k, its].copy(), allowed[n, k, its].copy()) for k in stars},
                values[n, GEOMETRY].copy(),
                calibration.doubt[n].copy(),
                values[n, BACKGROUNDS].sum(),
                calibration.p_value[n],
            )
        )
    return shown


def _expected(batch: Batch, data: Data, signatures: Signatures) -> np.ndarray:
    """Each source's readouts at the measured depth, and their rms, as [which, window, source, readout].

    An error that only scales the signature is taken up by the depth, and is left out.
    """
    found = equations(batch, data, signatures, is_target=True)
    mean = signatures.mean
    to_depth = mean * primary_weights(data)[:, None]
    to_depth /= batch.by_signal((to_depth * mean).sum(axis=2))[batch.signal, :, None] + 1e-30

    of_shared = batch.by_signal((signatures.shared * to_depth[:, :, None]).sum(axis=3))[batch.signal]
    variance = ((signatures.shared - of_shared[..., None] * mean[:, :, None]) ** 2).sum(axis=2)
    with_depth = (signatures.own @ to_depth[..., None])[..., 0]
    of_depth = batch.by_signal((with_depth * to_depth).sum(axis=2))[batch.signal, :, None]
    variance += np.diagonal(signatures.own, axis1=2, axis2=3) - 2 * mean * with_depth + mean**2 * of_depth
    return np.array([found.expected, found.scale[batch.signal, :, None] * np.sqrt(variance.clip(0))])
