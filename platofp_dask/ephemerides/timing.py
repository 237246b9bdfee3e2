"""How well two ephemerides agree, and how often unrelated ones would. Arrays in, arrays out."""

from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

# Periods that differ by more drift apart by over an hour within a month.
MAX_PERIOD_MISMATCH = 2e-3
# Agreement beyond these is luck, and earns nothing.
_MIN_PERIOD_MISMATCH = 1e-8
_MIN_OFFSET_D = 2 / 1440
MIN_PHASE_CHANCE = 2e-3

MIN_PERIOD_DENSITY = 0.05
_DENSITY_REACH = 0.022  # in ln(period)
_IMAGINED_ROWS = 100  # they give a small table the density 0.25, about the peak of Kepler's
_N_SIGMA = 3


class Ratio(NamedTuple):
    """A signal's period is `numerator / denominator` of its parent's. `share` is its part of the chance."""

    numerator: int
    denominator: int
    share: float

    @property
    def value(self) -> float:
        return self.numerator / self.denominator


# A search most often finds the true period, or takes a binary's two eclipses for one. The shares sum to 1.
RATIOS = (
    Ratio(1, 1, 0.5),
    Ratio(2, 1, 0.15),
    Ratio(1, 2, 0.15),
    *(Ratio(*terms, 0.025) for terms in ((3, 1), (1, 3), (4, 1), (1, 4), (3, 2), (2, 3), (4, 3), (3, 4))),
)


@dataclass(frozen=True)
class Timings:
    """Ephemerides with no blanks but the errors. A step is the last digit that was given."""

    period_d: np.ndarray
    epoch_d: np.ndarray
    duration_d: np.ndarray
    secondary_phase: np.ndarray
    period_error_d: np.ndarray
    epoch_error_d: np.ndarray
    period_step_d: np.ndarray
    epoch_step_d: np.ndarray
    is_bjd: np.ndarray
    period_density: np.ndarray

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))


class Agreement(NamedTuple):
    chance: np.ndarray  # of one unrelated pair at this ratio; inf if the ephemerides do not agree
    period_mismatch: np.ndarray  # relative
    offset_d: np.ndarray  # from the parent's nearest eclipse; NaN if the clocks cannot be compared
    is_secondary: np.ndarray


def period_density(period_d: np.ndarray) -> np.ndarray:
    """The share of these periods per unit of ln(period), around each.

    Periods that agree with it count as one, or a binary's many echoes would make each other look common.
    """
    ln_period = np.log(period_d)
    ordered = np.sort(ln_period)

    def n_within(reach: float) -> np.ndarray:
        return np.searchsorted(ordered, ln_period + reach) - np.searchsorted(ordered, ln_period - reach)

    n_around = 1 + n_within(_DENSITY_REACH) - n_within(MAX_PERIOD_MISMATCH)
    width = 2 * (_DENSITY_REACH - MAX_PERIOD_MISMATCH)
    return np.maximum(n_around / (width * (len(period_d) + _IMAGINED_ROWS)), MIN_PERIOD_DENSITY)


def agreement(signal: Timings, parent: Timings, ratio: Ratio) -> Agreement:
    """Compare each signal with the parent in the same place of the other arrays."""
    mismatch = np.abs(np.log(signal.period_d / (ratio.value * parent.period_d)))
    rounding = np.maximum(signal.period_step_d / signal.period_d, parent.period_step_d / parent.period_d) / 2
    period_chance = 2 * parent.period_density * np.maximum(mismatch + rounding, _MIN_PERIOD_MISMATCH)

    offset_d, is_secondary = _nearest_eclipse(signal, parent, ratio)
    phase_chance = _phase_chance(signal, parent, ratio, offset_d, mismatch)
    is_comparable = signal.is_bjd == parent.is_bjd
    chance = period_chance * np.where(is_comparable, phase_chance, 1)
    return Agreement(
        np.where(mismatch <= MAX_PERIOD_MISMATCH, chance, np.inf),
        mismatch,
        np.where(is_comparable, offset_d, np.nan),
        is_secondary & is_comparable,
    )


def _from_grid_d(time_d: np.ndarray, spacing_d: np.ndarray) -> np.ndarray:
    """The time to the nearest multiple of the spacing."""
    return np.abs(time_d - spacing_d * np.round(time_d / spacing_d))


def _nearest_eclipse(signal: Timings, parent: Timings, ratio: Ratio) -> tuple[np.ndarray, np.ndarray]:
    """How near the signal's events come to an eclipse, and whether that is a secondary one.

    Either period may be the better one to bridge the time between the epochs, so both are tried.
    """
    gap_d = signal.epoch_d - parent.epoch_d
    primary_d = np.full(len(gap_d), np.inf)
    secondary_d = np.full(len(gap_d), np.inf)
    for period_d in (parent.period_d, signal.period_d / ratio.value):
        spacing_d = period_d / ratio.denominator
        from_secondary_d = gap_d - parent.secondary_phase * period_d
        primary_d = np.minimum(primary_d, _from_grid_d(gap_d, spacing_d))
        secondary_d = np.minimum(secondary_d, _from_grid_d(from_secondary_d, spacing_d))
    # At half the period, the signal has both eclipses.
    is_secondary = secondary_d < primary_d - _MIN_OFFSET_D
    return np.minimum(primary_d, secondary_d), is_secondary


def _phase_chance(
    signal: Timings, parent: Timings, ratio: Ratio, offset_d: np.ndarray, mismatch: np.ndarray
) -> np.ndarray:
    """The factor by which the epochs lower the chance. It is inf if the events do not overlap."""
    gap_d = np.abs(signal.epoch_d - parent.epoch_d)
    drift_d = gap_d * mismatch  # between the two periods' predictions
    spacing_d = parent.period_d / ratio.denominator
    between_eclipses_d = _from_grid_d(parent.secondary_phase * parent.period_d, spacing_d)

    def share_within(reach_d: np.ndarray) -> np.ndarray:
        """Of all epochs, those this near to either eclipse by either period."""
        width_d = 2 * reach_d + np.minimum(2 * reach_d, drift_d)
        width_d = width_d + np.minimum(width_d, between_eclipses_d)
        return np.clip(width_d / spacing_d, MIN_PHASE_CHANCE, 1)

    rounding_d = np.maximum(signal.epoch_step_d, parent.epoch_step_d) / 2
    allowed_d = (signal.duration_d + parent.duration_d) / 2 + drift_d + rounding_d
    allowed_d += _N_SIGMA * _offset_error_d(signal, parent, gap_d)
    best = share_within(np.maximum(rounding_d, _MIN_OFFSET_D))
    found = share_within(np.maximum(offset_d + rounding_d, _MIN_OFFSET_D))
    worst = np.maximum(share_within(allowed_d), best)
    # A worse period with a better epoch would have served as well. The logarithm pays for that freedom.
    return np.where(offset_d <= allowed_d, found * (1 + np.log(worst / best)), np.inf)


def relative_period_error(timings: Timings) -> np.ndarray:
    """As stated, or as the last digit implies if that is more."""
    return np.fmax(timings.period_error_d, timings.period_step_d / np.sqrt(12)) / timings.period_d


def _offset_error_d(signal: Timings, parent: Timings, gap_d: np.ndarray) -> np.ndarray:
    of_epochs_d = np.hypot(np.nan_to_num(signal.epoch_error_d), np.nan_to_num(parent.epoch_error_d))
    of_period_d = gap_d * np.minimum(relative_period_error(signal), relative_period_error(parent))
    return np.hypot(of_epochs_d, of_period_d)
