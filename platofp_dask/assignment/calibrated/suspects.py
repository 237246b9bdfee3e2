"""What a star would catch with each choice of metrics in its windows, under the test that `vet` applies.

The test's chi-square depends on an eclipse only through its nominal significance. So it is worked out at a
dozen significances, and each suspect's eclipses are shared out among them. With noise it follows a
non-central chi-square, which gives the probability that the target is rejected.
"""

import math
from typing import NamedTuple

import numpy as np

from platofp_dask.assignment.calibrated.chi_square import (
    FIRST_DATA,
    add_window,
    eliminate,
    signature,
    strongest_neighbours,
    window_weights,
)
from platofp_dask.assignment.calibrated.options import N_RESOURCES, Options
from platofp_dask.support.compiled import compiled
from platofp_dask.window.calibrated.readouts import N_READOUTS, NOMINAL_DEPTH, informative, match_stars
from platofp_dask.window.chances import share_above
from platofp_dask.window.records import Population

# What a window carries is NO_METRIC, or 1 + a resource. These are the readouts of each.
NO_METRIC = 0
READOUTS_OF = np.array([[1, 0, 0, 0], [1, 1, 0, 0], [1, 0, 1, 1], [1, 0, 1, 1]], np.bool_)
# Nominal significances in units of the FP threshold. Beyond the last, only the tolerances matter.
_ETA_EDGES = np.array([1, 1.15, 1.35, 1.6, 2, 2.5, 3.2, 4.4, 6.5, 10, 18, 45, np.inf])
ETAS = np.sqrt(_ETA_EDGES[:-1] * np.minimum(_ETA_EDGES[1:], 300))
_MAX_SUSPECTS = 12
_TABLE_STEP = 0.05
_TABLE_LENGTH = 500
CLOSE_PX = 0.5


def rejection_table(false_alarm_rate: float, max_degrees: int) -> np.ndarray:
    """The probability of a rejection, as [degrees of freedom, sqrt(chi-square without noise) / step]."""
    from scipy.special import chdtri, chndtr

    degrees = np.arange(1, max_degrees + 1)[:, None]
    table = 1 - chndtr(
        chdtri(degrees, false_alarm_rate), degrees, (_TABLE_STEP * np.arange(_TABLE_LENGTH)) ** 2
    )
    return np.vstack([np.zeros(_TABLE_LENGTH), table])


def decisive_chi_squares(table: np.ndarray) -> np.ndarray:
    return np.maximum(_TABLE_STEP * (table < 0.5).sum(axis=1), 1) ** 2


class StarConditions(NamedTuple):
    """What all stars share."""

    population: Population
    gain: float  # `strength_gain` of one window's cameras
    eta_fp: float
    flux_tolerance: float
    rejection: np.ndarray


class StarTest(NamedTuple):
    products: np.ndarray  # [window, carried, significance, vector, vector]
    n_readouts: np.ndarray  # [window, carried]
    depths: np.ndarray  # the mean nominal depth at each significance
    shares: np.ndarray  # [suspect, significance]
    is_close: np.ndarray
    imagette_chi_square: np.ndarray  # of each suspect, at unit depth


@compiled
def rejection_chance(chi_square: float, degrees: int, table: np.ndarray) -> float:
    place = min(math.sqrt(max(chi_square, 0.0)) / _TABLE_STEP, _TABLE_LENGTH - 1.001)
    step = int(place)
    return table[degrees, step] + (place - step) * (table[degrees, step + 1] - table[degrees, step])


@compiled
def _gather(options: Options, first: int, n_windows: int) -> tuple[np.ndarray, ...]:
    """Of all listed stars: responses [resource, window, star, readout], and the rest by star."""
    known, places = match_stars(options.stars[first : first + n_windows])
    responses = np.zeros((N_RESOURCES, n_windows, len(known), N_READOUTS))
    imagette = np.zeros((len(known), 2))
    separation_px = np.zeros(len(known))
    for window in range(n_windows):
        for slot in range(places.shape[1]):
            place = places[window, slot]
            if place >= 0:
                separation_px[place] = options.separation_px[first + window, slot]
                imagette[place, 0] += options.imagette[first + window, slot, 0]
                imagette[place, 1] += options.imagette[first + window, slot, 1]
                for resource in range(N_RESOURCES):
                    for readout in range(N_READOUTS):
                        responses[resource, window, place, readout] = options.responses[
                            first + window, resource, slot, readout
                        ]
    return responses, separation_px, imagette


