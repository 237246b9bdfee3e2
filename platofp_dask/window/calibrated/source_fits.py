"""The calibrated test of one measured signal, for the target and for every other source."""

import math
from typing import NamedTuple

import numpy as np

from platofp_dask.support.compiled import compiled
from platofp_dask.window.calibrated.chi_square import (
    FIRST_DATA,
    SOURCE,
    Signature,
    add_window,
    eliminate,
    informative,
    signature,
    strongest_neighbours,
    window_weights,
)
from platofp_dask.window.calibrated.readouts import N_READOUTS, NOMINAL_DEPTH, SECOND_DEPTH, SHIFT_X, SHIFT_Y
from platofp_dask.window.calibrated.tolerance import N_VARIANTS

# Errors that are linear already are handed to `signature` at this share of their size, so that they stay so.
_SHRINK = 1e-3
_MOST_LOG_CHANGE = 6.0


class Fits(NamedTuple):
    """How well each source explains a signal. The first is the target."""

    chi_square: np.ndarray
    log_determinant: np.ndarray  # of V and the fit: exp(-(chi_square + this) / 2) is the likelihood
    spr: np.ndarray
    spr_scatter: np.ndarray
    depth: float  # the mean nominal depth
    depth_error: float
    degrees_of_freedom: int


@compiled
def _log_ratio(varied: float, value: float) -> float:
    return min(max(math.log((varied + 1e-30) / (value + 1e-30)), -_MOST_LOG_CHANGE), _MOST_LOG_CHANGE)


@compiled
def _logarithmic_mean(measured: float, predicted: float, error: float) -> float:
    """The f for which (measured - predicted) / (f x predicted) is the logarithm of their ratio."""
    ratio = (max(measured, 0.0) + error) / (predicted + error)
    return (ratio - 1) / math.log(ratio) if abs(ratio - 1) > 1e-6 else 1.0


@compiled
def _in_logarithms(
    responses: np.ndarray, readouts: np.ndarray, noise: np.ndarray, source: Signature, depth: float
) -> tuple[np.ndarray, np.ndarray]:
    """Responses and readouts with the same residuals, whose linear errors are those of log-normal SPRs.

    A small displacement can halve or double the light that a neighbour's wings put in a mask. With Gaussian
    errors of that size, a star that predicts ten times the measured depth would still fit.
    """
    varied, data = np.empty_like(responses), readouts.copy()
    for window in range(len(responses)):
        base, y, u = responses[window, 0], readouts[window], depth * source.vectors[window, SOURCE]
        nominal = _logarithmic_mean(y[NOMINAL_DEPTH], u[NOMINAL_DEPTH], math.sqrt(noise[window, 0, 0]))
        shift, along, variance = 0.0, 0.0, 0.0
        for axis in (SHIFT_X, SHIFT_Y):
            if not math.isnan(y[axis]):
                shift, along = shift + u[axis] ** 2, along + u[axis] * y[axis]
                variance += u[axis] ** 2 * noise[window, axis, axis]
        second = 1.0
        if not math.isnan(y[SECOND_DEPTH]):
            second = _logarithmic_mean(y[SECOND_DEPTH], u[SECOND_DEPTH], math.sqrt(noise[window, 1, 1]))
        elif variance > 0:
            second = _logarithmic_mean(along, shift, math.sqrt(variance))

        for readout in range(N_READOUTS):
            scale, spr = (nominal, NOMINAL_DEPTH) if readout == NOMINAL_DEPTH else (second, SECOND_DEPTH)
            data[window, readout] += (scale - 1) * u[readout]
            for variant in range(N_VARIANTS):
                other = responses[window, variant]
                change = base[readout] * _log_ratio(other[spr], base[spr])
                if readout >= SHIFT_X and other[spr] > 0:  # the star's light also moves within the mask
                    change += other[readout] * base[spr] / other[spr] - base[readout]
                varied[window, variant, readout] = scale * (base[readout] + _SHRINK * change)
    return varied, data


