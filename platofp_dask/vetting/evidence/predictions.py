"""What each source would make the calibrated windows report, and how uncertain that is."""

from typing import NamedTuple

import numpy as np

from platofp_dask.vetting.evidence.batch import Batch
from platofp_dask.vetting.evidence.calibration import Calibration, measured_levels, mixing_of
from platofp_dask.vetting.evidence.directions import (
    SECOND,
    SHIFTS,
    dilution,
    error_directions,
    outer_sum,
    relative_to,
)
from platofp_dask.vetting.evidence.instrument import N_SHARED
from platofp_dask.vetting.evidence.source_images import Sources
from platofp_dask.window.calibrated.readouts import N_READOUTS, SECOND_DEPTH, SHIFT_X
from platofp_dask.window.calibrated.tolerance import MARGIN

# After the instrument's shared errors follow a source's own offsets on the sky, to the east and the north.
OFFSETS = slice(N_SHARED, N_SHARED + 2)
_MOST_LOG_CHANGE = 6.0
_LEAST_SHARE_LEFT = 0.1


class Signatures(NamedTuple):
    """The readouts if a source lost all its light. Arrays begin with the window and the source."""

    mean: np.ndarray  # [readout]
    shared: np.ndarray  # [error, readout]: the directions of the errors that a signal's windows share
    own: np.ndarray  # [readout, readout]: the covariance from all other errors

    def with_errors_times(self, factor: float) -> "Signatures":
        return Signatures(self.mean, factor * self.shared, factor**2 * self.own)


def predict(batch: Batch, calibration: Calibration, sources: Sources, *, is_target: bool) -> Signatures:
    to_readouts = calibration.weights.swapaxes(1, 2)
    n_windows, n_sources, n_variants, n_pixels = sources.images_e.shape
    responses = sources.images_e.reshape(n_windows, -1, n_pixels) @ to_readouts
    responses = responses.reshape(n_windows, n_sources, n_variants, -1)

    # A level that was measured stays as it is, whatever the instrument's errors. The others follow them.
    totals = calibration.light.total_e @ to_readouts
    totals = np.where(calibration.is_known[:, None], measured_levels(totals[:, :1]), totals)
    variants = relative_to(responses, totals[:, None])
    if not is_target:
        variants = _in_logarithms(variants)
    base = responses[:, :, 0]
    more_light = np.where(calibration.is_known[:, None], 0, calibration.light.changes_e @ to_readouts)
    linear = dilution(base, more_light)
    if sources.light_changes is not None:
        linear += sources.light_changes[..., None] * base[:, :, None]
    directions = error_directions(variants, mixing_of(calibration.instrument, calibration.doubt), linear)

    image_e = sources.images_e[:, :, 0]
    own = outer_sum(directions[:, :, N_SHARED:])
    pixel_variance = calibration.pixel_error[:, None] ** 2
    own += _of_pixels(calibration.weights, (pixel_variance + sources.pixel_error**2) * image_e**2)
    signatures = Signatures(base, directions[:, :, :N_SHARED], own)
    if calibration.whitening.any():
        signatures = _given_levels(signatures, directions, sources, calibration, batch.signal)

    # The margin guards the tail of the target's p-value. A rival's likelihood has Student's tails instead.
    margin = calibration.widening[:, None, None, None] * (MARGIN if is_target else 1)
    own = margin**2 * signatures.own + sources.window_error**2 * base[..., None] * base[..., None, :]
    offsets = np.zeros((n_windows, n_sources, 2, base.shape[2]))
    if sources.blur_px:
        moved = _in_logarithms(responses[:, :, :5])
        slopes = (moved[:, :, 1::2] - moved[:, :, 2::2]) / (
            2 * calibration.instrument.steps[:, None, :2, None]
        )
        offsets = sources.blur_px * batch.sky_to_px.swapaxes(1, 2)[:, None] @ slopes
    return Signatures(signatures.mean, np.concatenate([margin * signatures.shared, offsets], axis=2), own)


def carriers(n_readouts: int) -> np.ndarray:
    """For each readout, the one that holds its light: itself, or for a shift the second depth."""
    carrier = np.arange(n_readouts)
    carrier[SHIFT_X:N_READOUTS] = SECOND_DEPTH
    return carrier


def _in_logarithms(variants: np.ndarray) -> np.ndarray:
    """Variants whose differences are those of the light's logarithm, times the light.

    A small displacement can halve or double what a neighbour's wings put in a mask.
    """
    base = variants[:, :, :1]
    light = variants[..., carriers(variants.shape[-1])].clip(0) + 1e-30
    ratio = (light / light[:, :, :1]).clip(np.exp(-_MOST_LOG_CHANGE), np.exp(_MOST_LOG_CHANGE))
    logarithmic = base * (1 + np.log(ratio))
    # The star's light also moves within the mask.
    moved = variants[..., SHIFTS] * (light[:, :, :1, SECOND] / light[..., SECOND]) - base[..., SHIFTS]
    logarithmic[..., SHIFTS] += np.where(variants[..., SECOND] > 0, moved, 0)
    return logarithmic


def _of_pixels(weights: np.ndarray, variance_e2: np.ndarray) -> np.ndarray:
    """W diag(variance) W' for each source."""
    n_windows, n_readouts, n_pixels = weights.shape
    pairs = (weights[:, :, None] * weights[:, None]).reshape(n_windows, -1, n_pixels)
    return (variance_e2 @ pairs.swapaxes(1, 2)).reshape(n_windows, -1, n_readouts, n_readouts)


def _given_levels(
    prior: Signatures, directions: np.ndarray, sources: Sources, calibration: Calibration, signal: np.ndarray
) -> Signatures:
    """Condition the signatures on the levels, with which they have their errors in common."""
    of_levels = calibration.directions[:, None]
    with_levels = of_levels[:, :, N_SHARED:].swapaxes(2, 3) @ directions[:, :, N_SHARED:]
    if sources.alike_e is not None:
        covariance_e2 = calibration.pixel_error[:, None] ** 2 * sources.images_e[:, :, 0] * sources.alike_e
        with_levels += calibration.whitening[:, None] @ _of_pixels(calibration.weights, covariance_e2)
    shared = prior.shared - of_levels[:, :, :N_SHARED] @ with_levels

    change = calibration.misfit[:, None, None] @ with_levels
    change += calibration.shared_mean[signal, None, None] @ shared
    change -= calibration.origin[:, None, None] @ directions
    mean = prior.mean + change[:, :, 0]
    is_light = carriers(mean.shape[2]) == np.arange(mean.shape[2])
    mean = np.where(is_light, np.maximum(mean, _LEAST_SHARE_LEFT * prior.mean), mean)
    return Signatures(
        mean, calibration.shared_root[signal, None] @ shared, prior.own - outer_sum(with_levels)
    )
