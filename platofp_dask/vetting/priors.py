"""How often each kind of source makes a signal of a given depth, and the probabilities that follow."""

import math
from typing import NamedTuple

import numpy as np

from platofp_dask.config import Settings
from platofp_dask.window.records import Population

# Log-normal laws that tools/fits/fit_planets.py fits to Kepler's planets: weight, median and sigma of ln.
PLANET_DEPTHS_PPM = ((0.39, 678.0, 1.48), (0.61, 261.0, 0.92))
PLANET_DURATION_H = (3.68, 0.68)

# Stars that the catalogue lacks are assumed to be this faint, with counts that rise as the catalogue's do.
UNCATALOGUED_P_MAG, CATALOGUE_LIMIT_P_MAG, _DEX_PER_MAG = (13.0, 24.0), 21.0, 0.3
UNCATALOGUED_RADIUS_PX, UNCATALOGUED_STEP_PX = 3.2, 0.7

TARGET, NEIGHBOUR, UNCATALOGUED = range(3)
_LN_DEPTHS = np.arange(-26, 8, 0.1)
_WIDTHS = np.geomspace(0.12, 4, 16)
# No population knows every source, so this share of each is spread evenly in ln(depth).
_UNFORESEEN = 0.05
# Student's t in place of the Gaussian, so that one poor readout cannot make a source all but impossible.
_T_DEGREES = 20


class Priors(NamedTuple):
    """Sources per unit of ln(depth), as [kind, blur, ln(depth)].

    Uncatalogued ones are per catalogued star, and their depth is a share of the brightest one's light.
    """

    density: np.ndarray


def uncatalogued_magnitudes(settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """Magnitudes, and how many stars of each are missing for every one that the catalogue has."""
    edges = np.linspace(*UNCATALOGUED_P_MAG, 111)
    p_mag, counts = (
        (edges[1:] + edges[:-1]) / 2,
        np.diff(10 ** (_DEX_PER_MAG * (edges - CATALOGUE_LIMIT_P_MAG))),
    )
    return p_mag, counts * np.where(p_mag < CATALOGUE_LIMIT_P_MAG, settings.vet.uncatalogued_share, 1)


def uncatalogued_offsets_px() -> np.ndarray:
    """Where an uncatalogued source is tried, as [point, east or north]."""
    n_steps = int(UNCATALOGUED_RADIUS_PX / UNCATALOGUED_STEP_PX)
    offsets_px = UNCATALOGUED_STEP_PX * (np.argwhere(np.ones((2 * n_steps + 1,) * 2)) - n_steps)
    return offsets_px[np.hypot(*offsets_px.T) <= UNCATALOGUED_RADIUS_PX]


def stars_per_px2(n_contaminants: np.ndarray, settings: Settings) -> np.ndarray:
    return (n_contaminants + 1) / (math.pi * settings.window.radius_px**2)


def make_priors(settings: Settings, population: Population) -> Priors:
    def shares(depth_ppm: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        found = np.bincount(_place(np.log(1e-6 * depth_ppm)), weights, len(_LN_DEPTHS))
        return found / found.sum()

    def with_the_unforeseen(known: np.ndarray, range_ppm: tuple[float, float]) -> np.ndarray:
        return (1 - _UNFORESEEN) * known + _UNFORESEEN * shares(np.geomspace(*range_ppm, 5000))

    planets = sum(
        weight * _gaussian(_LN_DEPTHS - math.log(1e-6 * median_ppm), sigma)
        for weight, median_ppm, sigma in PLANET_DEPTHS_PPM
    )
    planets = settings.vet.planet_share * with_the_unforeseen(planets / np.sum(planets), (10, 50_000))
    binaries = settings.assign.binary_share * with_the_unforeseen(shares(population.depth_ppm), (100, 1e6))
    uncatalogued = np.zeros(len(_LN_DEPTHS))
    for p_mag, count in zip(*uncatalogued_magnitudes(settings), strict=True):
        dimming = 0.4 * math.log(10) * (p_mag - UNCATALOGUED_P_MAG[0])
        uncatalogued += count * np.interp(_LN_DEPTHS + dimming, _LN_DEPTHS, binaries)

    apart, widths = _LN_DEPTHS[:, None] - _LN_DEPTHS, _WIDTHS[:, None, None]
    blur = 0.97 * _gaussian(apart, widths) + 0.03 * _gaussian(apart, widths + 0.5)
    return Priors(np.einsum("kd,wde->kwe", [planets + binaries, binaries, uncatalogued], blur))


def log_evidence(
    priors: Priors,
    kind: np.ndarray,
    needed_depth: np.ndarray,
    log_scatter: np.ndarray,
    chi_square: np.ndarray,
    log_determinant: np.ndarray,
    degrees_of_freedom: np.ndarray,
) -> np.ndarray:
    """ln(prior x likelihood) of sources, but for a term that is the same for all of a signal's.

    A source must lose `needed_depth` of its light, whose logarithm is uncertain by `log_scatter`.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        width = _WIDTHS.searchsorted(log_scatter).clip(max=len(_WIDTHS) - 1)
        prior = priors.density[kind, width, _place(np.log(needed_depth))] * (
            np.log(needed_depth) < _LN_DEPTHS[-1]
        )
        misfit = (_T_DEGREES + degrees_of_freedom) * np.log1p(chi_square / _T_DEGREES)
        return np.nan_to_num(np.log(prior) - (misfit + log_determinant) / 2, nan=-np.inf, neginf=-np.inf)


def _place(ln_depth: np.ndarray) -> np.ndarray:
    steps = np.nan_to_num((ln_depth - _LN_DEPTHS[0]) / (_LN_DEPTHS[1] - _LN_DEPTHS[0]))
    return np.rint(steps.clip(0, len(_LN_DEPTHS) - 1)).astype(np.int64)


def _gaussian(x: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    return np.exp(-0.5 * np.minimum((x / sigma) ** 2, 600)) / (sigma * math.sqrt(2 * math.pi))
