"""Each window calibrates itself on its levels: what it sends out of transit.

Like the readouts, the levels l are weighted sums of the pixels, l = W T, where T is the window's light. They
are counted so that a flux which is as the model has it is 1, and a centroid is 0.

A few Gauss-Newton steps take the nuisance parameters theta to where the levels put them. About that point the
model is linear, l = l0 + J_l' theta + noise, and all is Gaussian, so the posterior of theta follows in closed
form, jointly for a signal's windows. `templates` conditions each template on it. A window with no levels
keeps the planned instrument, and its tolerances.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from platofp_dask.config import Settings
from platofp_dask.localization.experiment import SignalBatch, SignalWindow, padded
from platofp_dask.localization.nuisance import (
    GEOMETRY,
    LINEAR,
    N_PARAMETERS,
    N_SHARED,
    WIDTH,
    WIDTH_RUNG,
    WindowModel,
    covariance_of,
    jacobian_of,
    model_at,
    planned_model,
)
from platofp_dask.localization.whitening import whitening_of
from platofp_dask.response import (
    N_READOUTS,
    NOMINAL_DEPTH,
    SECOND_DEPTH,
    SHIFT_X,
    SHIFT_Y,
    informative,
    readout_noise,
    readout_weights,
)

# Tuned constants. Among 300 signals with no slips, doubling any one moved no verdict, p-value or offset.
# A nominal flux that is off by more than this factor is in other units, or of another star. Assumed.
MOST_FLUX_FACTOR = 3.0
# A centroid that is off by more than this is counted from elsewhere than the window's corner. Assumed.
MOST_CENTROID_MISS_PX = 1.5
# The number of Gauss-Newton steps. Chosen for speed.
_N_STEPS = 3
# No step is longer than this in any parameter, in sigmas of its prior. Assumed.
_LONGEST_STEP_SIGMA = 1.5
# No step aims farther from the prior's centre than this. Assumed.
_FARTHEST_SIGMA = 6.0
# The priors' scale is itself uncertain, as under Student's t with these degrees of freedom. Assumed.
_PRIOR_DEGREES = 4
# Stars this close have much the same error of their PSFs in a pixel. Assumed: about the PSF's core.
_ALIKE_PX = 0.7
# A PSF's shape may put this share too much into a pixel. Chosen on PlatoSim's 60 complete imagettes.
_SHAPE_ERROR = 0.25
# And its wings this many times `calibration.stray_light`. Chosen with the last.
_STRAY_FACTOR = 4

_LEVEL_FLOOR = 1e-5  # keeps the levels' covariance invertible
# Slices keep the axis of the readouts, so that they broadcast.
NOMINAL = slice(NOMINAL_DEPTH, NOMINAL_DEPTH + 1)
SECOND = slice(SECOND_DEPTH, SECOND_DEPTH + 1)
SHIFTS = slice(SHIFT_X, N_READOUTS)


class Levels(NamedTuple):
    """The measured levels, in units of the catalogue's. Arrays are [window, readout] unless stated."""

    weights: np.ndarray  # W, as [window, readout, pixel]
    measured: np.ndarray
    is_fitted: np.ndarray  # the measured levels that tell something new
    is_used: np.ndarray  # the same of the readouts
    is_absurd: np.ndarray  # [window]: its levels were given, but are left out
    centroid_miss_px: np.ndarray  # [window, x or y]: the measured centroid less the catalogue's


class Calibration(NamedTuple):
    """The fitted windows. Arrays begin with the window, unless stated."""

    model: WindowModel
    levels: Levels
    weights: np.ndarray  # W, as [readout, pixel], for the fluxes and the centroid that the window really has
    posterior_sigma: np.ndarray  # of x, y and the width
    pixel_error: np.ndarray  # [pixel]: the relative error of each star's light there
    # The linear model of the levels, whitened: their errors that are the window's own become independent and
    # 1.
    whitening: np.ndarray  # [whitened level, level]
    jacobian: np.ndarray  # J_l, as [parameter, whitened level]
    residual: np.ndarray  # [whitened level]: the measured less the model's, at the priors' centre
    # The posterior of the parameters that a signal's windows share.
    shared_mean: np.ndarray  # [signal, parameter]
    shared_root: np.ndarray  # [signal, parameter, parameter]: R, where R'R is the covariance
    widening: np.ndarray  # the factor on all model errors of a window that fits badly
    p_value: np.ndarray  # that the catalogue and the priors explain the levels; NaN with none, 0 if absurd


