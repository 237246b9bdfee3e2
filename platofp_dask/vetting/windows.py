"""Finding each row's window in the run."""

import numpy as np
import pandas as pd

from platofp_dask.instrument.views import unit_column
from platofp_dask.survey.assigned import assigned_rows
from platofp_dask.survey.listed import listed_targets
from platofp_dask.survey.results import Run
from platofp_dask.survey.revisit import Revisit
from platofp_dask.vetting.masks import with_masks, with_metrics_readouts
from platofp_dask.vetting.signals import SignalTable, refuse
from platofp_dask.vetting.targets import with_targets
from platofp_dask.window.saturation import FLAGS

RUN_COLUMNS = ["ra", "dec", "ccd", "n_contaminants", "mask_nom", "mask_ext", "mask_sec", *FLAGS]


def assigned_windows(run: Run) -> pd.DataFrame | None:
    """The assignment's metrics and second masks, by `source_id` and `unit`, if there is an assignment."""
    unit = unit_column(run.settings)
    rows = assigned_rows(run, columns=["source_id", unit, "metric", "mask_second"])
    return None if rows is None else rows.rename(columns={unit: "unit"})


def find_windows(signals: SignalTable, revisit: Revisit) -> pd.DataFrame:
    """The rows, signal by signal, with the run's columns. `problem` says why a signal cannot be judged."""
    settings = revisit.settings
    rows = with_targets(signals.rows, revisit.store, listed_targets(revisit.run), settings)
    ids = rows["source_id"].dropna().unique().to_numpy(np.int64)
    known = revisit.windows_of(ids, RUN_COLUMNS)
    rows = with_windows(rows, known, unit_column(settings))
    rows = with_masks(rows, assigned_windows(revisit.run), settings.window.ring_px)
    rows = with_metrics_readouts(rows, signals.unread)
    rows["n_transits"] = rows["n_transits"].fillna(settings.eclipses.n_transits)
    problems = rows["problem"].replace("", None)
    rows["problem"] = problems.groupby(rows["number"]).transform("first").fillna("")
    return rows.sort_values(["number", "unit"], ignore_index=True)


def with_windows(rows: pd.DataFrame, known: pd.DataFrame, unit: str) -> pd.DataFrame:
    """Join each row to its window among the run's. `unit` is "group" or "camera"."""
    # Nullable types, since a row may have no window, and a float cannot hold an id.
    integers = dict.fromkeys(known.select_dtypes("integer"), "Int64")
    flags = dict.fromkeys(known.select_dtypes("bool"), "boolean")
    known = known.astype(integers | flags).rename(columns={"mask_nom": "run_mask_nom"})

    rows = _with_units(rows, known, unit)
    refuse(
        rows,
        rows.duplicated(["number", "unit"]) & rows["unit"].notna(),
        f"the signal '{{signal}}' has a second row for this {unit}. "
        "Give each signal its own name in the column signal.",
    )
    rows = rows.drop(columns=["ra", "dec", "group", "camera"])
    rows = rows.merge(known, how="left", on=["source_id", "unit"])

    has_no_window = (rows["problem"] == "") & rows["tile"].isna()
    is_target = rows["source_id"].isin(known["source_id"])
    units = rows["unit"].astype("string").fillna("")
    rows.loc[has_no_window, "problem"] = "The star is no target of this run."
    unseen = f"The run has no window of this target in {unit} " + units + "."
    rows["problem"] = rows["problem"].mask(has_no_window & is_target, unseen)
    return rows


def _with_units(rows: pd.DataFrame, known: pd.DataFrame, unit: str) -> pd.DataFrame:
    """A row may leave out its camera or group if the target has only one."""
    by_star = known.groupby("source_id", as_index=False).agg(n=("unit", "size"), first=("unit", "first"))
    windows = rows[["source_id"]].merge(by_star, how="left").set_index(rows.index)
    is_unclear = rows[unit].isna() & (windows["n"].fillna(0) > 1)
    refuse(rows, is_unclear, f"the run has several windows of this target. Say which in the column {unit}.")
    if unit == "group":
        refuse(
            rows,
            rows["camera"] > 0,
            "the run has no single cameras. Give each group's mean, or run with field.view = cameras.",
        )
    return rows.assign(unit=rows[unit].astype("Int64").fillna(windows["first"]))
