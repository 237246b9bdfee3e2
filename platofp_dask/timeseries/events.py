"""Whether the single events bear out the ephemeris and one another.

A mean over events hides what is wrong with them. So before a measurement is handed on, it is asked:

* Does the dip last about as long as stated? If not, `better_duration` gives its duration.
* Does only every second, third or fourth event show it? Then `longer_period` gives the true period.
* Does an event differ from the rest, as when another star is eclipsed during it? It is left out.
* Do the events that are left show any change, if not in the light curve then in other channels?

The last three compare the events' losses in all channels, *whitened* by the noise's covariance, so that noise
has the same variance in every direction. A vector of them *stands out* if its chi-square is too large, or its
matched filter for any one template is. The templates are the readouts one by one, or a star's image on each
pixel. They matter where there are many pixels, whose noise would drown a star in the chi-square.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from platofp_dask.timeseries.detrend import robust_sigma
from platofp_dask.timeseries.transit import Ephemeris
from platofp_dask.timeseries.window_fit import OtherDip, WindowFit

# The chance that noise makes any of a series' events stand out. It is that of the test of the source.
_FALSE_ALARM_RATE = 0.0027  # doubled: 1 of 76
# An event's depth may differ from the others' by this share, rms, as spots and the sampling make it.
_DEPTH_SCATTER = 0.15  # doubled: 0 of 76
# Drift makes sound events differ too. An odd one lies this many times farther off than the usual ones do,
# and the events before and after it have less than this share of its deviation.
_ODD_FACTOR = 5  # doubled: 0 of 76
_MOST_IN_A_NEIGHBOUR = 0.4  # doubled: 2 of 76
# The sigma of the image that is looked for: between PLATO's PSF and TESS's.
_TEMPLATE_SIGMA_PX = 0.7  # doubled: 0 of 76
# Events count as empty with under this share of the others' loss, even if they do stand out.
_EMPTY_SHARE = 0.05  # doubled: 0 of 76
# A period is a multiple if the full events' median has over this share of their mean loss, and the others'
# mean is nearer to 0 than to that. Assumed. If it is doubled, next to no period is mended.
_FULL_SHARE = 0.5
# Another duration is taken if it gives this many times the stated one's contrast. A U-shaped transit does so
# if the stated duration is about half the true one, or 2.5 times it.
_CONTRAST_FACTOR = 2  # doubled: 7 of 76
# The significance that it takes to overrule a given period or duration.
OVERRULING_SIGMA = 5  # doubled: 6 of 76
# An event that the light curve hardly shows counts if noise has this chance to make it: 3.2 sigma in one of
# four readouts, or 3.0 if doubled. That is lenient, since the verdict asks again, with the stars' images.
_CHANCE_OF_A_CHANGE = 0.01
# Noise comes in bursts if more of the quiet rows were clipped: K2's roll takes a quarter, and cosmic rays a
# few per cent. The errors are then too small, so the chance must be less. These were set on K2's noise, whose
# significance at random ephemerides has the last number as its rms, if the file has no pointing series.
_BURSTY_SHARE = 0.1  # doubled: none of those series changes sides
_CHANCE_AMONG_BURSTS = 1e-4  # doubled: the threshold falls from 4.4 sigma to 4.25
_BURST_FACTOR = 2.5  # doubled: a light curve then needs 15 sigma, not 7.5, unless other channels help

# The box of best contrast is 0.6 of a V's duration, and 0.9 of a U's.
_BOX_PER_DURATION = 0.75  # doubled: 21 of 76
# To save time, a duration is told from no more events than this.
_MOST_EVENTS_FOR_A_DURATION = 30  # doubled: 0 of 76
# Where a box's red noise is sampled, in its own widths from the event. Any wide span serves.
_PHASES_FOR_NOISE = np.arange(-12, 12.5, 0.5)

# By the factor between two periods: which events they share, and how they compare.
_ORDINALS = {
    2: ("second", "twice", "half"),
    3: ("third", "three times", "a third"),
    4: ("fourth", "four times", "a quarter"),
}


def better_duration(fit: WindowFit) -> tuple[Ephemeris, str] | None:
    """The ephemeris with the light curve's own duration, and a remark, if the stated one does not suit it.

    This needs no trend, whose knots would rest on the stated duration. The *contrast* of an event in a box of
    width w is the mean flux in the two boxes beside it, less that within. As w grows, its median over the
    events peaks at about the duration: a narrower box has dimmed neighbours, and a wider one is diluted.
    """
    rows = (fit.is_event | fit.is_outside_signals) & ~fit.is_outlier
    time_d = fit.time_d[rows]
    flux = (fit.flux_weights @ fit.values)[rows]
    summed = np.r_[0, np.cumsum(flux)]
    event_d = np.unique(fit.event_d[fit.is_event])
    event_d = event_d[:_MOST_EVENTS_FOR_A_DURATION]

    def means(middle_d: np.ndarray, width_d: np.ndarray | float) -> np.ndarray:
        """NaN in a box that lacks half of its rows."""
        start = time_d.searchsorted(middle_d - width_d / 2)
        end = time_d.searchsorted(middle_d + width_d / 2)
        n_rows = np.where(end - start > width_d / fit.cadence_d / 2, end - start, np.nan)
        return (summed[end] - summed[start]) / n_rows

    def contrasts(middle_d: np.ndarray, width_d: np.ndarray | float) -> np.ndarray:
        beside = (means(middle_d - width_d, width_d) + means(middle_d + width_d, width_d)) / 2
        return beside - means(middle_d, width_d)

    widest_d = np.fmin(fit.ephemeris.period_d, time_d[-1] - time_d[0]) / 3
    stated_d = max(_BOX_PER_DURATION * fit.ephemeris.duration_d, fit.cadence_d)
    widths_d = fit.cadence_d * 2 ** np.arange(0, np.log2(widest_d / fit.cadence_d), 0.25)
    by_width = _medians(contrasts(event_d, np.r_[stated_d, widths_d][:, None]))
    stated = np.nan_to_num(by_width[0])
    contrast = by_width[1:]
    # A contrast has 1.5 times the variance of a box's mean, and a step twice that of a row.
    white_sigma = np.diff(flux).std() * np.sqrt(1.5 / 2 * fit.cadence_d / widths_d / len(event_d))
    is_better = (contrast > _CONTRAST_FACTOR * stated) & (contrast - stated > OVERRULING_SIGMA * white_sigma)
    # A box may lack rows because it is too wide. Then only far narrower ones can be told to be better.
    is_better &= (widths_d < stated_d / 2) | (
        np.isfinite(by_width[0]) & (np.abs(np.log2(widths_d / stated_d)) > 0.5)
    )
    # Within an octave on each side. Slow variability has no peak: its contrast only grows with the width.
    peaks = [
        n
        for n in np.flatnonzero(is_better[:-2])
        if contrast[n] == np.nanmax(contrast[max(n - 4, 0) : n + 5]) and contrast[n + 2] < contrast[n]
    ]
    for n in sorted(peaks, key=lambda n: -contrast[n]):
        width_d = widths_d[n]
        # The red noise is the scatter of the contrast at other phases, less what all events have in common.
        # A median of n has about 1.5 / n of the variance of one.
        around = contrasts(event_d + width_d * _PHASES_FOR_NOISE[:, None], width_d)
        differences = np.diff(around, axis=1) / np.sqrt(2) if len(event_d) > 1 else around
        red_sigma = 1.4826 * _medians(np.abs(differences).reshape(1, -1))[0] * np.sqrt(1.5 / len(event_d))
        # A dip that lies beside the stated time also deepens a wide box, but leaves its middle bright.
        middle = _medians((means(event_d, width_d / 3) - means(event_d, width_d))[None])[0]
        if contrast[n] - stated > OVERRULING_SIGMA * red_sigma and not middle > contrast[n] / 3:
            duration_h = 24 * width_d / _BOX_PER_DURATION
            return fit.ephemeris._replace(duration_h=duration_h), (
                f"The dip lasts about {duration_h:.2g} h, not {fit.ephemeris.duration_h:.2g} h, and is "
                "measured so. Check the duration, which must be in hours."
            )
    return None


def _medians(values: np.ndarray) -> np.ndarray:
    """Of each row, ignoring NaN. Of two middle values it takes the lower, so that one cannot decide."""
    n_values = np.count_nonzero(~np.isnan(values), axis=1)
    return np.sort(values)[np.arange(len(values)), (n_values - 1).clip(0) // 2]


class EventLosses(NamedTuple):
    """The loss in each event, of concurrent windows that saw the same events."""

    fits: list[WindowFit]
    event_d: np.ndarray
    losses: np.ndarray  # [event, channel of any window], whitened
    weights: np.ndarray  # of the events in the mean. They sum to 1, and an event's variance is 1 / weight
    templates: np.ndarray  # [template, channel], whitened and of length 1
    light_curve: np.ndarray  # the direction [channel] that gives the light curves' loss, in its sigma
    depth_error: float  # that sigma, as a share of the light curves' level
    root: np.ndarray  # R of the mean loss's covariance R R', which undoes the whitening
    n_epochs: float

    @property
    def numbers(self) -> np.ndarray:
        """Of the events, counted from the epoch."""
        ephemeris = self.fits[0].ephemeris
        periods = (self.event_d - ephemeris.epoch_d) / ephemeris.period_d  # NaN for a single event
        return np.nan_to_num(periods).round().astype(int)

    @property
    def shares(self) -> np.ndarray:
        """Each event's loss as a share of the mean's."""
        mean = self.weights @ self.losses
        return self.losses @ mean / (mean @ mean)

    def mean(self, is_wanted: np.ndarray) -> tuple[np.ndarray, float]:
        """The weighted mean of some events, and its variance."""
        variance = 1 / self.weights[is_wanted].sum()
        return variance * self.weights[is_wanted] @ self.losses[is_wanted], variance

    def p_value(self, vectors: np.ndarray) -> np.ndarray:
        """The chance that noise of variance 1 makes such vectors [..., channel].

        It is that of the chi-square or of the best template, times their trials factor (Bonferroni). The
        distributions are Fisher's and Student's, since the noise is known from few epochs.
        """
        n_channels = vectors.shape[-1]
        p_chi2 = special.fdtrc(n_channels, self.n_epochs, (vectors**2).mean(axis=-1))
        p_template = 2 * special.stdtr(self.n_epochs, -np.abs(vectors @ self.templates.T).max(axis=-1))
        return np.minimum(2 * np.minimum(p_chi2, len(self.templates) * p_template), 1)

    def stand_out(self, vectors: np.ndarray) -> np.ndarray:
        """Whether such vectors are more than noise, given that each event had its chance."""
        return len(self.event_d) * self.p_value(vectors) < _FALSE_ALARM_RATE

    def are_empty(self, is_wanted: np.ndarray) -> bool:
        """Whether some events show no loss, or next to none beside the others."""
        mean, variance = self.mean(is_wanted)
        if not self.stand_out(mean / np.sqrt(variance)):
            return True
        return not is_wanted.all() and _length(mean) < _EMPTY_SHARE * _length(self.mean(~is_wanted)[0])

    def alone_show_a_loss(self, is_full: np.ndarray) -> bool:
        """Whether each of some events shows a loss, and the others surely lack it."""
        if is_full.all() or not is_full.any() or not self.are_empty(~is_full):
            return False
        full, full_variance = self.mean(is_full)
        empty, empty_variance = self.mean(~is_full)
        shares = self.losses[is_full] @ full / (full @ full)
        difference = (full - empty) / np.sqrt(full_variance + empty_variance)
        return bool(
            self.stand_out(difference)
            and _length(difference) > OVERRULING_SIGMA
            and empty @ full < _FULL_SHARE / 2 * (full @ full)
            and _medians(shares[None])[0] > _FULL_SHARE
        )


def _length(vector: np.ndarray) -> float:
    return float(np.linalg.norm(vector))


def event_losses(
    fits: list[WindowFit], own: list[np.ndarray], common_modes: list[np.ndarray], n_epochs: float
) -> list[EventLosses]:
    """From finished concurrent fits and their `loss_covariance`."""
    by_events: dict[tuple[float, ...], list[int]] = {}
    for n, fit in enumerate(fits):
        by_events.setdefault(tuple(np.unique(fit.events.counted_event_d)), []).append(n)
    found = []
    for event_d, places in by_events.items():
        its_fits = [fits[n] for n in places]
        modes = np.hstack([common_modes[n] for n in places])
        root = np.linalg.cholesky(block_diag(*(own[n] for n in places)) + modes.T @ modes)
        whiten = np.linalg.inv(root).T
        losses, weights = zip(*(_by_event(fit, np.array(event_d)) for fit in its_fits), strict=True)
        templates = block_diag(*map(_templates, its_fits)) @ whiten
        templates /= np.linalg.norm(templates, axis=1, keepdims=True)
        light_curve = np.concatenate([fit.flux_weights for fit in its_fits]) @ root
        level = sum(fit.flux_weights @ fit.levels[fit.is_measured] for fit in its_fits)
        table = EventLosses(
            fits=its_fits,
            event_d=np.array(event_d),
            losses=np.hstack(losses) @ whiten,
            weights=np.mean(weights, axis=0),
            templates=templates,
            light_curve=light_curve / _length(light_curve),
            depth_error=_length(light_curve) / abs(level),
            root=root,
            n_epochs=n_epochs,
        )
        found.append(table)
    return found


def _by_event(fit: WindowFit, event_d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The losses [event, channel] and the events' weights. Parts that a gap has split are joined."""
    is_counted = np.isfinite(fit.events.variances)
    precision = 1 / fit.events.variances[is_counted]
    first = fit.events.event_d[is_counted].searchsorted(event_d)
    parts = -fit.events.parts.of(fit.trend.residuals)[:, is_counted]
    weights = np.add.reduceat(precision, first)
    return (np.add.reduceat(parts * precision, first, axis=1) / weights).T, weights / weights.sum()


