"""Probabilities over the eclipse population, with no random draw.

Each flux condition holds above some strength = depth x sqrt(duration), so its probability is the share
of the population above that threshold. `gain` is the kernel's `strength_gain`.
"""

import numpy as np

from platofp_dask.support.compiled import compiled
from platofp_dask.window.apertures import Aperture, Response, depth_noise
from platofp_dask.window.records import Population, Rules


@compiled
def _count_up_to(strength: np.ndarray, threshold: float) -> int:
    """`np.searchsorted(strength, threshold, "right")`, which takes Numba far longer to compile."""
    low = 0
    high = len(strength)
    while low < high:
        middle = (low + high) >> 1
        if threshold < strength[middle]:
            high = middle
        else:
            low = middle + 1
    return low


@compiled
def share_above(population: Population, threshold: float) -> float:
    """The share of the eclipses whose strength exceeds the threshold."""
    strength = population.strength
    if not threshold < strength[-1]:  # as for most contaminants, which spares the search
        return 0.0
    return 1 - _count_up_to(strength, threshold) / len(strength)


@compiled
def fp_threshold(nominal: Aperture, spr_nom: float, gain: float, rules: Rules) -> float:
    """The strength above which a contaminant is a false positive (Eqs. 18, 19)."""
    return rules.eta_fp * depth_noise(nominal) / (gain * spr_nom)


@compiled
def flux_test_signal(
    depth: float, noise: float, excess: float, excess_noise: float, margin_sigma: float, rules: Rules
) -> float:
    """Eqs. 42 and 54, solved for the factor by which an eclipse must grow to pass them.

    The second mask must see its `depth` at `eta_flux` times the noise. And the `excess` over the nominal
    mask's depth must be `margin_sigma` times its own noise.
    """
    if not excess > 0:
        return np.inf
    return max(margin_sigma * excess_noise / excess, rules.eta_flux * noise / depth)


@compiled
def flux_threshold(
    spr_nom: float, spr_second: float, second_noise: float, difference_noise: float, gain: float, rules: Rules
) -> float:
    """The strength above which a second mask sees the eclipse, and sees it deeper (Eqs. 42, 54)."""
    excess = spr_second - spr_nom
    margin_sigma = rules.depth_margin_sigma
    return flux_test_signal(spr_second, second_noise, excess, difference_noise, margin_sigma, rules) / gain


@compiled
def centroid_chance(
    population: Population, is_fp_above: float, answer: Response, gain: float, rules: Rules
) -> float:
    """The probability of being a false positive that the centroid catches (Eqs. 62, 65).

    Lambda (Eq. 30) lets deep eclipses pass a little below the threshold. Those are tried one by one.
    """
    if answer.shift_snr <= 0:
        return 0.0
    strength = population.strength
    depth_ppm = population.depth_ppm
    threshold = rules.eta_centroid / (gain * answer.shift_snr)
    first_sure = _count_up_to(strength, max(is_fp_above, threshold))
    first_possible = _count_up_to(strength, max(is_fp_above, threshold * (1 - answer.spr)))
    n_caught = len(strength) - first_sure
    for eclipse in range(first_possible, first_sure):
        if strength[eclipse] > threshold * (1 - 1e-6 * depth_ppm[eclipse] * answer.spr):
            n_caught += 1
    return float(n_caught / len(strength))
