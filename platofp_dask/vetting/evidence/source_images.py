"""The possible sources of a signal: catalogued stars, points between them, and far sources."""

import math
from typing import NamedTuple

import numpy as np

from platofp_dask.vetting.evidence.batch import Batch, padded
from platofp_dask.vetting.evidence.calibration import Calibration, alike_light_e
from platofp_dask.vetting.evidence.instrument import X, own_light_changes, unit_variants
from platofp_dask.vetting.evidence.noise import Data
from platofp_dask.window.calibrated.readouts import NOMINAL_DEPTH
from platofp_dask.window.calibrated.tolerance import N_VARIANTS

# A far source dims a window evenly, or one of these columns, counted from the target's.
_COLUMNS = np.arange(-2, 3)
_SHAPE_SHARES = np.r_[0.5, np.full(len(_COLUMNS), 0.5 / len(_COLUMNS))]
# Its light is neither quite even, nor the same in all windows.
_FAR_PIXEL_ERROR = 0.1
_FAR_WINDOW_ERROR = 0.3


class Sources(NamedTuple):
    """Arrays begin with the window and the source."""

    images_e: np.ndarray  # [variant, pixel]
    alike_e: np.ndarray | None = None  # [pixel]: see `alike_light_e`
    light_changes: np.ndarray | None = None  # [linear parameter]: see `own_light_changes`
    blur_px: float = 0.0  # the rms of each one's place on the sky
    pixel_error: float = 0.0  # besides the window's
    window_error: float = 0.0  # of its light in each window


def catalogued(batch: Batch, calibration: Calibration, stars: slice) -> Sources:
    light = calibration.light
    alike_e = alike_light_e(batch, light, batch.x_px[:, stars], batch.y_px[:, stars])
    changes = own_light_changes(calibration.instrument, batch.x_px.shape[1])
    return Sources(light.stars_e[:, stars], alike_e, changes[:, stars])


def points(
    batch: Batch, calibration: Calibration, offsets_px: np.ndarray, blur_px: float, p_mag: float = 0.0
) -> Sources:
    """Stars that the catalogue lacks, at offsets [signal, point, east or north] from the target."""
    moved_px = offsets_px[batch.signal] @ batch.sky_to_px.swapaxes(1, 2)
    x_px = batch.x_px[:, :1] + moved_px[..., 0]
    y_px = batch.y_px[:, :1] + moved_px[..., 1]
    flux_e = np.array([window.zero_mag_e for window in batch.windows]) * 10 ** (-0.4 * p_mag)
    images_e = unit_variants(batch, calibration.instrument, x_px, y_px)
    images_e *= flux_e[:, None, None, None]
    return Sources(images_e, alike_light_e(batch, calibration.light, x_px, y_px), blur_px=blur_px)


def far(batch: Batch, calibration: Calibration, data: Data) -> tuple[Sources, np.ndarray]:
    """Far sources in all of a signal's windows or in some, and the share of each, as [signal, source].

    Each takes all of the nominal mask's light in the window where it takes most.
    """
    target_column = np.floor(batch.x_px[:, 0] + calibration.instrument.values[:, X])
    column = padded([np.arange(len(window.nominal)) % window.n_columns for window in batch.windows])
    in_column = (column - target_column[:, None])[:, None] == _COLUMNS[:, None]
    shapes = np.concatenate([batch.is_pixel[:, None], in_column & batch.is_pixel[:, None]], axis=1)
    is_dimmed, chance = _some_windows(batch, data)
    images = np.concatenate([shapes, shapes & is_dimmed[:, None, None]], axis=1).astype(float)
    depths = np.einsum("wsn,wn->ws", images, calibration.weights[:, NOMINAL_DEPTH])
    deepest = np.maximum.reduceat(depths, batch.first[:-1])
    images_e = images / np.where(deepest > 0, deepest, np.inf)[batch.signal, :, None]
    shares = np.hstack([np.outer(np.ones(len(chance)), _SHAPE_SHARES), np.outer(chance, _SHAPE_SHARES)]) / 2
    variants_e = np.repeat(images_e[:, :, None], N_VARIANTS, axis=2)
    return Sources(variants_e, pixel_error=_FAR_PIXEL_ERROR, window_error=_FAR_WINDOW_ERROR), shares


def _some_windows(batch: Batch, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """The windows that a source in only some would have dimmed, and each signal's chance of just that set."""
    is_dimmed = np.ones(len(batch.windows), bool)
    chance = np.ones(len(batch.experiments))
    depth = batch.readouts[:, NOMINAL_DEPTH]
    for signal in np.flatnonzero(np.diff(batch.first) > 1):
        rows = np.arange(batch.first[signal], batch.first[signal + 1])
        rows = rows[np.argsort(-depth[rows])]
        weights = data.depth_weights[rows]
        significance = np.cumsum(weights * depth[rows]) / np.sqrt(np.cumsum(weights))
        n_dimmed = 1 + int(significance[:-1].argmax())
        is_dimmed[rows[n_dimmed:]] = False
        chance[signal] = 1 / ((len(rows) - 1) * math.comb(len(rows), n_dimmed))
    return is_dimmed, chance
