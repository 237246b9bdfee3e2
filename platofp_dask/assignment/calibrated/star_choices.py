"""What a star would catch with each choice of metrics in its windows, under the test that `vet` applies.

The test's chi-square depends on an eclipse only through its nominal significance. So it is worked out at a
dozen significances, and each suspect's eclipses are shared out among them. With noise it follows a
non-central chi-square, which gives the probability that the target is rejected.
"""

import math
from typing import NamedTuple

import numpy as np

from platofp_dask.assignment.calibrated.options import N_RESOURCES, Options
from platofp_dask.support.compiled import compiled
from platofp_dask.window.calibrated.chi_square import (
    FIRST_DATA,
    add_window,
    eliminate,
    informative,
    signature,
    strongest_neighbours,
    window_weights,
)
from platofp_dask.window.calibrated.readouts import N_READOUTS, NOMINAL_DEPTH, match_stars
from platofp_dask.window.chances import share_above
from platofp_dask.window.records import Population

# A window's choice is 0 for no metric, else 1 + its resource. These are the readouts of each.
_READOUTS = np.array([[1, 0, 0, 0], [1, 1, 0, 0], [1, 0, 1, 1], [1, 0, 1, 1]], np.bool_)
# Nominal significances in units of the FP threshold. Beyond the last, only the tolerances matter.
_ETA_EDGES = np.array([1, 1.15, 1.35, 1.6, 2, 2.5, 3.2, 4.4, 6.5, 10, 18, 45, np.inf])
_ETAS = np.sqrt(_ETA_EDGES[:-1] * np.minimum(_ETA_EDGES[1:], 300))
_MAX_SUSPECTS = 12
_ALL_CHOICES_UP_TO = 4  # windows; 24 cameras would have 4^24 choices
_LEAST_GAIN = 1e-4  # FPs that a further slot must bring
_TABLE_STEP, _TABLE_LENGTH = 0.05, 500
# A star's FPs; those caught with no metric, its best offer and imagettes; those that it misses nearby.
LIMITS = ("expected_fp", "nominal_only", "best_offer", "imagettes", "too_close")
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


class Terms(NamedTuple):
    """What all stars share."""

    population: Population
    gain: float  # `strength_gain` of one window's cameras
    eta_fp: float
    flux_tolerance: float
    rejection: np.ndarray


class _Star(NamedTuple):
    products: np.ndarray  # [window, choice, significance, vector, vector]
    n_readouts: np.ndarray  # [window, choice]
    depths: np.ndarray  # the mean nominal depth at each significance
    shares: np.ndarray  # [suspect, significance]
    is_close: np.ndarray
    imagette_chi_square: np.ndarray  # of each suspect, at unit depth


@compiled
def _rejected(chi_square: float, degrees: int, table: np.ndarray) -> float:
    place = min(math.sqrt(max(chi_square, 0.0)) / _TABLE_STEP, _TABLE_LENGTH - 1.001)
    step = int(place)
    return table[degrees, step] + (place - step) * (table[degrees, step + 1] - table[degrees, step])


