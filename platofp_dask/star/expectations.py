"""What a window's contaminants do over the whole eclipse population, and not in one random draw."""

import numpy as np
import pandas as pd

from platofp_dask.window.metrics import METRICS
from platofp_dask.window.records import Population, Rules
from platofp_dask.window.verdicts import catch_probability

_KEPT = ("group", "camera", "rank", "source_id", "p_mag", "dx_px", "dy_px", "fp_probability")


def expectations(contaminants: pd.DataFrame, population: Population, rules: Rules) -> pd.DataFrame:
    """A row for each contaminant that can be a false positive.

    `median_depth_ppm` is that of the transits that it fakes, and `max_depth_ppm` that of a total eclipse.
    A metric's column is the probability of being a false positive that the metric catches.
    """
    suspects = contaminants[contaminants["fp_probability"] > 0].reset_index(drop=True)
    rows = suspects.to_dict("records")
    # The population is in order of strength, so the false positives are its last eclipses.
    n_fps = np.rint(suspects["fp_probability"].to_numpy(float) * len(population.strength)).astype(int)
    median_eclipse_ppm = np.array([np.median(population.depth_ppm[-n:]) for n in n_fps])
    spr_nom = suspects["spr_nom"].to_numpy(float)
    columns = {name: suspects[name] for name in _KEPT if name in suspects}
    columns |= {"median_depth_ppm": median_eclipse_ppm * spr_nom, "max_depth_ppm": 1e6 * spr_nom}
    for name, metric in METRICS.items():
        if name in suspects:  # a run from before a metric was added lacks it
            columns[name] = np.array([catch_probability(metric, row, population, rules) for row in rows])
    return pd.DataFrame(columns)
