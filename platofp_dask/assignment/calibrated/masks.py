"""Tailoring a window's flux mask and centroid mask to the calibrated test.

Thousands of masks are tried, so the search uses a shortcut: the test of one window in closed form, at four
strengths, in single precision. It only picks masks. What they catch is then worked out by the test itself.
"""

from typing import NamedTuple

import numpy as np

from platofp_dask.assignment.library import Library, row_sums
from platofp_dask.support.compiled import compiled
from platofp_dask.window.calibrated.chi_square import EVEN_WEIGHT
from platofp_dask.window.calibrated.tolerance import N_VARIANTS, STEP_SIGMA
from platofp_dask.window.masks import ALL_PIXELS
from platofp_dask.window.pixels import N_PIXELS, SIDE_PX

FLUX_MASK, CENTROID_MASK = range(2)
N_NEIGHBOURS = 8
# Ranges of nominal significance, in units of the FP threshold, and the value that stands for each.
SEARCH_ETA_EDGES = (1.0, 1.8, 3.6, 11.0, np.inf)
_SEARCH_ETAS = (1.3, 2.5, 6.0, 25.0)

# What is summed over a mask. The block is repeated times x and times y, and three more columns follow.
_TOTAL, _TARGET, _NEIGHBOUR = 0, N_VARIANTS, 2 * N_VARIANTS
_VARIANCE, _NOMINAL_VARIANCE = _NEIGHBOUR + N_NEIGHBOURS, _NEIGHBOUR + N_NEIGHBOURS + 1
_X = _NOMINAL_VARIANCE + 1
_Y, _VARIANCE_XX, _VARIANCE_XY, _VARIANCE_YY, _N_COLUMNS = 2 * _X, 3 * _X, 3 * _X + 1, 3 * _X + 2, 3 * _X + 8


class Search(NamedTuple):
    """One window, ready for masks to be tried on it."""

    row_sums: np.ndarray  # [64 row + pattern, column]
    nominal: np.ndarray  # the sums over the nominal mask
    n_suspects: int
    shares: (
        np.ndarray
    )  # [range, suspect]: the eclipses that put each suspect in that range of SEARCH_ETA_EDGES
    eta_fp: float  # this window's part of the star's threshold
    flux_tolerance: float
    decisive: tuple[float, float]  # the chi-square that this window must give, with a flux and a centroid


@compiled
def prepare_sums(
    total_e: np.ndarray, images_e: np.ndarray, neighbours: np.ndarray, variance_e2: np.ndarray, nominal: int
) -> tuple[np.ndarray, np.ndarray]:
    """`row_sums` and `nominal` of a `Search`, from images [variant, star, pixel] with the target first."""
    pixels = np.zeros((N_PIXELS, _N_COLUMNS), np.float32)
    for n in range(N_PIXELS):
        x_px, y_px = n % SIDE_PX - 2.5, n // SIDE_PX - 2.5
        for variant in range(N_VARIANTS):
            pixels[n, _TOTAL + variant], pixels[n, _TARGET + variant] = (
                total_e[variant, n],
                images_e[variant, 0, n],
            )
        for k in range(min(len(neighbours), N_NEIGHBOURS)):
            pixels[n, _NEIGHBOUR + k] = images_e[0, neighbours[k], n]
        pixels[n, _VARIANCE], pixels[n, _NOMINAL_VARIANCE] = (
            variance_e2[n],
            variance_e2[n] * ((nominal >> n) & 1),
        )
        for column in range(_X):
            pixels[n, _X + column], pixels[n, _Y + column] = (
                x_px * pixels[n, column],
                y_px * pixels[n, column],
            )
        pixels[n, _VARIANCE_XX], pixels[n, _VARIANCE_YY] = x_px**2 * variance_e2[n], y_px**2 * variance_e2[n]
        pixels[n, _VARIANCE_XY] = x_px * y_px * variance_e2[n]
    table, in_nominal = row_sums(pixels), np.empty(_N_COLUMNS, np.float32)
    _sum_over(nominal, table, in_nominal, _N_COLUMNS)
    return table, in_nominal


@compiled
def _sum_over(mask: int, table: np.ndarray, sums: np.ndarray, n_columns: int) -> None:
    a, b, c = np.uint64(mask & 63), np.uint64(64 + (mask >> 6 & 63)), np.uint64(128 + (mask >> 12 & 63))
    d, e, f = (
        np.uint64(192 + (mask >> 18 & 63)),
        np.uint64(256 + (mask >> 24 & 63)),
        np.uint64(320 + (mask >> 30)),
    )
    for n in range(np.uint64(n_columns)):
        sums[n] = table[a, n] + table[b, n] + table[c, n] + table[d, n] + table[e, n] + table[f, n]


