"""Fit the synthetic field's model: python tools/fits/fit_sky.py COUNTS.parquet STAR_FILE...

COUNTS holds Gaia DR3's cumulative counts for G <= 16..21 in each nested ICRS pixel of nside 32.
The star files are complete cones, near the Galactic plane and far from it, and give the colours.
"""

import argparse
import json
from pathlib import Path

import hpgeom
import numpy as np
import pandas as pd
from astropy.coordinates import SkyCoord
from sklearn.linear_model import GammaRegressor

from platofp_dask.catalog.sky_model import FITTED_G_MAG, MODEL_FILE, basis, galactic_deg
from platofp_dask.catalog.stars import star_layout, to_stars
from platofp_dask.config import Settings
from platofp_dask.instrument.pointing import unit_vectors
from platofp_dask.store.healpix import pixel_area_deg2
from platofp_dask.tables.detect import open_table

COLOUR_EDGES_G_MAG = [13, 15, 17, 18, 19, 20]
COLOUR_LEVELS = [0, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 1]
PLANE_WITHIN_DEG = 20


def fit_density(counts, to_galactic):
    """A gamma regression weighs relative errors alike everywhere, and keeps the mean unbiased."""
    quarters = (4 * counts["healpix32"].to_numpy()[:, None] + np.arange(4)).ravel()
    terms = basis(unit_vectors(*hpgeom.pixel_to_angle(64, quarters)), to_galactic)
    terms = terms.reshape(len(counts), 4, -1).mean(axis=1)
    cumulative = counts[[str(g_mag) for g_mag in FITTED_G_MAG]].to_numpy() / pixel_area_deg2(5)
    rows = []
    for g_mag, density in zip(FITTED_G_MAG, np.diff(cumulative, axis=1, prepend=0).T, strict=True):
        fit = GammaRegressor(
            alpha=1e-10, fit_intercept=False, solver="newton-cholesky", max_iter=200, tol=1e-8
        )
        error = np.abs(fit.fit(terms, density).predict(terms) / density - 1)
        print(f"up to G = {g_mag}: {terms.shape[1]} terms, median error {100 * np.median(error):.1f} %")
        rows.append(fit.coef_.round(3).tolist())
    return rows


def read_stars(path):
    with open_table(path, star_layout(Settings().catalog)) as table:
        batches = (batch for piece in range(table.n_pieces) for batch in table.batches(piece))
        return pd.concat(pd.DataFrame(to_stars(batch, table, Settings())[0]) for batch in batches)


def fit_colours(stars, to_galactic):
    stars = stars[stars["g_mag"] <= FITTED_G_MAG[-1]]
    latitude_deg = np.abs(galactic_deg(unit_vectors(stars["ra"], stars["dec"]), to_galactic)[1])
    is_far = latitude_deg > PLANE_WITHIN_DEG
    groups = stars["bp_rp"].groupby([is_far, np.searchsorted(COLOUR_EDGES_G_MAG, stars["g_mag"])])
    return {
        "latitude_deg": [round(latitude_deg[side].mean(), 1) for side in (~is_far, is_far)],
        "g_mag_edges": COLOUR_EDGES_G_MAG,
        "levels": COLOUR_LEVELS,
        # The ends are the 1st and 99th percentiles, so that one odd star does not stretch a tail.
        "quantiles": [
            group.quantile(np.clip(COLOUR_LEVELS, 0.01, 0.99)).round(2).tolist() for _, group in groups
        ],
        "missing_share": [round(group.isna().mean(), 3) for _, group in groups],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", type=Path)
    parser.add_argument("star_files", type=Path, nargs="+")
    arguments = parser.parse_args()
    to_galactic = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg").galactic.cartesian.xyz.value
    model = {
        "credit": "Fitted by tools/fits/fit_sky.py to Gaia EDR3 and DR3 (ESA/Gaia/DPAC)",
        "to_galactic": to_galactic.round(8).tolist(),
        "log_density": fit_density(pd.read_parquet(arguments.counts), to_galactic),
        "colours": fit_colours(pd.concat(map(read_stars, arguments.star_files)), to_galactic),
    }
    MODEL_FILE.write_text(json.dumps(model).replace("], [", "],\n[").replace(', "', ',\n"') + "\n")


if __name__ == "__main__":
    main()