def calibrate(batch: SignalBatch, settings: Settings) -> Calibration:
    """Fit the windows to their levels, and find what stays uncertain.

    With the whitened residual r and the shared rows J of each window, the shared parameters have the
    precision P = 1 + sum J J' and the mean P^-1 sum J r (Bayesian linear regression).
    """
    levels = read_levels(batch)
    has_levels = levels.is_fitted.sum(axis=1) > 0
    pixel_error = settings.calibration.pixel_error * has_levels[:, None] * batch.is_pixel
    stray_e = settings.calibration.stray_light * batch.flux_e[:, :1] * batch.is_pixel
    model, posterior_sigma, p_value = _fit_levels(batch, levels, pixel_error, stray_e, settings)

    # Where the model misses a measured pixel, either a star's light is wrong there, or some is not listed.
    # So that pixel's errors grow by the miss, which also allows for a fixed pattern.
    modelled = _modelled_levels(levels, model)
    if levels.measured.shape[1] > N_READOUTS:
        excess_e = np.nan_to_num(levels.measured - modelled)[:, N_READOUTS:]
        excess_e = np.pad(excess_e, [(0, 0), (0, stray_e.shape[1] - excess_e.shape[1])])
        has_pixels = levels.is_fitted[:, N_READOUTS:].any(axis=1)
        p_value = np.where(has_pixels, _p_value_of_pixels(batch, model, excess_e, stray_e), p_value)
        missed_e = np.abs(excess_e)
        pixel_error = np.hypot(pixel_error, missed_e / (np.abs(model.total_e[:, 0]) + missed_e + 1e-30))
        stray_e = np.hypot(stray_e, missed_e)

    # A depth is a share of the flux that the mask really has: the measured one, or else the fitted one.
    actual = np.where(np.isnan(levels.measured), modelled, levels.measured)
    to_levels = relative_to(levels.weights.swapaxes(1, 2), actual[:, None])
    weights = to_levels.swapaxes(1, 2)
    variants = model.total_e @ to_levels
    linear = model.linear_e @ to_levels
    jacobian = jacobian_of(variants[:, None], linear[:, None], model, posterior_sigma)[:, 0]
    jacobian *= levels.is_fitted[:, None]
    residual = np.where(levels.is_fitted, relative_to(actual, actual) - variants[:, 0], 0)
    residual += np.einsum("wp,wpr->wr", model.in_sigmas_of_rows(), jacobian)

    variance_e2 = _pixel_variance_e2(batch, model, pixel_error, stray_e)
    own = covariance_of(jacobian[:, N_SHARED:]) + _level_noise(weights, variance_e2, levels.is_fitted)
    whitening = whitening_of(own) * levels.is_fitted[:, None]
    jacobian = jacobian @ whitening.swapaxes(1, 2)
    residual = np.einsum("wlr,wr->wl", whitening, residual)

    shared = jacobian[:, :N_SHARED]
    precision = np.eye(N_SHARED) + batch.by_signal(shared @ shared.swapaxes(1, 2))
    shared_mean = np.linalg.solve(precision, batch.by_signal(shared @ residual[..., None]))[..., 0]
    unexplained = residual - np.einsum("wp,wpl->wl", shared_mean[batch.signal], shared)
    return Calibration(
        model=model,
        levels=levels,
        weights=weights,
        posterior_sigma=posterior_sigma,
        pixel_error=pixel_error,
        whitening=whitening,
        jacobian=jacobian,
        residual=residual,
        shared_mean=shared_mean,
        shared_root=whitening_of(precision),
        widening=widening_for((unexplained**2).sum(axis=1), levels.is_fitted.sum(axis=1)),
        p_value=np.where(levels.is_absurd, 0.0, p_value.clip(1e-300)),
    )


