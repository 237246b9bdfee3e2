"""What `run` prints."""

import shlex

from platofp_dask.config import AssignSettings
from platofp_dask.report.text import labels
from platofp_dask.report.text.blocks import Block, TableBlock, show
from platofp_dask.report.text.intake import intake_lines
from platofp_dask.report.text.labels import camera_cases, number, percent, with_error
from platofp_dask.summary.bins import is_onboard
from platofp_dask.support.hashing import Purpose, lottery_number
from platofp_dask.survey.results import Run, read_rows

_PLAN_NAMES = {
    "scenario": "The scenario",
    "rule": "The paper's rule, applied target by target and scaled alike,",
}


def show_run(run: Run) -> None:
    blocks: list[Block] = [_opening(run)]
    if notice := labels.empty_notice(run):
        blocks.append(notice)
    else:
        blocks += [_n_fp(run), _efficiencies(run), "\n".join(labels.rank_1_lines(run)), _overlaps(run)]
        blocks += _budget(run)
    show([*blocks, _where_next(run)])


def _opening(run: Run) -> str:
    summary = run.typed_summary
    counts = (
        f"{summary.n_stars:,} stars, {summary.n_targets:,} targets, {summary.n_neighbour_pairs:,} "
        f"neighbours, {summary.n_false_positives:,.0f} false positives (FPs) "
        f"{labels.with_cameras(run, summary.own_cameras)} if every neighbour eclipses"
    )
    lines = intake_lines(run.typed_record.store)
    lines += [labels.pointing_line(run), *summary.notices, counts, *labels.saturation_lines(run)]
    return "\n".join(lines)


def _where_next(run: Run) -> str:
    lines = [f"Results: {run.path}"]
    if (run.path / "report.html").exists():
        lines.append(f"Report: {run.path / 'report.html'}")
    if target := suggested_target(run):
        lines.append(f"One star in detail: platofp inspect {shlex.quote(str(run.path))} {target}")
    return "\n".join(lines)


def suggested_target(run: Run) -> str | None:
    """A target that `assign` also serves, if it serves any."""
    settings = run.settings
    example = run.typed_summary.example_target
    if settings.targets.list or not example:  # all of a list is served
        return example
    if run.typed_summary.suggested_target and settings.assign.seed == AssignSettings().seed:
        return run.typed_summary.suggested_target
    targets = run.targets(columns=["source_id", "p_mag"])
    ids = targets["source_id"].to_numpy()[is_onboard(targets["p_mag"].to_numpy(), settings.targets)]
    lottery = lottery_number(ids, settings.assign.seed, Purpose.ASSIGNMENT)
    return str(ids[lottery.argmin()]) if len(ids) else example


def _n_fp(run: Run) -> TableBlock:
    rows = []
    for cameras, label in camera_cases(run).items():
        shares = run.typed_summary.n_fp_fraction_by_cameras[cameras]
        rows.append([label, *map(percent, shares[:5]), percent(labels.total(shares[5:]))])
    return TableBlock("On-board targets by their number of FPs (%)", ["N_FP", *"01234", "5+"], rows)


def _efficiencies(run: Run) -> TableBlock:
    summary = run.typed_summary
    cases = camera_cases(run)
    rows = []
    for metric, name in labels.metric_names(run).items():
        ours = [
            with_error(summary.efficiency[case][metric], summary.efficiency_error[case][metric])
            for case in cases
        ]
        published, _ = labels.paper()["table_2_efficiency"].get(metric, (None, None))
        rows.append([metric.upper(), name, *ours, number(published, ".1f")])
    return TableBlock("Efficiency (%)", ["Metric", "", *cases.values(), "Paper, 24"], rows, n_labels=2)


def _overlaps(run: Run) -> TableBlock:
    overlap = run.typed_summary.overlap
    cases = camera_cases(run)
    rows = []
    for first, seconds in overlap["24"].items():
        for second in seconds:
            shares = [percent(overlap[case][first][second]) for case in cases]
            rows.append([f"{first.upper()} but not {second.upper()}", *shares])
    return TableBlock("Overlaps (% of FPs)", ["Caught by", *cases.values()], rows)


def _budget(run: Run) -> list[Block]:
    own = run.typed_summary.own_cameras
    rows = []
    for row in read_rows(run.path, "budget_scenario"):
        cameras, n_fp, *counts = row.values()
        if cameras == own:
            rows.append([n_fp, *map(number, counts)])
    if not rows:
        return []
    caption = f"The paper's budget scenario {labels.with_cameras(run, own)}, scaled to one camera's targets"
    table = TableBlock(caption, ["N_FP", "Targets", "SFX", "EFX", "NCOB", "ECOB"], rows)
    return [table, "\n".join(_fit_line(run, plan) for plan in _PLAN_NAMES)]


def _fit_line(run: Run, plan: str) -> str:
    beyond = [
        f"{number(row['used'])} {labels.LIMIT_NAMES[row['limit']].lower()} (limit {number(row['allowed'])})"
        for row in read_rows(run.path, "budget_check")
        if row["cameras"] == run.typed_summary.own_cameras and row["plan"] == plan and row["fits"] == "False"
    ]
    if beyond:
        return f"{_PLAN_NAMES[plan]} needs {' and '.join(beyond)}."
    return f"{_PLAN_NAMES[plan]} fits all on-board limits."