def _templates(fit: WindowFit) -> np.ndarray:
    """[template, measured channel]."""
    channels = np.flatnonzero(fit.is_measured)
    if not fit.series.n_columns:
        return np.eye(len(channels))
    row, column = np.divmod(channels, fit.series.n_columns)
    squares_px2 = (row - row[:, None]) ** 2 + (column - column[:, None]) ** 2
    return np.exp(-squares_px2 / (2 * _TEMPLATE_SIGMA_PX**2))


class _Depths(NamedTuple):
    """The light curves' depth in each event of all quarters."""

    numbers: np.ndarray
    depths: np.ndarray
    precisions: np.ndarray  # 1 / error^2

    def mean(self, is_wanted: np.ndarray | slice = slice(None)) -> tuple[float, float]:
        """The weighted mean of some, and its error."""
        precisions = self.precisions[is_wanted]
        return precisions @ self.depths[is_wanted] / precisions.sum(), precisions.sum() ** -0.5

    def alone_dip(self, is_full: np.ndarray) -> bool:
        """As `EventLosses.alone_show_a_loss`, for two events or more."""
        if is_full.all() or len(np.unique(self.numbers[is_full])) < 2:
            return False
        full, full_error = self.mean(is_full)
        empty, empty_error = self.mean(~is_full)
        return bool(
            full - max(empty, 0) > OVERRULING_SIGMA * math.hypot(full_error, empty_error)
            and empty < _FULL_SHARE / 2 * full
            and _medians(self.depths[None, is_full])[0] > _FULL_SHARE * full
        )


