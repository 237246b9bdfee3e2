"""A run from start to end: resolve the inputs, plan, compute, publish."""

import shutil
import time
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from platofp_dask import __version__
from platofp_dask.cluster.client import Cluster
from platofp_dask.config.scope import FOR_LATER
from platofp_dask.config.sources import FILE_KEYS, differences
from platofp_dask.errors import PlatofpError
from platofp_dask.outputs.folders import OutputFolder
from platofp_dask.support.code import RESULT_CODE, logic_fingerprint
from platofp_dask.support.files import file_fingerprint, remove, write_json
from platofp_dask.support.log import log, timed
from platofp_dask.survey.assigned import ASSIGNMENT_FILES, RECORD_FILE, assignment_settings
from platofp_dask.survey.receipts import StagedResults, adopt_tile, keep_only
from platofp_dask.survey.results import PICTURES, RUN_FORMAT, Run, finished_run, open_run
from platofp_dask.survey.run_inputs import OWN_STORE, RunInputs, resolve_inputs
from platofp_dask.survey.staleness import Plan

_LIBRARIES = ("dask", "distributed", "numba", "numpy", "pandas", "pyarrow")


def run_job(
    catalogs: list[Any],
    keys: dict[str, Any],
    folder: OutputFolder,
    cluster: Cluster,
    *,
    overwrite: bool,
    reuse: Run | None,
) -> Run:
    """Bring a claimed folder up to date. Without `overwrite`, a run in it must keep its settings."""
    start_s = time.perf_counter()
    timings_s: dict[str, float] = {}
    standing = finished_run(folder.path)
    previous = None if overwrite else standing
    with timed(timings_s, "store"):
        inputs = resolve_inputs(catalogs, keys, folder, cluster, previous=previous, reuse=reuse)

    plan = Plan(inputs, [run for run in (standing, reuse) if run])
    identical = plan.identical_run()
    if identical and identical is standing and _needs_no_new_record(identical, inputs, folder):
        log.info("Nothing has changed: %s is up to date", folder.path)
        return identical

    if identical:
        results = _take_over(identical, folder)
    else:
        from platofp_dask.survey.computation import compute

        results = compute(plan, folder, cluster, timings_s)
    if previous and previous.summary["n_targets"] and not results.summary["n_targets"]:
        raise PlatofpError(
            f"These stars have no target in the field of the run in {folder.path}, so it is left as it is. "
            "Choose another folder, or replace it with --overwrite."
        )

    timings_s["total"] = round(time.perf_counter() - start_s, 3)
    _publish(plan, results, folder, standing, timings_s)
    return open_run(folder.path)


def _needs_no_new_record(run: Run, inputs: RunInputs, folder: OutputFolder) -> bool:
    """Later commands take paths and their own settings from run.json, so it must follow a change of them."""
    changed = differences(run.settings, inputs.settings)
    return (
        run.record["store"] == inputs.store_record
        and not any(key.startswith((*FILE_KEYS, *FOR_LATER)) for key in changed)
        and not (folder.staging / OWN_STORE).exists()
    )


def _take_over(identical: Run, folder: OutputFolder) -> StagedResults:
    log.info("Nothing has changed since %s, so its results are taken over", identical.path)
    tile_keys, tables = identical.record["tiles"]["keys"], folder.staging / "tables"
    for name, key in tile_keys.items():
        adopt_tile(folder.staging, name, key, [identical.path])
    remove(tables)
    tables.mkdir(parents=True)
    for name in identical.record["tables"]:
        shutil.copyfile(identical.path / "tables" / name, tables / name)
    return StagedResults(identical.summary, tile_keys, n_computed=0)


def _publish(
    plan: Plan,
    results: StagedResults,
    folder: OutputFolder,
    standing: Run | None,
    timings_s: dict[str, float],
) -> None:
    inputs, (summary, tile_keys, n_computed) = plan.inputs, results
    keep_only(folder.staging, tile_keys)
    record = {
        "format_version": RUN_FORMAT,
        "platofp_version": __version__,
        "finished_utc": datetime.now(UTC).isoformat(timespec="seconds"),
        "key": plan.key,
        "settings": inputs.settings.model_dump(mode="json"),
        "pointing_deg": inputs.settings.field.pointing_deg,
        "pointing_from": inputs.pointing_from,
        "is_epoch_from_store": inputs.is_epoch_from_store,
        "store": inputs.store_record,
        "inputs": inputs.checksums,
        "code": logic_fingerprint(*RESULT_CODE),
        "versions": {name: version(name) for name in _LIBRARIES},
        "rows": {"targets": summary["n_windows"], "contaminants": summary["n_listed_contaminants"]},
        "timings_s": timings_s,
        "tables": {path.name: file_fingerprint(path) for path in sorted(folder.staging.glob("tables/*"))},
        "tiles": {"computed": n_computed, "reused": len(tile_keys) - n_computed, "keys": tile_keys},
    }
    write_json(folder.staging / "run.json", record)
    write_json(folder.staging / "summary.json", summary)
    had_assignment = (folder.path / RECORD_FILE).exists()
    if standing and had_assignment and _assignment_holds(standing, inputs, tile_keys):
        return folder.publish(outdated=PICTURES, mend=True)
    folder.publish(outdated=(*PICTURES, *ASSIGNMENT_FILES), mend=True)
    if had_assignment:
        log.warning(
            "The assignment in %s was of the old result, and is removed. Run 'platofp assign' again.",
            folder.path,
        )


def _assignment_holds(standing: Run, inputs: RunInputs, tile_keys: dict[str, str]) -> bool:
    """An assignment stays as long as its windows and the settings that it was made from do."""
    is_calibrated = assignment_settings(standing).get("assign.tests") == "calibrated"
    sections = ("budget.", "assign.", *(("tolerance.", "vet.") if is_calibrated else ()))
    changed = differences(standing.settings, inputs.settings)
    return standing.record["tiles"]["keys"] == tile_keys and not any(
        key.startswith(sections) for key in changed
    )
