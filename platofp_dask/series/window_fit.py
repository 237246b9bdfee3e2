"""One window's series on its way to a loss: which rows do what, its trend, and the weights of its events."""

import copy
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from platofp_dask.series.design import Design, Stiffness, find_pieces, motion_design, spline_design
from platofp_dask.series.detrend import Sums, Trend
from platofp_dask.series.outliers import find_outliers, find_spikes, robust_sigma
from platofp_dask.series.records import Ephemeris, WindowSeries
from platofp_dask.series.shape import Fold, Shape
from platofp_dask.series.usable import LEAST_ROWS, Unmeasurable, usable_part

_LEAST_BOX_SHARE = 0.6
# An event is left out if the trend under it is this much less certain than its own rows.
_MOST_TREND_VARIANCE = 20
# Eclipses that fill more of the period leave too little to fit a trend to, if the secondary is left out too.
_MOST_DUTY_FOR_SECONDARY = 0.15
# Another signal that covers more of this one's events leaves too little of them.
_MOST_COVERED_SHARE = 0.75
_OF_ROWS = (
    *("time_d", "values", "event_d", "from_middle_d", "usual_profile"),
    *("is_event", "is_quiet", "is_outside_signals", "is_outlier"),
)


class EventWeights(NamedTuple):
    """How the loss is made of the rows. A part is an event, or what a gap has left of it on one side."""

    parts: Sums  # a part's loss is this sum of the trend less the values
    variances: np.ndarray  # of the parts' losses under white noise of variance 1; infinite if left out
    event_d: np.ndarray
    rows: np.ndarray  # each row's weight in the parts' mean

    @property
    def counted_event_d(self) -> np.ndarray:
        return self.event_d[np.isfinite(self.variances)]


class Boxes(NamedTuple):
    """Mean residuals in stretches with no event, scaled so that white noise keeps its variance."""

    number: np.ndarray  # the stretch's place in time, the same in all windows
    values: np.ndarray  # [channel, box]


