"""The likelihood of each source: its template fitted to the readouts by generalised least squares.

If a source loses a share d of its light, the readouts are y = d t + noise, with the covariance C + d^2 S.
Most of that is each window's own, V. The rest comes from a few parameters that the windows share: nuisance
parameters, the noise's common modes, and d itself. So no matrix of all readouts is ever formed. Each window
adds the products a' V^-1 b, among the rows of those parameters' Jacobian and the data, to one small matrix,
from which the parameters are marginalised (Woodbury's identity).

The plan has two quicker forms of this chi-square, for shallow eclipses in windows that give no levels.
"""

from typing import NamedTuple

import numpy as np

from platofp_dask.config import Settings
from platofp_dask.instrument.pointing import jitter_per_exposure_px
from platofp_dask.localization.calibration import SECOND, SHIFTS, Calibration
from platofp_dask.localization.experiment import SignalBatch
from platofp_dask.localization.nuisance import WIDTH, X, Y, covariance_of, star_fluxes_e
from platofp_dask.localization.templates import Templates, carriers
from platofp_dask.localization.whitening import log_determinant_of, whitening_of
from platofp_dask.measurement import Measurement
from platofp_dask.response import (
    MOTIONS_PX,
    N_READOUTS,
    NOMINAL_DEPTH,
    SECOND_DEPTH,
    jitter_images,
    readout_noise,
)

# Tuned constants. Among 300 signals with no slips, doubling any one moved no verdict, p-value or offset.
# An eclipse is taken to leave at least this share of the second mask's light. Assumed, to keep shifts finite.
_LEAST_LIGHT_LEFT = 0.1
# The full fit moves ln(depth) by at most this from the first estimate. Assumed: it is linear no farther.
_MOST_LN_DEPTH_CHANGE = 3.0

# A faint star's errors can dwarf the noise. This share of each diagonal keeps the matrices invertible.
ROUNDING = 1e-11


class Observed(NamedTuple):
    """The readouts y and their noise C. A readout that is not used is 0, and so is its noise."""

    readouts: np.ndarray  # [window, readout]
    is_used: np.ndarray
    noise: np.ndarray  # [window, readout, readout]: each window's own
    common_modes: np.ndarray  # [window, mode, readout]: the noise that a signal's windows share
    errors: np.ndarray  # [window, readout]: from both, and also of readouts that are not used
    depth: np.ndarray  # [signal]: the inverse-variance mean of the nominal depths
    depth_error: np.ndarray
    depth_weights: np.ndarray  # [window]: of that mean
    degrees_of_freedom: np.ndarray  # [signal]: one fewer than its readouts, since d is fitted


class LinearModel(NamedTuple):
    """Readouts = jacobian' parameters + errors of covariance V. Arrays begin with the window and the source.

    A readout that is not used is 0, with a variance of 1.
    """

    jacobian: np.ndarray  # [parameter, readout]: the shared nuisance, the common modes, and last d t itself
    residual: np.ndarray  # y - d t. Counted from what is expected, large sums need not cancel
    covariance: np.ndarray  # V
    expected: np.ndarray  # d t, also for readouts that are not used
    needed_depth: np.ndarray  # d, as [signal, source]; noise can make it negative
    positive_depth: np.ndarray  # the same, but at least its error


class Marginal(NamedTuple):
    """What `marginalise` gives. Arrays begin as its products do."""

    products: np.ndarray  # [vector, vector]: a' (C + d^2 S)^-1 b, once d is fitted to each vector
    parameters: np.ndarray  # [parameter, vector]: their most probable values
    covariance: np.ndarray  # of the parameters
    log_determinant: np.ndarray  # of their precision


class SourceFits(NamedTuple):
    """Arrays of [signal, source]. The Gaussian likelihood is exp(-(chi_square + log_determinant) / 2)."""

    chi_square: np.ndarray
    log_determinant: np.ndarray
    needed_depth: np.ndarray
    ln_depth: np.ndarray  # of the share that it loses, with all parameters fitted
    ln_depth_error: np.ndarray
    spr: np.ndarray  # the source's mean share of the nominal flux: the paper's stellar pollution ratio
    products: np.ndarray  # `window_products` of the residual. This and the next begin with the window
    template: np.ndarray