@compiled
def _undo_shrinking(source: Signature) -> None:
    for window in range(len(source.vectors)):
        for readout in range(N_READOUTS):
            for vector in range(SOURCE):
                source.vectors[window, vector, readout] /= _SHRINK
            for other in range(N_READOUTS):
                source.own_errors[window, readout, other] /= _SHRINK**2


@compiled
def fit_sources(
    responses: np.ndarray,
    n_catalogued: int,
    readouts: np.ndarray,
    noise: np.ndarray,
    flux_tolerance: float,
) -> Fits:
    """Test each source against one signal.

    `responses` is [source, window, variant, readout]. The target comes first, then its neighbours up to
    `n_catalogued`, then any sources that add no light. `readouts` is [window, readout], with NaN for what
    was not measured, and `noise` their covariance as [window, readout, readout].
    """
    n_sources, n_windows = responses.shape[:2]
    weights, depth, degrees_of_freedom = window_weights(noise), 0.0, -1
    is_used = np.empty((n_windows, N_READOUTS), np.bool_)
    stars = np.empty((n_windows, n_catalogued, N_READOUTS))
    for window in range(n_windows):
        depth += weights[window] * readouts[window, NOMINAL_DEPTH]
        used = informative(noise[window], ~np.isnan(readouts[window]))
        for readout in range(N_READOUTS):
            is_used[window, readout] = used[readout]
            degrees_of_freedom += used[readout]
            for star in range(n_catalogued):
                stars[window, star, readout] = responses[star, window, 0, readout]
    depth_error = math.sqrt(weights[0] * noise[0, NOMINAL_DEPTH, NOMINAL_DEPTH])

    results, strongest = np.zeros((4, n_sources)), strongest_neighbours(stars)
    work = np.empty((N_READOUTS, N_READOUTS + FIRST_DATA + 1))
    for k in range(n_sources):
        source, data = signature(responses[k], stars, strongest, weights, depth, flux_tolerance), readouts
        results[2, k], results[3, k] = source.spr, source.spr_scatter
        if k > 0 and depth > 0:
            varied, data = _in_logarithms(responses[k], readouts, noise, source, depth)
            source = signature(varied, stars, strongest, weights, depth, _SHRINK * flux_tolerance)
            _undo_shrinking(source)
        products, log_determinant = np.zeros((FIRST_DATA + 1, FIRST_DATA + 1)), 0.0
        for window in range(n_windows):
            log_determinant += add_window(
                products,
                source,
                window,
                data[window : window + 1],
                noise[window],
                is_used[window],
                depth,
                work,
            )
        log_determinant += math.log(eliminate(products))
        results[0, k], results[1, k] = max(products[FIRST_DATA, FIRST_DATA], 0.0), log_determinant
    return Fits(results[0], results[1], results[2], results[3], depth, depth_error, degrees_of_freedom)


def predict(
    responses: np.ndarray,
    n_catalogued: int,
    source: int,
    readouts: np.ndarray,
    noise: np.ndarray,
    flux_tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The readouts that one source would give at the measured depth, and the rms that the tolerances allow.

    The arguments are those of `fit_sources`.
    """
    weights, stars = window_weights(noise), responses[:n_catalogued, :, 0].transpose(1, 0, 2).copy()
    depth = float(weights @ readouts[:, NOMINAL_DEPTH])
    found = signature(responses[source], stars, strongest_neighbours(stars), weights, depth, flux_tolerance)
    expected = found.vectors[:, SOURCE]
    # An error that only scales the signature is taken up by the depth, and is left out here.
    n_windows, size = len(expected), expected.size
    spread = np.einsum("wsr,vsq->wrvq", found.vectors[:, :SOURCE], found.vectors[:, :SOURCE])
    spread[np.arange(n_windows), :, np.arange(n_windows)] += found.own_errors
    mean_depth = np.outer(weights, np.arange(N_READOUTS) == NOMINAL_DEPTH)
    remainder = np.eye(size) - np.outer(expected, mean_depth)
    variance = np.diag(remainder @ spread.reshape(size, size) @ remainder.T).reshape(expected.shape)
    return depth * expected, abs(depth) * np.sqrt(variance.clip(0))
