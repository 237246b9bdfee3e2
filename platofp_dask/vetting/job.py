"""`platofp vet`: read the signals, find their windows, judge them on the cluster, and gather the results."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from platofp_dask import __version__
from platofp_dask.cluster.client import Cluster
from platofp_dask.config import Settings
from platofp_dask.instrument.views import notices, unit_column
from platofp_dask.support.files import atomic, write_json
from platofp_dask.support.log import log
from platofp_dask.survey.chosen_windows import in_batches
from platofp_dask.survey.results import RUN_FORMAT, SYNTHETIC_NOTICE, Run, write_csv
from platofp_dask.survey.revisit import Revisit
from platofp_dask.vetting.motions import warn_of_drift
from platofp_dask.vetting.priors import make_priors
from platofp_dask.vetting.probabilities import NO_FITS, NO_SOURCES, Evidence, judge_signals
from platofp_dask.vetting.score import score
from platofp_dask.vetting.signals import ERRORS, READOUTS, read_signals
from platofp_dask.vetting.verdicts import signal_table, source_table
from platofp_dask.vetting.windows import find_windows

_WHOLE = ["number", "source_id", "unit", "tile", "ccd", "n_contaminants", "mask_nom", "mask_second"]
_REAL = ["p_mag", "ra", "dec", "window_x_px", "window_y_px", "duration_h", "n_transits", *READOUTS, *ERRORS]


class Findings(NamedTuple):
    """`signals` is indexed by the signal's number, which is also a column of `sources` and `windows`."""

    signals: pd.DataFrame
    sources: pd.DataFrame
    windows: pd.DataFrame
    evidence: dict[int, Evidence]
    record: dict[str, Any]


def vet_signals(
    run: Run, signals_source: Any, settings: Settings, scratch: Path, cluster: Cluster, *, with_pages: bool
) -> Findings:
    label = str(signals_source) if isinstance(signals_source, str | os.PathLike) else "the table of signals"
    table = read_signals(signals_source, label)
    revisit = Revisit(run, settings, scratch, cluster)
    rows = find_windows(table, revisit)
    usable = rows[rows["problem"] == ""]
    windows = pd.concat([usable[_WHOLE].astype(np.int64), usable[_REAL].astype(float)], axis=1)
    windows["has_page"] = _has_page(usable, settings) & with_pages

    prior = make_priors(settings, revisit.method.population)
    judged = revisit.map_tiles("Vetting", judge_signals, in_batches(windows, "number"), prior=prior)
    parts = [part for _, part in judged]
    fits = pd.concat([part.signals for part in parts] or [NO_FITS]).set_index("number")
    sources = source_table(
        pd.concat([part.sources for part in parts] or [NO_SOURCES], ignore_index=True), fits, settings.vet
    )
    signals = signal_table(rows, fits, sources, settings.vet)
    for name in sorted(table.given & {"true_source_id", "true_kind"}) + ["name"] * bool(rows["name"].any()):
        signals[name] = rows.groupby("number")[name].first()
    sources.insert(0, "signal", signals["signal"].loc[sources["number"]].to_numpy())
    _warn_of_lacking_targets(rows)
    if settings.field.star_epoch is None:
        warn_of_drift(sources)

    record = {
        "format_version": RUN_FORMAT,
        "platofp_version": __version__,
        "run": str(run.path),
        "signals_file": label,
        "notices": [SYNTHETIC_NOTICE] * run.typed_summary.synthetic + notices(settings),
        "settings": settings.model_dump(
            mode="json", include={"tolerance": True, "vet": True, "assign": {"binary_share"}}
        ),
        "unit": unit_column(settings),
        "verdicts": {
            name: int((signals["verdict"] == name).sum()) for name in ("on_target", "off_target", "undecided")
        },
        "n_untrusted": int((~signals["is_trusted"]).sum()),
        "score": score(signals.assign(true_kind=signals.get("true_kind", "")))
        if "true_source_id" in table.given
        else None,
    }
    return Findings(
        signals, sources, usable, {n: shown for part in parts for n, shown in part.evidence.items()}, record
    )


def _has_page(rows: pd.DataFrame, settings: Settings) -> pd.Series:
    if unknown := set(settings.vet.pages) - set(rows["signal"]):
        log.warning(f"No page is drawn for '{min(unknown)}', which is no signal that can be judged.")
    return rows["signal"].isin(settings.vet.pages) | (rows["number"].nunique() <= settings.vet.max_pages)


def _warn_of_lacking_targets(rows: pd.DataFrame) -> None:
    for problem, signals in rows[rows["problem"] != ""].groupby("problem")["signal"].unique().head(5).items():
        log.warning(f"{len(signals):,} signal(s), such as '{signals[0]}', stay undecided. {problem}")


def write_tables(findings: Findings, folder: Path) -> None:
    sources = findings.sources.drop(columns="number")
    for name, table in (("signals", findings.signals), ("sources", sources)):
        with atomic(folder / f"{name}.parquet") as partial:
            table.to_parquet(partial, index=False)
        write_csv(folder / f"{name}.csv", table)
    write_csv(folder / "follow_up.csv", sources[~sources["is_cleared"]].drop(columns="is_cleared"))
    write_json(folder / "vetting.json", findings.record)