def widening_for(chi_square: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """The factor by which a bad fit shows its errors to be too small: sqrt((nu + chi2) / (nu + n)), or 1.

    That is the posterior scale of Gaussian errors whose variance has a scaled inverse chi-square prior with
    nu degrees of freedom, which is Student's t. For many data it tends to the Birge ratio, sqrt(chi2 / n).
    """
    return np.sqrt(np.maximum((_PRIOR_DEGREES + chi_square) / (_PRIOR_DEGREES + degrees), 1))


def relative_to(responses: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Responses W I [..., readout], as they become in a window whose total light T has the levels W T.

    A depth is divided by its mask's flux, and a shift is counted from the centroid. So `relative_to(l, l)`
    has fluxes of 1 and a centroid of 0. Pixels stay as they are.
    """
    second_flux = np.maximum(levels[..., SECOND], 1e-6)
    relative = responses.copy()
    relative[..., NOMINAL] /= np.maximum(levels[..., NOMINAL], 1e-6)
    relative[..., SECOND] /= second_flux
    relative[..., SHIFTS] -= relative[..., SECOND] * levels[..., SHIFTS]
    relative[..., SHIFTS] /= second_flux
    return relative


def read_levels(batch: SignalBatch) -> Levels:
    images = batch.render(batch.x_px, batch.y_px, np.zeros(len(batch.x_px)))
    total_e = np.einsum("ws,wsn->wn", batch.flux_e, images) + batch.other_e
    parts = [_levels_of(window, image_e) for window, image_e in zip(batch.windows, total_e, strict=True)]
    return Levels(
        padded([part.weights for part in parts]),
        padded([part.measured for part in parts], np.nan),
        padded([part.is_fitted for part in parts]),
        padded([part.is_used for part in parts]),
        np.array([part.is_absurd for part in parts]),
        np.array([part.centroid_miss_px for part in parts]),
    )


def _levels_of(window: SignalWindow, total_e: np.ndarray) -> Levels:
    """Of one window, whose light by the catalogue is `total_e`."""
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
    centroid_miss_px = measured[SHIFTS] - weights[SECOND_DEPTH] * total_e @ np.c_[column, row] - 0.5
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


def _fit_levels(
    batch: SignalBatch, levels: Levels, pixel_error: np.ndarray, stray_e: np.ndarray, settings: Settings
) -> tuple[WindowModel, np.ndarray, np.ndarray]:
    """Each window by itself: its fitted model, the posterior sigma of GEOMETRY, and its p-value."""
    n_levels = levels.is_fitted.sum(axis=1)
    model = planned_model(batch, n_levels > 0, settings)
    posterior_sigma = model.prior_sigma[:, GEOMETRY]
    chi_square = np.zeros(len(n_levels))
    for _ in range(_N_STEPS if n_levels.any() else 0):
        variance_e2 = _pixel_variance_e2(batch, model, pixel_error, stray_e)
        theta, posterior_sigma, chi_square = _gauss_newton_step(model, levels, variance_e2)
        model = model_at(batch, theta, model.prior_sigma, model.steps)
    return model, posterior_sigma, np.where(n_levels > 0, chdtrc(np.maximum(n_levels, 1), chi_square), np.nan)


def _gauss_newton_step(
    model: WindowModel, levels: Levels, variance_e2: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The next theta, the posterior sigma of its GEOMETRY, and each window's chi-square.

    With the residual r at the priors' centre, the Jacobian J [window, parameter, level] and the levels' noise
    N, the most probable theta is J (J'J + N)^-1 r, and chi2 = r' (J'J + N)^-1 r. Repeated, this is the update
    of an iterated extended Kalman filter.
    """
    slopes_e = np.zeros((len(variance_e2), N_PARAMETERS, variance_e2.shape[1]))
    sigma_in_steps = model.prior_sigma[:, GEOMETRY] / model.steps
    slopes_e[:, GEOMETRY] = (model.total_e[:, 1::2] - model.total_e[:, 2::2]) * (sigma_in_steps / 2)[
        ..., None
    ]
    slopes_e[:, LINEAR] = model.linear_e
    jacobian = slopes_e @ levels.weights.swapaxes(1, 2) * levels.is_fitted[:, None]
    modelled = _modelled_levels(levels, model)
    residual = levels.measured - modelled
    # A mask on a star's flank gains its light exponentially, so the fluxes' steps are taken in the logarithm.
    model_flux = np.maximum(modelled[:, :SHIFT_X], 1e-3 * levels.measured[:, :SHIFT_X])
    residual[:, :SHIFT_X] = model_flux * np.log(levels.measured[:, :SHIFT_X] / model_flux)
    here = model.in_sigmas()
    residual = np.where(levels.is_fitted, residual, 0) + np.einsum("wp,wpr->wr", here, jacobian)

    inverse = np.linalg.inv(
        covariance_of(jacobian) + _level_noise(levels.weights, variance_e2, levels.is_fitted)
    )
    gain = jacobian @ inverse
    there = np.einsum("wpr,wr->wp", gain, residual).clip(-_FARTHEST_SIGMA, _FARTHEST_SIGMA)
    length = np.abs(there - here).max(axis=1, keepdims=True)
    theta = model.prior_sigma * (here + (there - here) / np.maximum(length / _LONGEST_STEP_SIGMA, 1))
    off_the_rung = theta[:, WIDTH] - WIDTH_RUNG * np.rint(theta[:, WIDTH] / WIDTH_RUNG)
    theta[:, WIDTH] -= off_the_rung

    variance = model.prior_sigma**2 * (1 - (gain * jacobian).sum(axis=2)).clip(0)
    variance[:, WIDTH] += off_the_rung**2
    return theta, np.sqrt(variance[:, GEOMETRY]), np.einsum("wr,wrq,wq->w", residual, inverse, residual)


def _modelled_levels(levels: Levels, model: WindowModel) -> np.ndarray:
    return np.einsum("wrn,wn->wr", levels.weights, model.total_e[:, 0])


def _p_value_of_pixels(
    batch: SignalBatch, model: WindowModel, excess_e: np.ndarray, stray_e: np.ndarray
) -> np.ndarray:
    """Of the pixel with most light to spare, times the number of pixels (Bonferroni).

    A chi-square would only tell that no PSF is quite right.
    """
    allowed_e = np.hypot(_SHAPE_ERROR * model.total_e[:, 0], _STRAY_FACTOR * stray_e) + 1e-30
    return np.minimum(batch.is_pixel.sum(axis=1) * ndtr(-(excess_e / allowed_e).max(axis=1)), 1)


def alike_light_e(batch: SignalBatch, model: WindowModel, x_px: np.ndarray, y_px: np.ndarray) -> np.ndarray:
    """For sources at [window, source]: the light in each pixel whose error goes with that of their own.

    Two stars' relative errors in a pixel have the correlation exp(-distance^2 / (2 _ALIKE_PX^2)).
    """
    apart_px2 = (x_px[..., None] - batch.x_px[:, None]) ** 2 + (y_px[..., None] - batch.y_px[:, None]) ** 2
    return np.exp(-apart_px2 / (2 * _ALIKE_PX**2)) @ model.stars_e[:, :, 0]


def _pixel_variance_e2(
    batch: SignalBatch, model: WindowModel, pixel_error: np.ndarray, stray_e: np.ndarray
) -> np.ndarray:
    """How far the model may miss each pixel's level. Photon noise has long averaged out of it."""
    alike_e = alike_light_e(batch, model, batch.x_px, batch.y_px)
    return pixel_error**2 * (model.stars_e[:, :, 0] * alike_e).sum(axis=1) + stray_e**2


def _level_noise(weights: np.ndarray, variance_e2: np.ndarray, is_fitted: np.ndarray) -> np.ndarray:
    """N = W diag(variance) W'. Levels that are not fitted get a variance of 1."""
    weights = weights * is_fitted[..., None]
    floor = np.where(is_fitted, _LEVEL_FLOOR**2, 1)
    return (weights * variance_e2[:, None]) @ weights.swapaxes(1, 2) + floor[:, None] * np.eye(floor.shape[1])
