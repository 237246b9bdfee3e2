"""The reduced tables of a run, from its tally."""

from typing import NamedTuple

import hpgeom
import numpy as np
import pandas as pd

from platofp_dask.config import Settings
from platofp_dask.store.healpix import pixel_area_deg2
from platofp_dask.store.manifest import DensityMap
from platofp_dask.summary import efficiency, tally
from platofp_dask.summary.bins import bin_centres, n_bins
from platofp_dask.summary.paper_rule import (
    ASSIGNED_METRICS,
    METRIC_CODE,
    N_FP_CLASSES,
    PAPER_METRICS,
    budget_scenario,
    demands,
)
from platofp_dask.summary.planets import planet_table
from platofp_dask.summary.tally import MASK_KINDS, QUANTA, Counter
from platofp_dask.window.records import CAMERA_CASES, CAMERA_LABELS


class Rows(NamedTuple):
    """The rows of one counter and part. A bin and key come once for each number of windows per star."""

    bins: np.ndarray
    keys: np.ndarray
    values: np.ndarray  # sums over windows, or the entries of a list
    per_star: np.ndarray  # the sums, with each star's windows averaged


def _on_grid(bins: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    grid = np.zeros(shape)
    binned = bins >= 0
    np.add.at(grid, (bins[binned], columns[binned]), values[binned])
    return grid


class Counts:
    """A merged tally, read as arrays of star counts."""

    def __init__(self, frame: pd.DataFrame, settings: Settings) -> None:
        self._columns = {name: frame[name].to_numpy() for name in frame}
        self.settings = settings
        has_own_count = settings.field.view != "camera" or settings.field.n_cameras not in CAMERA_CASES
        self.cases = {CAMERA_LABELS[n]: case for case, n in enumerate(CAMERA_CASES) if n or has_own_count}
        self.own_cameras = "true" if has_own_count else str(settings.field.n_cameras)

    def rows(self, counter: Counter, part: int = 0) -> Rows:
        chosen = (self._columns["counter"] == counter) & (self._columns["part"] == part)
        values = self._columns["value"][chosen]
        per_star = values / self._columns["n_windows"][chosen]
        return Rows(self._columns["bin"][chosen], self._columns["key"][chosen], values, per_star)

    def grid(self, counter: Counter, part: int, shape: tuple[int, int]) -> np.ndarray:
        """Stars by [bin, key], without the targets that are in no bin."""
        rows = self.rows(counter, part)
        return _on_grid(rows.bins, rows.keys, rows.per_star, shape)

    def false_positives(self, case: int) -> efficiency.FalsePositives:
        rows = self.rows(Counter.VERDICTS, case)
        patterns, column = np.unique(rows.keys, return_inverse=True)
        shape = (n_bins(self.settings.targets), len(patterns))
        return efficiency.FalsePositives(patterns, _on_grid(rows.bins, column, rows.per_star, shape))

    def total(self, name: str) -> Rows:
        return self.rows(Counter.TOTAL, tally.TOTALS.index(name))

    def per_bin(self, name: str) -> np.ndarray:
        sums = self.grid(Counter.BIN_SUM, tally.BIN_SUMS.index(name), (n_bins(self.settings.targets), 1))
        return sums[:, 0] * QUANTA.get(name, 1)


def make_tables(
    counts: Counts, field_per_bin: list[int] | None, density: DensityMap
) -> dict[str, pd.DataFrame]:
    """Every reduced table by name. `field_per_bin` weighs the bins when the targets are a sample."""
    targets = counts.settings.targets
    weights = counts.per_bin("targets") if field_per_bin is None else np.array(field_per_bin, float)
    fps = {cameras: counts.false_positives(case) for cameras, case in counts.cases.items()}
    tables = {
        "n_fp": _n_fp(counts),
        "efficiency": efficiency.efficiency_table(fps, weights),
        "efficiency_by_bin": efficiency.efficiency_by_bin_table(fps, bin_centres(targets)),
        "overlap": efficiency.overlap_table(fps, weights),
        "camera_loss": efficiency.camera_loss_table(fps),
        "paper_rule": _paper_rule(counts),
        "mask_shapes": _mask_shapes(counts),
        "mask_sizes": _bin_means(counts, {"nom_px": "nom", "ext_px": "ext", "sec_px": "sec"}),
        "centroid_noise": _bin_means(counts, {"nom_px": "cob_noise_nom_px", "ext_px": "cob_noise_ext_px"}),
        "planets": _planets(counts),
        "sky": _sky(counts, density),
        "cameras": _cameras(counts),
    }
    tables["budget_scenario"] = _budget_scenario(counts, tables)
    tables["budget_check"] = _budget_check(counts, tables)
    return tables


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator > 0, denominator, np.nan)


