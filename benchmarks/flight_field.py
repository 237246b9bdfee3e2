"""The benchmark's part `flight`: the field as shipped and its calibrated plan, whole or in patches."""

import shutil

import hpgeom
import numpy as np
import pandas as pd

from platofp_dask import load_settings, open_run
from platofp_dask.catalog.ingest.synthetic import SyntheticPiece
from platofp_dask.catalog.sky_model import cumulative_density
from platofp_dask.instrument.pointing import field_cones, in_cones

ORDER = 4  # a patch is a HEALPix pixel as large as a typical tile
CELLS_PER_PATCH = 16  # the synthetic field is made in cells of order 6
N_PATCHES = 3
WHOLE_FIELD_WINDOWS = 7_750_000
PER_CAMERA = ("targets", "flux", "nominal_centroids", "extended_centroids")


def compare_flight(programs, work, few_stars, *, is_small):
    """`programs` are by version, with this one last. Each runs once, since the whole field takes minutes."""
    out = work / "out-flight"
    stars = []
    if is_small:
        stars = [work / "patches.parquet"]
        write_patches(stars[0])
        print(
            "Starting up and learning the library cost as much as for the whole field, so no limit applies."
        )
    totals_s = []
    for version, platofp in programs.items():
        platofp("run", few_stars, "-c", "flight", "--set=field.pointing=SPF", "--no-report", out=out)
        platofp("assign", out, "--no-report")  # both are compiled by now

        run = platofp("run", *stars, "-c", "flight", out=out)
        n_windows = open_run(out).summary["n_windows"]
        n_bytes = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
        print(f"{version}run: {run}; {run.cpu_s:.0f} core-s, {n_windows:,} windows, {n_bytes / 1e9:.2f} GB")
        plan = platofp("assign", out, *(budgets_for(n_windows) if is_small else []))
        strategies = pd.read_csv(out / "assignment_strategies.csv", index_col="strategy")
        caught = strategies.at["calibrated", "share_caught"]
        print(f"{version}assign: {plan}; {plan.cpu_s:.0f} core-s, claims {caught:.2%}")
        totals_s.append(run.cpu_s + plan.cpu_s)
    shutil.rmtree(out)
    if len(totals_s) > 1:
        print(f"both, over the released version's core time: {totals_s[-1] / totals_s[0]:.2f}, limit 0.5")


def budgets_for(n_windows):
    """Each camera's budgets, in proportion to the windows."""
    budget = load_settings("flight").budget
    share = n_windows / WHOLE_FIELD_WINDOWS
    return [f"--set=budget.{name}={round(share * getattr(budget, name))}" for name in PER_CAMERA]


def write_patches(path):
    """Write the stars of a sparse, a middling and a dense patch: 1.6 % of the windows."""
    settings = load_settings("flight")
    cones = field_cones(settings)
    pixels = np.arange(12 * 4**ORDER)
    pixels = pixels[in_cones(*hpgeom.pixel_to_angle(2**ORDER, pixels), cones)]
    density = cumulative_density(*hpgeom.pixel_to_angle(2**ORDER, pixels))[:, -1]
    patches = [part[len(part) // 2] for part in np.array_split(pixels[np.argsort(density)], N_PATCHES)]
    cells = [int(CELLS_PER_PATCH * patch + cell) for patch in patches for cell in range(CELLS_PER_PATCH)]
    stars, _ = next(SyntheticPiece(cells, cones, settings).stars({"counts": {}}, path.parent))
    pd.DataFrame(stars)[["source_id", "ra", "dec", "g_mag", "bp_rp"]].to_parquet(path)
