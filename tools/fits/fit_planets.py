"""Fit the planets of vetting/priors.py: python tools/fits/fit_planets.py CUMULATIVE_KOI_TABLE.csv"""

import sys

import numpy as np
import pandas as pd
from sklearn.mixture import GaussianMixture

if __name__ == "__main__":
    kois = pd.read_csv(sys.argv[1], comment="#").query(
        "koi_disposition != 'FALSE POSITIVE' and koi_depth > 0"
    )
    mixture = GaussianMixture(2, random_state=0).fit(np.log(kois[["koi_depth"]]))
    print(f"{len(kois):,} planets and candidates of {kois['kepid'].nunique():,} stars")
    for weight, mean, variance in zip(
        mixture.weights_, mixture.means_.flat, mixture.covariances_.flat, strict=True
    ):
        print(f"depth: weight {weight:.2f}, median {np.exp(mean):.0f} ppm, sigma {np.sqrt(variance):.2f}")
    durations = np.log(kois["koi_duration"])
    print(f"duration: median {np.exp(durations.mean()):.2f} h, sigma {durations.std():.2f}")
