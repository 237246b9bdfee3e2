"""A signal's loss in every channel of its windows, with its noise. docs/series.md explains the steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from platofp_dask.series.detrend import Stiffness, Trend
from platofp_dask.series.other_dips import Dip, missing_event_remark, strongest_other_dip
from platofp_dask.series.records import (
    Curves,
    Ephemeris,
    SignalMeasurement,
    SingleEvents,
    WindowMeasurement,
    WindowSeries,
)
from platofp_dask.series.shape import Shape, fit_delay, fit_shape
from platofp_dask.series.together import choose_trends, concurrent_sets, find_noise, stiffnesses
from platofp_dask.series.window_fit import EventWeights, Unmeasurable, WindowFit

_LEAST_SIGNIFICANCE = 3
_SHOWN_DURATIONS = 1.75
# The share of the loss by which a row may differ from the shape, before that is fitted and after.
_FIRST_DOUBT = 1.0
_LAST_DOUBT = 0.3
# A time above this is a Julian date.
_JULIAN_DATES_D = 2.4e6


class _Detrended(NamedTuple):
    """Windows that were observed together."""

    fits: list[WindowFit]
    stiffness: Stiffness
    trends: list[Trend]
    dip: Dip | None


def measure_signal(
    windows: Sequence[WindowSeries], ephemeris: Ephemeris, others: Sequence[Ephemeris] = ()
) -> SignalMeasurement:
    """Measure one signal in all of its windows and quarters. `others` are the star's other signals."""
    fits: dict[int, WindowFit] = {}
    problems = [""] * len(windows)
    for n, series in enumerate(windows):
        try:
            _require_one_clock(series, ephemeris)
            fits[n] = WindowFit(series, ephemeris, others)
            _first_look(fits[n])
        except Unmeasurable as problem:
            fits.pop(n, None)
            problems[n] = str(problem)
    # A window may turn out unmeasurable only later. The others are then measured without it.
    while fits:
        try:
            measured, n_epochs, dip = _measure_fits(list(fits.values()))
            break
        except Unmeasurable as problem:
            n = next(n for n, fit in fits.items() if fit is problem.fit)
            problems[n] = str(problem)
            del fits[n]
    else:
        return SignalMeasurement([None] * len(windows), problems, 0, np.nan, "")

    significance = _significance(list(measured.values()))
    remark = ""
    if significance < _LEAST_SIGNIFICANCE:
        remark = missing_event_remark(ephemeris, significance, dip, next(iter(measured)).time_d.mean())
    found = [measured[fits[n]] if n in fits else None for n in range(len(windows))]
    return SignalMeasurement(found, problems, n_epochs, significance, remark)


def _require_one_clock(series: WindowSeries, ephemeris: Ephemeris) -> None:
    time_d = series.time_d[np.isfinite(series.time_d)]
    if len(time_d) and (time_d[0] > _JULIAN_DATES_D) != (ephemeris.epoch_d > _JULIAN_DATES_D):
        raise Unmeasurable(
            f"The epoch, {ephemeris.epoch_d:.2f}, is on another clock than the series, which has times like "
            f"{time_d[0]:.2f}. Give both in days from the same origin."
        )


def _first_look(fit: WindowFit) -> None:
    """Take out the worst rows, which would mislead the choice of the trend."""
    fit.mark_outliers(fit.trend_with(stiffnesses(fit)[0]), Shape(), _FIRST_DOUBT)


def _measure_fits(fits: list[WindowFit]) -> tuple[dict[WindowFit, WindowMeasurement], float, Dip | None]:
    sets = [_detrend(together) for together in concurrent_sets(fits)]
    folds = [list(map(WindowFit.fold, one.fits, one.trends)) for one in sets]
    shape = fit_shape([fold for its in folds for fold in its])

    measured: dict[WindowFit, WindowMeasurement] = {}
    counts = []
    for one, its in zip(sets, folds, strict=True):
        found, n_epochs = _measure_together(one, fit_delay(shape, its))
        measured |= dict(zip(one.fits, found, strict=True))
        counts.append(n_epochs)

    # Each set has causes of its own.
    n_causes = [len(measured[one.fits[0]].shared_noise) for one in sets]
    for n, one in enumerate(sets):
        padding = ((sum(n_causes[:n]), sum(n_causes[n + 1 :])), (0, 0))
        for fit in one.fits:
            measured[fit] = measured[fit]._replace(shared_noise=np.pad(measured[fit].shared_noise, padding))
    dip = max((one.dip for one in sets if one.dip), key=lambda dip: dip.significance, default=None)
    return measured, float(np.average(counts, weights=counts)), dip


def _detrend(fits: list[WindowFit]) -> _Detrended:
    stiffness, trends = choose_trends(fits)
    if dip := strongest_other_dip(fits, trends):
        for fit in fits:
            fit.leave_out(dip.ephemeris)
        stiffness, trends = choose_trends(fits)
    for fit, trend in zip(fits, trends, strict=True):
        fit.mark_outliers(trend, Shape(), _FIRST_DOUBT)
    return _Detrended(fits, stiffness, trends, dip)


