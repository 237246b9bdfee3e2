"""What a light curve shows of a binary: odd against even events, a secondary eclipse, the shape and tides.

This only measures, with the trend that the depths were measured with, and with their noise.
`vetting/nature.py` judges, and says what "if doubled" counts. Every depth is a mean over single events, whose
error grows if they scatter more than the noise allows (the Birge ratio). So one spoilt event, or another
planet's transit, is never significant.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from platofp_dask.measurement import Eclipses, MeanDepth, Secondary, Wave
from platofp_dask.timeseries.detrend import RowSums, Trend, robust_sigma
from platofp_dask.timeseries.transit import Ephemeris, TransitShape
from platofp_dask.timeseries.window_fit import WindowFit

# These are assumed.
# Another signal whose period is this close may be our own secondary eclipse.
_SAME_PERIOD = 1e-3  # if doubled: nothing
# Another planet's transit may come off its time by this share of its period, beside half a duration.
_TIMING_SHARE = 0.01  # if doubled: -1, 0
# An event needs this share of the best-covered one's weight, and is left out if the trend under it makes its
# variance that many times larger.
_LEAST_COVERAGE = 0.4  # if doubled: nothing
_MOST_TREND_VARIANCE = 20  # if doubled: nothing
# An event in which the star brightens by this much was hit by a flare or a cosmic ray, and is left out.
_BRIGHT_EVENT_SIGMA = 3  # if doubled: nothing
# A secondary is sought no nearer to the primary, whose wings may be longer than stated.
_GUARD_DURATIONS = 1.5  # if doubled: 0, +2
# Tides leave close binaries nearly circular, so most secondaries lie this near to phase 0.5.
_NEAR_DURATIONS = 1.5  # if doubled: -1, 0
_STEPS_PER_DURATION = 4  # if doubled: -1, -1
# The search clips each row, so that a dip in every orbit beats a deeper one in a single orbit.
_CLIP_SIGMA = 5  # if doubled: nothing
# The fold reaches this far to either side of mid-event.
_FOLD_DURATIONS = 0.8  # if doubled: 0, +1
_FOLD_BINS_PER_DURATION = 30  # if doubled: 0, +1
# For the wave. An orbit counts if at least half of its bins have rows.
_BINS_PER_ORBIT = 16  # if doubled: nothing

_LEAST_NOISE = 1e-7  # of a row, so that a model with no noise can be checked
_LEAST_PEAK_SIGMA = 2  # a weaker dip cannot fail a check, so it is not measured
_LEAST_STEPS = 16  # with fewer, the fold cannot tell its own noise


class DetrendedCurve(NamedTuple):
    """One window's light curve. Arrays are [row], in order of time."""

    time_d: np.ndarray
    dimming: np.ndarray  # the trend less the flux, as a share of the trend
    light: np.ndarray  # the flux as a share of its level, with the trend left in
    variance: float  # of white noise that would be as bad on the event's time scale, for one row
    trend: Trend
    is_event: np.ndarray  # in this signal's events, and in no other's
    is_outlier: np.ndarray
    cadence_d: float
    shape: TransitShape  # as fitted, but with no delay
    delay_d: float  # of the events after their stated times


class _Events(NamedTuple):
    """Single events, as [event]. The number counts periods from the epoch."""

    number: np.ndarray
    depth: np.ndarray
    variance: np.ndarray

    def take(self, is_wanted: np.ndarray) -> "_Events":
        return _Events(*(column[is_wanted] for column in self))


