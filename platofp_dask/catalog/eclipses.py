"""Eclipse populations, and each star's draw from one."""

import json
from pathlib import Path

import numpy as np

from platofp_dask.catalog.eclipse_file import read_eclipses
from platofp_dask.config import EclipseSettings
from platofp_dask.support.hashing import Purpose, scramble
from platofp_dask.window.records import Population

MODEL_FILE = Path(__file__).with_name("eclipse_model.json")
_MODEL_SIZE = 8192


def load_population(settings: EclipseSettings) -> Population:
    if settings.depth_ppm is not None:
        depth_ppm = np.array([settings.depth_ppm])
        duration_h = np.array([settings.duration_h])
    elif settings.file:
        depth_ppm, duration_h = read_eclipses(settings.file, settings.columns)
    else:
        depth_ppm, duration_h = model_eclipses()
    strength = depth_ppm * np.sqrt(duration_h)
    order = np.lexsort((depth_ppm, strength))
    return Population(depth_ppm[order], duration_h[order], strength[order])


def draw_eclipses(source_id: np.ndarray, population: Population, seed: int) -> np.ndarray:
    """Each star's place in the population: a pure function of the seed and its id."""
    uniform = scramble(source_id, seed, Purpose.ECLIPSE) >> np.uint64(32)
    return ((uniform * np.uint64(len(population.strength))) >> np.uint64(32)).astype(np.int64)


def model_eclipses() -> tuple[np.ndarray, np.ndarray]:
    """The built-in population: a Gaussian mixture in logit(depth) and ln(duration), evenly sampled."""
    model = json.loads(MODEL_FILE.read_text())
    # A fixed low-discrepancy sequence covers the mixture better than random numbers, and never changes.
    steps = np.arange(_MODEL_SIZE) + 0.5
    component = np.searchsorted(np.cumsum(model["weights"]), steps / _MODEL_SIZE * sum(model["weights"]))
    radius = np.sqrt(-2 * np.log(steps * 0.7548776662466927 % 1))
    angle = 2 * np.pi * (steps * 0.5698402909980532 % 1)
    normal = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=1)
    spread = np.linalg.cholesky(np.array(model["covariances"]))[component]
    means = np.array(model["means"])[component]
    offsets = (spread * normal[:, None]).sum(axis=2)
    logit_depth, ln_duration = (means + offsets).T
    return np.round(1e6 / (1 + np.exp(-logit_depth)), 2), np.round(np.exp(ln_duration), 5)
