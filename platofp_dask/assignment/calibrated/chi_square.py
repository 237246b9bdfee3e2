"""The calibrated test: do a signal's readouts, in all of a star's windows, fit one given source?

If star k is the source, the readouts are y = depth x u_k, where `depth` is the mean of the nominal depths and
u_k is the star's signature. Their covariance is V = C + depth^2 S_k: the noise, and what the tolerances
allow. With the amplitude fitted, the chi-square

    y' V^-1 y - (u_k' V^-1 y)^2 / (u_k' V^-1 u_k)

has one degree of freedom fewer than there are readouts. S_k has a part of each window's own, and a few
directions that the windows share. So each window adds its products a' V_w^-1 b to one small matrix
(`add_window`), from which the shared directions and the amplitude are then eliminated (`eliminate`).
Vetting does this for a measured y. Planning does it for the y that each neighbour would give.
"""

import math
from typing import NamedTuple

import numpy as np

from platofp_dask.support.compiled import compiled
from platofp_dask.window.calibrated.readouts import N_READOUTS, NOMINAL_DEPTH, SECOND_DEPTH, SHIFT_X
from platofp_dask.window.calibrated.tolerance import (
    EVEN_WEIGHT,
    MARGIN,
    N_SHARED,
    N_SHARED_FLUXES,
    N_VARIANTS,
    STEP_SIGMA,
    WIDTH_ERROR,
)

# The vectors whose products are kept: the shared errors, then the source's signature, then the data.
SOURCE = N_SHARED
FIRST_DATA = SOURCE + 1


class Signature(NamedTuple):
    """What one source gives in each window, per unit of mean nominal depth."""

    vectors: np.ndarray  # [window, shared errors and then the signature, readout]
    own_errors: np.ndarray  # [window, readout, readout]: each window's own part of S
    spr: float  # the source's mean share of the nominal flux
    spr_scatter: float  # the rms of its logarithm


@compiled
def window_weights(noise: np.ndarray) -> np.ndarray:
    """Each window's weight in the mean nominal depth, given C as [window, readout, readout]."""
    weights, total = np.empty(len(noise)), 0.0
    for window in range(len(noise)):
        weights[window] = 1 / noise[window, NOMINAL_DEPTH, NOMINAL_DEPTH]
        total += weights[window]
    for window in range(len(noise)):
        weights[window] /= total
    return weights


@compiled
def strongest_neighbours(responses: np.ndarray) -> np.ndarray:
    """Of stars with responses [window, star, readout], the target first, those whose flux matters most."""
    shares = np.zeros(responses.shape[1])
    for window in range(len(responses)):
        for star in range(1, len(shares)):
            shares[star] += responses[window, star, NOMINAL_DEPTH]
    strongest = np.zeros(min(N_SHARED_FLUXES, len(shares) - 1), np.int64)
    shares[0] = -1.0
    for place in range(len(strongest)):
        for star in range(1, len(shares)):
            if shares[star] > shares[strongest[place]]:
                strongest[place] = star
        shares[strongest[place]] = -1.0
    return strongest


@compiled
def per_depth(response: np.ndarray, readout: int, spr: float, depth: float) -> float:
    """A readout per unit of mean nominal depth. A deep eclipse enlarges a shift (Eq. 30)."""
    if readout < SHIFT_X:
        return response[readout] / spr
    return response[readout] / max(spr - depth * response[SECOND_DEPTH], 0.1 * spr)


