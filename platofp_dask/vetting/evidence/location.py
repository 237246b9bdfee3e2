"""Where a signal's source lies on the sky, whether or not the catalogue has a star there."""

import numpy as np

from platofp_dask.vetting.evidence import source_images
from platofp_dask.vetting.evidence.batch import Batch
from platofp_dask.vetting.evidence.calibration import Calibration
from platofp_dask.vetting.evidence.fits import equations, fit_products, solve
from platofp_dask.vetting.evidence.noise import Data
from platofp_dask.vetting.evidence.predictions import OFFSETS, predict
from platofp_dask.vetting.evidence.target_test import tail

_N_STEPS = 3
_LONGEST_STEP_PX = 0.6
_PRIOR_PX = 5.0  # wide enough to say nothing
# The data locate a source if its error is below this in every direction, and a star at that place fits them.
_LARGEST_ERROR_PX = 1.0
_LEAST_P_VALUE = 1e-4
# A deep eclipse in many pixels shows the PSF's faults. Errors are then widened, up to this factor.
_MOST_WIDENING = 2.0


def locate(
    batch: Batch, calibration: Calibration, data: Data, start_px: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The offset [signal, east or north] from the target, and its covariance. NaN if the data do not tell."""
    offset_px = start_px
    for _ in range(_N_STEPS):
        point = source_images.points(batch, calibration, offset_px[:, None], _PRIOR_PX)
        found = equations(batch, data, predict(batch, calibration, point, is_target=False), is_target=False)
        solution = solve(batch.by_signal(fit_products(found)[0])[:, 0], found.directions.shape[2])
        step_px = _PRIOR_PX * solution.parameters[:, OFFSETS, 0]
        length_px = np.linalg.norm(step_px, axis=1)
        offset_px = offset_px + step_px / np.maximum(length_px / _LONGEST_STEP_PX, 1)[:, None]

    covariance_px2 = _PRIOR_PX**2 * solution.covariance[:, OFFSETS, OFFSETS]
    chi_square = solution.left[:, 0, 0].clip(0)
    degrees = data.degrees_of_freedom - 2
    fits = tail(chi_square, degrees, batch.n_noise_epochs) > _LEAST_P_VALUE
    excess = np.where(fits, 1, chi_square / np.maximum(degrees, 1))
    covariance_px2 *= excess[:, None, None]
    longest_px = np.sqrt(np.linalg.eigvalsh(covariance_px2)[:, -1])
    is_located = (longest_px < _LARGEST_ERROR_PX) & (excess < _MOST_WIDENING**2)
    is_located &= length_px < np.minimum(longest_px, _LONGEST_STEP_PX)  # the steps have come to rest
    offset_px[~is_located] = np.nan
    covariance_px2[~is_located] = np.nan
    return offset_px, covariance_px2
