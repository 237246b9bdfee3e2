"""Which of a run's windows a row means, and what that window measured with: its metric and masks.

The spacecraft rolls between quarters, so each has its own windows. A row's own word on its masks goes before
its plan's, and that before the run's. All this happens in the driver, on whole tables, and ends in a
`RunWindow` for each row.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from platofp_dask.catalog.matching import match_entries
from platofp_dask.catalog.target_list import make_entries
from platofp_dask.config import Settings
from platofp_dask.config.sections import DAYS_PER_QUARTER
from platofp_dask.config.sources import differences, load_settings
from platofp_dask.errors import PlatofpError
from platofp_dask.instrument.geometry import place, unit_pixels
from platofp_dask.instrument.pointing import notices, offset_position_deg, unit_column
from platofp_dask.store.stars import Stars
from platofp_dask.store.tiles import Store
from platofp_dask.support.log import log
from platofp_dask.survey.plans import NO_PLAN
from platofp_dask.survey.results import SYNTHETIC_NOTICE, Run
from platofp_dask.survey.revisit import Revisit
from platofp_dask.survey.selection import listed_hosts, listed_targets
from platofp_dask.vetting.plans import FlownPlans, settled
from platofp_dask.vetting.provider import Origin
from platofp_dask.vetting.signals import Signal, Target, match_targets, refuse
from platofp_dask.window.apertures import extended_mask
from platofp_dask.window.metrics import CARRIED_METRICS
from platofp_dask.window.pixels import window_corner
from platofp_dask.window.saturation import FLAGS

WINDOW_KEYS = ["source_id", "quarter", "unit"]
RUN_PLACE = ["run_window_x_px", "run_window_y_px"]  # of a target in the window of another quarter's run
_OF_STARS = ["ra", "dec", "p_mag", "tile"]
_OF_WINDOWS = ["ccd", "mask_nom", "mask_ext", "mask_sec", *FLAGS]
_OF_A_PLAN = ["plan", "date_jd", "from_jd"]  # which tell apart a signal's rows of one window
# Runs that differ in these put their windows elsewhere, so their masks cannot be used together.
_PLACING_KEYS = ("field.view", "field.pointing", "camera.")
_MAY_DIFFER = ("camera.full_well_e", "camera.vignetting")
_MOST_YEARS_APART = 5  # assumed. It only sets when two runs' epochs get a warning
EMPTY_MASK = 0
_FLUXES = {name for name, metric in CARRIED_METRICS.items() if metric.kind == "flux"}
_CENTROIDS = {name for name, metric in CARRIED_METRICS.items() if metric.kind == "centroid"}


class RunWindow(NamedTuple):
    """One window of a run's target. A mask has one bit for each pixel."""

    source_id: int
    ra: float
    dec: float
    p_mag: float
    quarter: int
    unit: int  # the group or camera
    ccd: int
    plan: str  # the id of that under which it was measured
    metric: str  # '' if the row brought its own masks and named none
    mask_nom: int
    mask_second: int
    window_x_px: float  # where the target lay, from the window's corner; NaN if where the run puts it
    window_y_px: float
    is_flagged: bool  # by the run, since it saturates or lies under a bleed trail
    remark: str  # on how its plan was found, or ''
    title: str = ""  # for the page, if it is only a stretch of its quarter
    series_file: str = ""  # the simulator's file that it is from, if any


def run_windows(rows: pd.DataFrame) -> dict[int, RunWindow]:
    """The records of some rows of `Quarters.with_windows` that have no problem, by their index."""
    rows = rows.assign(is_flagged=rows[list(FLAGS)].any(axis=1))
    columns = [rows[name].tolist() for name in RunWindow._fields if name not in RunWindow._field_defaults]
    return dict(zip(rows.index, map(RunWindow, *columns), strict=True))


def at_its_window(signal: Signal, window: RunWindow) -> Signal:
    """A target that was given by its id alone gets its place and magnitude from the run."""
    return signal._replace(target=Target(window.source_id, window.ra, window.dec, window.p_mag))


