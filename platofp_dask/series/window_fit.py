"""One window's series on its way to a loss: its usable rows, its trend, and the weights of its events."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from platofp_dask.series.detrend import Stiffness, Trend, motion_design, piece_numbers, spline_design
from platofp_dask.series.outliers import find_outliers, robust_sigma
from platofp_dask.series.records import Ephemeris, WindowSeries
from platofp_dask.series.shape import Fold, Shape

_LEAST_FILLED_SHARE = 0.8  # of a channel's rows
_LEAST_QUIET_ROWS = 12
_LEAST_BOX_SHARE = 0.6
# An event is left out if the trend under it is this much less certain than its own rows.
_MOST_TREND_VARIANCE = 20
# Eclipses that fill more of the period leave too little to fit a trend to, if the secondary is left out too.
_MOST_DUTY_FOR_SECONDARY = 0.15


class Unmeasurable(Exception):
    """A window's series cannot give a measurement. The message says why, and is shown to the user."""

    def __init__(self, message: str, fit: "WindowFit | None" = None) -> None:
        super().__init__(message)
        self.fit = fit


class EventWeights(NamedTuple):
    """How the loss is made of the rows. A part is an event, or what a gap has left of it on one side."""

    parts: sparse.csr_array  # [part, row]: a part's loss is this sum of the trend less the values
    variances: np.ndarray  # of the parts' losses, under white noise of variance 1
    event_d: np.ndarray
    rows: np.ndarray  # the parts' weighted mean


class Boxes(NamedTuple):
    """Mean residuals in stretches with no event, scaled so that white noise keeps its variance."""

    number: np.ndarray  # the stretch's place in time, the same in all windows
    values: np.ndarray


class WindowFit:
    """`is_quiet` marks the rows that fix the trend and the noise, and `is_event` those that show the loss."""

    def __init__(self, series: WindowSeries, ephemeris: Ephemeris, others: Sequence[Ephemeris]) -> None:
        self.series = series
        self.ephemeris = ephemeris
        rows, self.is_measured, motion_px = _usable(series)
        self.time_d = np.asarray(series.time_d, float)[rows]
        self.values = np.asarray(series.values, float)[rows][:, self.is_measured]
        self.constant_levels = np.asarray(series.values, float)[rows].mean(axis=0)
        self.flux_weights = np.asarray(series.flux_weights, float)[self.is_measured]
        self.cadence_d = float(np.median(np.diff(np.unique(self.time_d))))
        self.piece = piece_numbers(self.time_d, self.cadence_d)
        self.from_middle_d = ephemeris.from_middle_d(self.time_d)
        self.is_outlier = np.zeros(len(rows), bool)
        self.is_event = ephemeris.touches(self.time_d, self.cadence_d)
        self.is_quiet = ~self.is_event
        self._motion = motion_design(self.time_d, motion_px)
        self._designs: dict[Stiffness, sparse.csr_array] = {}
        if not self.is_event.any():
            raise Unmeasurable(
                f"No event falls in the series, which runs from day {self.time_d[0]:.2f} to "
                f"{self.time_d[-1]:.2f}. Check that epoch_d is on its clock."
            )
        for other in others:
            self.leave_out(other)
        if ephemeris.duration_d < _MOST_DUTY_FOR_SECONDARY * ephemeris.period_d:
            self.leave_out(ephemeris._replace(epoch_d=ephemeris.epoch_d + ephemeris.period_d / 2))

    def leave_out(self, other: Ephemeris) -> None:
        """Drop the rows in another signal's events, unless those are this signal's under another name."""
        is_other = other.touches(self.time_d, self.cadence_d)
        if is_other[self.is_event].mean() < 0.75:
            self.is_event &= ~is_other
        self.is_quiet &= ~is_other

    def trend_with(self, stiffness: Stiffness) -> Trend:
        if stiffness not in self._designs:
            spline = spline_design(self.time_d, self.piece, stiffness)
            self._designs[stiffness] = sparse.hstack([spline, self._motion], format="csr")
        is_used = self.is_quiet & ~self.is_outlier
        if is_used.sum() >= _LEAST_QUIET_ROWS:
            trend = Trend(self._designs[stiffness], self.values, is_used)
            if trend.free_share * is_used.sum() >= _LEAST_QUIET_ROWS / 2:
                return trend
        raise Unmeasurable(
            f"Only {is_used.sum()} rows lie outside the events: too few for a trend and the noise. "
            "Give a longer series, or check duration_h and period_d.",
            self,
        )

    def profile(self, shape: Shape) -> np.ndarray:
        """The shape at each row, and 0 outside the events."""
        duration_d = self.ephemeris.duration_d
        profile = np.zeros(len(self.time_d))
        time = self.from_middle_d[self.is_event] / duration_d
        profile[self.is_event] = shape.at(time, self.cadence_d / duration_d)
        return profile

    def event_weights(self, trend: Trend, profile: np.ndarray) -> EventWeights:
        rows = np.flatnonzero((profile > 0) & ~self.is_outlier)
        event_d = self.ephemeris.nearest_event_d(self.time_d[rows])
        is_first = (np.diff(event_d, prepend=-np.inf) > 0) | (np.diff(self.piece[rows], prepend=-1) > 0)
        part = np.cumsum(is_first) - 1
        squares = np.bincount(part, profile[rows] ** 2)
        size = (len(squares), len(profile))
        parts = sparse.csr_array((profile[rows] / squares[part], (part, rows)), size)
        trend_variances = trend.variances_of(parts)
        is_kept = (trend_variances * squares < _MOST_TREND_VARIANCE) & (squares > 0.05)
        if not is_kept.any():
            raise Unmeasurable(
                "Every event is cut off by a gap, or has no rows beside it to fix its level.", self
            )
        variances = (1 / squares + trend_variances)[is_kept]
        shares = (1 / variances) / (1 / variances).sum()
        return EventWeights(parts[is_kept], variances, event_d[is_first][is_kept], shares @ parts[is_kept])

    def mark_outliers(self, trend: Trend, shape: Shape, doubt: float) -> None:
        """Judge every row anew. `doubt` is the share of the loss by which the shape may be wrong."""
        profile = self.profile(shape)
        loss = -self.event_weights(trend, profile).rows @ trend.residuals
        rows = np.flatnonzero(self.is_quiet | self.is_event)
        residuals = trend.residuals[rows] + np.outer(profile[rows], loss)
        allowed = np.outer(doubt * self.is_event[rows], loss)
        self.is_outlier[rows] = find_outliers(residuals, self.flux_weights, allowed)

    def fold(self, trend: Trend) -> Fold:
        """The light curve in those events that count."""
        duration_d = self.ephemeris.duration_d
        event_d = self.event_weights(trend, self.profile(Shape())).event_d
        is_counted = np.isin(self.ephemeris.nearest_event_d(self.time_d), event_d)
        rows = self.is_event & ~self.is_outlier & is_counted
        change = trend.residuals @ self.flux_weights
        depth = -change[rows] / robust_sigma(change[trend.is_used])
        time = self.from_middle_d[rows] / duration_d
        return Fold(time, depth, np.ones(len(time)), self.cadence_d / duration_d)

    def boxes(self, trend: Trend, start_d: float, width_d: float, *, is_exact: bool = False) -> Boxes:
        """With `is_exact`, each box allows for what the trend has taken from it, and not for the mean."""
        rows = np.flatnonzero(trend.is_used)
        number = np.floor((self.time_d[rows] - start_d) / width_d).astype(np.int64)
        first = np.flatnonzero(np.diff(number, prepend=number[0] - 1))
        counts = np.diff(first, append=len(rows))
        sums = sparse.csr_array(
            (np.ones(len(rows)), rows, np.r_[first, len(rows)]), (len(first), len(self.piece))
        )
        variances = counts - trend.variances_of(sums) if is_exact else counts * trend.free_share
        is_full = counts >= _LEAST_BOX_SHARE * np.floor(width_d / self.cadence_d)
        is_kept = is_full & (variances > 0.02 * counts)
        values = (sums @ trend.residuals)[is_kept] / np.sqrt(variances[is_kept, None])
        return Boxes(number[first][is_kept], values)

    def epochs(self, trend: Trend, start_d: float) -> Boxes:
        """What the fit gives for events at times that have none."""
        width_d = max(self.ephemeris.duration_d, self.cadence_d)
        return self.boxes(trend, start_d, width_d, is_exact=True)


