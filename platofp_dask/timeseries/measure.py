"""A signal's loss of light in every channel of its windows, with its noise, and from that its readouts.

`measure_signal` takes these steps:

1. Clean each window's series, and mark the rows of the events (`WindowFit`).
2. Fit a trend to the other rows, with one knot spacing for windows that were observed together.
3. Fit one shape to all folded light curves, and a delay for each quarter.
4. Fit each channel's loss with that shape.
5. Find the losses' covariance at times that have no event.
6. Compare the single events. If the period is a fraction of the true one, or an event is odd, mend that and
   go back. A duration that does not suit the light curve is mended before step 2, for each period.
7. Ask whether there is an event at all.

`of_masks` or `of_pixels` then turns a window's losses into the `Measurement` that the test takes. Whatever
was mended on the way, or could not be, goes along as a `Caveat`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from platofp_dask.measurement import (
    BinnedCurve,
    Caveat,
    Eclipses,
    Measurement,
    Need,
    SeriesCurves,
    SeriesSummary,
    SingleEvents,
)
from platofp_dask.response import N_READOUTS
from platofp_dask.timeseries.covariance import concurrent_sets, loss_covariance
from platofp_dask.timeseries.eclipses import detrended_curves, measure_eclipses
from platofp_dask.timeseries.events import (
    OVERRULING_SIGMA,
    EventLosses,
    better_duration,
    birge_ratio,
    burst_factor,
    disagreement_of_two,
    event_losses,
    leave_out_odd_events,
    longer_period,
    missing_event_remark,
    shorter_period_remark,
    show_a_change,
)
from platofp_dask.timeseries.series import Unmeasurable, WindowSeries
from platofp_dask.timeseries.transit import Ephemeris, fit_delay, fit_shape
from platofp_dask.timeseries.window_fit import OtherDip, WindowFit, detrend_together

# Scatter in the events counts as a misfit where it is this many sigma above what noise gives.
_MISFIT_SIGMA = 3  # doubled: 0.0, 10 %

# The usual threshold of a detection at a known time. Doubled, events of 3 to about 5 sigma get no verdict.
_LIGHT_CURVE_SIGMA = 3
# A deeper fit is cut back to this. Some light must be left, or the centroid would have no meaning.
_DEEPEST = 0.99
_BELOW_ZERO = Caveat(
    Need.SCENE, "The flux falls below 0 in the events, so its level is wrong. Was too much sky subtracted?"
)

# What a page shows.
_SHOWN_DURATIONS = 1.75
_MOST_SHOWN_EVENTS = 12
_BINS_IN_A_FOLD = 44
_BINS_IN_AN_EVENT = 32


class EventRows(NamedTuple):
    """The rows in and around the events, for a page."""

    event_d: np.ndarray  # the middle of the row's event
    from_middle_h: np.ndarray
    change: np.ndarray  # [row, channel]: the value less the trend
    shape: np.ndarray  # the fit is -shape times the loss


class WindowMeasurement(NamedTuple):
    """What one window's channels show of a signal. Those that were left out have a loss of NaN."""

    loss: np.ndarray  # the level less the value at mid-event
    levels: np.ndarray  # without the event, at the events' times and with their weights
    covariance: np.ndarray  # of the loss: the part that is the window's own
    common_modes: np.ndarray  # [mode, channel]: one sigma of each, numbered alike in all windows
    flux_weights: np.ndarray  # as given, but 0 for the channels that were not measured
    n_events: int
    n_rows: int  # as given
    n_blank: int  # rows that lack a time or a value
    n_outliers: int
    knot_spacing_d: float  # of the trend
    curves: EventRows
    events: SingleEvents
    eclipses: Eclipses | None = None  # of all the signal's windows together
    caveats: tuple[Caveat, ...] = ()  # those of the whole signal
    n_noise_epochs: float = np.nan  # likewise

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance) + (self.common_modes**2).sum(axis=0))


