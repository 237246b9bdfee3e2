"""The Python functions behind the commands.

All take `settings`: a mapping with dotted or nested keys, a TOML file's path, or a `Settings`. Those that
compute take `client`, a Dask client of the caller's, which is used in place of the `cluster` settings and
left open. A mistake raises `PlatofpError`. Messages go to the logger "platofp".
"""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from platofp_dask.analysis.results import Inspection, Run, finished_run, open_run
from platofp_dask.catalog.memory import save_tables
from platofp_dask.catalog.sources import archive_source, file_source, synthetic_source
from platofp_dask.config import Settings
from platofp_dask.config_sources import SettingsSource, given_keys, load_settings
from platofp_dask.errors import PlatofpError, explain_disk_errors
from platofp_dask.files import read_json, write_json
from platofp_dask.folders import Kind, OutputFolder, claim
from platofp_dask.pipeline.cluster import Cluster
from platofp_dask.pipeline.ingest import update_store
from platofp_dask.pipeline.run import run_job
from platofp_dask.pipeline.run_inputs import follow_up_settings, repeat_settings
from platofp_dask.progress import log

if TYPE_CHECKING:
    from platofp_dask.analysis.comparison import Comparison

PathLike = str | Path


def run(
    catalog: Any = None,
    *,
    out: PathLike,
    settings: SettingsSource = None,
    client: Any = None,
    report: bool = True,
    overwrite: bool = False,
    reuse: PathLike | None = None,
) -> Run:
    """Compute every target's window, reduce the results, and write them to the folder `out`.

    `catalog` is a star file, a folder of them, a store, a pandas, astropy, Arrow or Dask table, or a list
    of these. With none, the synthetic field is used. Repeating a run finishes it or brings it up to date,
    starting from its settings; `overwrite` starts from the defaults and may change them. Tiles of the run
    `reuse` are taken over where nothing that touches them has changed.
    """
    given = given_keys(settings)
    with _cluster_for(out, load_settings(_cluster_keys(given)), client) as cluster:
        return _run(catalog, out, given, cluster, report=report, overwrite=overwrite, reuse=reuse)


def ingest(
    catalog: Any,
    *,
    out: PathLike,
    settings: SettingsSource = None,
    client: Any = None,
    overwrite: bool = False,
) -> Path:
    """Turn star files or tables into a HEALPix store for repeated runs, and return its path."""
    resolved = load_settings(settings)
    with _working_in(out, "store", resolved, client) as (folder, cluster):
        paths, labels = save_tables(_as_list(catalog), folder.saved_tables, resolved.catalog, cluster.client)
        return update_store(folder, file_source(paths, resolved, labels), cluster, overwrite=overwrite)


def synth(
    *, out: PathLike, settings: SettingsSource = None, client: Any = None, overwrite: bool = False
) -> Path:
    """Make the synthetic field for the configured pointing and view as a store, and return its path."""
    resolved = load_settings(settings)
    with _working_in(out, "store", resolved, client) as (folder, cluster):
        return update_store(folder, synthetic_source(resolved), cluster, overwrite=overwrite)


def fetch(
    *, out: PathLike, settings: SettingsSource = None, client: Any = None, overwrite: bool = False
) -> Path:
    """Download the configured field, or `fetch.cone`, from the Gaia archive. Returns the store's path."""
    resolved = load_settings(settings)
    with _working_in(out, "store", resolved, client) as (folder, cluster):
        return update_store(folder, archive_source(resolved), cluster, overwrite=overwrite)


def assign(
    out: PathLike, *, settings: SettingsSource = None, client: Any = None, report: bool = True
) -> dict[str, Any]:
    """Give each target of a run the metric and mask that catch the most false positives within the budgets.

    Writes assignment.parquet and its companions, and returns the content of assignment.json. If the run
    has a report it is made again, or with `report=False` removed, since it would be out of date.
    """
    from platofp_dask.pipeline.assign import assign_metrics

    resolved = follow_up_settings(open_run(out), settings, free=("budget.", "assign.", "targets.list"))
    with _working_in(out, "run", resolved, client) as (folder, cluster):
        had_report = (folder.path / "report.html").exists()
        record = assign_metrics(open_run(out), folder, resolved, cluster)
        if report and had_report:
            _write_report(folder)
    return record


def make_report(out: PathLike, *, settings: SettingsSource = None) -> Path:
    """Write a run's report.html and figures, and return the report's path."""
    follow_up_settings(open_run(out), settings)
    with claim(out, "run") as folder:
        return _write_report(folder)


def inspect_target(
    out: PathLike, source_id: int | str, *, settings: SettingsSource = None, picture: PathLike | None = None
) -> Inspection:
    """One target's rows, as `.target`, `.contaminants` and `.assignment`, and a picture of its window.

    The picture goes to `picture`, by default OUT/windows/SOURCE_ID.png; its path is `.picture`.
    """
    from platofp_dask.pipeline.inspection import gather, parse_id
    from platofp_dask.report.window_figures import save_window_picture

    finished, source_id = open_run(out), parse_id(source_id)
    follow_up_settings(finished, settings)
    inspection, views = gather(finished, source_id)
    if not views:
        return inspection
    path = Path(picture or finished.path / "windows" / f"{source_id}.png")
    with explain_disk_errors(path):
        save_window_picture(inspection, views, path, is_synthetic=finished.summary["synthetic"])
    return replace(inspection, picture=path)