def detrended_curves(
    fits: Sequence[WindowFit], covariances: Sequence[np.ndarray], common_modes: Sequence[np.ndarray]
) -> list[DetrendedCurve]:
    """Of finished fits that were observed together, with the noise of their losses.

    Noise that the windows share does not average out. So all variances grow by the ratio of the variance of
    the windows' weighted mean to what it would be if they were independent.
    """
    curves = []
    weights = []
    weighted_modes = []
    for fit, own, modes in zip(fits, covariances, common_modes, strict=True):
        change = fit.flux_weights @ fit.trend.residuals
        level = fit.flux_weights @ fit.levels[fit.is_measured]
        if not level > 0:
            continue
        flux = level + fit.flux_weights @ fit.values
        # Where the trend runs wild, as in a long hole, its variance leaves the rows no weight.
        trend = (flux - change).clip(level / 10)
        shared = modes @ fit.flux_weights / level
        depth_variance = fit.flux_weights @ own @ fit.flux_weights / level**2 + shared @ shared
        row_variance = max(depth_variance * (1 / fit.events.variances).sum(), _LEAST_NOISE**2)
        curves.append(
            DetrendedCurve(
                time_d=fit.time_d,
                dimming=-change / trend,
                light=flux / level,
                variance=row_variance,
                trend=fit.trend,
                is_event=fit.is_event,
                is_outlier=fit.is_outlier,
                cadence_d=fit.cadence_d,
                shape=fit.shape._replace(delay=0),
                delay_d=fit.shape.delay * fit.ephemeris.duration_d,
            )
        )
        weights.append(1 / max(depth_variance, _LEAST_NOISE**4))
        weighted_modes.append(weights[-1] * shared)
    if not curves:
        return []
    of_pairs = (np.sum(weighted_modes, axis=0) ** 2).sum() - np.square(weighted_modes).sum()
    factor = max(1, 1 + of_pairs / sum(weights))
    return [curve._replace(variance=factor * curve.variance) for curve in curves]


def measure_eclipses(
    curves: Sequence[DetrendedCurve], ephemeris: Ephemeris, others: Sequence[Ephemeris]
) -> Eclipses:
    """Of one signal in all its windows and quarters. `others` are the star's other signals."""
    is_sound = [~_is_spike(curve) for curve in curves]
    in_events = [sound & curve.is_event for sound, curve in zip(is_sound, curves, strict=True)]
    events = _single_events(curves, in_events, ephemeris)
    events = events.take(events.depth > -_BRIGHT_EVENT_SIGMA * np.sqrt(events.variance))
    fold = _fold(curves, in_events, ephemeris, events.number)

    odd = even = MeanDepth()
    secondaries: tuple[Secondary, ...] = (Secondary(),)
    wave = Wave()
    cadence_d = max(curve.cadence_d for curve in curves)
    if not math.isnan(ephemeris.period_d):
        strangers = [other for other in others if not _shares_the_orbit(other, ephemeris)]
        event_d = ephemeris.epoch_d + ephemeris.period_d * events.number
        alone = events.take(~_may_hold(strangers, event_d, ephemeris.duration_d / 2))
        odd, even = _odd_and_even(alone if len(alone.number) else events)
        is_between = [
            sound
            & _is_between_events(curve, ephemeris)
            & ~_may_hold(strangers, curve.time_d, curve.cadence_d)
            for sound, curve in zip(is_sound, curves, strict=True)
        ]
        secondaries = _secondaries(curves, is_between, ephemeris)
        wave = _wave(curves, ephemeris)
    return Eclipses(
        period_d=ephemeris.period_d,
        duration_h=ephemeris.duration_h,
        primary=_mean(events),
        odd=odd,
        even=even,
        secondaries=secondaries,
        fold=fold,
        exposure=cadence_d / ephemeris.duration_d,
        sampling_contrast=_sampling_contrast(events.number, ephemeris.period_d / cadence_d),
        wave=wave,
        n_windows=len(curves),
    )


def _is_spike(curve: DetrendedCurve) -> np.ndarray:
    """The outliers that are lone or bright.

    A run of faint ones may be the eclipse that we are looking for.
    """
    padded = np.pad(curve.is_outlier, 1)
    is_lone = ~padded[:-2] & ~padded[2:]
    return curve.is_outlier & (is_lone | (curve.dimming < 0))


def _shares_the_orbit(other: Ephemeris, ephemeris: Ephemeris) -> bool:
    return any(abs(other.period_d / ephemeris.period_d / ratio - 1) < _SAME_PERIOD for ratio in (1, 2))


