"""summary.json: a run's headline numbers."""

import math
from typing import Any

import numpy as np
import pandas as pd

from platofp_dask.instrument.views import notices
from platofp_dask.store.tiles import Store
from platofp_dask.summary.planets import earth_limit_p_mag
from platofp_dask.summary.record import RunSummary
from platofp_dask.summary.tables import Counts
from platofp_dask.summary.tally import Counter


def summarise(
    counts: Counts, tables: dict[str, pd.DataFrame], store: Store, warnings: list[str]
) -> RunSummary:
    settings = counts.settings
    histograms = _nested(tables["n_fp"], ["cameras", "n_fp"], "fraction")
    fractions = {cameras: list(histogram.values()) for cameras, histogram in histograms.items()}
    expected_fp = (tables["sky"]["expected_fp_per_target"] * tables["sky"]["n_targets"]).sum()
    summary = {
        "synthetic": store.manifest.origin == "synthetic",
        "n_stars": store.n_stars,
        "n_targets": round(counts.total("targets").per_star.sum()),
        "n_windows": counts.total("targets").values.sum(),
        "n_neighbour_pairs": counts.total("n_contaminants").values.sum(),
        "n_listed_contaminants": counts.total("n_listed").values.sum(),
        "n_false_positives": counts.total("n_fp").per_star.sum(),
        "expected_false_positives": expected_fp,
        "own_cameras": counts.own_cameras,
        "n_fp_fraction": fractions[counts.own_cameras],
        "n_fp_fraction_by_cameras": fractions,
        "efficiency": _nested(tables["efficiency"], ["cameras", "metric"], "efficiency"),
        "efficiency_error": _nested(tables["efficiency"], ["cameras", "metric"], "error"),
        "share_of_all_fp": _nested(tables["efficiency"], ["cameras", "metric"], "share_of_all_fp"),
        "overlap": _nested(tables["overlap"], ["cameras", "caught_by", "missed_by"], "share"),
        "earth_limit_p_mag": earth_limit_p_mag(tables["planets"], settings.thresholds.eta_fp),
        "example_target": _first(counts.rows(Counter.EXAMPLE).values),
        "suggested_target": _suggested_target(counts),
        "warnings": warnings,
    }
    if settings.camera.full_well_e is not None:
        summary["n_saturated_windows"] = counts.total("is_saturated").values.sum()
        summary["n_bleed_trail_windows"] = counts.total("has_bleed_trail").values.sum()
    if made_up := notices(settings):
        summary["notices"] = made_up
    return RunSummary.model_validate(plain(summary))


def _first(source_ids: np.ndarray) -> str | None:
    return str(source_ids[0]) if len(source_ids) else None


def _suggested_target(counts: Counts) -> str | None:
    """A target that `assign` serves with its default seed; if it can be, one with an FP."""
    # A star comes more than once if its windows were tallied in several pieces.
    served = pd.unique(counts.rows(Counter.ASSIGNED_FIRST, 0).values)[: counts.settings.budget.targets]
    with_fp = counts.rows(Counter.ASSIGNED_FIRST, 1).values
    return _first(with_fp[np.isin(with_fp, served)]) or _first(served)


def plain(value: Any) -> Any:
    """The value in JSON's own types, with null for NaN."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _nested(table: pd.DataFrame, keys: list[str], column: str) -> dict[Any, Any]:
    nested: dict[Any, Any] = {}
    for *path, last, value in zip(*(table[name] for name in [*keys, column]), strict=True):
        level = nested
        for key in path:
            level = level.setdefault(key, {})
        level[last] = value
    return nested