class SignalMeasurement(NamedTuple):
    """`windows` and `problems` follow the given series. A window is None if it has a problem."""

    windows: list[WindowMeasurement | None]
    problems: list[str]
    n_noise_epochs: float  # independent epochs with no event, behind the covariances
    significance: float  # of the event in all light curves together
    ephemeris: Ephemeris  # as it was measured, with any mended period or duration
    caveats: tuple[Caveat, ...] = ()  # each window has them too
    epoch_moved_d: float = 0.0  # from an event that a mended period showed to be empty

    def mended(self, given: Ephemeris) -> Ephemeris:
        """The ephemeris as it was measured, on the clock of the given one."""
        return self.ephemeris._replace(epoch_d=given.epoch_d + self.epoch_moved_d)

    @property
    def remark(self) -> str:
        return " ".join(caveat.text for caveat in self.caveats)


def measure_signal(
    windows: Sequence[WindowSeries], ephemeris: Ephemeris, others: Sequence[Ephemeris] = ()
) -> SignalMeasurement:
    """Measure one signal in all of its windows and quarters. `others` are the star's other signals."""
    found = _measure(windows, ephemeris, others, may_mend=True)
    is_clear = found.significance > OVERRULING_SIGMA and all(caveat.is_repaired for caveat in found.caveats)
    if found.ephemeris is ephemeris or is_clear:
        return found
    # Variability or a burst of noise passed for a dip of another duration or period.
    return _measure(windows, ephemeris, others, may_mend=False)


def _measure(
    windows: Sequence[WindowSeries], given: Ephemeris, others: Sequence[Ephemeris], *, may_mend: bool
) -> SignalMeasurement:
    """`may_mend` lets the series overrule the given duration and period."""
    ephemeris = given
    problems = [""] * len(windows)
    caveats = []

    def fits_with_their_duration() -> dict[int, WindowFit]:
        nonlocal ephemeris
        fits = _window_fits(windows, ephemeris, others, problems)
        longest = max(fits.values(), key=lambda fit: len(fit.time_d), default=None)
        if not (may_mend and longest and (better := better_duration(longest))):
            return fits
        ephemeris, text = better
        caveats.append(Caveat(Need.EVENT, text, is_repaired=True))
        return _window_fits(windows, ephemeris, others, problems)

    fits = fits_with_their_duration()
    has_left_out = False  # only once, or the events would be peeled off one by one
    while fitted := _fit_all(fits, problems):
        if may_mend and (longer := longer_period(fitted.tables)):
            ephemeris, text = longer
            caveats.append(Caveat(Need.EVENT, text, is_repaired=True))
            fits = fits_with_their_duration()
            has_left_out = False
        elif not has_left_out and (text := leave_out_odd_events(fitted.tables)):
            caveats.append(Caveat(Need.AGREEMENT, text, is_repaired=True))
            has_left_out = True
        else:
            break
    if fitted is None:
        return SignalMeasurement([None] * len(windows), problems, 0, np.nan, ephemeris)

    measured, n_epochs = _with_noise(fitted, others, is_mended=ephemeris is not given)
    significance = _significance(list(measured.values())) / burst_factor(fitted.tables)
    sure_sigma = significance / birge_ratio(fitted.tables)
    if not (sure_sigma > _LIGHT_CURVE_SIGMA or show_a_change(fitted.tables)):
        text = missing_event_remark(fitted.sets[0][0], sure_sigma, fitted.other_dip, has_left_out)
        caveats.append(Caveat(Need.EVENT, text))
    elif fitted.other_dip and (text := shorter_period_remark(list(measured), fitted.other_dip)):
        caveats.append(Caveat(Need.EVENT, text, is_repaired=True))
    caveats += _allow_for_two_that_differ(fitted.tables, measured)
    caveats += [Caveat(Need.SCENE, text, is_repaired=True) for fit in measured for text in fit.remarks]

    distinct = tuple(dict.fromkeys(caveats))
    measured = {fit: its._replace(caveats=distinct, n_noise_epochs=n_epochs) for fit, its in measured.items()}
    found = [measured[fits[n]] if n in fits else None for n in range(len(windows))]
    moved_d = ephemeris.epoch_d - given.epoch_d
    return SignalMeasurement(found, problems, n_epochs, significance, ephemeris, distinct, moved_d)


