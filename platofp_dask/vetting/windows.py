"""Finding each row's window in the run, with its metric and masks."""

import numpy as np
import pandas as pd

from platofp_dask.config import Settings
from platofp_dask.instrument.views import unit_column
from platofp_dask.store.tiles import Store
from platofp_dask.support.log import log
from platofp_dask.survey.chosen_windows import read_windows
from platofp_dask.survey.results import Run
from platofp_dask.vetting.signals import ERRORS, READOUTS, refuse
from platofp_dask.window.masks import extended_mask
from platofp_dask.window.saturation import FLAGS

RUN_COLUMNS = ["ra", "dec", "ccd", "n_contaminants", "mask_nom", "mask_ext", "mask_sec", *FLAGS]
_FLUXES, _CENTROIDS = ("efx", "sfx", "tfx"), ("ncob", "ecob", "scob", "tcob")


def assigned_windows(run: Run) -> pd.DataFrame | None:
    """The assignment's metrics and second masks, by `source_id` and `unit`, if there is an assignment."""
    if not (run.path / "assignment.parquet").exists():
        return None
    unit = unit_column(run.settings)
    columns = ["source_id", unit, "metric", "mask_second"]
    return pd.read_parquet(run.path / "assignment.parquet", columns=columns).rename(columns={unit: "unit"})


def find_windows(rows: pd.DataFrame, run: Run, store: Store, settings: Settings) -> pd.DataFrame:
    """The rows, signal by signal, with the run's columns. `problem` says why a signal cannot be judged."""
    unit, ids = unit_column(settings), rows["source_id"].dropna().unique().to_numpy(np.int64)
    known = read_windows(run, store, RUN_COLUMNS, lambda table: np.isin(table["source_id"], ids))
    rows = _with_units(_with_numbers(rows), known, unit)
    refuse(
        rows,
        rows.duplicated(["number", "unit"]) & rows["unit"].notna(),
        f"the signal '{{signal}}' has a second row for this {unit}. "
        "Give each signal its own name in the column signal.",
    )
    has_neither = rows["duration_h"].isna() & ~(rows["depth_error_ppm"] > 0)
    refuse(
        rows,
        has_neither | (rows["depth_error_ppm"] == 0),
        "give a depth_error_ppm above 0, or leave it out and give duration_h.",
    )
    refuse(
        rows,
        rows["window_x_px"].isna() != rows["window_y_px"].isna(),
        "give both window_x_px and window_y_px, or neither.",
    )
    refuse(rows, rows["mask_nom"].fillna(1) == 0, "mask_nom has no pixel. Correct it, or leave it blank.")
    rows["n_transits"] = rows["n_transits"].fillna(settings.eclipses.n_transits)

    is_target = rows["source_id"].isin(known["source_id"])
    rows = rows.drop(columns=["ra", "dec", "group", "camera"]).rename(columns={"mask_nom": "given_nom"})
    # Nullable integers, since a float cannot hold an id.
    nullable = {
        name: {"i": "Int64", "b": "boolean"}.get(kind.kind, kind) for name, kind in known.dtypes.items()
    }
    rows = rows.merge(known.astype(nullable), how="left", on=["source_id", "unit"])
    unseen = (
        f"The run has no window of this target in {unit} " + rows["unit"].astype("string").fillna("") + "."
    )
    rows["problem"] = rows["problem"].mask(
        (rows["problem"] == "") & rows["tile"].isna(),
        unseen.where(is_target, "The star is no target of this run."),
    )
    rows["problem"] = rows["problem"].replace("", None).groupby(rows["number"]).transform("first").fillna("")
    return _with_masks(rows, assigned_windows(run), settings).sort_values(
        ["number", "unit"], ignore_index=True
    )


def _with_numbers(rows: pd.DataFrame) -> pd.DataFrame:
    fallback = (
        rows["source_id"]
        .astype("string")
        .fillna(rows["name"].where(rows["name"] != "", "row " + rows["row"].astype(str)))
    )
    rows = rows.assign(signal=rows["signal"].where(rows["signal"] != "", fallback))
    rows["number"] = pd.factorize(rows["signal"])[0]
    first_id = rows.groupby("number")["source_id"].transform("first")
    is_other = (rows["source_id"] != first_id).fillna(False)
    refuse(
        rows,
        is_other,
        "the signal '{signal}' has another target in an earlier row. Give it a name of its own.",
    )
    return rows