@compiled
def prepare_test(options: Options, first: int, n_windows: int, conditions: StarConditions) -> StarTest:
    responses, separation_px, imagette = _gather(options, first, n_windows)
    weights = window_weights(options.noise[first : first + n_windows, 0].copy())
    depth_noise = math.sqrt(weights[0] * options.noise[first, 0, NOMINAL_DEPTH, NOMINAL_DEPTH])
    depths = conditions.eta_fp * depth_noise * ETAS
    spr = np.zeros(len(imagette))
    for window in range(n_windows):
        for star in range(1, len(spr)):
            spr[star] += weights[window] * responses[0, window, star, NOMINAL_DEPTH]

    suspects = np.empty(_MAX_SUSPECTS, np.int64)
    shares = np.zeros((_MAX_SUSPECTS, len(ETAS)))
    n_suspects = 0
    untried = spr.copy()
    while n_suspects < _MAX_SUSPECTS:
        star = int(untried.argmax())
        threshold = conditions.eta_fp * depth_noise / (conditions.gain * untried[star])
        above = share_above(conditions.population, threshold)
        if above == 0:
            break
        for step in range(len(ETAS)):
            beyond = share_above(conditions.population, threshold * _ETA_EDGES[step + 1])
            shares[n_suspects, step] = above - beyond
            above = beyond
        suspects[n_suspects] = star
        untried[star] = 0.0
        n_suspects += 1

    n_vectors = FIRST_DATA + n_suspects
    n_steps = len(ETAS) if n_suspects else 0
    products = np.zeros((n_windows, len(READOUTS_OF), n_steps, n_vectors, n_vectors))
    n_readouts = np.zeros((n_windows, len(READOUTS_OF)), np.int64)
    strongest = strongest_neighbours(responses[0])
    work = np.empty((N_READOUTS, N_READOUTS + n_vectors))
    data = np.empty((n_suspects, N_READOUTS))
    for carried in range(len(READOUTS_OF) if n_suspects else 0):
        resource = max(carried - 1, 0)
        variants = options.target[first : first + n_windows, resource].copy()
        target = signature(variants, responses[resource], strongest, weights, 0.0, conditions.flux_tolerance)
        for window in range(n_windows):
            noise = options.noise[first + window, resource]
            is_used = informative(noise, READOUTS_OF[carried])
            n_readouts[window, carried] = is_used.sum()
            for k in range(n_suspects):
                for readout in range(N_READOUTS):
                    data[k, readout] = responses[resource, window, suspects[k], readout] / spr[suspects[k]]
            for step in range(n_steps):
                add_window(
                    products[window, carried, step], target, window, data, noise, is_used, depths[step], work
                )

    is_close = np.empty(n_suspects, np.bool_)
    imagette_chi_square = np.empty(n_suspects)
    for k in range(n_suspects):
        is_close[k] = separation_px[suspects[k]] < CLOSE_PX
        with_target = imagette[suspects[k], 0]
        with_itself = imagette[suspects[k], 1]
        imagette_chi_square[k] = (with_itself - with_target**2 / imagette[0, 0]) / spr[suspects[k]] ** 2
    return StarTest(products, n_readouts, depths, shares[:n_suspects], is_close, imagette_chi_square)


@compiled
def catches(star: StarTest, choices: np.ndarray, rejection: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For choices [choice, window]: the FPs caught, and those within CLOSE_PX that are missed."""
    n_windows, _, n_steps, n_vectors, _ = star.products.shape
    products = star.products.reshape(n_windows, len(READOUTS_OF), n_steps, n_vectors**2)
    total = np.zeros((n_steps, n_vectors**2))
    work = np.empty(n_vectors**2)
    fitted = work.reshape(n_vectors, n_vectors)
    current = np.full(n_windows, -1)
    caught = np.zeros(len(choices))
    missed_nearby = np.zeros(len(choices))
    degrees = -1
    for choice in range(len(choices) if n_steps else 0):
        # Choices that follow each other differ in few windows, so only those are exchanged.
        for window in range(n_windows):
            if current[window] != choices[choice, window]:
                for carried, sign in ((current[window], -1), (np.int64(choices[choice, window]), 1)):
                    if carried >= 0:
                        degrees += sign * star.n_readouts[window, carried]
                        for step in range(n_steps):
                            for n in range(len(work)):
                                total[step, n] += sign * products[window, carried, step, n]
                current[window] = choices[choice, window]
        is_certain = False
        for step in range(n_steps):
            if not is_certain:
                for n in range(len(work)):
                    work[n] = total[step, n]
                eliminate(fitted)
            least = 1.0
            for k in range(len(star.shares)):
                chi_square = star.depths[step] ** 2 * fitted[FIRST_DATA + k, FIRST_DATA + k]
                probability = 1.0 if is_certain else rejection_chance(chi_square, degrees, rejection)
                caught[choice] += star.shares[k, step] * probability
                least = min(least, probability)
                if star.is_close[k]:
                    missed_nearby[choice] += star.shares[k, step] * (1 - probability)
            is_certain = least > 1 - 1e-7  # the chi-square only grows with the significance
    return caught, missed_nearby