class _Fitted(NamedTuple):
    sets: list[list[WindowFit]]  # of concurrent windows
    noises: list[tuple[list[np.ndarray], list[np.ndarray], float]]  # each set's `loss_covariance`
    tables: list[EventLosses]
    other_dip: OtherDip | None


def _fit_all(fits: dict[int, WindowFit], problems: list[str]) -> _Fitted | None:
    """Steps 2 to 5. A window that turns out unmeasurable leaves `fits`, and its problem is noted."""
    while fits:
        try:
            sets = concurrent_sets(list(fits.values()))
            other_dip = _fit_events(sets)
            noises = [loss_covariance(together) for together in sets]
        except Unmeasurable as problem:
            n = next(n for n, fit in fits.items() if fit.series is problem.series)
            problems[n] = str(problem)
            del fits[n]
            continue
        tables = [
            table for its, noise in zip(sets, noises, strict=True) for table in event_losses(its, *noise)
        ]
        return _Fitted(sets, noises, tables, other_dip)
    return None


def _window_fits(
    windows: Sequence[WindowSeries], ephemeris: Ephemeris, others: Sequence[Ephemeris], problems: list[str]
) -> dict[int, WindowFit]:
    """The fits by their windows' places. Each window's problem is noted in `problems`."""
    fits = {}
    for n, series in enumerate(windows):
        try:
            fits[n] = WindowFit(series, ephemeris, others)
            problems[n] = ""
        except Unmeasurable as problem:
            problems[n] = str(problem)
    return fits


def _fit_events(sets: list[list[WindowFit]]) -> OtherDip | None:
    """Finish the fits of these sets of concurrent windows, and give the strongest dip at another phase."""
    dips = [detrend_together(fits) for fits in sets]
    folds = [[fit.fold() for fit in fits] for fits in sets]
    shape = fit_shape([fold for its_folds in folds for fold in its_folds])
    for fits, its_folds in zip(sets, folds, strict=True):
        delayed = fit_delay(shape, its_folds)
        for fit in fits:
            fit.finish(delayed)
    return max(filter(None, dips), default=None)


def _allow_for_two_that_differ(
    tables: list[EventLosses], measured: dict[WindowFit, WindowMeasurement]
) -> list[Caveat]:
    """Give the measurements a further common mode for each pair of events that differ, and name those."""
    caveats = []
    for table in tables:
        if (error := disagreement_of_two(table)) is None:
            continue
        ends = np.cumsum([len(fit.values) for fit in table.fits])
        errors = dict(zip(table.fits, np.split(error, ends[:-1]), strict=True))
        for fit, found in measured.items():
            mode = np.zeros(len(fit.is_measured))
            mode[fit.is_measured] = errors.get(fit, 0)
            measured[fit] = found._replace(common_modes=np.vstack([found.common_modes, mode]))
        days = " and ".join(f"{event_d:.2f}" for event_d in table.event_d)
        text = f"The events at days {days} differ, and the errors cover both."
        caveats.append(Caveat(Need.AGREEMENT, text, is_repaired=True))
    return caveats