def _may_hold(others: Sequence[Ephemeris], time_d: np.ndarray, reach_d: float) -> np.ndarray:
    """Whether another planet may transit within `reach_d` of each time. Planets pull each other off time."""
    is_near = np.zeros(len(time_d), bool)
    for other in others:
        limit_d = other.duration_d + _TIMING_SHARE * np.nan_to_num(other.period_d) + reach_d
        is_near |= np.abs(other.from_middle_d(time_d)) < limit_d
    return is_near


def _is_between_events(curve: DetrendedCurve, ephemeris: Ephemeris) -> np.ndarray:
    clear_d = min(_GUARD_DURATIONS * ephemeris.duration_d + curve.cadence_d, ephemeris.period_d / 4)
    return (np.abs(ephemeris.from_middle_d(curve.time_d)) > clear_d) & ~curve.is_event


def _numbers(ephemeris: Ephemeris, time_d: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.round((time_d - ephemeris.epoch_d) / ephemeris.period_d)).astype(np.int64)


def _single_events(
    curves: Sequence[DetrendedCurve], is_allowed: Sequence[np.ndarray], ephemeris: Ephemeris
) -> _Events:
    """Each event's depth, as the weighted mean over the windows that saw it."""
    pairs = zip(curves, is_allowed, strict=True)
    return _merged([_events_of(curve, allowed, ephemeris) for curve, allowed in pairs])


def _merged(parts: Sequence[_Events]) -> _Events:
    number, depth, variance = (np.concatenate(column) for column in zip(*parts, strict=True))
    distinct, which = np.unique(number, return_inverse=True)
    weight = np.bincount(which, 1 / variance)
    return _Events(distinct, np.bincount(which, depth / variance) / weight, 1 / weight)


def _events_of(curve: DetrendedCurve, is_allowed: np.ndarray, ephemeris: Ephemeris) -> _Events:
    """A matched filter that allows for the trend, whether or not the event's rows helped to fix that.

    Let p be the profile in an event's rows, u the part of p in rows that the trend was fitted to, r the
    residuals, and H the trend's hat matrix. An event of depth d gives p.r = d (p.p - p H u), since the trend
    takes a part of it. White noise of variance s^2 gives p.r the variance s^2 (p.p + p H p - 2 p H u).
    """
    ephemeris = ephemeris._replace(epoch_d=ephemeris.epoch_d + curve.delay_d)
    rows = np.flatnonzero(is_allowed & ephemeris.touches(curve.time_d, curve.cadence_d))
    if not len(rows):
        return _Events(np.empty(0, np.int64), np.empty(0), np.empty(0))
    time = ephemeris.from_middle_d(curve.time_d[rows]) / ephemeris.duration_d
    profile = curve.shape.at(time, curve.cadence_d / ephemeris.duration_d)
    number, first = np.unique(_numbers(ephemeris, curve.time_d[rows]), return_index=True)

    def through_trend(weights: np.ndarray) -> np.ndarray:
        return curve.trend.variances_of(RowSums(rows, weights, np.append(first, len(rows))))

    used = profile * curve.trend.is_used[rows]
    p_p = np.add.reduceat(profile**2, first)
    p_h_p = through_trend(profile)
    p_h_u = (p_h_p + through_trend(used) - through_trend(profile - used)) / 2
    response = p_p - p_h_u
    spread = p_p + p_h_p - 2 * p_h_u
    is_kept = (p_p > _LEAST_COVERAGE * p_p.max()) & (response > 0) & (spread > 0)
    is_kept &= spread * p_p < _MOST_TREND_VARIANCE * response**2
    filtered = np.add.reduceat(profile * curve.dimming[rows], first)
    response = response[is_kept]
    return _Events(
        number[is_kept], filtered[is_kept] / response, curve.variance * spread[is_kept] / response**2
    )


def _chi_square(events: _Events) -> float:
    """About the events' weighted mean."""
    if not len(events.number):
        return 0.0
    mean = np.average(events.depth, weights=1 / events.variance)
    return float(((events.depth - mean) ** 2 / events.variance).sum())