@compiled
def signature(
    source: np.ndarray,
    stars: np.ndarray,
    strongest: np.ndarray,
    weights: np.ndarray,
    depth: float,
    flux_tolerance: float,
) -> Signature:
    """The signature of a source with responses [window, variant, readout], and how uncertain it is.

    `stars` are the responses [window, star, readout] of all catalogued stars, the target first.
    """
    n_windows, spr = len(source), 1e-30
    for window in range(n_windows):
        spr += weights[window] * source[window, 0, NOMINAL_DEPTH]
    vectors = np.zeros((n_windows, FIRST_DATA, N_READOUTS))
    own_errors, error = np.zeros((n_windows, N_READOUTS, N_READOUTS)), np.empty((2, N_READOUTS))
    log_variance = flux_tolerance**2
    for window in range(n_windows):
        expected = vectors[window, SOURCE]
        for readout in range(N_READOUTS):
            expected[readout] = per_depth(source[window, 0], readout, spr, depth)

        for kind in range(N_VARIANTS // 2):
            for side in range(2):
                varied = source[window, 1 + 2 * kind + side]
                change = weights[window] * (varied[NOMINAL_DEPTH] - source[window, 0, NOMINAL_DEPTH])
                varied_spr = max(spr + change, 0.01 * spr)
                log_variance += (math.log(varied_spr / spr) / STEP_SIGMA) ** 2 / 2
                for readout in range(N_READOUTS):
                    error[side, readout] = (
                        per_depth(varied, readout, varied_spr, depth) - expected[readout] * spr / varied_spr
                    )
            scale = MARGIN * (math.sqrt(0.5) if kind == WIDTH_ERROR else 1.0) / (2 * STEP_SIGMA)
            for readout in range(N_READOUTS):
                odd, even = error[0, readout] - error[1, readout], error[0, readout] + error[1, readout]
                error[0, readout], error[1, readout] = scale * odd, scale * EVEN_WEIGHT * even
                if kind == WIDTH_ERROR:
                    vectors[window, 0, readout], vectors[window, 1, readout] = (
                        error[0, readout],
                        error[1, readout],
                    )
            _add_outer(own_errors[window], error[0])
            _add_outer(own_errors[window], error[1])

        # A brighter neighbour dilutes each readout by its share of that mask, and pulls the centroid.
        for star in range(1, stars.shape[1]):
            for readout in range(N_READOUTS):
                change = expected[readout] * stars[window, star, min(readout, SECOND_DEPTH)]
                if readout >= SHIFT_X:
                    change += expected[SECOND_DEPTH] * stars[window, star, readout]
                error[0, readout] = -MARGIN * flux_tolerance * change
            is_shared = False
            for place in range(len(strongest)):
                if strongest[place] == star:
                    is_shared = True
                    for readout in range(N_READOUTS):
                        vectors[window, 2 + place, readout] = error[0, readout]
            if not is_shared:
                _add_outer(own_errors[window], error[0])
    return Signature(vectors, own_errors, spr, math.sqrt(log_variance))


@compiled
def _add_outer(matrix: np.ndarray, vector: np.ndarray) -> None:
    for row in range(N_READOUTS):
        for column in range(N_READOUTS):
            matrix[row, column] += vector[row] * vector[column]


@compiled
def add_window(
    products: np.ndarray,
    source: Signature,
    window: int,
    data: np.ndarray,
    noise: np.ndarray,
    is_used: np.ndarray,
    depth: float,
    work: np.ndarray,
) -> float:
    """Add one window's a' V^-1 b to the lower triangle of `products`, and return ln det V.

    `data` is [vector, readout]. `work` is scratch space of [readout, 4 + vector].
    """
    n_vectors = FIRST_DATA + len(data)
    # Beside V stand the vectors, so that Cholesky's steps whiten them too.
    for readout in range(N_READOUTS):
        if is_used[readout]:
            for other in range(N_READOUTS):
                work[readout, other] = (
                    noise[readout, other] + depth**2 * source.own_errors[window, readout, other]
                )
            for vector in range(FIRST_DATA):
                work[readout, N_READOUTS + vector] = depth * source.vectors[window, vector, readout]
            work[readout, N_READOUTS + SOURCE] = source.vectors[window, SOURCE, readout]
            for vector in range(len(data)):
                work[readout, N_READOUTS + FIRST_DATA + vector] = data[vector, readout]
    determinant = 1.0
    for readout in range(N_READOUTS):
        if not is_used[readout]:
            continue
        determinant *= work[readout, readout]
        inverse = 1 / work[readout, readout]
        for row in range(n_vectors):
            scaled = work[readout, N_READOUTS + row] * inverse
            for column in range(row + 1):
                products[row, column] += scaled * work[readout, N_READOUTS + column]
        for later in range(readout + 1, N_READOUTS):
            if is_used[later]:
                scaled = work[readout, later] * inverse
                for column in range(later, N_READOUTS + n_vectors):
                    work[later, column] -= scaled * work[readout, column]
    return math.log(determinant)


@compiled
def _eliminate_one(matrix: np.ndarray, pivot: int) -> None:
    inverse = 1 / matrix[pivot, pivot]
    for row in range(pivot + 1, len(matrix)):
        scaled = matrix[row, pivot] * inverse
        if scaled != 0:
            for column in range(pivot + 1, row + 1):
                matrix[row, column] -= scaled * matrix[column, pivot]


@compiled
def eliminate(products: np.ndarray) -> float:
    """Fit the shared errors, each with a unit Gaussian prior, and the source's amplitude, with a flat one.

    Afterwards the diagonal holds each data vector's chi-square. Returns the determinant that the fit adds.
    """
    determinant = 1.0
    for pivot in range(FIRST_DATA):
        if pivot < SOURCE:
            products[pivot, pivot] += 1
        determinant *= products[pivot, pivot]
        _eliminate_one(products, pivot)
    return determinant