def _n_fp(counts: Counts) -> pd.DataFrame:
    rows = []
    for cameras, case in counts.cases.items():
        n_targets = counts.grid(Counter.N_FP, case, (1, max(counts.settings.window.max_listed, 10) + 1))[0]
        fractions = _ratio(n_targets, n_targets.sum())
        rows += [
            (cameras, n_fp, *values) for n_fp, values in enumerate(zip(n_targets, fractions, strict=True))
        ]
    return pd.DataFrame(rows, columns=["cameras", "n_fp", "n_targets", "fraction"])


def _paper_rule(counts: Counts) -> pd.DataFrame:
    rows = []
    for cameras, case in counts.cases.items():
        shape = (len(N_FP_CLASSES), len(ASSIGNED_METRICS))
        n_targets = counts.grid(Counter.RULE, case, shape)
        n_caught = counts.grid(Counter.RULE_CAUGHT, case, shape)
        fractions = _ratio(n_targets, n_targets.sum())
        for n_fp, metrics in enumerate([("efx",), ("sfx", "ncob"), ("efx", "ncob", "ecob")]):
            for metric in metrics:
                cell = n_fp, METRIC_CODE[metric]
                rows.append(
                    (cameras, N_FP_CLASSES[n_fp], metric, n_targets[cell], fractions[cell], n_caught[cell])
                )
    return pd.DataFrame(rows, columns=["cameras", "n_fp", "metric", "n_targets", "fraction", "n_caught"])


