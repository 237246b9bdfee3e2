"""A run's third step, the costly one: the tiles that are stale, and the reduced tables."""

import shutil
from typing import Any

import pandas as pd

from platofp_dask.catalog.eclipses import load_population
from platofp_dask.cluster.client import Cluster
from platofp_dask.instrument.psf_library import far_psf_warnings, prepare_library
from platofp_dask.outputs.folders import OutputFolder
from platofp_dask.summary.headline_numbers import summarise
from platofp_dask.summary.tables import Counts, make_tables
from platofp_dask.support.files import remove
from platofp_dask.support.log import log, timed
from platofp_dask.survey.bright_stars import with_bright_stars
from platofp_dask.survey.graph import compute_tally
from platofp_dask.survey.illustrations import example_tables, psf_tables
from platofp_dask.survey.kernel_inputs import Method
from platofp_dask.survey.receipts import StagedResults, adopt_tile, result_paths
from platofp_dask.survey.results import RUN_FORMAT, write_csv
from platofp_dask.survey.run_inputs import RunInputs
from platofp_dask.survey.selection import Census, take_census
from platofp_dask.survey.staleness import Plan
from platofp_dask.survey.tiles import STAR_FRAME, TileJob, load_kernel, process_partition


def compute(plan: Plan, folder: OutputFolder, cluster: Cluster, timings_s: dict[str, float]) -> StagedResults:
    """Stage the run's tiles and tables."""
    settings, store, staging = plan.inputs.settings, plan.inputs.store, folder.staging
    with timed(timings_s, "models"):
        method = Method(
            settings, prepare_library(settings, folder.scratch), load_population(settings.eclipses)
        )
        method = with_bright_stars(method, store.tiles)
    staging.mkdir(parents=True, exist_ok=True)
    with timed(timings_s, "cluster"):
        alignment = settings.camera.alignment_file if settings.field.view == "cameras" else None
        cluster.client(store.path / "store.json", staging, method.psfs.folder, *filter(None, [alignment]))
    with timed(timings_s, "targets"):
        census = take_census(store, settings, folder.scratch, cluster)
    with timed(timings_s, "kernel"):
        load_kernel(method)

    keys = plan.tile_keys(census.tiles, census.key)
    job = TileJob(method, census.selection, staging, store.manifest["density"]["order"])
    earlier = [run.path for run in plan.earlier_runs]
    finished = {name for name, key in keys.items() if adopt_tile(staging, name, key, earlier)}
    if finished:
        log.info("%d of %d tiles are up to date", len(finished), len(keys))
    # Dask starts with the last partitions. The fullest go there, so that none is left running alone.
    stale = sorted(
        (tile for tile in census.tiles if tile.name not in finished), key=lambda tile: tile.n_stars
    )
    with timed(timings_s, "compute"):
        if census.tiles:
            tallies = [result_paths(staging, name)["tally"] for name in sorted(finished)]
            tally = compute_tally([(tile, keys[tile.name]) for tile in stale], tallies, job, cluster)
        else:
            tally = process_partition(STAR_FRAME, next(iter(keys.items())), job)

    with timed(timings_s, "tables"):
        summary = _stage_tables(tally, census, plan.inputs, job)
    return StagedResults(summary, keys, len(stale))


def _stage_tables(tally: pd.DataFrame, census: Census, inputs: RunInputs, job: TileJob) -> dict[str, Any]:
    """Write the reduced tables, and return the summary."""
    settings, store, method = inputs.settings, inputs.store, job.method
    counts = Counts(tally, settings)
    tables = make_tables(counts, census.field_per_bin, store.manifest["density"])
    summary: dict[str, Any] = {"format_version": RUN_FORMAT} | summarise(counts, tables, store)
    sky = tables["sky"].query("n_targets > 0")
    psf_warnings = far_psf_warnings(sky["ra"].to_numpy(), sky["dec"].to_numpy(), method.psfs, settings)
    summary["warnings"] = inputs.warnings + census.warnings + psf_warnings

    tables |= census.tables | psf_tables(method)
    tables |= example_tables(summary["example_target"], job.folder, store, method)
    remove(job.folder / "tables")
    for name, table in tables.items():
        write_csv(job.folder / "tables" / f"{name}.csv", table)
    shutil.copyfile(method.psfs.gallery_file, job.folder / "tables" / "psf_images.npz")
    return summary
