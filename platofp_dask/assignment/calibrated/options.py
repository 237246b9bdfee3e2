"""What each window could carry under the calibrated test: its masks, and each star's readouts."""

import math
from typing import NamedTuple

import numpy as np

from platofp_dask.assignment.calibrated.mask_scores import CENTROID_MASK, FLUX_MASK, SEARCH_ETA_EDGES, Search
from platofp_dask.assignment.calibrated.mask_sums import N_NEIGHBOURS, tabulate_sums
from platofp_dask.assignment.calibrated.masks import best_of, climb_freely, climb_library
from platofp_dask.assignment.library import Library
from platofp_dask.assignment.slots import RESOURCES
from platofp_dask.support.compiled import compiled
from platofp_dask.window.apertures import response
from platofp_dask.window.calibrated.readouts import (
    N_READOUTS,
    mask_pixels,
    readout_noise,
    readout_weights,
    respond,
)
from platofp_dask.window.calibrated.tolerance import (
    N_VARIANTS,
    Tolerance,
    render_variants,
    respond_in_variants,
    total_light,
)
from platofp_dask.window.chances import fp_threshold, share_above
from platofp_dask.window.kernel import Apertures, choose_apertures, strength_gain
from platofp_dask.window.masks import ALL_PIXELS, optimal_mask
from platofp_dask.window.pixels import N_PIXELS, Scene, Window, expose
from platofp_dask.window.records import Population, Rules, Targets

N_RESOURCES = len(RESOURCES)
_OWN_STARTS = 2
# Masks are not tailored to further neighbours that are this seldom an FP. They are still counted.
_LEAST_SHARE = 0.002


class MaskCandidates(NamedTuple):
    """Where each window's masks come from. Arrays are [window, FLUX_MASK or CENTROID_MASK, ...]."""

    fixed: np.ndarray  # two masks of which the better is taken; 0 and 0 to search the library
    starts: np.ndarray  # places in the library from which that search also starts, or -1


class Options(NamedTuple):
    """For each window: its masks, and its readouts if it carried each resource. Star 0 is the target."""

    masks: np.ndarray  # [window, FLUX_MASK or CENTROID_MASK]
    stars: np.ndarray  # [window, star]: the target and the listed contaminants, then -1
    target: np.ndarray  # [window, resource, variant, readout]
    responses: np.ndarray  # [window, resource, star, readout]
    noise: np.ndarray  # [window, resource, readout, readout], of one exposure of one camera
    separation_px: np.ndarray  # [window, star]
    imagette: np.ndarray  # [window, star, 2]: I_k' C^-1 I_target and I_k' C^-1 I_k over all pixels


def no_options(n_windows: int, max_listed: int) -> Options:
    n_stars = max_listed + 1
    return Options(
        np.zeros((n_windows, 2), np.int64),
        np.full((n_windows, n_stars), -1, np.int32),
        np.zeros((n_windows, N_RESOURCES, N_VARIANTS, N_READOUTS)),
        np.zeros((n_windows, N_RESOURCES, n_stars, N_READOUTS), np.float32),
        np.zeros((n_windows, N_RESOURCES, N_READOUTS, N_READOUTS)),
        np.zeros((n_windows, n_stars), np.float32),
        np.zeros((n_windows, n_stars, 2)),
    )


class SceneConditions(NamedTuple):
    """What all windows of a scene share."""

    tolerance: Tolerance
    population: Population
    rules: Rules
    cameras_per_unit: int
    decisive: np.ndarray  # by degrees of freedom: the chi-square beyond them that is rejected half the time


@compiled
def _expose_for_search(
    scene: Scene, targets: Targets, index: int, n_windows: int, conditions: SceneConditions
) -> tuple[Window, Apertures, np.ndarray, np.ndarray, Search]:
    """Expose one of a star's `n_windows` windows in every variant, and prepare the search for its masks."""
    tolerance, population, rules, cameras_per_unit, decisive = conditions
    window = expose(scene, targets.star[index], targets.zero_mag_e[index])
    masks = choose_apertures(window, scene.source_id, rules)
    images_e = render_variants(
        scene.psf, tolerance, tolerance.position_px, window.x_px, window.y_px, window.flux_e
    )
    total_e = total_light(images_e)
    gain = strength_gain(n_windows * cameras_per_unit, rules)

    shares = np.zeros((len(SEARCH_ETA_EDGES) - 1, N_NEIGHBOURS), np.float32)
    n_suspects = 0
    for k in range(min(len(masks.listed), N_NEIGHBOURS)):
        spr = response(masks.nominal, window.images_e, masks.listed[k]).spr
        threshold = fp_threshold(masks.nominal, spr, gain, rules)
        above = share_above(population, threshold)
        if above == 0 or (k > 0 and above < _LEAST_SHARE):
            break
        n_suspects += 1
        for step in range(len(shares)):
            beyond = share_above(population, threshold * SEARCH_ETA_EDGES[step + 1])
            shares[step, k] = above - beyond
            above = beyond
    # The budgets allow about half of a star's windows a metric, and those share the work.
    n_carrying = (n_windows + 1) // 2
    needed = (
        decisive[n_windows - 1 + n_carrying] / n_carrying,
        decisive[n_windows - 1 + 2 * n_carrying] / n_carrying,
    )
    table, in_nominal = tabulate_sums(
        total_e, images_e, masks.listed + 1, window.variance_e2, masks.nominal.mask
    )
    search = Search(
        table, in_nominal, n_suspects, shares, rules.eta_fp / n_windows**0.5, tolerance.flux, needed
    )
    return window, masks, images_e, total_e, search