def _usable(series: WindowSeries) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The rows with a time and all values, in order of time; the channels that count; the rows' motion."""
    is_filled = np.isfinite(series.values) & np.isfinite(series.time_d)[:, None]
    n_filled = is_filled.sum(axis=0)
    is_measured = n_filled >= max(1, _LEAST_FILLED_SHARE * n_filled.max(initial=0))
    is_usable = is_filled[:, is_measured].all(axis=1) & is_measured.any()
    motion_px = series.motion_px
    if motion_px is not None:
        has_motion = is_usable & np.isfinite(motion_px).all(axis=1)
        if has_motion.sum() >= _LEAST_FILLED_SHARE * is_usable.sum():
            is_usable = has_motion
        else:
            motion_px = None
    rows = np.flatnonzero(is_usable)
    rows = rows[np.argsort(series.time_d[rows], kind="stable")]
    if len(rows) <= _LEAST_QUIET_ROWS:
        raise Unmeasurable(f"Only {len(rows)} rows have a time and values. Check the series and its flags.")
    if n_repeated := np.count_nonzero(np.diff(series.time_d[rows]) == 0):
        raise Unmeasurable(
            f"{n_repeated:,} rows repeat an earlier row's time. Give each row once, with times in double "
            "precision, and tell windows apart by group or camera, and quarter."
        )
    values = series.values[rows]
    # The centroid in a mask that is one pixel wide stands still, but for rounding.
    is_measured &= np.ptp(values, axis=0) > 1e-6 * np.abs(values[0]).clip(max=1)
    if not series.flux_weights[is_measured].any():
        raise Unmeasurable("The flux is blank or constant. Check the series.")
    return rows, is_measured, None if motion_px is None else np.asarray(motion_px[rows], float)