def _with_noise(
    fitted: _Fitted, others: Sequence[Ephemeris], *, is_mended: bool
) -> tuple[dict[WindowFit, WindowMeasurement], float]:
    """Each finished fit's measurement, and the number of independent epochs in a typical set."""
    sets = fitted.sets
    noises = fitted.noises
    curves = [
        curve
        for fits, noise in zip(sets, noises, strict=True)
        for curve in detrended_curves(fits, *noise[:2])
    ]
    eclipses = None
    if curves:
        eclipses = measure_eclipses(curves, sets[0][0].ephemeris, others)._replace(is_mended=is_mended)
    # Each set has modes of its own, which are 0 in the windows of the others.
    n_modes = [len(common_modes[0]) for _, common_modes, _ in noises]
    measured = {}
    for n, (fits, (covariances, common_modes, _)) in enumerate(zip(sets, noises, strict=True)):
        padding = ((sum(n_modes[:n]), sum(n_modes[n + 1 :])), (0, 0))
        for fit, own, modes in zip(fits, covariances, common_modes, strict=True):
            measured[fit] = _window_measurement(fit, own, np.pad(modes, padding))._replace(eclipses=eclipses)
    counts = [n_epochs for _, _, n_epochs in noises]
    return measured, float(np.average(counts, weights=counts))


def _window_measurement(fit: WindowFit, own: np.ndarray, common_modes: np.ndarray) -> WindowMeasurement:
    """`own` and `common_modes` are the noise of the measured channels."""
    loss = fit.loss
    own = own + _misfit_variance(fit) * np.outer(loss, loss)
    # The loss is a mean of the source's light with these weights, so the levels get them too.
    drift = (fit.values - fit.trend.residuals) @ (fit.events.rows * fit.event_profile)

    # Back to the given channels. A constant one keeps its level.
    spread = np.eye(len(fit.is_measured))[fit.is_measured]
    blank = np.where(fit.is_measured, 0, np.nan)
    shown = _shown_rows(fit)
    change = fit.trend.residuals[:, shown].T @ spread + blank
    return WindowMeasurement(
        loss=loss @ spread + blank,
        levels=fit.levels + drift @ spread,
        covariance=spread.T @ own @ spread + np.add.outer(blank, blank),
        common_modes=common_modes @ spread,
        flux_weights=fit.flux_weights @ spread,
        n_events=len(np.unique(fit.events.counted_event_d)),
        n_rows=len(fit.series.time_d),
        n_blank=len(fit.series.time_d) - len(fit.time_d),
        n_outliers=int(np.count_nonzero(fit.is_outlier)),
        knot_spacing_d=fit.spline.knot_spacing_d,
        curves=EventRows(fit.event_d[shown], 24 * fit.from_middle_d[shown], change, fit.event_profile[shown]),
        events=_single_events(fit, own + common_modes.T @ common_modes),
    )


def _misfit_variance(fit: WindowFit) -> float:
    """The relative variance that a wrong shape gives the loss. It matters where windows differ in rows.

    It is the usual widening of errors for a bad fit. The light curve's mean square residual in the n rows of
    the events is compared with its variance outside them, which it exceeds by chance with a relative sigma of
    sqrt(2 / n). Any excess is taken as further white noise. It scales all channels alike, as a wrong shape
    does.
    """
    change = fit.flux_weights @ fit.trend.residuals
    weights = fit.events.rows
    loss = -change @ weights
    rows = np.flatnonzero(weights)
    noise_variance = change[fit.trend.is_used].var() / fit.trend.free_share
    chance = noise_variance * (1 + _MISFIT_SIGMA * np.sqrt(2 / len(rows)))
    excess = max(0, np.mean((change[rows] + loss * fit.event_profile[rows]) ** 2) - chance)
    return float(excess * (weights @ weights) / (loss**2 + noise_variance))


def _shown_rows(fit: WindowFit) -> np.ndarray:
    is_near = np.abs(fit.from_middle_d) < _SHOWN_DURATIONS * fit.ephemeris.duration_d + fit.cadence_d
    rows = np.flatnonzero(is_near & (fit.is_quiet | fit.is_event) & ~fit.is_outlier)
    return rows[np.isin(fit.event_d[rows], fit.events.counted_event_d)]


