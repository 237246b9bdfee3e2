"""Fit the built-in eclipse population: python tools/fits/fit_eclipses.py kebc_villanova_2016.csv

The model is a Gaussian mixture in logit(depth) and ln(duration), so it keeps the link between the two.
The number of components is the one with the lowest Bayesian information criterion.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from scipy.special import logit
from scipy.stats import ks_2samp, spearmanr
from sklearn.mixture import GaussianMixture

from platofp_dask.catalog.eclipses import MODEL_FILE, model_eclipses, read_eclipses


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("catalogue", type=Path)
    depth_ppm, duration_h = read_eclipses(parser.parse_args().catalogue)
    points = np.column_stack([logit(np.minimum(depth_ppm / 1e6, 0.99)), np.log(duration_h)])
    # The catalogue rounds depths to 100 ppm; the floor on variances keeps components off those steps.
    fits = [GaussianMixture(n, n_init=5, reg_covar=0.01, random_state=0).fit(points) for n in range(2, 15)]
    best = min(fits, key=lambda fit: fit.bic(points))
    model = {
        "credit": "Fitted by tools/fits/fit_eclipses.py to the Kepler Eclipsing Binary Catalog "
        "(Kirk et al. 2016)",
        "weights": best.weights_.round(5).tolist(),
        "means": best.means_.round(4).tolist(),
        "covariances": best.covariances_.round(4).tolist(),
    }
    MODEL_FILE.write_text(json.dumps(model).replace(', "', ',\n"') + "\n")

    for name, (depth, duration) in {"catalogue": (depth_ppm, duration_h), "model": model_eclipses()}.items():
        distance = ks_2samp(depth * np.sqrt(duration), depth_ppm * np.sqrt(duration_h)).statistic
        print(
            f"{name}: {len(depth)} eclipses, means {depth.mean():.0f} ppm and {duration.mean():.2f} h, rank "
            f"correlation {spearmanr(depth, duration).statistic:.3f}, KS distance in strength {distance:.3f}"
        )


if __name__ == "__main__":
    main()
