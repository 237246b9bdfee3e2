"""Roughly what a flux mask or a centroid mask would catch under the calibrated test.

Thousands of masks are tried, so this is a shortcut: the test of one window in closed form, at four
strengths, in single precision. It only picks masks. What they catch is then worked out by the test itself.

A mask gives two readouts, x and y, each over the nominal depth: a centroid's shifts, or a flux's depth and 0.
Their covariances go as (xx, xy, yy).
"""

from typing import NamedTuple

import numpy as np

from platofp_dask.assignment.calibrated.mask_sums import (
    N_COLUMNS,
    N_IMAGES,
    N_NEIGHBOURS,
    NEIGHBOUR,
    NOMINAL_VARIANCE,
    TARGET,
    TIMES_X,
    TIMES_Y,
    TOTAL,
    VARIANCE,
    VARIANCE_XX,
    VARIANCE_XY,
    VARIANCE_YY,
    sum_over,
)
from platofp_dask.support.compiled import compiled
from platofp_dask.window.calibrated.tolerance import EVEN_WEIGHT, N_VARIANTS, STEP_SIGMA

FLUX_MASK, CENTROID_MASK = range(2)
# Ranges of nominal significance, in units of the FP threshold, and the value that stands for each.
SEARCH_ETA_EDGES = (1.0, 1.8, 3.6, 11.0, np.inf)
_SEARCH_ETAS = (1.3, 2.5, 6.0, 25.0)


class Search(NamedTuple):
    """One window, ready for masks to be tried on it."""

    table: np.ndarray  # for `sum_over`
    nominal: np.ndarray  # the sums over the nominal mask
    n_suspects: int
    # [range, suspect]: the eclipses that put each suspect in that range of SEARCH_ETA_EDGES
    shares: np.ndarray
    eta_fp: float  # this window's part of the star's threshold
    flux_tolerance: float
    decisive: tuple[float, float]  # the chi-square that this window must give, with a flux and a centroid


@compiled
def _inverse_sprs(nominal: np.ndarray) -> np.ndarray:
    """By column: the nominal mask's flux over that star's part of it."""
    per_spr = np.empty(N_IMAGES)
    for variant in range(N_VARIANTS):
        per_spr[TARGET + variant] = nominal[TOTAL + variant] / max(nominal[TARGET + variant], 1e-20)
    for k in range(N_NEIGHBOURS):
        per_spr[NEIGHBOUR + k] = nominal[TOTAL] / max(nominal[NEIGHBOUR + k], 1e-20)
    return per_spr


@compiled
def _readouts(sums: np.ndarray, star: int, total: int, kind: int, per_spr: float) -> tuple[float, float]:
    """The readouts when one star dims. `star` and `total` are columns."""
    per_e = 1 / sums[total]
    share = sums[star] * per_e
    if kind == FLUX_MASK:
        return share * per_spr, 0.0
    scale = per_e * per_spr
    shift_x = (share * sums[TIMES_X + total] - sums[TIMES_X + star]) * scale
    shift_y = (share * sums[TIMES_Y + total] - sums[TIMES_Y + star]) * scale
    return shift_x, shift_y


@compiled
def _residual_noise(
    sums: np.ndarray, nominal: np.ndarray, kind: int, x: float, y: float
) -> tuple[float, float, float]:
    """The covariance of the readouts less (x, y) times the nominal depth, over that depth's variance."""
    per_e = 1 / sums[TOTAL]
    per_variance = 1 / nominal[VARIANCE]
    own = (nominal[TOTAL] * per_e) ** 2 * per_variance
    shared = nominal[TOTAL] * per_e * per_variance
    variance = sums[VARIANCE]
    floor = 1e-4 * own * variance  # rounding must not give a degenerate mask a readout with no noise
    if kind == FLUX_MASK:
        return own * variance - 2 * x * shared * sums[NOMINAL_VARIANCE] + x * x + floor, 0.0, 1.0

    centre_x = sums[TIMES_X + TOTAL] * per_e
    centre_y = sums[TIMES_Y + TOTAL] * per_e
    variance_x = sums[TIMES_X + VARIANCE]
    variance_y = sums[TIMES_Y + VARIANCE]
    xx = sums[VARIANCE_XX] - 2 * centre_x * variance_x + centre_x**2 * variance
    yy = sums[VARIANCE_YY] - 2 * centre_y * variance_y + centre_y**2 * variance
    xy = sums[VARIANCE_XY] - centre_x * variance_y - centre_y * variance_x + centre_x * centre_y * variance
    # Each shift's covariance with the nominal depth.
    with_x = shared * (centre_x * sums[NOMINAL_VARIANCE] - sums[TIMES_X + NOMINAL_VARIANCE])
    with_y = shared * (centre_y * sums[NOMINAL_VARIANCE] - sums[TIMES_Y + NOMINAL_VARIANCE])
    return (
        own * xx - 2 * x * with_x + x * x + floor,
        own * xy - x * with_y - y * with_x + x * y,
        own * yy - 2 * y * with_y + y * y + floor,
    )