def _depths(tables: list[EventLosses]) -> _Depths:
    return _Depths(
        np.concatenate([table.numbers for table in tables]),
        np.concatenate([table.depth_error * table.losses @ table.light_curve for table in tables]),
        np.concatenate([table.weights / table.depth_error**2 for table in tables]),
    )


def burst_factor(tables: list[EventLosses]) -> float:
    """By how much the light curve's errors may be too small, because its bursts of noise were clipped."""
    clipped = [fit.is_outlier[fit.is_quiet].mean() for table in tables for fit in table.fits]
    return _BURST_FACTOR if np.mean(clipped) > _BURSTY_SHARE else 1


def birge_ratio(tables: list[EventLosses]) -> float:
    """How much more the depths scatter than their errors say: sqrt(chi-square / degrees), at least 1."""
    events = _depths(tables)
    chi2 = events.precisions @ (events.depths - events.mean()[0]) ** 2
    return max(1, math.sqrt(chi2 / max(len(events.depths) - 1, 1)))


def show_a_change(tables: list[EventLosses]) -> bool:
    """Whether the mean event is more than noise in any channels, as a neighbour's eclipse is in its pixels.

    The n tables' p-values are joined by Fisher's method: -2 sum(ln p) is a chi-square of 2 n degrees.
    """
    has_bursts = burst_factor(tables) > 1
    p_values = np.array([table.p_value(_sure_mean(table, has_bursts)) for table in tables])
    if len(tables) > 2 and len(tables[p_values.argmin()].event_d) == 1:  # one event must not decide
        p_values = np.delete(p_values, p_values.argmin())
    joined = special.chdtrc(2 * len(p_values), -2 * np.log(p_values.clip(1e-300)).sum())
    return bool(joined < (_CHANCE_AMONG_BURSTS if has_bursts else _CHANCE_OF_A_CHANGE))


