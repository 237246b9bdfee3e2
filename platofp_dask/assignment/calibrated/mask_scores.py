"""Roughly what a flux mask or a centroid mask would catch under the calibrated test.

Thousands of masks are tried, so this is a shortcut: the test of one window in closed form, at four
strengths, in single precision. It only picks masks. What they catch is then worked out by the test itself.

A mask gives three readouts, each over the nominal depth: its own depth, and its centroid's shifts in x and y.
A flux mask's shifts are 0.
"""

from typing import NamedTuple

import numpy as np

from platofp_dask.assignment.calibrated.mask_readouts import (
    FLUX_MASK,
    Covariance,
    Readouts,
    instrument_errors,
    inverse_sprs,
    jitter_noise,
    pixel_noise,
    plus_outer,
    star_readouts,
)
from platofp_dask.assignment.calibrated.mask_sums import (
    N_COLUMNS,
    N_IMAGES,
    N_JITTER_COLUMNS,
    N_NEIGHBOURS,
    NEIGHBOUR,
    TARGET,
    TOTAL,
    Sums,
    sum_over,
)
from platofp_dask.support.compiled import compiled

# Ranges of nominal significance, in units of the FP threshold, and the value that stands for each.
SEARCH_ETA_EDGES = (1.0, 1.8, 3.6, 11.0, np.inf)
_SEARCH_ETAS = (1.3, 2.5, 6.0, 25.0)


class Search(NamedTuple):
    """One window, ready for masks to be tried on it."""

    light: Sums
    jitter: Sums  # with an empty table if the pointing is perfect
    n_suspects: int
    # [range, suspect]: the eclipses that put each suspect in that range of SEARCH_ETA_EDGES
    shares: np.ndarray
    least_loss_e: float  # an FP's loss in the nominal mask, scaled as the noise of one exposure is
    flux_tolerance: float
    decisive: tuple[float, float]  # the chi-square that this window must give, with a flux and a centroid


@compiled
def score_masks(masks: np.ndarray, kind: int, search: Search) -> np.ndarray:
    """Roughly the FPs that each mask would catch."""
    light, jitter, n_suspects, shares, least_loss_e, flux_tolerance, decisive = search
    nominal = light.nominal
    per_spr = inverse_sprs(nominal)
    n_columns = N_IMAGES if kind == FLUX_MASK else N_COLUMNS
    scores = np.zeros(len(masks))
    sums = np.empty(N_COLUMNS, np.float32)
    jitter_sums = np.empty(N_JITTER_COLUMNS, np.float32)
    caught = np.empty(N_NEIGHBOURS, np.float32)
    apart = np.zeros((3, N_NEIGHBOURS), np.float32)  # each suspect's readouts less the target's
    per_nominal_e = 1 / nominal[TOTAL]
    per_decisive = 1 / decisive[kind]
    per_least_loss2 = 1 / least_loss_e**2
    for index in range(len(masks)):
        sum_over(masks[index], light.table, sums, n_columns)
        if sums[TOTAL] <= 1e-5 * nominal[TOTAL]:
            continue
        target = star_readouts(sums, TARGET, TOTAL, kind, per_spr[TARGET])
        noise = pixel_noise(sums, nominal, kind, target)
        if len(jitter.table):
            sum_over(masks[index], jitter.table, jitter_sums, N_JITTER_COLUMNS)
            noise = jitter_noise(noise, sums, nominal, jitter_sums, jitter.nominal, kind, target)
        errors = instrument_errors(sums, per_spr, kind, target)

        for k in range(n_suspects):
            suspect = star_readouts(sums, NEIGHBOUR + k, TOTAL, kind, per_spr[NEIGHBOUR + k])
            apart[0, k] = suspect.depth - target.depth
            apart[1, k] = suspect.x - target.x
            apart[2, k] = suspect.y - target.y
            spr = nominal[NEIGHBOUR + k] * per_nominal_e
            errors = plus_outer(errors, _dilution(target, suspect), (flux_tolerance * spr) ** 2)

        caught[:] = 0
        for step in range(len(_SEARCH_ETAS)):
            total = _plus(errors, noise, per_least_loss2 * (1 / _SEARCH_ETAS[step] ** 2))
            _add_catches(caught, apart, total, per_decisive, shares, step)
        score = 0.0
        for k in range(n_suspects):
            score += caught[k]
        scores[index] = score if score > 0 else 0.0  # also for NaN
    return scores


@compiled
def _dilution(target: Readouts, suspect: Readouts) -> Readouts:
    """A suspect's light, per unit of its SPR, dilutes the target's readouts and pulls the centroid."""
    excess = suspect.depth - 1
    return Readouts(
        target.depth * excess,
        target.x * excess + target.depth * suspect.x,
        target.y * excess + target.depth * suspect.y,
    )


@compiled
def _plus(first: Covariance, second: Covariance, factor: float) -> Covariance:
    return Covariance(
        first.dd + factor * second.dd,
        first.dx + factor * second.dx,
        first.dy + factor * second.dy,
        first.xx + factor * second.xx,
        first.xy + factor * second.xy,
        first.yy + factor * second.yy,
    )


@compiled
def _add_catches(
    caught: np.ndarray,
    apart: np.ndarray,
    total: Covariance,
    per_decisive: float,
    shares: np.ndarray,
    step: int,
) -> None:
    """Add what is caught of each suspect's eclipses in one range of significance."""
    # Cholesky's steps: x given the depth, and y given both.
    per_depth = 1 / total.dd
    x_on_depth = total.dx * per_depth
    y_on_depth = total.dy * per_depth
    per_x = 1 / (total.xx - total.dx * x_on_depth)
    xy = total.xy - total.dx * y_on_depth
    y_on_x = xy * per_x
    per_y = 1 / (total.yy - total.dy * y_on_depth - xy * y_on_x)

    # In single precision the processor does all suspects side by side. A constant length would get no SIMD.
    for k in range(len(caught)):
        depth = apart[0, k]
        x = apart[1, k] - np.float32(x_on_depth) * depth
        y = apart[2, k] - np.float32(y_on_depth) * depth - np.float32(y_on_x) * x
        chi_square = depth * depth * np.float32(per_depth) + x * x * np.float32(per_x)
        chi_square += y * y * np.float32(per_y)
        ratio = min(chi_square * np.float32(per_decisive), np.float32(1e6))
        odds = ratio * ratio * np.sqrt(abs(ratio))  # of a rejection
        caught[k] += shares[step, k] * odds / (np.float32(1) + odds)