def observe(batch: SignalBatch, calibration: Calibration, settings: Settings) -> Observed:
    """The noise is as a time series gave it, or else the model's, scaled to any errors that were given."""
    n_windows, n_readouts = batch.readouts.shape
    modes = [window.measured.common_modes for window in batch.windows]
    n_modes = max((len(its) for its in modes if its is not None), default=0)
    noise = np.zeros((n_windows, n_readouts, n_readouts))
    common_modes = np.zeros((n_windows, n_modes, n_readouts))
    for n, modelled in enumerate(_model_noise(batch, calibration, settings)):
        measured = batch.windows[n].measured
        own = (
            _scaled(modelled, measured) if measured.covariance is None else np.nan_to_num(measured.covariance)
        )
        if measured.assumed_shares is not None:
            # The pipeline may have known the target's share better than the catalogue does.
            shares = calibration.weights[n, : len(own)] @ calibration.model.stars_e[n, 0, 0]
            with np.errstate(divide="ignore", invalid="ignore"):
                error = measured.readouts * (shares / measured.assumed_shares - 1)
            own = own + np.diag(np.nan_to_num(error) ** 2)
        noise[n, : len(own), : len(own)] = own
        if measured.common_modes is not None:
            common_modes[n, : len(measured.common_modes), : len(own)] = np.nan_to_num(measured.common_modes)

    own_variance = np.diagonal(noise, axis1=1, axis2=2)
    variance = own_variance + (common_modes**2).sum(axis=1)
    weights = 1 / variance[:, NOMINAL_DEPTH]
    weights /= batch.by_signal(weights)[batch.signal]
    depth_variance = batch.by_signal(weights**2 * own_variance[:, NOMINAL_DEPTH])
    depth_variance += (batch.by_signal(weights[:, None] * common_modes[..., NOMINAL_DEPTH]) ** 2).sum(axis=1)
    is_used = calibration.levels.is_used & (own_variance > 0)
    return Observed(
        readouts=np.where(is_used, batch.readouts, 0),
        is_used=is_used,
        noise=noise * is_used[:, None] * is_used[..., None],
        common_modes=common_modes * is_used[:, None],
        errors=np.sqrt(variance),
        depth=batch.by_signal(weights * batch.readouts[:, NOMINAL_DEPTH]),
        depth_error=np.sqrt(depth_variance),
        depth_weights=weights,
        degrees_of_freedom=batch.by_signal(is_used.sum(axis=1)) - 1,
    )


def _model_noise(batch: SignalBatch, calibration: Calibration, settings: Settings) -> np.ndarray:
    """C = W diag(variance) W' of the masks, in one exposure of one camera: [window, readout, readout].

    It holds the pixels that two masks share, and the covariance of x and y. Jitter adds the image's slopes.
    """
    weights = np.ascontiguousarray(calibration.weights[:, :N_READOUTS])
    empty_e2 = np.array([window.empty_variance_e2 for window in batch.windows])
    variance_e2 = calibration.model.total_e[:, 0].clip(0) + empty_e2[:, None]
    noise = np.array(list(map(readout_noise, weights, variance_e2)))
    if jitter_px := jitter_per_exposure_px(settings):
        theta = calibration.model.theta
        x_px = (batch.x_px + theta[:, [X]])[..., None] + MOTIONS_PX[:, 0]
        y_px = (batch.y_px + theta[:, [Y]])[..., None] + MOTIONS_PX[:, 1]
        images = batch.render(x_px, y_px, theta[:, WIDTH])
        moved_e = np.einsum("ws,wsmn->wmn", star_fluxes_e(batch, theta), images)
        position_px = calibration.posterior_sigma[:, :2].max(axis=1)
        changes_e = [jitter_images(e, jitter_px, px) for e, px in zip(moved_e, position_px, strict=True)]
        noise += covariance_of(np.array(changes_e) @ weights.swapaxes(1, 2))
    return noise


def _scaled(modelled: np.ndarray, measured: Measurement) -> np.ndarray:
    """The model's correlations, with the given errors. Others are the model's, or larger like the depth's."""
    one_exposure = np.sqrt(np.diagonal(modelled))
    has_noise = one_exposure > 1e-6 * one_exposure[SECOND_DEPTH]
    scales = np.where(has_noise, measured.errors, np.nan) / np.where(has_noise, one_exposure, 1)
    scales[np.isnan(scales)] = np.fmax(scales[NOMINAL_DEPTH], measured.n_exposures**-0.5)
    return modelled * np.outer(scales, scales)


def fit_sources(
    batch: SignalBatch, observed: Observed, templates: Templates, *, is_target: bool
) -> SourceFits:
    """Each source's chi2 = min over d of (y - d t)' (C + d^2 S)^-1 (y - d t), over all of a signal's windows.

    The d in the covariance is held at its first estimate, which keeps the problem linear.
    """
    model = linear_model(batch, observed, templates, is_target=is_target)
    products, log_determinant = window_products(model, model.residual[:, :, None])
    marginal = marginalise(batch.by_signal(products), model.jacobian.shape[2])
    ln_change = marginal.parameters[..., -1, 0].clip(-_MOST_LN_DEPTH_CHANGE, _MOST_LN_DEPTH_CHANGE)
    return SourceFits(
        chi_square=marginal.products[..., 0, 0].clip(0),
        log_determinant=batch.by_signal(log_determinant) + marginal.log_determinant,
        needed_depth=model.needed_depth,
        ln_depth=np.log(model.positive_depth) + ln_change,
        ln_depth_error=np.sqrt(marginal.covariance[..., -1, -1].clip(0)),
        spr=batch.by_signal(observed.depth_weights[:, None] * templates.mean[..., NOMINAL_DEPTH]),
        products=products,
        template=templates.mean,
    )


