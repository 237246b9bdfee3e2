"""The main job: decide what is stale, compute it, and publish the run whole."""

import shutil
import time
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from platofp_dask import __version__
from platofp_dask.analysis.results import RUN_FORMAT, Run, finished_run, open_run
from platofp_dask.config import Settings
from platofp_dask.config_sources import FILE_KEYS, differences
from platofp_dask.files import code_fingerprint, remove, write_json
from platofp_dask.folders import OutputFolder
from platofp_dask.pipeline import run_inputs
from platofp_dask.pipeline.cluster import RESULT_CODE, Cluster
from platofp_dask.pipeline.plan import Plan
from platofp_dask.pipeline.receipts import adopt_tile, holds_tile, keep_only
from platofp_dask.progress import log, timed

# What other commands have made from a run is out of date once the run changes.
DERIVED = (
    *("report.html", "figures", "windows", "mask_library.csv", "assignment.json", "assignment.parquet"),
    *("assignment.csv", "assignment_curve.csv", "assignment_strategies.csv"),
)
_LIBRARIES = ("dask", "distributed", "numba", "numpy", "pandas", "pyarrow")


def run_job(
    catalogs: list[Any],
    folder: OutputFolder,
    settings: Settings,
    cluster: Cluster,
    *,
    previous: Run | None,
    reuse: Run | None,
) -> Run:
    """Bring a claimed folder up to date. `previous` is the run in it that must keep its settings, if any."""
    start_s = time.perf_counter()
    timings_s: dict[str, float] = {}
    inputs = run_inputs.input_fingerprints(settings)
    if previous:
        run_inputs.require_same_settings(previous, settings, inputs, not catalogs)
    with timed(timings_s, "store"):
        choice = run_inputs.choose_store(catalogs, settings, folder, reuse, cluster)
    store = choice.store
    store.require_margin(settings.window.radius_px, settings.radius_arcsec)
    settings, pointing_from = run_inputs.choose_pointing(settings, store, previous or reuse)
    if previous:
        run_inputs.require_same_settings(previous, settings, inputs, not catalogs)

    standing = finished_run(folder.path)
    warnings = store.manifest["warnings"] + run_inputs.coverage_warnings(store, settings)
    plan = Plan(
        folder, settings, store, inputs, [run for run in (standing, reuse) if run], warnings, timings_s
    )
    store_record = {
        name: store.manifest[name] for name in ("origin", "rows", "filled_in", "inputs", "margin_arcsec")
    }
    store_record |= {
        "path": run_inputs.OWN_STORE if choice.is_own else str(store.path),
        "is_built_in": not catalogs,
        "fingerprint": store.fingerprint,
    }
    twin = next((run for run in plan.donors if _is_current(run, plan)), None)
    is_staged = (folder.staging / run_inputs.OWN_STORE).exists()
    if twin and twin is standing and not is_staged and _names_same_files(twin, settings, store_record):
        log.info("Nothing has changed: %s is up to date", folder.path)
        return twin

    if twin:
        log.info("Nothing has changed since %s, so its results are taken over", twin.path)
        summary, tile_keys, n_computed = _take_over(twin, folder), twin.record["tiles"]["keys"], 0
    else:
        from platofp_dask.pipeline.computation import compute

        summary, tile_keys, n_computed = compute(plan, cluster)
    keep_only(folder.staging, tile_keys)
    record = {
        "format_version": RUN_FORMAT,
        "platofp_version": __version__,
        "finished_utc": datetime.now(UTC).isoformat(timespec="seconds"),
        "key": plan.key,
        "settings": settings.model_dump(mode="json"),
        "pointing_deg": settings.field.pointing_deg,
        "pointing_from": pointing_from,
        "store": store_record,
        "inputs": inputs,
        "code": code_fingerprint(*RESULT_CODE),
        "versions": {name: version(name) for name in _LIBRARIES},
        "rows": {"targets": summary["n_windows"], "contaminants": summary["n_listed_contaminants"]},
        "timings_s": timings_s | {"total": round(time.perf_counter() - start_s, 3)},
        "tables": sorted(path.name for path in (folder.staging / "tables").iterdir()),
        "tiles": {"computed": n_computed, "reused": len(tile_keys) - n_computed, "keys": tile_keys},
    }
    write_json(folder.staging / "run.json", record)
    write_json(folder.staging / "summary.json", summary)
    folder.publish(outdated=DERIVED)
    return open_run(folder.path)


def _is_current(run: Run, plan: Plan) -> bool:
    return (
        run.record["key"] == plan.key
        and all((run.path / "tables" / name).is_file() for name in run.record["tables"])
        and all(holds_tile(run.path, name, key) for name, key in run.record["tiles"]["keys"].items())
    )


def _names_same_files(run: Run, settings: Settings, store_record: dict[str, Any]) -> bool:
    """Later commands look for the inputs where run.json says, so it must follow a file that has moved."""
    moved = set(differences(run.settings, settings)) & set(FILE_KEYS)
    return run.record["store"] == store_record and not moved


def _take_over(twin: Run, folder: OutputFolder) -> dict[str, Any]:
    for name, key in twin.record["tiles"]["keys"].items():
        adopt_tile(folder.staging, name, key, [twin.path])
    tables = folder.staging / "tables"
    remove(tables)
    tables.mkdir(parents=True)
    for name in twin.record["tables"]:
        shutil.copyfile(twin.path / "tables" / name, tables / name)
    return twin.summary