def in_batches_by_tile(rows: pd.DataFrame, key: str, size: int) -> list[tuple[int, list[int]]]:
    """Each task's tile, and up to `size` values of the column `key`. The fullest tasks come first."""
    batches = []
    for tile, values in rows.drop_duplicates(key).groupby("tile")[key]:
        batches += [(int(tile), values.iloc[n : n + size].tolist()) for n in range(0, len(values), size)]
    return sorted(batches, key=lambda batch: len(batch[1]), reverse=True)


def find_run_targets(
    rows: pd.DataFrame, stars: Store | Stars, named: pd.DataFrame | None, settings: Settings
) -> pd.DataFrame:
    """`named` has the `source_id` and `name` of the run's listed targets, if it has a list."""
    # A bare id needs no search of the store: the run has its windows, or it has not.
    is_bare_id = rows["has_id"] & rows["ra"].isna() & rows["release"].isin(["", "dr3"])
    if named is not None:
        is_bare_id &= rows["name"] == ""
    rows = match_targets(rows, ~is_bare_id, stars, settings, named)

    lost = rows[~is_bare_id & ~rows["is_listed"] & (rows["problem"] == "")]
    problem = pd.Series("No star of the run's target list has this name.", lost.index)
    radius_arcsec = settings.targets.match_radius_arcsec
    problem[lost["ra"].notna()] = f"The catalogue has no star within {radius_arcsec:g} arcsec."
    problem[lost["has_id"]] = "The star is no target of this run: its id is " + lost["cause"] + "."
    rows.loc[lost.index, "problem"] = problem
    if named is not None:
        names = dict(zip(named["source_id"], named["name"], strict=True))
        rows["listed_name"] = rows["source_id"].astype(object).map(names).fillna("")
    return rows