def _single_events(fit: WindowFit, covariance: np.ndarray) -> SingleEvents:
    """Each event's depth. Its variance is the mean's, scaled by the ratio that white noise would give."""
    events = fit.events
    change = fit.flux_weights @ fit.trend.residuals
    trend_e = fit.flux_weights @ fit.levels[fit.is_measured] + fit.flux_weights @ fit.values - change
    loss, level = events.parts.of(np.array([-change, fit.event_profile * trend_e]))
    mean_variance = fit.flux_weights @ covariance @ fit.flux_weights
    errors = np.sqrt(mean_variance * events.variances * (1 / events.variances).sum())
    is_counted = np.isfinite(errors)
    return SingleEvents(
        events.event_d[is_counted], (loss / level)[is_counted], (errors / np.abs(level))[is_counted]
    )


def _significance(windows: list[WindowMeasurement]) -> float:
    """The signal-to-noise ratio m'l / sqrt(m' Cov(l) m) of the light curves' losses l.

    The weights m, level over variance, are the best ones if all windows have the same depth.
    """
    losses = []
    own_variances = []
    shared = []
    levels = []
    for window in windows:
        weights = window.flux_weights
        losses.append(np.nan_to_num(window.loss) @ weights)
        own_variances.append(weights @ np.nan_to_num(window.covariance) @ weights)
        shared.append(window.common_modes @ weights)
        levels.append(abs(np.nan_to_num(window.levels) @ weights))
    covariance = np.diag(own_variances) + np.array(shared) @ np.array(shared).T
    mixture = np.array(levels) / np.diag(covariance)
    return float(mixture @ losses / np.sqrt(mixture @ covariance @ mixture))


def of_masks(found: WindowMeasurement, *, with_curves: bool = False) -> Measurement:
    """The readouts of a window whose channels are its nominal flux, second flux and centroid in x and y.

    A depth is a flux's loss over its level, and a shift is minus the centroid's loss.
    """
    found = _with_a_possible_depth(found)
    fluxes = found.levels[:2]
    factors = np.r_[1 / np.where(fluxes > 0, fluxes, np.nan), -1, -1]
    factors[np.isnan(found.loss)] = np.nan
    if _falls_below_zero(found, fluxes[1], found.loss[1], found.errors[1]):
        found = found._replace(caveats=(*found.caveats, _BELOW_ZERO))
    return _as_readouts(found, np.diag(factors), found.levels, with_curves)


def of_pixels(
    found: WindowMeasurement, second: np.ndarray, n_columns: int, *, with_curves: bool = False
) -> Measurement:
    """The readouts of a window whose channels are its pixels: those of two masks, and the difference image.

    The nominal mask is the light curve's, and blank pixels count in neither mask. If the second mask holds
    the light F with the centroid c, and its pixels at x lose l, the centroid shifts by
    sum(l (c - x)) / (F - sum(l)).
    """
    found = _with_a_possible_depth(found)
    is_measured = ~np.isnan(found.loss)
    image = np.where(is_measured, found.levels, 0)
    second = second * is_measured
    fluxes = np.array([found.flux_weights @ image, second @ image])
    fluxes[fluxes <= 0] = np.nan
    row, column = np.divmod(np.arange(len(image)), n_columns)
    places_px = np.array([column, row]) + 0.5
    centroid_px = places_px @ (second * image) / fluxes[1]

    left = fluxes[1] - second @ np.nan_to_num(found.loss)
    shifts = second * (centroid_px[:, None] - places_px) / (left if left > 0 else np.nan)
    is_narrow = [len(np.unique(axis[second > 0])) < 2 for axis in places_px]
    shifts[is_narrow] = np.nan
    pixels = np.diag(np.where(is_measured, 1, np.nan))
    weights = np.vstack([found.flux_weights / fluxes[0], second / fluxes[1], shifts, pixels])
    levels = np.r_[fluxes, centroid_px, np.where(is_measured, image, np.nan)]
    return _as_readouts(found, weights, levels, with_curves)


def _falls_below_zero(found: WindowMeasurement, level: float, loss: float, error: float) -> bool:
    """Whether a flux surely does so in some exposure. None need reach the fitted loss at mid-event."""
    return bool((loss - _LIGHT_CURVE_SIGMA * error) * found.curves.shape.max() > level)


