"""Words and number formats that the terminal, the figures and the page share."""

import functools
import json
import math
from pathlib import Path
from typing import Any

from platofp_dask.config import Settings
from platofp_dask.survey.results import Run
from platofp_dask.window.metrics import METRICS

# Pages show centroids, then fluxes, then upper limits. The paper's come first, as in its Fig. 5.
_PAPER_ORDER = ("ncob", "ecob", "scob", "sfx", "efx")
_SHOWN = sorted(
    dict.fromkeys([*_PAPER_ORDER, *METRICS]),
    key=lambda name: (METRICS[name].kind == "flux", not METRICS[name].has_margin),
)
METRIC_NAMES = {name: METRICS[name].title for name in _SHOWN}
RANK_1_METRICS = [name for name, metric in METRICS.items() if metric.is_rank_1_only]
_TRUE_COUNTS = "True camera counts"
LIMIT_NAMES = {
    "flux": "Second fluxes",
    "nominal_centroids": "Nominal centroids",
    "extended_centroids": "Extended centroids",
    "targets": "Targets",
    "nominal_flux": "Nominal fluxes",
    "mask_shapes": "Mask shapes",
}


def listing(words: list[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


RANK_1_NOTICE = (
    f"{listing([name.upper() for name in RANK_1_METRICS])} count only rank-1 FPs, those of each window's "
    "strongest contaminant."
)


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


def total(shares: list[float | None]) -> float | None:
    """Their sum, unless there was nothing to count."""
    known = [share for share in shares if share is not None]
    return sum(known) if known else None


def with_error(value: Any, error: Any) -> str:
    return "-" if percent(value) == "-" else f"{percent(value)} ± {percent(error)}"


def metric_names(run: Run) -> dict[str, str]:
    """The titles of a run's metrics. A run from before a metric was added lacks it."""
    return {name: title for name, title in METRIC_NAMES.items() if name in run.typed_summary.efficiency["24"]}


def camera_cases(run: Run) -> dict[str, str]:
    """A label for each number of cameras that a run has results for, its own first."""
    field = run.settings.field
    own_label = f"{field.n_cameras} cameras" if field.view == "camera" else _TRUE_COUNTS
    cases = [run.typed_summary.own_cameras, *run.typed_summary.efficiency]
    return {cameras: own_label if cameras == "true" else f"{cameras} cameras" for cameras in cases}


def with_cameras(run: Run, cameras: str) -> str:
    """As in "with 6 cameras"."""
    label = camera_cases(run)[cameras]
    return "with each target's own cameras" if label == _TRUE_COUNTS else f"with {label}"


def rank_1_lines(run: Run) -> list[str]:
    own = run.typed_summary.own_cameras
    of_all = run.typed_summary.share_of_all_fp[own]
    shares = listing([f"{percent(of_all.get(name))} %" for name in RANK_1_METRICS])
    return [RANK_1_NOTICE, f"Of all FPs they catch {shares} {with_cameras(run, own)}."]


def sky_line(settings: Settings, pointing_from: str = "") -> str:
    field = settings.field
    ra_deg, dec_deg, roll_deg = field.pointing_deg
    name = f"{field.pointing}, " if isinstance(field.pointing, str) else ""
    origin = f" ({pointing_from})" if pointing_from else ""
    date = f", {field.date}" if field.date else ""
    return (
        f"Pointing: {name}RA {ra_deg:.5f}, Dec {dec_deg:.5f}, roll {roll_deg:g} deg{origin}; "
        f"{field.view} view, quarter {field.quarter}{date}"
    )


def pointing_line(run: Run) -> str:
    return sky_line(run.settings, run.typed_record.pointing_from)


def saturation_lines(run: Run) -> list[str]:
    summary = run.typed_summary
    if summary.n_saturated_windows is None:
        return []
    return [
        f"Of {counted(summary.n_windows, 'window')}, {summary.n_saturated_windows:,} saturate and "
        f"{summary.n_bleed_trail_windows:,} lie in a bleed trail. Their results leave both effects out."
    ]


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def empty_notice(run: Run) -> str | None:
    """Why a run has no efficiencies, if it has none."""
    targets = run.settings.targets
    if not run.typed_summary.n_targets:
        low, high = targets.range_p_mag
        return (
            f"No targets: no star with {low:g} <= P <= {high:g} is selected inside the field. The result is "
            "empty."
        )
    if not run.typed_summary.n_false_positives:
        return (
            "No false positives: no contaminant's eclipse reaches the threshold, so there are no "
            "efficiencies."
        )
    if run.typed_summary.efficiency[run.typed_summary.own_cameras]["efx"] is None:
        edges = targets.bin_edges_p_mag
        return (
            f"No false positives among targets with {edges[0]:g} <= P <= {edges[-1]:g}, so there are no "
            "efficiencies."
        )
    return None
