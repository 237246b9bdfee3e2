"""What a page shows of a window's series. It is binned, so it is small whatever the series' length."""

from typing import NamedTuple

import numpy as np

from platofp_dask.series.readouts import Readouts
from platofp_dask.series.records import SingleEvents, WindowMeasurement
from platofp_dask.window.calibrated.readouts import N_READOUTS

MOST_EVENTS = 12
_BINS_IN_A_FOLD = 44
_BINS_IN_AN_EVENT = 32


class Curve(NamedTuple):
    """Both masks' relative change of flux and the centroid's in px, as [bin, readout], and their fits."""

    from_middle_h: np.ndarray
    change: np.ndarray
    fit: np.ndarray


class ShownSeries(NamedTuple):
    folded: Curve
    event_curves: dict[float, Curve]  # by the event's time: all, or some that are spread over the series
    events: SingleEvents
    difference_e: np.ndarray  # each pixel's loss; empty if there are no pixels
    difference_error_e: np.ndarray


def shown_series(found: WindowMeasurement, readouts: Readouts) -> ShownSeries:
    curves = found.curves
    # A depth is a loss, but a shift is a change.
    signs = np.array([1, 1, -1, -1])
    change = signs * (np.nan_to_num(curves.change) @ readouts.weights[:N_READOUTS].T)
    fit = np.outer(curves.shape, -signs * readouts.readouts[:N_READOUTS])
    rows = Curve(curves.from_middle_h, change, fit)

    all_d = np.unique(curves.event_d)
    event_curves = {}
    for place in np.unique(np.linspace(0, len(all_d) - 1, MOST_EVENTS).round().astype(int)):
        event_curves[float(all_d[place])] = _binned(rows, curves.event_d == all_d[place], _BINS_IN_AN_EVENT)
    return ShownSeries(
        _binned(rows, np.ones(len(fit), bool), _BINS_IN_A_FOLD),
        event_curves,
        found.events,
        readouts.readouts[N_READOUTS:],
        readouts.errors[N_READOUTS:],
    )


def _binned(rows: Curve, is_wanted: np.ndarray, n_bins: int) -> Curve:
    bin_h = (np.ptp(rows.from_middle_h) or 1) / n_bins
    _, bins = np.unique(np.round(rows.from_middle_h[is_wanted] / bin_h), return_inverse=True)
    members = bins == np.arange(bins.max() + 1)[:, None]
    shares = members / members.sum(axis=1, keepdims=True)
    return Curve(*(shares @ values[is_wanted] for values in rows))
