"""Windows that were observed together, and the noise of their losses."""

from typing import NamedTuple

import numpy as np

from platofp_dask.series.detrend import Trend
from platofp_dask.series.noise import Samples, event_covariance, split_among_windows
from platofp_dask.series.usable import Unmeasurable
from platofp_dask.series.window_fit import Boxes, WindowFit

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
            fits[int(np.argmin(counts))].series,
        )
    n_epochs = float(np.median(counts))
    samples = Samples(
        _side_by_side([fit.boxes(trend, start_d, cadence_d) for fit, trend in pairs]),
        _side_by_side([fit.boxes(trend, start_d, max(duration_d / 3, cadence_d)) for fit, trend in pairs]),
        _side_by_side(epochs),
    )
    sizes = [len(fit.values) for fit in fits]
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
    return Boxes(np.r_[2 * first.number, 2 * second.number + 1], np.hstack([first.values, second.values]))


def _side_by_side(windows: list[Boxes]) -> np.ndarray:
    """[box, channel of any window]. A window is 0 where it has no box, and larger elsewhere to make up."""
    places, n_places = _on_one_grid([boxes.number for boxes in windows])
    rows = []
    for boxes, its_places in zip(windows, places, strict=True):
        scale = np.sqrt(n_places / max(len(its_places), 1))
        rows += [np.bincount(its_places, scale * channel, n_places) for channel in boxes.values]
    return np.array(rows).T


def _on_one_grid(numbers: list[np.ndarray]) -> tuple[list[np.ndarray], int]:
    """The place of each number among those that occur in any of the arrays, and how many do."""
    together = np.sort(np.concatenate(numbers), kind="stable")
    distinct = together[np.diff(together, append=np.inf) > 0]
    return [distinct.searchsorted(its) for its in numbers], len(distinct)


def _likeness(
    fits: list[WindowFit], weights: list[np.ndarray], start_d: float, cadence_d: float
) -> np.ndarray:
    """The mean correlation of each window's weights in time with those of the others."""
    if len(fits) == 1:
        return np.ones(1)
    numbers = [((fit.time_d - start_d) / cadence_d).clip(0).astype(np.int64) for fit in fits]
    places, n_places = _on_one_grid(numbers)
    binned = [np.bincount(*window, n_places) for window in zip(places, weights, strict=True)]
    return ((np.corrcoef(binned).sum(axis=1) - 1) / (len(fits) - 1)).clip(0, 1)
