"""From a pair's bound to its chance, by counting how often scrambled ephemerides do as well.

A pair's bound is its own chance times the tries that its ring and its ratio stand for. It allots every ring
a part of the chance. But few unrelated pairs agree at all, so a near ring, with its few rows, cannot use up
its part, and the bound is too high.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from platofp_dask.ephemerides.search import Crowding
from platofp_dask.ephemerides.timing import MAX_PERIOD_MISMATCH, RATIOS, Ratio, Timings, agreement

_N_PAIRS = 10_000  # for each ratio
_LEAST_MISMATCH = 1e-9
_BOUNDS = np.append(0, np.geomspace(1e-10, 100, 121))
# So that a match that is better than all scrambled pairs still has a chance, and the search stays narrow.
_MIN_CHANCE_PER_BOUND = 0.25


class ChanceCurve(NamedTuple):
    """How many pairs with at most each bound an unrelated signal has, on average."""

    bounds: np.ndarray
    chances: np.ndarray

    def chance_of(self, bound: np.ndarray) -> np.ndarray:
        return np.interp(bound, self.bounds, self.chances, right=np.inf)

    def bound_of(self, chance: float) -> float:
        return float(np.interp(chance, self.chances, self.bounds))


def chance_curve(timings: Timings, n_signals: int, crowding: Crowding) -> ChanceCurve:
    """The signals are the first rows. The curve is the same for any order of the rows."""
    if not n_signals:
        return ChanceCurve(_BOUNDS, _BOUNDS)
    by_period = np.lexsort((timings.duration_d, timings.epoch_d, timings.period_d))
    signals = timings.take(by_period[by_period < n_signals])
    parents = timings.take(by_period[np.arange(_N_PAIRS) * len(by_period) // _N_PAIRS])
    chances = np.zeros(len(_BOUNDS))
    for ratio in RATIOS:
        pair_chances, weights = _scrambled_pairs(signals, parents, ratio)
        order = np.argsort(pair_chances)
        share_up_to = np.append(0, np.cumsum(weights[order]))
        limits = _BOUNDS[:, None] * ratio.share / crowding.trials  # [bound, ring]
        n_passing = np.searchsorted(pair_chances[order], limits)
        chances += share_up_to[n_passing] @ crowding.n_in_ring
    return ChanceCurve(_BOUNDS, np.maximum(chances, _MIN_CHANCE_PER_BOUND * _BOUNDS))


def _scrambled_pairs(signals: Timings, parents: Timings, ratio: Ratio) -> tuple[np.ndarray, np.ndarray]:
    """Each parent's chance against a signal with any epoch, and the share of all pairs that this stands for.

    Periods seldom agree by luck, so they are made to, with mismatches that are even in the logarithm.
    """
    # Two low-discrepancy sequences scatter less than random numbers, and never change.
    steps = np.arange(_N_PAIRS) + 0.5
    phase = steps * 0.7548776662466927 % 1
    ln_span = np.log(MAX_PERIOD_MISMATCH / _LEAST_MISMATCH)
    mismatch = _LEAST_MISMATCH * np.exp(ln_span * (steps * 0.5698402909980532 % 1))

    period_d = ratio.value * parents.period_d * np.exp(mismatch)
    alike = signals.take(np.searchsorted(signals.period_d[:-1], period_d))
    scrambled = replace(
        alike, period_d=period_d, epoch_d=alike.epoch_d + phase * period_d * ratio.denominator
    )
    weights = 2 * parents.period_density * mismatch * ln_span / _N_PAIRS
    return agreement(scrambled, parents, ratio).chance, weights