def _mean(events: _Events, reduced_chi_square: float | None = None) -> MeanDepth:
    """The weighted mean, with the variance max(1, chi^2 / (n - 1)) / sum(1 / variance)."""
    n_events = len(events.number)
    if not n_events:
        return MeanDepth()
    if reduced_chi_square is None:
        reduced_chi_square = _chi_square(events) / max(n_events - 1, 1)
    weight = 1 / events.variance
    error = math.sqrt(max(1, reduced_chi_square) / weight.sum())
    return MeanDepth(float(np.average(events.depth, weights=weight)), error, n_events)


def _odd_and_even(events: _Events) -> tuple[MeanDepth, MeanDepth]:
    """The scatter is pooled over both kinds, as in a two-sample t test. The event at the epoch is even."""
    odd = events.take(events.number % 2 == 1)
    even = events.take(events.number % 2 == 0)
    reduced_chi_square = (_chi_square(odd) + _chi_square(even)) / max(len(events.number) - 2, 1)
    return _mean(odd, reduced_chi_square), _mean(even, reduced_chi_square)


def _sampling_contrast(numbers: np.ndarray, cadences_per_period: float) -> float:
    """Half the distance between odd and even events' mean phases within a cadence, as unit vectors."""
    is_odd = numbers % 2 == 1
    if is_odd.all() or not is_odd.any():
        return 1.0
    phases = np.exp(2j * np.pi * cadences_per_period * numbers)
    return float(abs(phases[is_odd].mean() - phases[~is_odd].mean()) / 2)


def _wave(curves: Sequence[DetrendedCurve], ephemeris: Ephemeris) -> Wave:
    """The second harmonic of the period. The trend may have taken it up, so it is sought in the flux."""
    cosines, sines = zip(*(_wave_by_orbit(curve, ephemeris) for curve in curves), strict=True)
    return Wave(_mean(_merged(cosines)), _mean(_merged(sines)))


def _wave_by_orbit(curve: DetrendedCurve, ephemeris: Ephemeris) -> list[_Events]:
    """Each orbit's amplitudes of cos 2x and sin 2x in the lost light, where x is the angle from the event.

    They are fitted by least squares to the binned rows that hold no eclipse, beside the first harmonic and a
    straight line. Variability of other periods makes the amplitudes scatter, which widens their mean's error.
    """
    rows = curve.trend.used_rows
    orbits = (curve.time_d[rows] - ephemeris.epoch_d - curve.delay_d) / ephemeris.period_d + 0.5
    first_rows = np.flatnonzero(np.diff(np.floor(_BINS_PER_ORBIT * orbits), prepend=-np.inf))
    n_rows = np.diff(first_rows, append=len(rows))
    summed_loss = np.add.reduceat(1 - curve.light[rows], first_rows)
    number, phase = np.divmod(np.add.reduceat(orbits, first_rows) / n_rows, 1)
    x = 2 * np.pi * (phase - 0.5)
    design = np.column_stack([np.cos(2 * x), np.sin(2 * x), np.cos(x), np.sin(x), x, np.ones(len(x))])

    number, first_bins, n_bins = np.unique(number.astype(np.int64), return_index=True, return_counts=True)
    is_covered = n_bins >= _BINS_PER_ORBIT / 2
    gram = np.add.reduceat(n_rows[:, None, None] * design[:, :, None] * design[:, None, :], first_bins)
    projected = np.add.reduceat(summed_loss[:, None] * design, first_bins)
    inverse = np.linalg.inv(gram[is_covered])
    amplitudes = np.einsum("oij,oj->io", inverse, projected[is_covered])
    return [_Events(number[is_covered], amplitudes[n], curve.variance * inverse[:, n, n]) for n in (0, 1)]


