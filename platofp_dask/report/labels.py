"""Words and number formats that the terminal, the figures and the page share."""

import functools
import json
import math
from pathlib import Path
from typing import Any

from platofp_dask.analysis.results import Run

METRIC_NAMES = {
    "ncob": "Nominal centroid",
    "ecob": "Extended centroid",
    "scob": "Secondary centroid",
    "sfx": "Secondary flux",
    "efx": "Extended flux",
    "efx_diff": "Extended flux, differential noise",
    "efx_limit": "Extended flux, no margin",
}
STRATEGY_NAMES = {
    "rule": "The paper's rule, as it asks",
    "rule_cut": "The paper's rule, cut to the budgets",
    "optimum": "Optimum of the paper's metrics",
    "tailored": "Optimum with tailored masks",
}
LIMIT_NAMES = {
    "flux": "Second fluxes",
    "nominal_centroids": "Nominal centroids",
    "extended_centroids": "Extended centroids",
    "targets": "Targets",
    "nominal_flux": "Nominal fluxes",
    "mask_shapes": "Mask shapes",
}
SHARED_LIMITS = ("flux", "nominal_centroids", "extended_centroids", "mask_shapes")
RANK_1_NOTICE = "SFX and SCOB count only rank-1 FPs, those of each window's strongest contaminant."


@functools.cache
def paper() -> dict[str, Any]:
    """The values that Gutiérrez-Canales et al. publish. They are shown beside ours, and never used."""
    return json.loads(Path(__file__).with_name("paper.json").read_text())


def number(value: Any, form: str = ",.0f", *, scale: float = 1) -> str:
    """A number as text, or a dash where there is none."""
    if value is None or value == "" or math.isnan(float(value)):
        return "-"
    return format(float(value) * scale, form)


def percent(value: Any, form: str = ".1f") -> str:
    return number(value, form, scale=100)


def with_error(value: Any, error: Any) -> str:
    return "-" if percent(value) == "-" else f"{percent(value)} ± {percent(error)}"


def cameras_label(cameras: str) -> str:
    return "True camera counts" if cameras == "true" else f"{cameras} cameras"


def pointing_line(run: Run) -> str:
    field = run.settings.field
    ra_deg, dec_deg, roll_deg = field.pointing_deg
    name = f"{field.pointing}, " if isinstance(field.pointing, str) else ""
    return (
        f"Pointing: {name}RA {ra_deg:.5f}, Dec {dec_deg:.5f}, roll {roll_deg:g} deg "
        f"({run.record['pointing_from']}); {field.view} view, quarter {field.quarter}"
    )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def rows_line(rows: dict[str, Any]) -> str:
    dropped = rows["dropped"]
    return (
        f"Rows: {rows['read']:,} read = {rows['kept']:,} kept + {dropped['no_magnitude']:,} with no "
        f"magnitude + {dropped['duplicate']:,} duplicates"
    )


def empty_notice(run: Run) -> str | None:
    """Why a run has no efficiencies, if it has none."""
    targets = run.settings.targets
    if not run.summary["n_targets"]:
        low, high = targets.range_p_mag
        return (
            f"No targets: no star with {low:g} <= P <= {high:g} is selected inside the field. The result is "
            "empty."
        )
    if not run.summary["n_false_positives"]:
        return (
            "No false positives: no contaminant's eclipse reaches the threshold, so there are no "
            "efficiencies."
        )
    if run.summary["efficiency"][run.summary["own_cameras"]]["efx"] is None:
        edges = targets.bin_edges_p_mag
        return (
            f"No false positives among targets with {edges[0]:g} <= P <= {edges[-1]:g}, so there are no "
            "efficiencies."
        )
    return None


def strategy_rows(record: dict[str, Any]) -> list[list[str]]:
    """For each way of assigning: its catch under both noises, its use of the budgets, and whether it fits."""
    rows = [
        [
            STRATEGY_NAMES[name],
            percent(plan["share_caught"]),
            percent(plan["share_caught_diff"]),
            *(number(plan["used"][limit]) for limit in SHARED_LIMITS),
            "yes" if plan["fits"] else "no",
        ]
        for name, plan in record["strategies"].items()
    ]
    return [
        *rows,
        ["Budget", "", "", *(number(record["settings"]["budget"][limit]) for limit in SHARED_LIMITS), ""],
    ]


def realistic_line(record: dict[str, Any]) -> str:
    realistic, by_star = record["realistic"], record["strategies"][record["chosen"]]["share_caught_by_star"]
    line = (
        f"If {percent(record['settings']['assign']['binary_share'], 'g')} % of stars eclipse, expect "
        f"{realistic['fp']:,.1f} FPs, of which {realistic['caught']:,.1f} are caught."
    )
    if record["n_rows"] == record["n_targets"]:
        return line
    return (
        f"The table counts each camera group's windows. Counting each star once, {percent(by_star)} % are "
        f"caught. {line}"
    )
