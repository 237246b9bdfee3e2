"""The priors: how often each kind of source makes a signal of a given depth.

The target has a transiting planet with the chance `vet.planet_share`, and any star is an eclipsing binary
with the chance `assign.binary_share`, with the depths of the run's eclipses. Stars that the catalogue lacks
are binaries as often. A far source has the chance `vet.far_share`. Durations and shapes are not used.
"""

import math
from typing import NamedTuple

import numpy as np

from platofp_dask.config import Settings
from platofp_dask.window.records import Population

# Log-normal laws that tools/fits/fit_signals.py fits to Kepler's signals: weight, median and sigma of ln.
PLANET_DEPTHS_PPM = ((0.39, 678.0, 1.48), (0.61, 261.0, 0.92))
PLANET_DURATION_H = (3.68, 0.68)
FAR_DEPTHS_PPM = ((0.26, 1642.0, 2.13), (0.74, 130.0, 1.03))

# Tuned constants.
# The counts of stars rise by this much a magnitude. Assumed: about as Gaia's do. More makes uncatalogued
# sources fainter and likelier.
_DEX_PER_MAG = 0.3
# Stars that the catalogue lacks are tried this far from the target. Assumed: about the window's half width.
# More takes from far sources.
UNCATALOGUED_RADIUS_PX = 3.2
# And on a grid of this step. Chosen for speed: it gives 69 points. A coarser one blurs each more.
UNCATALOGUED_STEP_PX = 0.7
# No population knows every source, so this share of each is spread evenly in ln(depth). Assumed. Doubling it
# doubles the prior of depths that no population has.
_UNFORESEEN = 0.05
# This share of the fitted depths has a larger error than stated. Assumed. More spares stars that need a
# little over all their light.
_WIDE_SHARE = 0.03

# Stars that the catalogue lacks are assumed to be this faint. Gaia's limit is about P = 21.
UNCATALOGUED_P_MAG = (13.0, 24.0)
CATALOGUE_LIMIT_P_MAG = 21.0

TARGET, NEIGHBOUR, UNCATALOGUED, FAR = range(4)
# The densities are tabulated at these ln(depth), and for these errors of it.
_LN_DEPTHS = np.arange(-26, 8, 0.1)
_WIDTHS = np.geomspace(0.12, 4, 16)


class Priors(NamedTuple):
    """`density` has the sources per unit of ln(depth), as [kind, blur, ln(depth)].

    Uncatalogued ones are per catalogued star, and their depth is a share of the light of a star of
    `brightest_p_mag`. The depth of a far source is that in the nominal mask.
    """

    density: np.ndarray
    brightest_p_mag: float
    offsets_px: np.ndarray  # where an uncatalogued source is tried, as [point, east or north]

    def at(self, kind: np.ndarray | int, ln_depth: np.ndarray, ln_depth_error: np.ndarray) -> np.ndarray:
        """The density at a fitted depth, convolved with its error: the integral over the true depth."""
        width = _WIDTHS.searchsorted(ln_depth_error).clip(max=len(_WIDTHS) - 1)
        return np.where(ln_depth < _LN_DEPTHS[-1], self.density[kind, width, _place(ln_depth)], 0)


def make_priors(
    settings: Settings,
    population: Population,
    *,
    radius_px: float = UNCATALOGUED_RADIUS_PX,
    brightest_p_mag: float = UNCATALOGUED_P_MAG[0],
) -> Priors:
    """Tabulate the priors. The keywords say how far out and how bright an uncatalogued star may be.

    Such a star's magnitude is unknown, so its density is the binaries', shifted by each magnitude's dimming
    and summed with the number of stars that are missing there.
    """
    planets = settings.vet.planet_share * _with_the_unforeseen(_log_normal(PLANET_DEPTHS_PPM), 10, 50_000)
    binaries = settings.assign.binary_share * _with_the_unforeseen(_shares(population.depth_ppm), 100, 1e6)
    far = settings.vet.far_share * _log_normal(FAR_DEPTHS_PPM)
    uncatalogued = np.zeros(len(_LN_DEPTHS))
    for p_mag, count in zip(*uncatalogued_magnitudes(settings, brightest_p_mag), strict=True):
        dimming = 0.4 * math.log(10) * (p_mag - brightest_p_mag)
        uncatalogued += count * np.interp(_LN_DEPTHS + dimming, _LN_DEPTHS, binaries)

    apart = np.arange(1 - len(_LN_DEPTHS), len(_LN_DEPTHS)) * (_LN_DEPTHS[1] - _LN_DEPTHS[0])
    widths = _WIDTHS[:, None]
    blurs = (1 - _WIDE_SHARE) * _gaussian(apart, widths) + _WIDE_SHARE * _gaussian(apart, widths + 0.5)
    kinds = [planets + binaries, binaries, uncatalogued, far]
    density = np.array([[np.convolve(blur, shares, "valid") for blur in blurs] for shares in kinds])
    n_steps = int(radius_px / UNCATALOGUED_STEP_PX)
    offsets_px = UNCATALOGUED_STEP_PX * (np.argwhere(np.ones((2 * n_steps + 1,) * 2)) - n_steps)
    return Priors(density, brightest_p_mag, offsets_px[np.hypot(*offsets_px.T) <= radius_px])


def uncatalogued_magnitudes(
    settings: Settings, brightest_p_mag: float = UNCATALOGUED_P_MAG[0]
) -> tuple[np.ndarray, np.ndarray]:
    """Magnitudes, and how many stars of each are missing for every one that the catalogue has."""
    edges = np.linspace(brightest_p_mag, UNCATALOGUED_P_MAG[1], 111)
    p_mag = (edges[1:] + edges[:-1]) / 2
    counts = np.diff(10 ** (_DEX_PER_MAG * (edges - CATALOGUE_LIMIT_P_MAG)))
    return p_mag, counts * np.where(p_mag < CATALOGUE_LIMIT_P_MAG, settings.vet.uncatalogued_share, 1)


def stars_per_px2(n_contaminants: int, settings: Settings) -> float:
    return (n_contaminants + 1) / (math.pi * settings.window.radius_px**2)


def _log_normal(laws: tuple[tuple[float, float, float], ...]) -> np.ndarray:
    shares = np.zeros(len(_LN_DEPTHS))
    for weight, median_ppm, sigma in laws:
        shares += weight * _gaussian(_LN_DEPTHS - math.log(1e-6 * median_ppm), sigma)
    shares[_LN_DEPTHS > 0] = 0
    return shares / shares.sum()


def _shares(depth_ppm: np.ndarray) -> np.ndarray:
    counts = np.bincount(_place(np.log(1e-6 * depth_ppm)), minlength=len(_LN_DEPTHS))
    return counts / counts.sum()


def _with_the_unforeseen(known: np.ndarray, least_ppm: float, most_ppm: float) -> np.ndarray:
    return (1 - _UNFORESEEN) * known + _UNFORESEEN * _shares(np.geomspace(least_ppm, most_ppm, 5000))


def _place(ln_depth: np.ndarray) -> np.ndarray:
    steps = np.nan_to_num((ln_depth - _LN_DEPTHS[0]) / (_LN_DEPTHS[1] - _LN_DEPTHS[0]))
    return np.rint(steps.clip(0, len(_LN_DEPTHS) - 1)).astype(np.int64)


def _gaussian(x: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    return np.exp(-0.5 * np.minimum((x / sigma) ** 2, 600)) / (sigma * math.sqrt(2 * math.pi))