@compiled
def _readouts(sums: np.ndarray, star: int, total: int, kind: int, per_spr: float) -> tuple[float, float]:
    """A star's second depth and 0, or its shifts, over its nominal depth. `star` and `total` are columns."""
    per_e = 1 / sums[total]
    if kind == FLUX_MASK:
        return sums[star] * per_e * per_spr, 0.0
    share, scale = sums[star] * per_e, per_e * per_spr
    return (share * sums[_X + total] - sums[_X + star]) * scale, (
        share * sums[_Y + total] - sums[_Y + star]
    ) * scale


@compiled
def _residual_noise(
    sums: np.ndarray, nominal: np.ndarray, kind: int, x: float, y: float
) -> tuple[float, ...]:
    """xx, xy and yy of the readouts less (x, y) times the nominal depth, over that depth's variance."""
    per_e, per_variance = 1 / sums[_TOTAL], 1 / nominal[_VARIANCE]
    own, shared = (nominal[_TOTAL] * per_e) ** 2 * per_variance, nominal[_TOTAL] * per_e * per_variance
    floor = 1e-4 * own * sums[_VARIANCE]  # rounding must not give a degenerate mask a readout with no noise
    if kind == FLUX_MASK:
        return own * sums[_VARIANCE] - 2 * x * shared * sums[_NOMINAL_VARIANCE] + x * x + floor, 0.0, 1.0
    centre_x, centre_y = sums[_X + _TOTAL] * per_e, sums[_Y + _TOTAL] * per_e
    variance, variance_x, variance_y = sums[_VARIANCE], sums[_X + _VARIANCE], sums[_Y + _VARIANCE]
    xx = sums[_VARIANCE_XX] - 2 * centre_x * variance_x + centre_x**2 * variance
    yy = sums[_VARIANCE_YY] - 2 * centre_y * variance_y + centre_y**2 * variance
    xy = sums[_VARIANCE_XY] - centre_x * variance_y - centre_y * variance_x + centre_x * centre_y * variance
    with_x = shared * (centre_x * sums[_NOMINAL_VARIANCE] - sums[_X + _NOMINAL_VARIANCE])
    with_y = shared * (centre_y * sums[_NOMINAL_VARIANCE] - sums[_Y + _NOMINAL_VARIANCE])
    return (
        own * xx - 2 * x * with_x + x * x + floor,
        own * xy - x * with_y - y * with_x + x * y,
        own * yy - 2 * y * with_y + y * y + floor,
    )


