"""How supple the trend should be: enough to follow the variability, and no more, since that adds noise."""

from contextlib import suppress

import numpy as np

from platofp_dask.series.design import Stiffness
from platofp_dask.series.detrend import Trend
from platofp_dask.series.usable import Unmeasurable
from platofp_dask.series.window_fit import WindowFit

_KNOT_SPACINGS = (16, 8, 4, 2.5)  # in durations
_LONGEST_CUT_OUT = 8
_MOST_WATCHED = 4
_EXCERPT_ROWS = 2500
_EXCERPT_DURATIONS = 100


def stiffnesses(fit: WindowFit) -> list[Stiffness]:
    """The trends to try, the stiffest first. Stretches that were cut out around events get polynomials."""
    duration_d = max(fit.ephemeris.duration_d, fit.cadence_d)
    usual_length_d = np.average(fit.pieces.length_d, weights=np.bincount(fit.pieces.of_row))
    if usual_length_d < _LONGEST_CUT_OUT * duration_d:
        return [Stiffness(degree, _LONGEST_CUT_OUT * duration_d) for degree in (1, 2)]
    return [Stiffness(3, spacing * duration_d) for spacing in _KNOT_SPACINGS]


def choose_trends(fits: list[WindowFit]) -> tuple[Stiffness, list[Trend]]:
    """The one kind of trend under which these windows' losses are least noisy. The events have no say."""
    first = fits[0]
    candidates = stiffnesses(first)
    reach_d = max(_EXCERPT_ROWS * first.cadence_d, _EXCERPT_DURATIONS * first.ephemeris.duration_d) / 2
    # A part of a long series tells that as well, and sooner, unless it lacks a window or a whole event.
    if len(first.time_d) * first.cadence_d > 4 * reach_d and candidates[0].degree == 3:
        event_d = first.event_d[first.is_event]
        middle_d = event_d[len(event_d) // 2]
        with suppress(Unmeasurable):
            best, _ = _least_noisy(
                [fit.excerpt(middle_d - reach_d, middle_d + reach_d) for fit in fits], candidates
            )
            return best, [fit.trend_with(best) for fit in fits]
    return _least_noisy(fits, candidates)


def _least_noisy(fits: list[WindowFit], candidates: list[Stiffness]) -> tuple[Stiffness, list[Trend]]:
    best, *others = candidates
    best_trends = [fit.trend_with(best) for fit in fits]
    epochs = list(map(_epochs, fits, best_trends))
    watched = list(map(_watched, best_trends, epochs))
    least_noise = sum(map(_log_noise, fits, best_trends, epochs, watched))
    for stiffness in others:
        try:
            trends = [fit.trend_with(stiffness) for fit in fits]
            noise = sum(map(_log_noise, fits, trends, map(_epochs, fits, trends), watched))
        except Unmeasurable:
            break
        if noise < least_noise:
            best = stiffness
            best_trends = trends
            least_noise = noise
        elif not any(map(_is_very_red, trends, watched)):
            break
    return best, best_trends


def _epochs(fit: WindowFit, trend: Trend) -> np.ndarray:
    return fit.epochs(trend, fit.time_d[0]).values


def _watched(trend: Trend, epochs: np.ndarray) -> np.ndarray:
    """The few mixtures [mixture, channel] that vary most from epoch to epoch, the worst last."""
    scale = np.sqrt(trend.residuals**2 @ trend.is_used / len(trend.used_rows))
    scaled = epochs / scale[:, None]
    n_watched = np.clip(epochs.shape[1] // 5, 1, _MOST_WATCHED)
    return np.linalg.eigh(scaled @ scaled.T).eigenvectors.T[-n_watched:] / scale


def _log_noise(fit: WindowFit, trend: Trend, epochs: np.ndarray, watched: np.ndarray) -> float:
    if not epochs.size:
        return np.inf
    white_variance = 1 / (1 / fit.event_weights(trend, fit.usual_profile).variances).sum()
    variances = ((watched @ epochs) ** 2).mean(axis=1).clip(1e-12)
    return float(np.log(white_variance * variances).mean())


def _is_very_red(trend: Trend, watched: np.ndarray) -> bool:
    """Whether variability is left that a still suppler trend may take out, although this one did not."""
    residuals = (watched[-1] @ trend.residuals)[trend.is_used]
    return bool(residuals.var() > np.diff(residuals).var())