@compiled
def _instrument_errors(
    sums: np.ndarray, per_spr: np.ndarray, kind: int, x: float, y: float
) -> tuple[float, float, float]:
    """The covariance of the target's readouts (x, y) under the tolerances, each a pair of variants."""
    xx = xy = yy = 0.0
    for plus in range(1, N_VARIANTS, 2):
        minus = plus + 1
        x_plus, y_plus = _readouts(sums, TARGET + plus, TOTAL + plus, kind, per_spr[TARGET + plus])
        x_minus, y_minus = _readouts(sums, TARGET + minus, TOTAL + minus, kind, per_spr[TARGET + minus])
        odd_x = x_plus - x_minus
        odd_y = y_plus - y_minus
        even_x = EVEN_WEIGHT * (x_plus + x_minus - 2 * x)
        even_y = EVEN_WEIGHT * (y_plus + y_minus - 2 * y)
        xx += (odd_x**2 + even_x**2) * (0.5 / STEP_SIGMA) ** 2
        xy += (odd_x * odd_y + even_x * even_y) * (0.5 / STEP_SIGMA) ** 2
        yy += (odd_y**2 + even_y**2) * (0.5 / STEP_SIGMA) ** 2
    return xx, xy, yy


@compiled
def score_masks(masks: np.ndarray, kind: int, search: Search) -> np.ndarray:
    """Roughly the FPs that each mask would catch."""
    table, nominal, n_suspects, shares, eta_fp, flux_tolerance, decisive = search
    per_spr = _inverse_sprs(nominal)
    n_columns = N_IMAGES if kind == FLUX_MASK else N_COLUMNS
    scores = np.zeros(len(masks))
    sums = np.empty(N_COLUMNS, np.float32)
    caught = np.empty(N_NEIGHBOURS, np.float32)
    # Each suspect's readouts less the target's.
    dx = np.zeros(N_NEIGHBOURS, np.float32)
    dy = np.zeros(N_NEIGHBOURS, np.float32)
    for index in range(len(masks)):
        sum_over(masks[index], table, sums, n_columns)
        if sums[TOTAL] <= 1e-5 * nominal[TOTAL]:
            continue
        x, y = _readouts(sums, TARGET, TOTAL, kind, per_spr[TARGET])
        noise_xx, noise_xy, noise_yy = _residual_noise(sums, nominal, kind, x, y)
        xx, xy, yy = _instrument_errors(sums, per_spr, kind, x, y)

        # An error in a suspect's flux dilutes the target's readouts, and pulls at the centroid.
        per_e = 1 / sums[TOTAL]
        per_nominal_e = 1 / nominal[TOTAL]
        pull = 0.0 if kind == FLUX_MASK else sums[TARGET] * per_e * per_spr[TARGET]
        for k in range(n_suspects):
            x_k, y_k = _readouts(sums, NEIGHBOUR + k, TOTAL, kind, per_spr[NEIGHBOUR + k])
            dx[k] = x_k - x
            dy[k] = y_k - y
            spr = nominal[NEIGHBOUR + k] * per_nominal_e
            dilution = sums[NEIGHBOUR + k] * per_e - spr
            error_x = x * dilution + pull * spr * x_k
            error_y = y * dilution + pull * spr * y_k
            xx += (flux_tolerance * error_x) ** 2
            xy += flux_tolerance**2 * error_x * error_y
            yy += (flux_tolerance * error_y) ** 2

        # A loop of fixed length in single precision lets the processor do all suspects side by side.
        caught[:] = 0
        for step in range(len(_SEARCH_ETAS)):
            per_eta2 = 1 / (eta_fp * _SEARCH_ETAS[step]) ** 2
            total_xx = xx + noise_xx * per_eta2
            total_xy = xy + noise_xy * per_eta2
            total_yy = yy + noise_yy * per_eta2
            # The inverse of that covariance, in units of the decisive chi-square.
            scale = 1 / ((total_xx * total_yy - total_xy**2) * decisive[kind])
            weight_xx = np.float32(total_yy * scale)
            weight_xy = np.float32(-2 * total_xy * scale)
            weight_yy = np.float32(total_xx * scale)
            for k in range(N_NEIGHBOURS):
                ratio = dx[k] * (dx[k] * weight_xx + dy[k] * weight_xy) + dy[k] * dy[k] * weight_yy
                ratio = min(ratio, np.float32(1e6))
                odds = ratio * ratio * np.sqrt(abs(ratio))  # of a rejection
                caught[k] += shares[step, k] * odds / (np.float32(1) + odds)
        score = 0.0
        for k in range(n_suspects):
            score += caught[k]
        scores[index] = score if score > 0 else 0.0  # also for NaN
    return scores