def _sure_mean(table: EventLosses, has_bursts: bool) -> np.ndarray:
    """The events' mean [channel] in its sigma, as far as they agree on it.

    It is 0 if most events are empty. The sigma is raised by the Birge ratio of the events' images; their
    depths may differ, as a binary's do at half its period. Among bursts, the strongest event does not count.
    """
    n_events, n_channels = table.losses.shape
    if np.median(table.shares) < _EMPTY_SHARE * table.shares.max():
        return np.zeros(n_channels)
    residuals = table.losses - np.outer(table.shares, table.weights @ table.losses)
    chi2 = table.weights @ (residuals**2).sum(axis=1)
    scatter = max(1, chi2 / max((n_events - 1) * (n_channels - 1), 1))
    is_kept = np.ones(n_events, bool)
    if has_bursts and n_events > 2:
        is_kept[(table.weights * table.shares).argmax()] = False
    mean, variance = table.mean(is_kept)
    return mean / np.sqrt(scatter * variance)


def longer_period(tables: list[EventLosses]) -> tuple[Ephemeris, str] | None:
    """The true ephemeris and a remark, if only every second, third or fourth event shows a loss.

    The light curves of all quarters must show that in two events or more, and no channel may show a loss in
    the other events. Events that only differ in depth are a binary's, whose source is the same.
    """
    events = _depths(tables)
    if events.depths.min() > events.mean()[0] / 2:
        return None
    for factor, (nth, times, _) in _ORDINALS.items():
        for rest in range(factor):
            split = ((table, table.numbers % factor == rest) for table in tables)
            is_shown = events.alone_dip(events.numbers % factor == rest)
            if is_shown and all(is_full.all() or table.are_empty(~is_full) for table, is_full in split):
                epoch_d, period_d, duration_h = tables[0].fits[0].ephemeris
                return Ephemeris(epoch_d + rest * period_d, factor * period_d, duration_h), (
                    f"Only every {nth} event shows a dip, so the period is {times} as long: "
                    f"{factor * period_d:.6g} d. It is measured so."
                )
    return None


