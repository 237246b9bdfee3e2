"""The choices of metrics for a star's windows that are worth their slots, with what each would catch."""

import numpy as np

from platofp_dask.assignment.calibrated.mask_readouts import CENTROID_MASK, FLUX_MASK
from platofp_dask.assignment.calibrated.options import N_RESOURCES, Options
from platofp_dask.assignment.calibrated.rejection import rejection_chance
from platofp_dask.assignment.calibrated.suspects import (
    ETAS,
    NO_METRIC,
    StarConditions,
    StarTest,
    catches,
    prepare_test,
)
from platofp_dask.assignment.slots import EXTENDED_CENTROID, FLUX
from platofp_dask.support.compiled import compiled

_ALL_CHOICES_UP_TO = 4  # windows; 24 cameras would have 4^24 choices
_LEAST_GAIN = 1e-4  # FPs that a further slot must bring
# A star's FPs; those caught with no metric, its best choice and imagettes; those that it misses nearby.
LIMITS = ("expected_fp", "nominal_only", "best_choice", "imagettes", "too_close")
_EXPECTED_FP, _NOMINAL_ONLY, _BEST_CHOICE, _IMAGETTES, _TOO_CLOSE = range(len(LIMITS))


@compiled
def _every_choice(n_windows: int) -> np.ndarray:
    choices = np.empty((4**n_windows, n_windows), np.int8)
    for choice in range(len(choices)):
        for window in range(n_windows):
            choices[choice, window] = (choice >> (2 * window)) & 3  # the digits to base 4
    return choices


@compiled
def _nested_choices(star: StarTest, n_windows: int, rejection: np.ndarray) -> np.ndarray:
    """Choices for many windows: each metric in its best 1, 2, .. windows, and centroids beside fluxes."""
    singles = np.zeros((N_RESOURCES * n_windows, n_windows), np.int8)
    for choice in range(len(singles)):
        singles[choice, choice % n_windows] = 1 + choice // n_windows
    worth = catches(star, singles, rejection)[0].reshape(N_RESOURCES, n_windows)
    best_first = np.empty((N_RESOURCES, n_windows), np.int64)
    for resource in range(N_RESOURCES):
        for place in range(n_windows):
            best_first[resource, place] = worth[resource].argmax()
            worth[resource, best_first[resource, place]] = -1.0

    choices = np.zeros((1 + 9 * n_windows, n_windows), np.int8)
    n_choices = 1
    for resource in range(N_RESOURCES):
        # Centroids come alone, or beside fluxes in some thirds of the windows.
        for thirds in range(1 if resource == FLUX else 4):
            most = (n_windows + 1) // 2 if thirds else n_windows
            for count in range(1, 1 + most):
                for window in best_first[FLUX, : (thirds * n_windows + 2) // 3]:
                    choices[n_choices, window] = 1 + FLUX
                for window in best_first[resource, :count]:
                    choices[n_choices, window] = 1 + resource
                n_choices += 1
    return choices[:n_choices]


@compiled
def _drop_idle_metrics(choices: np.ndarray, masks: np.ndarray, is_left_out: np.ndarray) -> None:
    """A window that `vet` leaves out, or for which the library has no mask, would take a slot for nothing."""
    for choice in range(len(choices)):
        for window in range(len(masks)):
            resource = choices[choice, window] - 1
            lacks_flux_mask = resource == FLUX and masks[window, FLUX_MASK] == 0
            lacks_centroid_mask = resource == EXTENDED_CENTROID and masks[window, CENTROID_MASK] == 0
            if is_left_out[window] or lacks_flux_mask or lacks_centroid_mask:
                choices[choice, window] = NO_METRIC


@compiled
def weigh_star(
    options: Options,
    first: int,
    unit_bits: np.ndarray,
    fixed_carried: int,
    conditions: StarConditions,
    limits: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The catches and slots of a star's choices, but those that a cheaper one matches. Fills its LIMITS."""
    n_windows = len(unit_bits)
    rejection = conditions.rejection
    star = prepare_test(options, first, n_windows, conditions)
    shares = star.suspects.shares
    if not len(shares):
        choices = np.zeros((1, n_windows), np.int8)
    elif n_windows <= _ALL_CHOICES_UP_TO:
        choices = _every_choice(n_windows)
    else:
        choices = _nested_choices(star, n_windows, rejection)
        its_rows = slice(first, first + n_windows)
        _drop_idle_metrics(choices, options.masks[its_rows], options.is_left_out[its_rows])
    caught, missed_nearby = catches(star, choices, rejection)
    with_imagettes = 0.0
    for k in range(len(shares)):
        for step in range(len(ETAS)):
            chi_square = star.depths[step] ** 2 * star.imagette_chi_square[k]
            with_imagettes += shares[k, step] * rejection_chance(chi_square, 1, rejection)
    best = caught.argmax()
    limits[_EXPECTED_FP] = shares.sum()
    limits[_NOMINAL_ONLY] = caught[0]
    limits[_BEST_CHOICE] = caught[best]
    limits[_IMAGETTES] = with_imagettes
    limits[_TOO_CLOSE] = missed_nearby[best]
    if fixed_carried >= 0:
        choices = np.full((1, n_windows), fixed_carried, np.int8)
        caught = catches(star, choices, rejection)[0]
    return _unmatched(choices, caught, unit_bits)


@compiled
def _unmatched(
    choices: np.ndarray, caught: np.ndarray, unit_bits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The catches and slots of the choices that no earlier one matches with only some of their slots."""
    n_windows = len(unit_bits)
    slots = np.zeros((len(choices), N_RESOURCES), np.uint32)
    n_kept = 0
    for choice in range(len(choices)):
        slots[n_kept] = 0
        for window in range(n_windows):
            if choices[choice, window] != NO_METRIC:
                slots[n_kept, choices[choice, window] - 1] |= unit_bits[window]
        caught[n_kept] = caught[choice]
        is_matched = False
        for other in range(n_kept):
            if caught[other] > caught[n_kept] - _LEAST_GAIN:
                extra = 0
                for resource in range(N_RESOURCES):
                    extra |= slots[other, resource] & ~slots[n_kept, resource]
                if extra == 0:
                    is_matched = True
                    break
        if not is_matched:
            n_kept += 1
    return caught[:n_kept], slots[:n_kept]


@compiled
def weigh_stars(
    options: Options,
    first: np.ndarray,
    unit_bits: np.ndarray,
    fixed_carried: np.ndarray,
    conditions: StarConditions,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For stars whose windows start at `first`: their counts of choices, catches, slots and LIMITS."""
    counts = np.empty(len(first) - 1, np.int64)
    limits = np.empty((len(first) - 1, len(LIMITS)))
    most = 0
    for star in range(len(counts)):
        n_windows = first[star + 1] - first[star]
        most += 4**n_windows if n_windows <= _ALL_CHOICES_UP_TO else 1 + 9 * n_windows
    caught = np.empty(most)
    slots = np.empty((most, N_RESOURCES), np.uint32)
    n_choices = 0
    for star in range(len(counts)):
        bits = unit_bits[first[star] : first[star + 1]]
        its_caught, its_slots = weigh_star(
            options, first[star], bits, fixed_carried[star], conditions, limits[star]
        )
        counts[star] = len(its_caught)
        for choice in range(len(its_caught)):
            caught[n_choices] = its_caught[choice]
            for resource in range(N_RESOURCES):
                slots[n_choices, resource] = its_slots[choice, resource]
            n_choices += 1
    return counts, caught[:n_choices].copy(), slots[:n_choices].copy(), limits