class WindowFit:
    """`is_quiet` marks the rows that fix the trend and the noise, and `is_event` those that show the loss."""

    def __init__(self, series: WindowSeries, ephemeris: Ephemeris, others: Sequence[Ephemeris]) -> None:
        self.series = series
        self.ephemeris = ephemeris
        self.time_d, self.values, motion_px, self.is_measured, self.levels, self.remarks = usable_part(series)
        self.flux_weights = series.flux_weights[self.is_measured].astype(float)
        self.cadence_d = float(np.median(np.diff(self.time_d)))
        self.pieces = find_pieces(self.time_d, self.cadence_d)
        self.event_d = ephemeris.nearest_event_d(self.time_d)
        self.from_middle_d = self.time_d - self.event_d
        self.is_event = ephemeris.touches(self.time_d, self.cadence_d)
        self.is_quiet = ~self.is_event
        self._motion = motion_design(self.time_d, motion_px)
        self._designs: dict[Stiffness, Design] = {}
        if not self.is_event.any():
            raise Unmeasurable(
                f"No event falls in the series, which runs from day {self.time_d[0]:.2f} to "
                f"{self.time_d[-1]:.2f}. Check that epoch_d is on its clock.",
                series,
            )
        for other in others:
            if self._is_covered_by(other):
                self._require_the_same_events(other)
            self.leave_out(other)
        self.is_outside_signals = self.is_quiet.copy()
        if ephemeris.duration_d < _MOST_DUTY_FOR_SECONDARY * ephemeris.period_d:
            self.leave_out(ephemeris._replace(epoch_d=ephemeris.epoch_d + ephemeris.period_d / 2))
        self.is_outlier = self.is_quiet & find_spikes(self.values, self.flux_weights)

    def leave_out(self, other: Ephemeris) -> None:
        """Drop the rows in the events of another signal."""
        is_other = other.touches(self.time_d, self.cadence_d)
        if not self._is_covered_by(other):
            self.is_event &= ~is_other
        self.is_quiet &= ~is_other

    def _is_covered_by(self, other: Ephemeris) -> bool:
        return other.touches(self.time_d[self.is_event], self.cadence_d).mean() >= _MOST_COVERED_SHARE

    def _require_the_same_events(self, other: Ephemeris) -> None:
        """One signal may be listed twice, as with twice its period. Two that differ cannot be told apart."""
        shorter_d, longer_d = sorted([self.ephemeris.duration_d, other.duration_d])
        apart_d = np.median(np.abs(other.from_middle_d(self.event_d[self.is_event])))
        if apart_d > shorter_d / 4 or longer_d > 1.5 * shorter_d:
            raise Unmeasurable(
                "Its events fall within those of another signal. If the two are one, list it once.",
                self.series,
            )
        self.remarks.append("Another signal of this star has the same events, so the depth is that of both.")

    def excerpt(self, start_d: float, end_d: float) -> "WindowFit":
        """The same fit to the rows of a shorter time."""
        rows = slice(*self.time_d.searchsorted([start_d, end_d]))
        if rows.stop - rows.start < LEAST_ROWS:
            raise Unmeasurable("The series has too few rows at that time.", self.series)
        part = copy.copy(self)
        for name in _OF_ROWS:
            setattr(part, name, np.ascontiguousarray(getattr(self, name)[..., rows]))
        part.pieces = find_pieces(part.time_d, self.cadence_d)
        part._motion = Design(
            self._motion.terms[:, rows], self._motion.entries[:, rows], self._motion.n_terms
        )
        part._designs = {}
        return part

    def trend_with(self, stiffness: Stiffness) -> Trend:
        if stiffness not in self._designs:
            self._designs[stiffness] = spline_design(self.time_d, self.pieces, stiffness).beside(self._motion)
        is_used = self.is_quiet & ~self.is_outlier
        n_used = np.count_nonzero(is_used)
        if n_used >= LEAST_ROWS:
            trend = Trend(self._designs[stiffness], self.values, is_used)
            if trend.free_share * n_used >= LEAST_ROWS / 2:
                return trend
        raise Unmeasurable(
            f"Only {n_used} rows lie outside the events: too few for a trend and the noise. "
            "Give a longer series, or check duration_h and period_d.",
            self.series,
        )

    def profile(self, shape: Shape) -> np.ndarray:
        """The shape at each row, and 0 outside the events."""
        duration_d = self.ephemeris.duration_d
        profile = np.zeros(len(self.time_d))
        time = self.from_middle_d[self.is_event] / duration_d
        profile[self.is_event] = shape.at(time, self.cadence_d / duration_d)
        return profile

    @functools.cached_property
    def usual_profile(self) -> np.ndarray:
        return self.profile(Shape())

    def event_weights(self, trend: Trend, profile: np.ndarray) -> EventWeights:
        rows = np.flatnonzero((profile > 0) & self.is_event & ~self.is_outlier)
        is_first = _changes(self.event_d[rows]) | _changes(self.pieces.of_row[rows])
        part = np.cumsum(is_first) - 1
        squares = np.bincount(part, profile[rows] ** 2)
        parts = Sums(rows, profile[rows] / squares[part], np.append(np.flatnonzero(is_first), len(rows)))
        trend_variances = trend.variances_of(parts)
        is_kept = (trend_variances * squares < _MOST_TREND_VARIANCE) & (squares > 0.05)
        if not is_kept.any():
            raise Unmeasurable(
                "Every event is cut off by a gap, or has no rows beside it to fix its level.", self.series
            )
        variances = np.where(is_kept, 1 / squares + trend_variances, np.inf)
        weights = np.zeros(len(profile))
        weights[rows] = parts.weights / variances[part] / (1 / variances).sum()
        return EventWeights(parts, variances, self.event_d[rows[is_first]], weights)

    def mark_outliers(self, trend: Trend, profile: np.ndarray, doubt: float) -> None:
        """Judge every row anew. `doubt` is the share of the loss by which the profile may be wrong."""
        # A median, since one outlier in an event would spoil a mean, and so make outliers of the good rows.
        deep = np.flatnonzero(profile > profile.max() / 2)
        loss = (
            np.median(-trend.residuals[:, deep] / profile[deep], axis=1)
            if len(deep)
            else 0 * self.flux_weights
        )
        residuals = trend.residuals + np.outer(loss, profile)
        is_far = find_outliers(residuals, self.flux_weights, doubt * loss, self.is_event)
        self.is_outlier = is_far & (self.is_quiet | self.is_event)

    def fold(self, trend: Trend) -> Fold:
        """The light curve in those events that count."""
        duration_d = self.ephemeris.duration_d
        counted_d = self.event_weights(trend, self.usual_profile).counted_event_d
        rows = np.flatnonzero(self.is_event & ~self.is_outlier)
        rows = rows[np.isin(self.event_d[rows], counted_d)]
        change = self.flux_weights @ trend.residuals
        depth = -change[rows] / robust_sigma(change[trend.is_used])
        return Fold(
            self.from_middle_d[rows] / duration_d, depth, np.ones(len(rows)), self.cadence_d / duration_d
        )

    def boxes(self, trend: Trend, start_d: float, width_d: float, *, is_exact: bool = False) -> Boxes:
        """With `is_exact`, each box allows for what the trend has taken from it, and not for the mean."""
        rows = trend.used_rows
        number = np.floor((self.time_d[rows] - start_d) / width_d).astype(np.int64)
        first = np.flatnonzero(_changes(number))
        sums = Sums(rows, np.ones(len(rows)), np.append(first, len(rows)))
        counts = np.diff(sums.first)
        variances = counts - trend.variances_of(sums) if is_exact else counts * trend.free_share
        is_full = counts >= _LEAST_BOX_SHARE * np.floor(width_d / self.cadence_d)
        kept = np.flatnonzero(is_full & (variances > 0.02 * counts))
        return Boxes(
            number[first[kept]], sums.of(trend.residuals).take(kept, axis=1) / np.sqrt(variances[kept])
        )

    def epochs(self, trend: Trend, start_d: float) -> Boxes:
        """What the fit gives for events at times that have none."""
        return self.boxes(trend, start_d, max(self.ephemeris.duration_d, self.cadence_d), is_exact=True)


def _changes(values: np.ndarray) -> np.ndarray:
    """Whether each value differs from the one before. The first does."""
    is_new = np.ones(len(values), bool)
    is_new[1:] = values[1:] != values[:-1]
    return is_new
