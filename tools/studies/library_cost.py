"""What the one library of masks costs: python tools/studies/library_cost.py PLANNED_RUN SAMPLE_STORE WORK

A sample of targets, such as that of plan_ageing.py, is planned twice with the instrument of PLANNED_RUN:
with any masks, and with only the shapes of that run's library.
"""

import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import platofp_dask as platofp
from platofp_dask.assignment.calibrated import plan as calibrated_plan

BUDGET = {
    "targets": 1000,
    "flux": 568,
    "nominal_centroids": 92,
    "extended_centroids": 92,
    "mask_shapes": 10**6,
}

if __name__ == "__main__":
    planned = platofp.open_run(sys.argv[1])
    store = sys.argv[2]
    work = Path(sys.argv[3])
    instrument = planned.settings.model_dump(mode="json", include={"field", "camera", "psf", "noise"})
    run = platofp.run(store, out=work, settings=instrument | {"targets.range_p_mag": [10, 13]}, report=False)
    settings = {"assign.tests": "calibrated", "budget": BUDGET}
    free = platofp.assign(run, settings=settings)

    library = pd.read_csv(planned.path / "mask_library.csv").sort_values("n_second", ascending=False)
    given = (np.zeros((free["n_rows"], 2), np.int64), library["mask"].to_numpy(copy=True))
    with mock.patch.object(calibrated_plan, "_learn_library", return_value=given):
        shared = platofp.assign(run, settings=settings)
    print(f"{free['n_rows']:,} windows: {100 * free['share_caught']:.2f} % caught with any masks")
    print(f"{100 * shared['share_caught']:.2f} % with the {len(library):,} shapes of the library")