def primary_weights(observed: Observed) -> np.ndarray:
    """The inverse variances of the readouts that set a source's depth: the nominal depth, or the pixels."""
    is_primary = observed.is_used.copy()
    is_primary[:, SECOND_DEPTH:N_READOUTS] = False
    return is_primary / np.where(is_primary, observed.errors, 1) ** 2


def linear_model(
    batch: SignalBatch, observed: Observed, templates: Templates, *, is_target: bool
) -> LinearModel:
    """Each model about a first estimate of the depth, d = sum w t y / sum w t^2 (`primary_weights`)."""
    weighted = templates.mean * primary_weights(observed)[:, None]
    information = batch.by_signal((weighted * templates.mean).sum(axis=2)) + 1e-30
    needed_depth = batch.by_signal((weighted * observed.readouts[:, None]).sum(axis=2)) / information
    positive_depth = np.maximum(needed_depth, information**-0.5)

    # A deep eclipse leaves less light in the mask, which enlarges the shifts (the paper's Eq. 30).
    factor = np.repeat(positive_depth[batch.signal, :, None], templates.mean.shape[2], axis=2)
    light_left = 1 - factor[..., SECOND] * templates.mean[..., SECOND]
    factor[..., SHIFTS] /= np.maximum(light_left, _LEAST_LIGHT_LEFT)
    expected = factor * templates.mean
    is_used = observed.is_used[:, None]
    residual = (observed.readouts[:, None] - expected) * is_used
    if not is_target:
        factor = factor * _log_normal_stretch(observed, expected)
    factor = factor * is_used

    n_windows, n_sources, n_readouts = expected.shape
    modes = np.broadcast_to(
        observed.common_modes[:, None], (n_windows, n_sources, *observed.common_modes.shape[1:])
    )
    of_depth = (factor * templates.mean)[:, :, None]
    jacobian = np.concatenate([factor[:, :, None] * templates.shared, modes, of_depth], axis=2)
    noise = observed.noise + ~is_used * np.eye(n_readouts)
    covariance = noise[:, None] + templates.own * factor[..., None] * factor[..., None, :]
    covariance *= 1 + ROUNDING * np.eye(n_readouts)
    return LinearModel(jacobian, residual, covariance, expected, needed_depth, positive_depth)


def _log_normal_stretch(observed: Observed, expected: np.ndarray) -> np.ndarray:
    """The factor f on a rival's errors that makes them log-normal: [window, source, readout].

    With Gaussian errors, a star that predicts ten times the measured depth would still fit. For the ratio q
    of measured to expected light, f = (q - 1) / ln q turns the residual (q - 1) / (f sigma) into ln q /
    sigma.
    """
    measured = np.where(observed.is_used[:, None], observed.readouts[:, None], expected)
    errors = observed.errors[:, None] + 1e-30
    ratio = (measured.clip(0) + errors) / (expected.clip(0) + errors)

    # With no second depth, the shift along the expected one tells how much light was lost in that mask.
    shift = expected[..., SHIFTS] * observed.is_used[:, None, SHIFTS]
    along = (shift * measured[..., SHIFTS]).sum(axis=2)
    error = np.sqrt(((shift * errors[..., SHIFTS]) ** 2).sum(axis=2)) + 1e-30
    by_shift = (along.clip(0) + error) / ((shift**2).sum(axis=2) + error)
    ratio[..., SECOND_DEPTH] = np.where(observed.is_used[:, SECOND], ratio[..., SECOND_DEPTH], by_shift)

    ratio = ratio[..., carriers(ratio.shape[2])]
    is_near_one = np.abs(ratio - 1) < 1e-6
    return np.where(is_near_one, 1, (ratio - 1) / np.log(np.where(is_near_one, 2, ratio)))


def window_products(model: LinearModel, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each window's a' V^-1 b among the Jacobian's rows and then the given vectors, and its ln det V.

    `vectors` is [window, source, vector, readout]. The products of a signal's windows add up.
    """
    whitening = whitening_of(model.covariance)
    stacked = np.concatenate([model.jacobian, vectors], axis=2)
    return covariance_of(whitening @ stacked.swapaxes(2, 3)), log_determinant_of(whitening)


def marginalise(products: np.ndarray, n_parameters: int) -> Marginal:
    """Integrate the shared parameters out of summed `window_products`, [..., row, row].

    Each has a unit Gaussian prior, but for the last, the depth, whose prior is flat. If the products have the
    blocks A among the parameters, B between these and the vectors, and D among the vectors, then the
    precision is P = A + prior, the parameters are P^-1 B, and what is left is the Schur complement D - B'
    P^-1 B.
    """
    prior = np.diag(np.r_[np.ones(n_parameters - 1), 1e-12])
    precision = products[..., :n_parameters, :n_parameters] + prior
    precision *= 1 + ROUNDING * np.eye(n_parameters)
    with_vectors = products[..., :n_parameters, n_parameters:]
    root = whitening_of(precision)
    covariance = covariance_of(root)
    parameters = covariance @ with_vectors
    left = products[..., n_parameters:, n_parameters:] - with_vectors.swapaxes(-1, -2) @ parameters
    return Marginal(left, parameters, covariance, log_determinant_of(root))
