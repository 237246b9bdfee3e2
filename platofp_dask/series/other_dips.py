"""Dips at the signal's period but at another phase: an eccentric secondary eclipse, or a wrong epoch."""

import math
from typing import NamedTuple

import numpy as np

from platofp_dask.series.detrend import Trend
from platofp_dask.series.outliers import robust_sigma
from platofp_dask.series.records import Ephemeris
from platofp_dask.series.window_fit import WindowFit

_BINS_PER_DURATION = 4
_LEAST_BINS = 40
_LEAST_SIGNIFICANCE = 6


class Dip(NamedTuple):
    ephemeris: Ephemeris
    delay_d: float  # after the signal's own events
    significance: float


def strongest_other_dip(fits: list[WindowFit], trends: list[Trend]) -> Dip | None:
    """The deepest dip in the folded light curves, if it stands out from all other phases."""
    ephemeris = fits[0].ephemeris
    bin_d = ephemeris.duration_d / _BINS_PER_DURATION
    delays_d = []
    depths = []
    for fit, trend in zip(fits, trends, strict=True):
        change = (fit.flux_weights @ trend.residuals)[fit.is_outside_signals]
        # A lone outlier must not pass for a dip, but a deep eclipse consists of outliers.
        depths.append((-change / robust_sigma(change)).clip(-5, 5))
        delays_d.append(fit.from_middle_d[fit.is_outside_signals])
    all_delays_d = np.concatenate(delays_d)
    earliest_d = all_delays_d.min()
    bins = ((all_delays_d - earliest_d) / bin_d).astype(np.int64)
    counts = np.bincount(bins)
    filled = np.flatnonzero(counts)
    if len(filled) < _LEAST_BINS:
        return None
    box = np.ones(_BINS_PER_DURATION - 1)
    sums = np.convolve(np.bincount(bins, np.concatenate(depths)), box, "same")
    strengths = sums[filled] / np.sqrt(np.convolve(counts, box, "same")[filled])
    significance = float(strengths.max() / robust_sigma(strengths)[0])
    if significance < _LEAST_SIGNIFICANCE:
        return None
    delay_d = float(earliest_d + (filled[strengths.argmax()] + 0.5) * bin_d)
    wider = ephemeris._replace(epoch_d=ephemeris.epoch_d + delay_d, duration_h=1.25 * ephemeris.duration_h)
    return Dip(wider, delay_d, significance)


def missing_event_remark(ephemeris: Ephemeris, significance: float, dip: Dip | None, middle_d: float) -> str:
    """The likely cause, for a series that shows no event. `middle_d` is a time within the series."""
    seen = f"The series shows no event at this ephemeris ({significance:.1f} sigma)."
    found = "" if dip is None else f" It has a dip {24 * dip.delay_d:+.1f} h from there."
    away_d = abs(ephemeris.epoch_d - middle_d)
    if away_d > 1000:
        return f"{seen}{found} The epoch lies {away_d:,.0f} d away: check that it is on the series' clock."
    if dip is not None:
        return f"{seen}{found} Check the epoch and its clock."
    if math.isnan(ephemeris.period_d):
        return f"{seen} Check the epoch and the target, or the event is too shallow."
    return f"{seen} Check the period and the target, or the event is too shallow."