def shorter_period_remark(fits: list[WindowFit], dip: OtherDip) -> str:
    """If the other dip is as deep as the event, and lies where a shorter period would put one."""
    ephemeris = fits[0].ephemeris
    for factor, (_, _, fraction) in _ORDINALS.items():
        period_d = ephemeris.period_d / factor
        delay_d = period_d * np.round(dip.delay_d / period_d)
        if abs(dip.delay_d - delay_d) < ephemeris.duration_d / 2 < abs(delay_d):
            at_the_dip = sum(_plain_loss(fit, delay_d) for fit in fits)
            at_the_event = sum(_plain_loss(fit, 0) for fit in fits)
            if abs(at_the_dip - at_the_event) < at_the_event / 4:
                return (
                    f"As deep a dip lies {abs(delay_d):.4g} d from the event, so the period may be "
                    f"{fraction} as long: {period_d:.6g} d."
                )
    return ""


def _plain_loss(fit: WindowFit, delay_d: float) -> float:
    """The light curve's median loss in the middle half of the events, if they came this much later."""
    from_middle_d = fit.ephemeris.from_middle_d(fit.time_d - delay_d)
    rows = np.abs(from_middle_d) < max(fit.ephemeris.duration_d / 4, fit.cadence_d / 2)
    return -float(np.median(fit.flux_weights @ fit.trend.residuals[:, rows])) if rows.any() else math.nan