@compiled
def _scores(masks: np.ndarray, kind: int, search: Search) -> np.ndarray:
    """Roughly the FPs that each mask would catch."""
    table, nominal, n_suspects, shares, eta_fp, flux_tolerance, decisive = search
    scores, sums = np.zeros(len(masks)), np.empty(_N_COLUMNS, np.float32)
    per_spr, caught = np.empty(_VARIANCE), np.empty(N_NEIGHBOURS, np.float32)
    dx, dy = np.zeros(N_NEIGHBOURS, np.float32), np.zeros(N_NEIGHBOURS, np.float32)
    for column in range(_TARGET, _VARIANCE):
        per_spr[column] = nominal[column - _TARGET if column < _NEIGHBOUR else _TOTAL] / max(
            nominal[column], 1e-20
        )
    for index in range(len(masks)):
        _sum_over(masks[index], table, sums, _X if kind == FLUX_MASK else _N_COLUMNS)
        if sums[_TOTAL] <= 1e-5 * nominal[_TOTAL]:
            continue
        x, y = _readouts(sums, _TARGET, _TOTAL, kind, per_spr[_TARGET])
        noise_xx, noise_xy, noise_yy = _residual_noise(sums, nominal, kind, x, y)

        xx = xy = yy = 0.0
        for plus in range(1, N_VARIANTS, 2):
            x_1, y_1 = _readouts(sums, _TARGET + plus, plus, kind, per_spr[_TARGET + plus])
            x_2, y_2 = _readouts(sums, _TARGET + plus + 1, plus + 1, kind, per_spr[_TARGET + plus + 1])
            even_x, even_y = EVEN_WEIGHT * (x_1 + x_2 - 2 * x), EVEN_WEIGHT * (y_1 + y_2 - 2 * y)
            xx += ((x_1 - x_2) ** 2 + even_x**2) * (0.5 / STEP_SIGMA) ** 2
            xy += ((x_1 - x_2) * (y_1 - y_2) + even_x * even_y) * (0.5 / STEP_SIGMA) ** 2
            yy += ((y_1 - y_2) ** 2 + even_y**2) * (0.5 / STEP_SIGMA) ** 2
        per_e, per_nominal_e = 1 / sums[_TOTAL], 1 / nominal[_TOTAL]
        pull = 0.0 if kind == FLUX_MASK else sums[_TARGET] * per_e * per_spr[_TARGET]
        for k in range(n_suspects):
            x_k, y_k = _readouts(sums, _NEIGHBOUR + k, _TOTAL, kind, per_spr[_NEIGHBOUR + k])
            dx[k], dy[k] = x_k - x, y_k - y
            spr = nominal[_NEIGHBOUR + k] * per_nominal_e
            dilution = sums[_NEIGHBOUR + k] * per_e - spr
            error_x, error_y = x * dilution + pull * spr * x_k, y * dilution + pull * spr * y_k
            xx += (flux_tolerance * error_x) ** 2
            xy += flux_tolerance**2 * error_x * error_y
            yy += (flux_tolerance * error_y) ** 2

        # A loop of fixed length in single precision lets the processor do all suspects side by side.
        caught[:] = 0
        for step in range(len(_SEARCH_ETAS)):
            per_eta2 = 1 / (eta_fp * _SEARCH_ETAS[step]) ** 2
            v_xx, v_xy, v_yy = xx + noise_xx * per_eta2, xy + noise_xy * per_eta2, yy + noise_yy * per_eta2
            scale = 1 / ((v_xx * v_yy - v_xy**2) * decisive[kind])
            w_xx, w_xy, w_yy = (
                np.float32(v_yy * scale),
                np.float32(-2 * v_xy * scale),
                np.float32(v_xx * scale),
            )
            for k in range(N_NEIGHBOURS):
                ratio = min(dx[k] * (dx[k] * w_xx + dy[k] * w_xy) + dy[k] * dy[k] * w_yy, np.float32(1e6))
                steep = ratio * ratio * np.sqrt(abs(ratio))
                caught[k] += shares[step, k] * steep / (np.float32(1) + steep)
        score = 0.0
        for k in range(n_suspects):
            score += caught[k]
        scores[index] = score if score > 0 else 0.0  # also for NaN
    return scores


@compiled
def climb_freely(starts: np.ndarray, kind: int, search: Search) -> tuple[int, float]:
    """From each start, flip the pixel that helps most until none helps. Gives the best mask and its score."""
    best_mask, best_score, trials = starts[0], 0.0, np.empty(N_PIXELS, np.int64)
    start_scores = _scores(starts, kind, search)
    for start in range(len(starts)):
        mask, score = starts[start], start_scores[start]
        while True:
            for n in range(N_PIXELS):
                trials[n] = (mask ^ 1 << n) & ALL_PIXELS
            scores = _scores(trials, kind, search)
            # A pixel that hardly matters is left as it is, which lets windows share their shapes.
            if scores.max() <= score * (1 + 1e-4):
                break
            mask, score = trials[scores.argmax()], scores.max()
        if score > best_score:
            best_mask, best_score = mask, score
    return best_mask, best_score


@compiled
def climb_library(own_starts: np.ndarray, kind: int, search: Search, library: Library) -> tuple[int, float]:
    """From the best few of many shapes, step to the best similar shape until none is better.

    Starts are places in the library, or -1. Gives a mask and its score.
    """
    starts = np.concatenate((own_starts[own_starts >= 0], library.starts))
    start_scores = _scores(library.shapes[starts], kind, search)
    best_place, best_score = starts[0], -1.0
    for _ in range(min(library.n_climbs, len(starts))):
        start = start_scores.argmax()
        place, score = starts[start], start_scores[start]
        start_scores[start] = -1.0
        while True:
            scores = _scores(library.shapes[library.similar[place]], kind, search)
            if not len(scores) or scores.max() <= score:
                break
            place, score = library.similar[place, scores.argmax()], scores.max()
        if score > best_score:
            best_place, best_score = place, score
    return library.shapes[best_place], best_score


@compiled
def best_of(masks: np.ndarray, kind: int, search: Search) -> tuple[int, float]:
    scores = _scores(masks, kind, search)
    return masks[scores.argmax()], scores.max()