@dataclass(frozen=True)
class Quarters:
    """A run, which gives the stars and the instrument, and any runs of other quarters, which give masks."""

    revisit: Revisit
    other_runs: Sequence[Run] = ()

    @cached_property
    def runs(self) -> dict[int, Run]:
        first = self.revisit.run
        runs = {first.settings.field.quarter: first}
        for run in self.other_runs:
            quarter = run.settings.field.quarter
            if quarter in runs:
                raise PlatofpError(
                    f"{runs[quarter].path} and {run.path} are both of quarter {quarter}. Give only one."
                )
            changes = differences(first.settings, run.settings)
            for key in sorted(changes.keys() - set(_MAY_DIFFER)):
                if key.startswith(_PLACING_KEYS):
                    raise PlatofpError(
                        f"{run.path} has {key} = {changes[key][1]}, but {first.path} has {changes[key][0]}. "
                        "Give runs of one instrument, which differ in field.quarter."
                    )
            epochs = [its.settings.field.star_epoch for its in (first, run)]
            if epochs.count(None) == 1 or abs((epochs[0] or 0) - (epochs[1] or 0)) > _MOST_YEARS_APART:
                log.warning(
                    f"{run.path} and {first.path} have their stars at different epochs, so a fast neighbour "
                    "may be misplaced. Give both the same field.epoch."
                )
            runs[quarter] = run
        return runs

    def settings_in(self, quarter: int) -> Settings:
        """With no run of its own, a quarter's date is that many quarters of a year from the run's."""
        settings = self.revisit.settings
        date = settings.field.date
        if quarter in self.runs:
            date = self.runs[quarter].settings.field.date
        elif date is not None:
            date += timedelta(DAYS_PER_QUARTER * (quarter - settings.field.quarter))
        return load_settings(settings, {"field.quarter": quarter, "field.date": date and date.isoformat()})

    def origin(self) -> Origin:
        run = self.revisit.run
        settings = self.revisit.settings
        return Origin(
            unit_column(settings),
            run=str(run.path),
            notices=[SYNTHETIC_NOTICE] * run.typed_summary.synthetic + notices(settings),
            has_moved_stars=settings.field.star_epoch is not None,
        )

    def find_targets(self, rows: pd.DataFrame) -> pd.DataFrame:
        revisit = self.revisit
        rows = find_run_targets(rows, revisit.store, listed_targets(revisit.run), revisit.settings)
        # What the signals leave unsaid of their stars, the run's list may know.
        hosts = listed_hosts(revisit.run).reset_index().astype({"source_id": "Int64"})
        of_rows = rows[["source_id"]].merge(hosts, how="left").set_index(rows.index)
        return rows.fillna(of_rows.drop(columns="source_id"))

    @cached_property
    def plans(self) -> FlownPlans:
        return FlownPlans(list(self.runs.values()), self.revisit.settings)

    def with_windows(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Each row with its plan, window and masks, which make a `RunWindow`, or with a `problem`.

        The rows have what `FlownPlans.candidates` and `settled` need. One that spans an update becomes two.
        """
        settings = self.revisit.settings
        rows = self.plans.candidates(rows)
        rows = join_windows(rows, self.windows(rows[rows["problem"] == ""]), unit_column(settings))
        rows = self.plans.with_planned_windows(rows)
        rows["has_no_masks"] = (rows["problem"] == "") & rows["mask_nom"].isna() & rows["run_mask_nom"].isna()
        lacking = "The star is no target of the run of quarter " + rows["quarter"].astype(str) + "."
        unknown = "No run has its masks. Add that quarter's run with --run."
        lacking = lacking.where(rows["quarter"].isin(self.runs), unknown)
        rows["problem"] = rows["problem"].mask(rows["has_no_masks"], lacking)
        rows = settled(with_masks(rows, settings.window.ring_px))
        if settings.camera.full_well_e:
            is_unknown = (rows["problem"] == "") & rows[list(FLAGS)].isna().all(axis=1)
            for quarter in sorted(set(rows.loc[is_unknown, "quarter"]) - set(self.runs)):
                log.warning(f"Bleed trails in quarter {quarter} are not known. To know them, add its run.")
        return rows.assign(plan=rows["plan"].replace("", NO_PLAN))

    def windows(self, rows: pd.DataFrame) -> pd.DataFrame:
        """All windows of the rows' stars in their quarters. Only a quarter's run knows its masks."""
        runs_quarter = self.revisit.settings.field.quarter
        asked = rows[["source_id", "quarter", "plan"]].dropna()
        own = self.revisit.windows_of(asked["source_id"].unique(), ["ra", "dec", *_OF_WINDOWS])
        parts = [own.assign(quarter=runs_quarter)]
        # An earlier plan may have had a star that is no longer a target.
        has_gone = self.plans.is_earlier(asked["plan"]) & ~asked["source_id"].isin(own["source_id"])
        others = asked.loc[(asked["quarter"] != runs_quarter) | has_gone, ["source_id", "quarter"]]
        others = others.drop_duplicates().astype(np.int64)
        stars = self._stars(others["source_id"].unique(), own) if len(others) else own
        for quarter, its in others.groupby("quarter"):
            its_stars = stars[stars["source_id"].isin(its["source_id"])]
            parts.append(self._placed(its_stars, int(quarter)))
        # Nullable types, since a row may have no window, and a float cannot hold an id.
        types = dict.fromkeys([*WINDOW_KEYS, "tile", *_OF_WINDOWS], "Int64") | dict.fromkeys(FLAGS, "boolean")
        columns = [*WINDOW_KEYS, *_OF_STARS, *_OF_WINDOWS, *RUN_PLACE]
        return pd.concat([part.reindex(columns=columns).astype(types) for part in parts], ignore_index=True)

    def _stars(self, ids: np.ndarray, own: pd.DataFrame) -> pd.DataFrame:
        """These stars, from the run's windows or else from its store."""
        columns = ["source_id", *_OF_STARS]
        stars = own.drop_duplicates("source_id")[columns]
        lacking = np.setdiff1d(ids, stars["source_id"])
        if not len(lacking):
            return stars
        store = self.revisit.store
        radius_arcsec = self.revisit.settings.targets.match_radius_arcsec
        found = match_entries(make_entries(len(lacking), source_id=lacking), store, radius_arcsec).entries
        found = found[found["is_matched"]]
        numbers = {tile.name: number for number, tile in enumerate(store.tiles)}
        found = found.assign(tile=found["tile"].map(numbers))[columns]
        return pd.concat([stars, found.astype(stars.dtypes)], ignore_index=True)

    def _placed(self, stars: pd.DataFrame, quarter: int) -> pd.DataFrame:
        placements = place(stars["ra"].to_numpy(), stars["dec"].to_numpy(), self.settings_in(quarter))
        seen = [stars.assign(unit=unit, ccd=its.ccd)[its.seen] for unit, its in placements.items()]
        windows = pd.concat(seen).assign(quarter=quarter)
        if quarter not in self.runs or quarter == self.revisit.settings.field.quarter:
            return windows
        run = self.runs[quarter]
        revisit = Revisit(run, run.settings, self.revisit.scratch)
        of_run = revisit.windows_of(windows["source_id"], ["ra", "dec", *_OF_WINDOWS])
        # That run's stars may have moved on, and its masks count from its own windows' corners.
        on_ccd_px = window_pixels({name: of_run[name].to_numpy() for name in of_run}, run.settings)
        of_run[RUN_PLACE] = on_ccd_px - np.vectorize(window_corner, otypes=[float])(on_ccd_px)
        of_run = of_run.drop(columns=[*_OF_STARS, "ccd"])
        return windows.merge(of_run, how="left", on=["source_id", "unit"])


def join_windows(rows: pd.DataFrame, known: pd.DataFrame, unit: str) -> pd.DataFrame:
    """Join each row to its window among `Quarters.windows`. `unit` is "group" or "camera"."""
    known = known.rename(columns={"mask_nom": "run_mask_nom"})
    rows = _with_units(rows, known, unit)
    refuse(
        rows,
        rows.duplicated(["number", "quarter", "unit", "stretch", *_OF_A_PLAN]) & rows["unit"].notna(),
        f"the signal '{{signal}}' has a second row for this {unit}. "
        "Give each signal its own name in the column signal, or each row its quarter, plan or date.",
    )
    rows = rows.drop(columns=["ra", "dec", "p_mag", "group", "camera"])
    rows = rows.merge(known, how="left", on=WINDOW_KEYS)
    for name in RUN_PLACE:
        given = name.removeprefix("run_")
        rows[given] = rows[given].fillna(rows.pop(name))

    has_no_window = (rows["problem"] == "") & rows["tile"].isna()
    is_target = rows["source_id"].isin(known["source_id"])
    rows.loc[has_no_window, "problem"] = "The star is no target of this run."
    units = (f"{unit} " + rows["unit"].astype("string")).fillna(f"any {unit}")
    unseen = (
        "The run has no window of this target in "
        + units
        + " in quarter "
        + rows["quarter"].astype(str)
        + "."
    )
    rows["problem"] = rows["problem"].mask(has_no_window & is_target, unseen)
    return rows


def _with_units(rows: pd.DataFrame, known: pd.DataFrame, unit: str) -> pd.DataFrame:
    """A row may leave out its camera or group if the target has only one."""
    keys = ["source_id", "quarter"]
    by_star = known.groupby(keys, as_index=False).agg(n=("unit", "size"), first=("unit", "first"))
    windows = rows[keys].merge(by_star, how="left").set_index(rows.index)
    is_unclear = rows[unit].isna() & (windows["n"].fillna(0) > 1)
    refuse(rows, is_unclear, f"the run has several windows of this target. Say which in the column {unit}.")
    if unit == "group":
        refuse(
            rows,
            rows["camera"] > 0,
            "the run has no single cameras. Give each group's mean, or run with field.view = cameras.",
        )
    return rows.assign(unit=rows[unit].astype("Int64").fillna(windows["first"]))


def with_masks(rows: pd.DataFrame, ring_px: int) -> pd.DataFrame:
    """Settle `metric`, `mask_nom` and `mask_second`.

    The run has `run_mask_nom`, `mask_ext` and `mask_sec`, and the plan `planned_metric` and its second mask.
    """
    planned_metric = rows["planned_metric"].to_numpy(str)
    nominal = _bits(rows["mask_nom"].fillna(rows["run_mask_nom"]))
    extended = _bits(rows["mask_ext"])
    for row in np.flatnonzero(nominal != _bits(rows["run_mask_nom"])):
        extended[row] = extended_mask(nominal[row], ring_px)
    secondary = _bits(rows["mask_sec"])
    has_no_contaminant = rows["mask_sec"].isin([EMPTY_MASK])  # blank in a quarter with no run
    secondary = np.where(has_no_contaminant, extended, secondary)

    # A second mask with no metric named serves whatever the row measured in it.
    has_own_mask = rows["mask_second"].notna().to_numpy()
    metric = np.where((rows["metric"] != "") | has_own_mask, rows["metric"].to_numpy(str), planned_metric)
    is_as_planned = (metric == planned_metric) & np.isin(metric, _metrics_in("tailored") + _metrics_in("sec"))
    # The first case that holds decides.
    cases = [
        (metric == "ncob", nominal),
        (has_own_mask, _bits(rows["mask_second"])),
        (is_as_planned, _bits(rows["planned_mask_second"])),
        (np.isin(metric, _metrics_in("ext")), extended),
        (np.isin(metric, _metrics_in("sec")), secondary),
    ]
    second = np.select([holds for holds, _ in cases], [mask for _, mask in cases], EMPTY_MASK)
    return rows.assign(metric=metric, mask_nom=nominal, mask_second=second)


def _metrics_in(mask: str) -> list[str]:
    return [name for name, metric in CARRIED_METRICS.items() if metric.mask == mask]


def _bits(masks: pd.Series) -> np.ndarray:
    return masks.fillna(EMPTY_MASK).to_numpy(np.int64, copy=True)


def metric_needs(metrics: Iterable[str]) -> np.ndarray:
    """[metric, readout]: the readouts for whose sake each metric is carried."""
    is_flux = _is_among(metrics, _FLUXES)
    is_centroid = _is_among(metrics, _CENTROIDS)
    return np.column_stack([np.zeros_like(is_flux), is_flux, is_centroid, is_centroid])


def metric_measures(metrics: Iterable[str]) -> np.ndarray:
    """[metric, readout]: all that each gives. A centroid comes with its mask's flux, and '' allows all."""
    has_centroid = _is_among(metrics, {"", *_CENTROIDS})
    has_flux = has_centroid | _is_among(metrics, _FLUXES)
    return np.column_stack([np.ones_like(has_flux), has_flux, has_centroid, has_centroid])


def _is_among(metrics: Iterable[str], names: set[str]) -> np.ndarray:
    """Not by pandas, which takes long for the one metric of each window's series."""
    return np.array([metric in names for metric in metrics], bool)


def window_pixels(columns: dict[str, np.ndarray], settings: Settings) -> np.ndarray:
    """Each target's column and row on its CCD, as [window, x or y].

    `columns` has the `ra`, `dec`, `unit` and `ccd` of each window.
    """
    positions_px = np.empty((len(columns["ra"]), 2))
    frames = pd.DataFrame({name: columns[name] for name in ("unit", "ccd")}).groupby(["unit", "ccd"])
    for (unit, ccd), rows in frames.indices.items():
        found = unit_pixels(columns["ra"][rows], columns["dec"][rows], settings, int(unit), int(ccd))
        positions_px[rows] = np.column_stack(found)
    return positions_px


def sky_to_pixels(columns: dict[str, np.ndarray], settings: Settings) -> np.ndarray:
    """What a step of one on-axis pixel on the sky does, as [window, x or y, east or north]."""
    here_px, moved_px = window_pixels(columns, settings), []
    for step_arcsec in settings.camera.pixel_arcsec * np.eye(2):
        east_arcsec, north_arcsec = np.outer(step_arcsec, np.ones(len(here_px)))
        ra_deg, dec_deg = offset_position_deg(columns["ra"], columns["dec"], east_arcsec, north_arcsec)
        moved_px.append(window_pixels(columns | {"ra": ra_deg, "dec": dec_deg}, settings) - here_px)
    return np.stack(moved_px, axis=-1)