def compare(runs: Sequence[PathLike], *, out: PathLike | None = None) -> "Comparison":
    """Set runs, or those of a sweep, beside the first. With `out`, also write the tables and a figure there.

    The result has four frames: `.settings`, `.results`, `.counts` and `.targets`.
    """
    from platofp_dask.analysis.comparison import compare_runs

    members = [
        Path(path, name) for path in _as_list(runs) for name in read_json(Path(path, "sweep.json")) or [""]
    ]
    opened = [open_run(path) for path in members]
    if len(opened) < 2:
        raise PlatofpError("There is nothing to compare. Give two or more runs, or the folder of a sweep.")
    comparison = compare_runs(opened)
    if out is not None:
        from platofp_dask.report.comparison import write_comparison

        with claim(out, "comparison") as folder:
            write_comparison(comparison, folder)
    return comparison


def sweep(
    catalog: Any = None,
    *,
    out: PathLike,
    vary: Mapping[str, Sequence[Any]],
    settings: SettingsSource = None,
    client: Any = None,
    overwrite: bool = False,
) -> "Comparison":
    """Run once for each combination of the values in `vary`, on one store and one cluster, and compare.

    Each run is a folder in `out`, and the comparison is written to its folder "comparison". If a `budget`
    or `assign` setting is varied, each run is also assigned.
    """
    combinations = _combinations(vary)
    cases = {
        _case_name(n, case): given_keys(settings) | given_keys(case) for n, case in enumerate(combinations, 1)
    }
    resolved = [load_settings(given) for given in cases.values()]
    if "window.radius_px" in vary:  # one store must serve the widest radius
        margin_arcsec = max(case.margin_arcsec for case in resolved)
        cases = {name: given | {"store.margin_arcsec": margin_arcsec} for name, given in cases.items()}
    with _working_in(out, "sweep", resolved[0], client) as (folder, cluster):
        previous = None
        for name, given in cases.items():
            log.info("Sweep: %s", name)
            previous = _run(
                catalog, folder.path / name, given, cluster, report=False, overwrite=overwrite, reuse=previous
            ).path
            if any(key.startswith(("budget.", "assign.")) for key in vary):
                assign(previous, client=cluster.client(), report=False)
        if left := sorted(
            path.parent.name for path in folder.path.glob("*/run.json") if path.parent.name not in cases
        ):
            log.info("Runs of an earlier sweep stay, but are not compared: %s", ", ".join(left))
        write_json(folder.path / "sweep.json", list(cases))
        return compare([folder.path], out=folder.path / "comparison")


def _run(
    catalog: Any,
    out: PathLike,
    given: dict[str, Any],
    cluster: Cluster,
    *,
    report: bool,
    overwrite: bool,
    reuse: PathLike | None,
) -> Run:
    donor = None if reuse is None else open_run(Path(reuse).expanduser().resolve())
    # The cluster closes first, so that no worker is still writing when the lock is let go.
    with claim(out, "run") as folder, cluster.closing_on_error():
        standing = finished_run(folder.path)
        previous = None if overwrite else standing
        finished = run_job(
            _as_list(catalog),
            folder,
            repeat_settings(previous, given),
            cluster,
            previous=previous,
            reuse=donor,
        )
        for warning in finished.summary["warnings"]:
            log.warning(warning)
        if report and not (folder.path / "report.html").exists():
            _write_report(folder)
        return finished


def _write_report(folder: OutputFolder) -> Path:
    from platofp_dask.report.page import write_report

    return write_report(open_run(folder.path), folder)


def _cluster_keys(given: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in given.items() if key.startswith("cluster.")}


def _cluster_for(out: PathLike, settings: Settings, client: Any) -> Cluster:
    return Cluster(settings.cluster, client, Path(out).expanduser().absolute() / "logs")


@contextmanager
def _working_in(
    out: PathLike, kind: Kind, settings: Settings, client: Any
) -> Iterator[tuple[OutputFolder, Cluster]]:
    with claim(out, kind) as folder, _cluster_for(out, settings, client) as cluster:
        yield folder, cluster


def _as_list(catalog: Any) -> list[Any]:
    return [] if catalog is None else list(catalog) if isinstance(catalog, list | tuple) else [catalog]


def _combinations(vary: Any) -> list[dict[str, Any]]:
    if not isinstance(vary, Mapping) or any(
        isinstance(values, str) or not isinstance(values, Iterable) for values in vary.values()
    ):
        raise PlatofpError('`vary` must give a list for each setting, as in {"window.ring_px": [1, 2]}.')
    if any(key.startswith("cluster.") for key in vary):
        raise PlatofpError("A sweep runs on one cluster, so its settings cannot vary. Make separate runs.")
    combinations = [dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())]
    if len(combinations) < 2:
        raise PlatofpError("A sweep needs two or more values, between commas: --vary window.ring_px=1,2.")
    return combinations


def _case_name(number: int, case: dict[str, Any]) -> str:
    words = [f"{key.rpartition('.')[2]}={Path(str(value)).name or 'default'}" for key, value in case.items()]
    return re.sub(r"[^\w.=+-]+", "_", "-".join([str(number), *words]))[:100]