def missing_event_remark(
    fit: WindowFit, significance: float, dip: OtherDip | None, has_left_out_events: bool
) -> str:
    """The likely cause, for a series that shows no event. `fit` is any one of its windows."""
    seen = f"The series shows no event at this ephemeris ({significance:.1f} sigma)."
    found = "" if dip is None else f" It has a dip {24 * dip.delay_d:+.1f} h from there."
    away_d = abs(fit.ephemeris.epoch_d - fit.time_d.mean())
    if has_left_out_events:
        return f"{seen} Check the period. To vet one event by itself, give none."
    if away_d > 1000:
        return f"{seen}{found} The epoch lies {away_d:,.0f} d away: check that it is on the series' clock."
    if dip is not None:
        return f"{seen}{found} Check the epoch and its clock."
    if math.isnan(fit.ephemeris.period_d):
        return f"{seen} Check the epoch and the target, or the event is too shallow."
    return f"{seen} Check the period, the duration and the target, or the event is too shallow."


def leave_out_odd_events(tables: list[EventLosses]) -> str:
    """Take the odd events out of the fits, and name them."""
    odd_d: set[float] = set()
    for table in tables:
        is_odd = _odd_events(table)
        if is_odd.any():
            odd_d.update(table.event_d[is_odd].tolist())
            for fit in table.fits:
                fit.leave_out_events(table.event_d[is_odd])
    if not odd_d:
        return ""
    days = ", ".join(f"{event_d:.2f}" for event_d in sorted(odd_d)[:3])
    more = f" and {len(odd_d) - 3} more" if len(odd_d) > 3 else ""
    if len(odd_d) > 1:
        return f"The events at days {days}{more} differ from the others, and are left out."
    return f"The event at day {days} differs from the others, and is left out."


def _odd_events(table: EventLosses) -> np.ndarray:
    """Whether each event differs from the majority, by more than noise and than the majority's own scatter.

    The majority is the half of the events that lies nearest to their median, as in least trimmed squares.
    Of two events neither is the majority, so one is odd only if it alone shows a loss.
    """
    n_events = len(table.event_d)
    if n_events == 1:
        return np.zeros(1, bool)
    if n_events == 2:
        return np.array([table.alone_show_a_loss(is_it) for is_it in np.eye(2, dtype=bool)])
    distances = np.linalg.norm(table.losses - np.median(table.losses, axis=0), axis=1)
    is_usual = distances.argsort().argsort() <= n_events // 2
    usual, _ = table.mean(is_usual)
    depths = table.losses @ usual / (usual @ usual)
    depth_scatter = math.hypot(_DEPTH_SCATTER, robust_sigma(depths - np.median(depths))[0])
    is_odd = _far_from(table, is_usual, depth_scatter)
    # A binary at half its period has two depths by turns. Then only an event's image can make it odd.
    is_even = table.numbers % 2 == 0
    alternates = any(2 * (is_odd & its).sum() > its.sum() for its in (is_even, ~is_even))
    if alternates and not table.are_empty(is_usual):
        return _far_from(table, is_usual, math.inf)
    return is_odd