@compiled
def _gather(options: Options, first: int, n_windows: int) -> tuple[np.ndarray, ...]:
    """Of all listed stars: responses [resource, window, star, readout], and the rest by star."""
    known, places = match_stars(options.stars[first : first + n_windows])
    responses, imagette = (
        np.zeros((N_RESOURCES, n_windows, len(known), N_READOUTS)),
        np.zeros((len(known), 2)),
    )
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
def _prepare(options: Options, first: int, n_windows: int, terms: Terms) -> _Star:
    responses, separation_px, imagette = _gather(options, first, n_windows)
    weights = window_weights(options.noise[first : first + n_windows, 0].copy())
    depth_noise = math.sqrt(weights[0] * options.noise[first, 0, NOMINAL_DEPTH, NOMINAL_DEPTH])
    depths, spr = terms.eta_fp * depth_noise * _ETAS, np.zeros(len(imagette))
    for window in range(n_windows):
        for star in range(1, len(spr)):
            spr[star] += weights[window] * responses[0, window, star, NOMINAL_DEPTH]

    suspects, shares, n_suspects = np.empty(_MAX_SUSPECTS, np.int64), np.zeros((_MAX_SUSPECTS, len(_ETAS))), 0
    untried = spr.copy()
    while n_suspects < _MAX_SUSPECTS:
        star = int(untried.argmax())
        threshold = terms.eta_fp * depth_noise / (terms.gain * untried[star])
        above = share_above(terms.population, threshold)
        if above == 0:
            break
        for step in range(len(_ETAS)):
            beyond = share_above(terms.population, threshold * _ETA_EDGES[step + 1])
            shares[n_suspects, step], above = above - beyond, beyond
        suspects[n_suspects], untried[star] = star, 0.0
        n_suspects += 1

    n_vectors, n_steps = FIRST_DATA + n_suspects, len(_ETAS) if n_suspects else 0
    products = np.zeros((n_windows, len(_READOUTS), n_steps, n_vectors, n_vectors))
    n_readouts, strongest = (
        np.zeros((n_windows, len(_READOUTS)), np.int64),
        strongest_neighbours(responses[0]),
    )
    work, data = np.empty((N_READOUTS, N_READOUTS + n_vectors)), np.empty((n_suspects, N_READOUTS))
    for choice in range(len(_READOUTS) if n_suspects else 0):
        resource = max(choice - 1, 0)
        variants = options.target[first : first + n_windows, resource].copy()
        target = signature(variants, responses[resource], strongest, weights, 0.0, terms.flux_tolerance)
        for window in range(n_windows):
            noise = options.noise[first + window, resource]
            is_used = informative(noise, _READOUTS[choice])
            n_readouts[window, choice] = is_used.sum()
            for k in range(n_suspects):
                for readout in range(N_READOUTS):
                    data[k, readout] = responses[resource, window, suspects[k], readout] / spr[suspects[k]]
            for step in range(n_steps):
                add_window(
                    products[window, choice, step], target, window, data, noise, is_used, depths[step], work
                )

    is_close, imagette_chi_square = np.empty(n_suspects, np.bool_), np.empty(n_suspects)
    for k in range(n_suspects):
        is_close[k] = separation_px[suspects[k]] < CLOSE_PX
        with_target, with_itself = imagette[suspects[k], 0], imagette[suspects[k], 1]
        imagette_chi_square[k] = (with_itself - with_target**2 / imagette[0, 0]) / spr[suspects[k]] ** 2
    return _Star(products, n_readouts, depths, shares[:n_suspects], is_close, imagette_chi_square)