@compiled
def tailor_freely(
    scene: Scene, targets: Targets, n_windows: np.ndarray, conditions: SceneConditions
) -> tuple[np.ndarray, np.ndarray]:
    """Each window's best flux mask and centroid mask, of any shape, and roughly what they catch."""
    found = np.zeros((len(n_windows), 2), np.int64)
    caught = np.zeros((len(n_windows), 2))
    for index in range(len(found)):
        window, masks, _, _, search = _expose_for_search(scene, targets, index, n_windows[index], conditions)
        if not search.n_suspects:
            continue
        nominal = masks.nominal.mask
        extended = masks.extended.mask
        starts = np.empty((2, 2 + min(search.n_suspects, _OWN_STARTS)), np.int64)
        starts[FLUX_MASK, 0] = extended & ~nominal
        starts[FLUX_MASK, 1] = ALL_PIXELS & ~nominal
        starts[CENTROID_MASK, 0] = extended
        starts[CENTROID_MASK, 1] = nominal
        for k in range(starts.shape[1] - 2):
            own = optimal_mask(window.images_e[masks.listed[k]], window.variance_e2)
            starts[FLUX_MASK, 2 + k] = own
            starts[CENTROID_MASK, 2 + k] = own | nominal
        for kind in range(2):
            found[index, kind], caught[index, kind] = climb_freely(starts[kind], kind, search)
    return found, caught


@compiled
def fill_options(
    options: Options,
    rows: np.ndarray,
    scene: Scene,
    targets: Targets,
    n_windows: np.ndarray,
    candidates: MaskCandidates,
    library: Library,
    conditions: SceneConditions,
) -> None:
    """Fill these rows of `options`. `n_windows` and `candidates` are for all rows."""
    for index in range(len(rows)):
        row = rows[index]
        window, masks, images_e, total_e, search = _expose_for_search(
            scene, targets, index, n_windows[row], conditions
        )
        for kind in range(2):
            fixed = candidates.fixed[row, kind]
            if fixed.any():
                options.masks[row, kind] = best_of(fixed[fixed > 0], kind, search)[0]
            elif search.n_suspects and len(library.shapes):
                starts = candidates.starts[row, kind]
                options.masks[row, kind] = climb_library(starts, kind, search, library)[0]

        listed_e = np.empty((1 + len(masks.listed), N_PIXELS), np.float32)
        for star in range(len(listed_e)):
            slot = masks.listed[star - 1] + 1 if star else 0
            options.stars[row, star] = window.stars[slot - 1] if star else targets.star[index]
            options.separation_px[row, star] = math.hypot(
                window.x_px[slot] - window.x_px[0], window.y_px[slot] - window.y_px[0]
            )
            for n in range(N_PIXELS):
                listed_e[star, n] = images_e[0, slot, n]
                weighted = images_e[0, slot, n] / window.variance_e2[n]
                options.imagette[row, star, 0] += weighted * images_e[0, 0, n]
                options.imagette[row, star, 1] += weighted * images_e[0, slot, n]
        nominal = mask_pixels(masks.nominal.mask, N_PIXELS)
        target_e = images_e[:, :1].copy()
        seconds = (options.masks[row, FLUX_MASK], masks.nominal.mask, options.masks[row, CENTROID_MASK])
        for resource in range(N_RESOURCES):
            second = mask_pixels(seconds[resource], N_PIXELS)
            weights = readout_weights(total_e[0], nominal, second)
            _copy(respond_in_variants(total_e, target_e, nominal, second)[0], options.target[row, resource])
            _copy(respond(weights, listed_e), options.responses[row, resource])
            _copy(readout_noise(weights, window.variance_e2), options.noise[row, resource])


@compiled
def _copy(source: np.ndarray, destination: np.ndarray) -> None:
    """Numba takes seconds to compile an assignment to a slice."""
    for row in range(len(source)):
        for column in range(N_READOUTS):
            destination[row, column] = source[row, column]
