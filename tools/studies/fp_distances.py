"""How far from their targets a run's false positives lie: python tools/studies/fp_distances.py OUT...

An FP counts with its probability over the eclipse population, so the shares hold no noise from the draw.
"""

import argparse

import numpy as np
import pandas as pd

import platofp_dask as platofp

EDGES_PX = [0, 4, 10, np.inf]


def by_distance(run):
    columns = ["dx_px", "dy_px", "p_mag", "fp_probability", "is_fp"]
    contaminants = run.contaminants(columns=columns, filters=[("fp_probability", ">", 0)])
    distance_px = np.hypot(contaminants["dx_px"], contaminants["dy_px"]).rename("distance_px")
    rings = contaminants.groupby(pd.cut(distance_px, EDGES_PX, include_lowest=True), observed=False)
    table = rings.agg(drawn=("is_fp", "sum"), expected=("fp_probability", "sum"), faintest=("p_mag", "max"))
    return table.assign(percent=100 * table["expected"] / table["expected"].sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+")
    for folder in parser.parse_args().runs:
        print(folder, by_distance(platofp.open_run(folder)).round(3), sep="\n", end="\n\n")


if __name__ == "__main__":
    main()