def _measure_together(detrended: _Detrended, shape: Shape) -> tuple[list[WindowMeasurement], float]:
    fits = detrended.fits
    for fit, trend in zip(fits, detrended.trends, strict=True):
        fit.mark_outliers(trend, shape, _LAST_DOUBT)
    trends = [fit.trend_with(detrended.stiffness) for fit in fits]
    events = [fit.event_weights(trend, fit.profile(shape)) for fit, trend in zip(fits, trends, strict=True)]
    weights = [trend.rows_behind(its.rows) - its.rows for trend, its in zip(trends, events, strict=True)]
    noise = find_noise(fits, trends, weights)
    found = [
        _measurement(*window, shape, detrended.stiffness)
        for window in zip(fits, trends, events, noise.own, noise.shared, strict=True)
    ]
    return found, noise.n_epochs


def _measurement(
    fit: WindowFit,
    trend: Trend,
    events: EventWeights,
    own: np.ndarray,
    shared: np.ndarray,
    shape: Shape,
    stiffness: Stiffness,
) -> WindowMeasurement:
    profile = fit.profile(shape)
    loss = -events.rows @ trend.residuals
    levels = (events.rows * profile) @ trend.fitted
    own = own + _misfit_variance(fit, trend, events, profile) * np.outer(loss, loss)

    # Back to the given channels. A constant one keeps its level.
    spread = np.eye(len(fit.is_measured))[fit.is_measured]
    blank = np.where(fit.is_measured, 0, np.nan)
    constant = np.where(fit.is_measured, 0, fit.constant_levels)
    return WindowMeasurement(
        loss=loss @ spread + blank,
        levels=levels @ spread + constant,
        covariance=spread.T @ own @ spread + np.add.outer(blank, blank),
        shared_noise=shared @ spread,
        flux_weights=fit.flux_weights @ spread,
        n_events=len(np.unique(events.event_d)),
        n_rows=len(fit.series.time_d),
        n_blank=len(fit.series.time_d) - len(fit.time_d),
        n_outliers=int(fit.is_outlier.sum()),
        knot_spacing_d=stiffness.knot_spacing_d,
        curves=_curves(fit, trend, events, profile, spread, blank),
        events=_single_events(fit, trend, events, own + shared.T @ shared, profile),
    )


def _misfit_variance(fit: WindowFit, trend: Trend, events: EventWeights, profile: np.ndarray) -> float:
    """The relative variance that a wrong shape gives the loss, which matters where windows differ in rows."""
    change = trend.residuals @ fit.flux_weights
    loss = -events.rows @ change
    rows = events.rows > 0
    noise_variance = change[trend.is_used].var() / trend.free_share
    # Scatter up to three sigma above the noise's is chance.
    chance = noise_variance * (1 + 3 * np.sqrt(2 / rows.sum()))
    excess = max(0, np.mean((change[rows] + loss * profile[rows]) ** 2) - chance)
    return float(excess * (events.rows @ events.rows) / (loss**2 + noise_variance))


def _curves(
    fit: WindowFit,
    trend: Trend,
    events: EventWeights,
    profile: np.ndarray,
    spread: np.ndarray,
    blank: np.ndarray,
) -> Curves:
    event_d = fit.ephemeris.nearest_event_d(fit.time_d)
    is_near = np.abs(fit.from_middle_d) < _SHOWN_DURATIONS * fit.ephemeris.duration_d + fit.cadence_d
    is_shown = np.isin(event_d, events.event_d) & is_near & (trend.is_used | (events.rows > 0))
    change = trend.residuals[is_shown] @ spread + blank
    return Curves(event_d[is_shown], 24 * fit.from_middle_d[is_shown], change, profile[is_shown])


def _single_events(
    fit: WindowFit, trend: Trend, events: EventWeights, covariance: np.ndarray, profile: np.ndarray
) -> SingleEvents:
    level = events.parts @ (profile * (trend.fitted @ fit.flux_weights))
    loss = -events.parts @ (trend.residuals @ fit.flux_weights)
    mean_variance = fit.flux_weights @ covariance @ fit.flux_weights
    variances = mean_variance * events.variances * (1 / events.variances).sum()
    return SingleEvents(events.event_d, loss / level, np.sqrt(variances) / np.abs(level))


def _significance(windows: list[WindowMeasurement]) -> float:
    """Of the light curves' mean loss, each weighted as if all had the same depth."""
    losses = []
    own_variances = []
    shared = []
    levels = []
    for window in windows:
        weights = window.flux_weights
        losses.append(np.nan_to_num(window.loss) @ weights)
        own_variances.append(weights @ np.nan_to_num(window.covariance) @ weights)
        shared.append(window.shared_noise @ weights)
        levels.append(abs(np.nan_to_num(window.levels) @ weights))
    covariance = np.diag(own_variances) + np.array(shared) @ np.array(shared).T
    mixture = np.array(levels) / np.diag(covariance)
    return float(mixture @ losses / np.sqrt(mixture @ covariance @ mixture))