def _secondaries(
    curves: Sequence[DetrendedCurve], is_allowed: Sequence[np.ndarray], ephemeris: Ephemeris
) -> tuple[Secondary, ...]:
    """The dip at phase 0.5, the strongest near it, and the strongest at any phase.

    Variability that keeps time with the orbit does not average out in a fold. So the errors grow by the
    scatter of the fold's significances over all other phases, if that is above 1.
    """
    phases, significance = _scan(curves, is_allowed, ephemeris)
    duty = ephemeris.duration_d / ephemeris.period_d

    def dip_at(phase: float) -> MeanDepth:
        shifted = ephemeris._replace(epoch_d=ephemeris.epoch_d + phase * ephemeris.period_d)
        found = _mean(_single_events(curves, is_allowed, shifted))
        away = significance[np.abs(phases - phase) > duty]
        if len(away) < _LEAST_STEPS:
            return found
        return found._replace(error=found.error * max(1, float(robust_sigma(away)[0])))

    found = [Secondary(0.5, dip_at(0.5))]
    for reach in (min(_NEAR_DURATIONS * duty, 0.5), 0.5):
        steps = np.flatnonzero(np.abs(phases - 0.5) < reach)
        if len(steps) and significance[steps].max() > _LEAST_PEAK_SIGMA:
            # The centroid of the peak's top places the dip more finely than the steps do.
            peak = steps[significance[steps].argmax()]
            top = (significance - significance[peak] / 2).clip(0) * (np.abs(phases - phases[peak]) < duty / 2)
            phase = float(np.average(phases, weights=top))
            found.append(Secondary(phase, dip_at(phase), max(2 * reach / duty, 1)))
    return tuple(found)


def _scan(
    curves: Sequence[DetrendedCurve], is_allowed: Sequence[np.ndarray], ephemeris: Ephemeris
) -> tuple[np.ndarray, np.ndarray]:
    """The phases that have rows, and the significance of a box of three steps at each, as in a BLS search."""
    n_steps = math.ceil(_STEPS_PER_DURATION * ephemeris.period_d / ephemeris.duration_d)
    steps = []
    weights = []
    dimmings = []
    for curve, allowed in zip(curves, is_allowed, strict=True):
        phase = (curve.time_d[allowed] - ephemeris.epoch_d - curve.delay_d) / ephemeris.period_d % 1
        limit = _CLIP_SIGMA * math.sqrt(curve.variance)
        steps.append((phase * n_steps).astype(np.int64))
        weights.append(np.full(len(phase), 1 / curve.variance))
        dimmings.append(curve.dimming[allowed].clip(-limit, limit))
    # Only steps with rows are kept, since a long period has very many.
    filled, which = np.unique(np.concatenate(steps), return_inverse=True)
    weight = np.concatenate(weights)
    is_adjacent = np.diff(filled) == 1

    def in_boxes(values: np.ndarray) -> np.ndarray:
        sums = np.bincount(which, values)
        return sums + np.append(sums[1:] * is_adjacent, 0) + np.append(0, sums[:-1] * is_adjacent)

    if not len(filled):
        return np.empty(0), np.empty(0)
    return (filled + 0.5) / n_steps, in_boxes(weight * np.concatenate(dimmings)) / np.sqrt(in_boxes(weight))


def _fold(
    curves: Sequence[DetrendedCurve],
    is_allowed: Sequence[np.ndarray],
    ephemeris: Ephemeris,
    numbers: np.ndarray,
) -> np.ndarray:
    """The events of these numbers in bins, as [time, depth or error; bin].

    Events that differ in depth or come off their times blur the fold. That shows as scatter within the bins,
    by which the errors grow.
    """
    columns = []
    for curve, allowed in zip(curves, is_allowed, strict=True):
        time = (ephemeris.from_middle_d(curve.time_d) - curve.delay_d) / ephemeris.duration_d
        is_near = np.abs(time) < _FOLD_DURATIONS + curve.cadence_d / ephemeris.duration_d / 2
        rows = np.flatnonzero(is_near & (allowed | curve.trend.is_used))
        rows = rows[np.isin(_numbers(ephemeris, curve.time_d[rows]), numbers)]
        columns.append([time[rows], curve.dimming[rows], np.full(len(rows), 1 / curve.variance)])
    time, dimming, weight = np.hstack(columns)
    _, bins = np.unique(np.round(time * _FOLD_BINS_PER_DURATION), return_inverse=True)
    total = np.bincount(bins, weight)
    depth = np.bincount(bins, weight * dimming) / total
    reduced_chi_square = weight @ (dimming - depth[bins]) ** 2 / max(len(time) - len(total), 1)
    error = np.sqrt(max(1, reduced_chi_square) / total)
    return np.array([np.bincount(bins, weight * time) / total, depth, error])