def _budget_scenario(counts: Counts, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    efficiencies = tables["efficiency"].set_index(["cameras", "metric"])["efficiency"].fillna(0).to_dict()
    overlaps = tables["overlap"].set_index(["cameras", "caught_by", "missed_by"])["share"].fillna(0).to_dict()
    rows = []
    for cameras, histogram in tables["n_fp"].dropna().groupby("cameras", sort=False):
        fractions = histogram["fraction"].to_numpy()
        scenario = budget_scenario(
            [fractions[0], fractions[1], fractions[2:].sum()],
            efficiencies[cameras, "sfx"],
            overlaps[cameras, "ecob", "ncob"],
            overlaps[cameras, "ncob", "efx"],
            counts.settings.budget,
        )
        rows += [(cameras, n_fp, *row.values()) for n_fp, row in scenario.items()]
    return pd.DataFrame(rows, columns=["cameras", "n_fp", "targets", *PAPER_METRICS])


def _budget_check(counts: Counts, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """What the scenario and the rule, scaled to a full camera, ask of each limit.

    Mask shapes are those of all the run's binned targets, which may be more than one camera holds.
    """
    budget = counts.settings.budget
    shapes = tables["mask_shapes"]
    n_shapes = int(shapes.loc[shapes["targets"] == "field", "all"].max())
    rule = tables["paper_rule"]
    rows = []
    for total in tables["budget_scenario"].to_dict("records"):
        if total["n_fp"] != "total":
            continue
        # Targets with no FP get only the fluxes that are left over, so they ask for nothing.
        with_fps = rule[(rule["cameras"] == total["cameras"]) & (rule["n_fp"] != "0")]
        asked = with_fps.groupby("metric")["fraction"].sum()
        plans = {
            "scenario": total,
            "rule": {name: round(share * budget.targets) for name, share in asked.items()},
        }
        for plan, metrics in plans.items():
            for limit, used in demands(metrics, budget.targets, n_shapes).items():
                allowed = getattr(budget, limit)
                rows.append((total["cameras"], plan, limit, used, allowed, used <= allowed))
    return pd.DataFrame(rows, columns=["cameras", "plan", "limit", "used", "allowed", "fits"])


def _mask_shapes(counts: Counts) -> pd.DataFrame:
    """Fig. 4: distinct shapes among the targets up to each bin."""
    rows = []
    parts = range(len(MASK_KINDS))
    in_field = [counts.rows(Counter.SHAPE, part) for part in parts]
    in_sample = [counts.rows(Counter.SAMPLE, part) for part in parts]
    bins_and_masks = {
        "field": [(kind.bins, kind.keys) for kind in in_field],
        "sample": [(kind.bins, kind.values) for kind in in_sample],
    }
    for label, kinds in bins_and_masks.items():
        for number, p_mag in enumerate(bin_centres(counts.settings.targets)):
            masks = [np.setdiff1d(shapes[bins <= number], [0]) for bins, shapes in kinds]
            rows.append((label, p_mag, *map(len, masks), len(np.unique(np.concatenate(masks)))))
    return pd.DataFrame(rows, columns=["targets", "p_mag", *MASK_KINDS, "all"])


def _bin_means(counts: Counts, sums: dict[str, str]) -> pd.DataFrame:
    table = pd.DataFrame(
        {"p_mag": bin_centres(counts.settings.targets), "n_targets": counts.per_bin("targets")}
    )
    for column, name in sums.items():
        n_targets = counts.per_bin("with_sec" if name == "sec" else "targets")
        table[column] = _ratio(counts.per_bin(name), n_targets)
    return table


def _planets(counts: Counts) -> pd.DataFrame:
    n_targets = counts.grid(Counter.NSR, 0, (1, tally.N_NSR_STEPS))[0]
    log_sums = counts.grid(Counter.NSR, 1, (1, tally.N_NSR_STEPS))[0]
    steps = np.flatnonzero(n_targets)
    nsr_ppm = np.exp(log_sums[steps] * QUANTA["log_nsr"] / n_targets[steps])
    return planet_table(
        np.round((steps + 0.5) * tally.NSR_STEP_MAG, 3), n_targets[steps], nsr_ppm, counts.settings
    )


def _sky(counts: Counts, density: DensityMap) -> pd.DataFrame:
    order = density.order
    pixels = np.array(density.pixels, np.int64)
    sums = {}
    for part, name in enumerate(tally.SKY_SUMS):
        rows = counts.rows(Counter.SKY, part)
        by_pixel = pd.Series(rows.per_star).groupby(rows.keys).sum()
        sums[name] = by_pixel.reindex(pixels, fill_value=0).to_numpy() * QUANTA.get(name, 1)
    ra_deg, dec_deg = hpgeom.pixel_to_angle(2**order, pixels) if len(pixels) else np.empty((2, 0))
    return pd.DataFrame(
        {
            "order": order,
            "pixel": pixels,
            "ra": ra_deg,
            "dec": dec_deg,
            "stars_per_deg2": np.array(density.n_stars) / pixel_area_deg2(order),
            "n_targets": sums["targets"],
            "fp_per_target": _ratio(sums["n_fp"], sums["targets"]),
            "expected_fp_per_target": _ratio(sums["expected_fp"], sums["targets"]),
            "mean_cameras": _ratio(sums["n_cameras"], sums["targets"]),
        }
    )


def _cameras(counts: Counts) -> pd.DataFrame:
    rows = counts.rows(Counter.CAMERAS)
    n_targets = pd.Series(rows.per_star).groupby(rows.keys).sum()
    return pd.DataFrame({"n_cameras": n_targets.index, "n_targets": n_targets.to_numpy(np.int64)})
