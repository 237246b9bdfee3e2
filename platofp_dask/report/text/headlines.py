"""The report's first lines. They lead with the run's own cameras, and name the cameras of every figure."""

from platofp_dask.report.text.assignment import with_assignment_headlines
from platofp_dask.report.text.labels import (
    empty_notice,
    metric_names,
    percent,
    rank_1_lines,
    saturation_lines,
    total,
    with_cameras,
)
from platofp_dask.survey.assigned import AssignmentRecord
from platofp_dask.survey.results import Run
from platofp_dask.window.metrics import METRICS


def headlines(run: Run, assignment: AssignmentRecord | None) -> list[str]:
    if notice := empty_notice(run):
        return [notice]
    summary = run.typed_summary
    own = summary.own_cameras
    cameras = with_cameras(run, own)
    efficiency = summary.efficiency[own]
    shares = summary.n_fp_fraction
    lines = []
    if shares[0] is not None:
        lines.append(
            f"If every neighbour were an eclipsing binary, {percent(shares[0], '.0f')} % of the on-board "
            f"targets would have no false positive (FP) {cameras}, {percent(shares[1], '.0f')} % one, "
            f"and {percent(total(shares[2:]), '.0f')} % more."
        )
    lines += [
        f"The metrics' efficiencies {cameras}: {_ranking(run, own)}.",
        " ".join(rank_1_lines(run)),
        "Allowing for the pixels that the nominal and extended masks share takes the extended flux from "
        f"{percent(efficiency['efx'])} % to {percent(efficiency['efx_diff'])} % {cameras}.",
    ]
    if own != "24":
        lines.append(f"If 24 cameras saw every target, as in the paper: {_ranking(run, '24')}.")
    if summary.earth_limit_p_mag:
        lines.append(f"With 24 cameras, an Earth is detected down to P = {summary.earth_limit_p_mag:.1f}.")
    return with_assignment_headlines(lines, assignment) + saturation_lines(run)


def _ranking(run: Run, cameras: str) -> str:
    """The metrics, best first, without the upper limits."""
    efficiency = run.typed_summary.efficiency[cameras]
    titles = metric_names(run)
    names = [name for name in titles if METRICS[name].has_margin]
    names.sort(key=lambda name: efficiency[name] or 0, reverse=True)
    return "; ".join(
        f"{titles[name].lower()} ({name.upper()}) {percent(efficiency[name])} %" for name in names
    )
