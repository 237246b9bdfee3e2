"""Windows that were observed together. They get the same kind of trend, and share their noise."""

from typing import NamedTuple

import numpy as np

from platofp_dask.series.detrend import Stiffness, Trend, piece_spans_d
from platofp_dask.series.noise import Samples, event_covariance, split_among_windows
from platofp_dask.series.shape import Shape
from platofp_dask.series.window_fit import Boxes, Unmeasurable, WindowFit

_KNOT_SPACINGS = (8, 4, 2.5)  # in durations
_MOST_WATCHED = 4
_LEAST_EPOCHS = 2
# With fewer epochs than this, those that lie halfway between them are worth their time.
_PLENTY_OF_EPOCHS = 200


class Noise(NamedTuple):
    """Of the windows' losses."""

    own: list[np.ndarray]
    shared: list[np.ndarray]  # [cause, channel]
    n_epochs: float


def concurrent_sets(fits: list[WindowFit]) -> list[list[WindowFit]]:
    sets: list[list[WindowFit]] = []
    end_d = -np.inf
    for fit in sorted(fits, key=lambda fit: fit.time_d[0]):
        if fit.time_d[0] >= end_d:
            sets.append([])
        sets[-1].append(fit)
        end_d = max(end_d, fit.time_d[-1])
    return sets


def stiffnesses(fit: WindowFit) -> list[Stiffness]:
    """The trends to try, the stiffest first. Stretches that were cut out around events get polynomials."""
    duration_d = max(fit.ephemeris.duration_d, fit.cadence_d)
    _, length_d = piece_spans_d(fit.time_d, fit.piece)
    if np.median(length_d[fit.piece]) < _KNOT_SPACINGS[0] * duration_d:
        return [Stiffness(degree, _KNOT_SPACINGS[0] * duration_d) for degree in (1, 2)]
    return [Stiffness(3, spacing * duration_d) for spacing in _KNOT_SPACINGS]


def choose_trends(fits: list[WindowFit]) -> tuple[Stiffness, list[Trend]]:
    """The trend under which the loss is least noisy. Only the rows outside events have a say."""
    stiffest, *others = stiffnesses(fits[0])
    best = stiffest, [fit.trend_with(stiffest) for fit in fits]
    watched = [_watched(fit, trend) for fit, trend in zip(fits, best[1], strict=True)]
    least_noise = sum(map(_log_noise, fits, best[1], watched))
    for stiffness in others:
        try:
            trends = [fit.trend_with(stiffness) for fit in fits]
            noise = sum(map(_log_noise, fits, trends, watched))
        except Unmeasurable:
            break
        if noise < least_noise:
            best = stiffness, trends
            least_noise = noise
        elif not any(map(_is_very_red, fits, trends, watched)):
            break
    return best


def _watched(fit: WindowFit, trend: Trend) -> np.ndarray:
    """The few mixtures [channel, mixture] that vary most from epoch to epoch."""
    epochs = fit.epochs(trend, fit.time_d[0]).values
    scale = trend.residuals[trend.is_used].std(axis=0)
    directions = np.linalg.eigh((epochs / scale).T @ (epochs / scale)).eigenvectors
    n_watched = np.clip(len(epochs) // 5, 1, _MOST_WATCHED)
    return directions[:, -n_watched:] / scale[:, None]


def _log_noise(fit: WindowFit, trend: Trend, watched: np.ndarray) -> float:
    epochs = fit.epochs(trend, fit.time_d[0]).values
    if not len(epochs):
        return np.inf
    white_variance = 1 / (1 / fit.event_weights(trend, fit.profile(Shape())).variances).sum()
    variances = ((epochs @ watched) ** 2).mean(axis=0).clip(1e-12)
    return float(np.log(white_variance * variances).mean())


def _is_very_red(fit: WindowFit, trend: Trend, watched: np.ndarray) -> bool:
    """Whether variability is left that a still suppler trend may take out, although this one did not."""
    residuals = trend.residuals[trend.is_used] @ watched[:, -1]
    return residuals.var() > np.diff(residuals).var()


def find_noise(fits: list[WindowFit], trends: list[Trend], weights: list[np.ndarray]) -> Noise:
    """`weights` are those of all rows in each window's loss."""
    pairs = list(zip(fits, trends, strict=True))
    cadence_d = max(fit.cadence_d for fit in fits)
    duration_d = max(fits[0].ephemeris.duration_d, cadence_d)
    start_d = fits[0].time_d[0] - cadence_d / 2

    epochs = [fit.epochs(trend, start_d) for fit, trend in pairs]
    if min(len(boxes.number) for boxes in epochs) < _PLENTY_OF_EPOCHS:
        between = [fit.epochs(trend, start_d + duration_d / 2) for fit, trend in pairs]
        epochs = list(map(_interleaved, epochs, between))
        counts = [len(boxes.number) / 2 for boxes in epochs]
    else:
        counts = [len(boxes.number) for boxes in epochs]
    if min(counts) < _LEAST_EPOCHS:
        raise Unmeasurable(
            "The series has too little time outside the events to tell its noise. Give a longer one.",
            fits[int(np.argmin(counts))],
        )
    n_epochs = float(np.median(counts))
    samples = Samples(
        _side_by_side([fit.boxes(trend, start_d, cadence_d) for fit, trend in pairs]),
        _side_by_side([fit.boxes(trend, start_d, max(duration_d / 3, cadence_d)) for fit, trend in pairs]),
        _side_by_side(epochs),
    )
    sizes = [fit.values.shape[1] for fit in fits]
    own, causes = split_among_windows(event_covariance(samples, n_epochs), sizes)
    shared = np.split(causes, np.cumsum(sizes)[:-1], axis=1)

    # Noise is shared only as far as the windows' losses come from the same moments.
    likeness = _likeness(fits, weights, start_d, cadence_d)
    for n, window_weights in enumerate(weights):
        white_variance = window_weights @ window_weights
        own[n] = white_variance * (own[n] + (1 - likeness[n]) * shared[n].T @ shared[n])
        shared[n] = np.sqrt(white_variance * likeness[n]) * shared[n]
    return Noise(own, shared, n_epochs)


def _interleaved(first: Boxes, second: Boxes) -> Boxes:
    return Boxes(np.r_[2 * first.number, 2 * second.number + 1], np.r_[first.values, second.values])


def _side_by_side(windows: list[Boxes]) -> np.ndarray:
    """[box, channel of any window]. A window is 0 where it has no box, and larger elsewhere to make up."""
    numbers = np.unique(np.concatenate([boxes.number for boxes in windows]))
    columns = []
    for boxes in windows:
        filled = np.zeros((len(numbers), boxes.values.shape[1]))
        filled[numbers.searchsorted(boxes.number)] = boxes.values
        columns.append(filled * np.sqrt(len(numbers) / max(len(boxes.number), 1)))
    return np.hstack(columns)


def _likeness(
    fits: list[WindowFit], weights: list[np.ndarray], start_d: float, cadence_d: float
) -> np.ndarray:
    """The mean correlation of each window's weights in time with those of the others."""
    if len(fits) == 1:
        return np.ones(1)
    numbers = [((fit.time_d - start_d) / cadence_d).clip(0).astype(np.int64) for fit in fits]
    moments = np.unique(np.concatenate(numbers))
    binned = [
        np.bincount(moments.searchsorted(number), window_weights, len(moments))
        for number, window_weights in zip(numbers, weights, strict=True)
    ]
    return ((np.corrcoef(binned).sum(axis=1) - 1) / (len(fits) - 1)).clip(0, 1)