def _with_units(rows: pd.DataFrame, known: pd.DataFrame, unit: str) -> pd.DataFrame:
    """A row may leave out its camera or group if the target has only one."""
    counts = (
        known.groupby("source_id")["unit"]
        .agg(["size", "first"])
        .reindex(rows["source_id"].fillna(0).to_numpy(np.int64))
    )
    is_unclear = rows[unit].isna() & (counts["size"].to_numpy() > 1)
    refuse(rows, is_unclear, f"the run has several windows of this target. Say which in the column {unit}.")
    if unit == "group":
        refuse(
            rows,
            rows["camera"] > 0,
            "the run has no single cameras. Give each group's mean, or run with field.view = cameras.",
        )
    return rows.assign(unit=rows[unit].fillna(pd.Series(counts["first"].to_numpy(float))).astype("Int64"))


def _with_masks(rows: pd.DataFrame, assigned: pd.DataFrame | None, settings: Settings) -> pd.DataFrame:
    planned = pd.DataFrame({"metric": "", "mask_second": 0}, rows.index)
    if assigned is not None:
        keys = rows[["source_id", "unit"]].fillna(-1).astype(np.int64)
        planned = keys.merge(assigned, how="left").fillna({"metric": "", "mask_second": 0})
    nominal, extended, secondary, given, given_nom = (
        rows[name].fillna(0).to_numpy(np.int64, copy=True)
        for name in ("mask_nom", "mask_ext", "mask_sec", "mask_second", "given_nom")
    )
    for row in np.flatnonzero((given_nom > 0) & (given_nom != nominal)):
        nominal[row], extended[row] = given_nom[row], extended_mask(given_nom[row], settings.window.ring_px)

    # A second mask with no metric named serves whatever the row measured in it.
    metric = rows["metric"].where((rows["metric"] != "") | (given > 0), planned["metric"]).to_numpy(str)
    as_planned = (metric == planned["metric"].to_numpy(str)) & np.isin(metric, ("tfx", "tcob"))
    second = np.select(
        [
            metric == "ncob",
            given > 0,
            as_planned,
            np.isin(metric, ("efx", "ecob")),
            np.isin(metric, ("sfx", "scob")),
        ],
        [
            nominal,
            given,
            planned["mask_second"].to_numpy(np.int64),
            extended,
            np.where(secondary, secondary, extended),
        ],
    )
    rows = rows.assign(metric=metric, mask_nom=nominal, mask_second=second)
    for value, error in zip(READOUTS[1:], ERRORS[1:], strict=True):
        _require_a_mask(rows, value, error)
    return rows


def _require_a_mask(rows: pd.DataFrame, value: str, error: str) -> None:
    """Leave out, with a warning, what the window's metric does not measure."""
    is_given = rows[value].notna() & (rows["problem"] == "") & ((rows[value] != 0) | (rows[error] > 0))
    is_foreign = rows["metric"].isin(["none", *(_CENTROIDS if value.endswith("ppm") else _FLUXES)])
    if len(foreign := rows[is_given & is_foreign]):
        first = foreign.iloc[0]
        log.warning(
            f"{first['place']} {first['row']}: the metric {first['metric']} does not measure {value}, "
            f"so it is left out of {len(foreign):,} row(s). If the window had another, give it in 'metric'."
        )
    remedy = "Give metric, and for a tailored one mask_second, or run 'platofp assign' first."
    refuse(
        rows,
        is_given & ~is_foreign & (rows["mask_second"] == 0),
        f"the mask of {value} is not known. {remedy}",
    )
    rows.loc[is_foreign | (rows["mask_second"] == 0), value] = np.nan
    refuse(
        rows,
        is_given & ~is_foreign & (rows[error] == 0) & (rows[value].abs() > 1e-9),
        f"{value} has an error of 0. Correct it.",
    )
    rows.loc[~is_given & (rows[error] == 0), value] = np.nan