def _with_a_possible_depth(found: WindowMeasurement) -> WindowMeasurement:
    """No more than all light can be lost, so a deeper fit is cut back, in all channels alike.

    An eclipse that is shorter than an exposure gets such a fit if its duration is stated too short. That does
    no harm, since the channels keep their ratios. But if the flux itself falls below 0, its level is wrong.
    """
    weights = found.flux_weights
    level = weights @ np.nan_to_num(found.levels)
    loss = weights @ np.nan_to_num(found.loss)
    if not 0 < _DEEPEST * level < loss:
        return found
    variance = weights @ np.nan_to_num(found.covariance) @ weights
    variance += ((found.common_modes @ weights) ** 2).sum()
    if _falls_below_zero(found, level, loss, np.sqrt(variance)):
        caveat = _BELOW_ZERO
    else:
        text = "The eclipse is total, or lasts longer than stated, so its depth is not well known."
        caveat = Caveat(Need.EVENT, text, is_repaired=True)
    scale = _DEEPEST * level / loss
    return found._replace(
        loss=scale * found.loss,
        covariance=scale**2 * found.covariance,
        common_modes=scale * found.common_modes,
        curves=found.curves._replace(shape=found.curves.shape / scale),
        caveats=(*found.caveats, caveat),
    )


def _as_readouts(
    found: WindowMeasurement, weights: np.ndarray, levels: np.ndarray, with_curves: bool
) -> Measurement:
    """The readouts y = W loss, with the covariance C = W Cov(loss) W'.

    The `weights` W are [readout, channel], with a NaN in the row of each readout that cannot be had.
    """
    covariance = weights @ np.nan_to_num(found.covariance) @ weights.T
    common_modes = found.common_modes @ weights.T
    errors = np.sqrt(np.diag(covariance) + (common_modes**2).sum(axis=0))
    readouts = weights @ np.nan_to_num(found.loss)
    measured = Measurement(
        readouts, errors, levels, covariance=covariance, common_modes=common_modes, caveats=found.caveats
    )
    curves = _series_curves(found, measured, weights) if with_curves else None
    counts = (found.n_events, found.n_rows, found.n_blank, found.n_outliers)
    summary = SeriesSummary(*counts, found.knot_spacing_d, curves, found.eclipses, found.n_noise_epochs)
    return measured._replace(series=summary)


def _series_curves(found: WindowMeasurement, measured: Measurement, weights: np.ndarray) -> SeriesCurves:
    curves = found.curves
    # A depth is a loss, but a shift is a change.
    signs = np.array([1, 1, -1, -1])
    change = signs * (np.nan_to_num(curves.change) @ weights[:N_READOUTS].T)
    fit = np.outer(curves.shape, -signs * measured.readouts[:N_READOUTS])
    rows = BinnedCurve(curves.from_middle_h, change, fit)

    all_d = np.unique(curves.event_d)
    event_curves = {}
    for place in np.unique(np.linspace(0, len(all_d) - 1, _MOST_SHOWN_EVENTS).round().astype(int)):
        event_curves[float(all_d[place])] = _binned(rows, curves.event_d == all_d[place], _BINS_IN_AN_EVENT)
    return SeriesCurves(
        _binned(rows, np.ones(len(fit), bool), _BINS_IN_A_FOLD),
        event_curves,
        found.events,
        measured.readouts[N_READOUTS:],
        measured.errors[N_READOUTS:],
    )


def _binned(rows: BinnedCurve, is_wanted: np.ndarray, n_bins: int) -> BinnedCurve:
    bin_h = (np.ptp(rows.from_middle_h) or 1) / n_bins
    _, bins = np.unique(np.round(rows.from_middle_h[is_wanted] / bin_h), return_inverse=True)
    members = bins == np.arange(bins.max() + 1)[:, None]
    shares = members / members.sum(axis=1, keepdims=True)
    return BinnedCurve(*(shares @ values[is_wanted] for values in rows))
