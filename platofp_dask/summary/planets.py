"""How well real planets are detected (Eq. 22, Appendix A)."""

import numpy as np
import pandas as pd

from platofp_dask.config import Settings

# Depth in ppm, duration in hours and number of cameras, as in the paper's Fig. A.1.
PLANETS = {"earth": (84.0, 13.0, 24), "super_earth": (522.0, 42.0, 6), "jupiter": (10_100.0, 29.6, 6)}


def planet_table(
    p_mag: np.ndarray, n_targets: np.ndarray, one_camera_nsr_ppm: np.ndarray, settings: Settings
) -> pd.DataFrame:
    """The significance of each planet, given the geometric mean NSR in narrow magnitude steps."""
    table = pd.DataFrame(
        {"p_mag": p_mag, "n_targets": n_targets, "nsr_24_ppm": one_camera_nsr_ppm / np.sqrt(24)}
    )
    for name, (depth_ppm, duration_h, n_cameras) in PLANETS.items():
        signal = depth_ppm * np.sqrt(duration_h * settings.eclipses.n_transits * n_cameras)
        table[f"eta_{name}"] = signal / one_camera_nsr_ppm
    return table


def earth_limit_p_mag(planets: pd.DataFrame, eta_min: float) -> float:
    """Where a typical target's Earth last falls below the threshold. NaN if it does not cross it."""
    excess = np.log(planets["eta_earth"].to_numpy(float) / eta_min)
    p_mag = planets["p_mag"].to_numpy(float)
    crossings = np.flatnonzero((excess[:-1] > 0) & (excess[1:] <= 0))
    if not len(crossings):
        return np.nan
    last = crossings[-1]
    return float(np.interp(0, -excess[last : last + 2], p_mag[last : last + 2]))