def _far_from(table: EventLosses, is_usual: np.ndarray, depth_scatter: float) -> np.ndarray:
    """Which events lie far from the usual ones' mean, alone, and by enough to move the mean by one sigma.

    With r an event's whitened residual in n channels, and t the templates, its *excess* estimates the squared
    length of its true deviation: max(r'r - n, (t'r)^2). Times its weight, that is the square of the shift
    that it gives the mean, in sigma. The *probe* is the direction of the deviation, scaled to give 1 for this
    event. If it gives nearly as much for the event before or after, the cause is drift, and the event stays.
    """
    # A usual event is compared with the mean of the other usual ones.
    mean, variance = table.mean(is_usual)
    own_share = is_usual * table.weights * variance
    others = (mean - own_share[:, None] * table.losses) / (1 - own_share[:, None])
    variances = 1 / table.weights + variance / (1 - own_share)
    residuals = _residuals(table.losses, others, variances, depth_scatter)

    # How far off each is, beyond noise: as a whole, or along its best template if that tells more.
    n_channels = residuals.shape[1]
    chi2 = (residuals**2).sum(axis=1)
    matches = residuals @ table.templates.T
    best_match = np.abs(matches).max(axis=1)
    excess = np.maximum(chi2 - n_channels, best_match**2)
    # Chance gives a chi-square a sigma of sqrt(2 n).
    usual_chi2 = (_residuals(table.losses, others, variances, math.inf)[is_usual] ** 2).sum(axis=1).mean()
    usual_excess = max(0, usual_chi2 - n_channels - 2 * np.sqrt(2 * n_channels))
    is_far = (
        table.stand_out(residuals) & (excess > _ODD_FACTOR**2 * usual_excess) & (excess * table.weights > 1)
    )

    for n in np.flatnonzero(is_far):
        probe = residuals[n] / excess[n]
        # The residual's own direction has this significance. A template's may be higher.
        if best_match[n] > excess[n] / np.sqrt(chi2[n]):
            best = np.abs(matches[n]).argmax()
            probe = table.templates[best] / matches[n, best]
        neighbours = [its for its in (n - 1, n + 1) if 0 <= its < len(residuals)]
        is_far[n] = (residuals[neighbours] @ probe).max() < _MOST_IN_A_NEIGHBOUR
    return is_far & ~is_usual


def _residuals(
    losses: np.ndarray, expected: np.ndarray, variances: np.ndarray, depth_scatter: float
) -> np.ndarray:
    """Losses [event, channel] less the expected ones m, whitened for the covariance v I + scatter^2 m m'."""
    lengths = np.linalg.norm(expected, axis=1, keepdims=True)
    direction = expected / lengths
    residuals = (losses - expected) / np.sqrt(variances[:, None])
    along = (residuals * direction).sum(axis=1, keepdims=True)
    kept = (1 + (depth_scatter * lengths) ** 2 / variances[:, None]) ** -0.5
    return residuals - (1 - kept) * along * direction


def disagreement_of_two(table: EventLosses) -> np.ndarray | None:
    """If there are just two events, whose images differ: one sigma [channel] of an error to cover both.

    Neither can be outvoted. With this error the image of either lies within one sigma of the mean, so the
    test rejects only a source that both events reject.
    """
    if len(table.event_d) != 2:
        return None
    lengths = np.linalg.norm(table.losses, axis=1)
    fainter, deeper = lengths.argsort()
    variance = 1 / table.weights[fainter] + (lengths[fainter] / lengths[deeper]) ** 2 / table.weights[deeper]
    residual = _residuals(table.losses[[fainter]], table.losses[[deeper]], np.array([variance]), math.inf)
    if not table.stand_out(residual)[0]:
        return None
    images = table.losses / lengths[:, None]
    return (table.weights * lengths).max() * table.root @ (images[0] - images[1])