@compiled
def _catches(star: _Star, choices: np.ndarray, rejection: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For choices [offer, window]: the FPs caught, and those within CLOSE_PX that are missed."""
    n_windows, _, n_steps, n_vectors, _ = star.products.shape
    products = star.products.reshape(n_windows, len(_READOUTS), n_steps, n_vectors**2)
    total, work = np.zeros((n_steps, n_vectors**2)), np.empty(n_vectors**2)
    fitted, current = work.reshape(n_vectors, n_vectors), np.full(n_windows, -1)
    caught, missed_nearby, degrees = np.zeros(len(choices)), np.zeros(len(choices)), -1
    for offer in range(len(choices) if n_steps else 0):
        # Offers that follow each other differ in few windows, so only those are exchanged.
        for window in range(n_windows):
            if current[window] != choices[offer, window]:
                for choice, sign in ((current[window], -1), (np.int64(choices[offer, window]), 1)):
                    if choice >= 0:
                        degrees += sign * star.n_readouts[window, choice]
                        for step in range(n_steps):
                            for n in range(len(work)):
                                total[step, n] += sign * products[window, choice, step, n]
                current[window] = choices[offer, window]
        is_certain = False
        for step in range(n_steps):
            if not is_certain:
                for n in range(len(work)):
                    work[n] = total[step, n]
                eliminate(fitted)
            least = 1.0
            for k in range(len(star.shares)):
                chi_square = star.depths[step] ** 2 * fitted[FIRST_DATA + k, FIRST_DATA + k]
                probability = 1.0 if is_certain else _rejected(chi_square, degrees, rejection)
                caught[offer] += star.shares[k, step] * probability
                least = min(least, probability)
                missed_nearby[offer] += star.shares[k, step] * (1 - probability) * star.is_close[k]
            is_certain = least > 1 - 1e-7  # the chi-square only grows with the significance
    return caught, missed_nearby


@compiled
def _every_choice(n_windows: int) -> np.ndarray:
    choices = np.empty((4**n_windows, n_windows), np.int8)
    for offer in range(len(choices)):
        for window in range(n_windows):
            choices[offer, window] = (offer >> 2 * window) & 3
    return choices


@compiled
def _ladders(star: _Star, n_windows: int, rejection: np.ndarray) -> np.ndarray:
    """Choices for many windows: each metric in its best 1, 2, .. windows, and centroids beside fluxes."""
    singles = np.zeros((N_RESOURCES * n_windows, n_windows), np.int8)
    for offer in range(len(singles)):
        singles[offer, offer % n_windows] = 1 + offer // n_windows
    worth = _catches(star, singles, rejection)[0].reshape(N_RESOURCES, n_windows)
    best_first = np.empty((N_RESOURCES, n_windows), np.int64)
    for resource in range(N_RESOURCES):
        for place in range(n_windows):
            best_first[resource, place] = worth[resource].argmax()
            worth[resource, best_first[resource, place]] = -1.0

    choices, n_offers = np.zeros((1 + 9 * n_windows, n_windows), np.int8), 1
    for resource in range(N_RESOURCES):
        for thirds in range(4 if resource else 1):
            for count in range(1, 1 + (n_windows + 1) // 2 if thirds else 1 + n_windows):
                for window in best_first[0, : (thirds * n_windows + 2) // 3]:
                    choices[n_offers, window] = 1
                for window in best_first[resource, :count]:
                    choices[n_offers, window] = 1 + resource
                n_offers += 1
    return choices[:n_offers]


@compiled
def star_offers(
    options: Options, first: int, unit_bits: np.ndarray, fixed_choice: int, terms: Terms, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The catches and slots of a star's offers, but those that a cheaper one matches. Fills its LIMITS."""
    n_windows, rejection = len(unit_bits), terms.rejection
    star = _prepare(options, first, n_windows, terms)
    if not len(star.shares):
        choices = np.zeros((1, n_windows), np.int8)
    elif n_windows <= _ALL_CHOICES_UP_TO:
        choices = _every_choice(n_windows)
    else:
        choices = _ladders(star, n_windows, rejection)
    caught, missed_nearby = _catches(star, choices, rejection)
    with_imagettes = 0.0
    for k in range(len(star.shares)):
        for step in range(len(_ETAS)):
            chi_square = star.depths[step] ** 2 * star.imagette_chi_square[k]
            with_imagettes += star.shares[k, step] * _rejected(chi_square, 1, rejection)
    best = caught.argmax()
    limits[0], limits[1], limits[2], limits[3] = star.shares.sum(), caught[0], caught[best], with_imagettes
    limits[4] = missed_nearby[best]
    if fixed_choice >= 0:
        choices = np.full((1, n_windows), fixed_choice, np.int8)
        caught = _catches(star, choices, rejection)[0]

    slots, n_kept = np.zeros((len(choices), N_RESOURCES), np.uint32), 0
    for offer in range(len(choices)):
        slots[n_kept] = 0
        for window in range(n_windows):
            if choices[offer, window]:
                slots[n_kept, choices[offer, window] - 1] |= unit_bits[window]
        caught[n_kept], is_matched = caught[offer], False
        for other in range(n_kept):
            if caught[other] > caught[n_kept] - _LEAST_GAIN:
                extra = 0
                for resource in range(N_RESOURCES):
                    extra |= slots[other, resource] & ~slots[n_kept, resource]
                if extra == 0:
                    is_matched = True
                    break
        n_kept += not is_matched
    return caught[:n_kept], slots[:n_kept]


@compiled
def make_offers(
    options: Options, first: np.ndarray, unit_bits: np.ndarray, fixed_choice: np.ndarray, terms: Terms
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For stars whose windows start at `first`: their counts of offers, catches, slots and LIMITS."""
    counts, limits = np.empty(len(first) - 1, np.int64), np.empty((len(first) - 1, len(LIMITS)))
    most = 0
    for star in range(len(counts)):
        n_windows = first[star + 1] - first[star]
        most += 4**n_windows if n_windows <= _ALL_CHOICES_UP_TO else 1 + 9 * n_windows
    caught, slots, n_offers = np.empty(most), np.empty((most, N_RESOURCES), np.uint32), 0
    for star in range(len(counts)):
        bits = unit_bits[first[star] : first[star + 1]]
        its_caught, its_slots = star_offers(
            options, first[star], bits, fixed_choice[star], terms, limits[star]
        )
        counts[star] = len(its_caught)
        for offer in range(len(its_caught)):
            caught[n_offers] = its_caught[offer]
            for resource in range(N_RESOURCES):
                slots[n_offers, resource] = its_slots[offer, resource]
            n_offers += 1
    return counts, caught[:n_offers].copy(), slots[:n_offers].copy(), limits
