"""What the commands print."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

from platofp_dask.config import AssignSettings
from platofp_dask.report.text import labels
from platofp_dask.report.text.console import print_table, say
from platofp_dask.report.text.intake import show_intake
from platofp_dask.report.text.labels import camera_cases, number, percent, with_error
from platofp_dask.summary.bins import is_onboard
from platofp_dask.support.hashing import Purpose, lottery_number
from platofp_dask.survey.results import SYNTHETIC_NOTICE, Run, read_rows
from platofp_dask.window.grids import mask_grid

if TYPE_CHECKING:
    from platofp_dask.survey.comparison import Comparison


def show_run(run: Run) -> None:
    summary = run.summary
    show_intake(run.record["store"])
    say("\n".join([labels.pointing_line(run), *labels.instrument_notices(run)]))
    say(
        f"{summary['n_stars']:,} stars, {summary['n_targets']:,} targets, {summary['n_neighbour_pairs']:,} "
        f"neighbours, {summary['n_false_positives']:,.0f} false positives (FPs) "
        f"{labels.with_cameras(run, summary['own_cameras'])} if every neighbour eclipses"
    )
    for line in labels.saturation_lines(run):
        say(line)
    if notice := labels.empty_notice(run):
        say(notice)
    else:
        _show_results(run)
        _show_budget(run)
    say(f"\nResults: {run.path}")
    if (run.path / "report.html").exists():
        say(f"Report: {run.path / 'report.html'}")
    if target := suggested_target(run):
        say(f"One star in detail: platofp inspect {shlex.quote(str(run.path))} {target}")


def suggested_target(run: Run) -> str | None:
    """A target that `assign` also serves, if it serves any."""
    settings, example = run.settings, run.summary["example_target"]
    if settings.targets.list or not example:  # all of a list is served
        return example
    if "suggested_target" in run.summary and settings.assign.seed == AssignSettings().seed:
        return run.summary["suggested_target"] or example
    targets = run.targets(columns=["source_id", "p_mag"])
    ids = targets["source_id"].to_numpy()[is_onboard(targets["p_mag"].to_numpy(), settings.targets)]
    lottery = lottery_number(ids, settings.assign.seed, Purpose.ASSIGNMENT)
    return str(ids[lottery.argmin()]) if len(ids) else example


def _show_results(run: Run) -> None:
    summary = run.summary
    cases, histograms = camera_cases(run), []
    for cameras, label in cases.items():
        shares = summary["n_fp_fraction_by_cameras"][cameras]
        five_or_more = None if shares[0] is None else sum(shares[5:])
        histograms.append([label, *map(percent, [*shares[:5], five_or_more])])
    print_table("On-board targets by their number of FPs (%)", ["N_FP", *"01234", "5+"], histograms)
    efficiencies = [
        [
            metric.upper(),
            name,
            *(
                with_error(summary["efficiency"][case][metric], summary["efficiency_error"][case][metric])
                for case in cases
            ),
            number(labels.paper()["table_2_efficiency"].get(metric, [None])[0], ".1f"),
        ]
        for metric, name in labels.metric_names(run).items()
    ]
    print_table("Efficiency (%)", ["Metric", "", *cases.values(), "Paper, 24"], efficiencies, n_labels=2)
    say("\n".join(labels.rank_1_lines(run)))
    overlaps = [
        [
            f"{first.upper()} but not {second.upper()}",
            *(percent(summary["overlap"][case][first][second]) for case in cases),
        ]
        for first, seconds in summary["overlap"]["24"].items()
        for second in seconds
    ]
    print_table("Overlaps (% of FPs)", ["Caught by", *cases.values()], overlaps)


def _show_budget(run: Run) -> None:
    own = run.summary["own_cameras"]
    scenario = [
        list(row.values())[1:] for row in read_rows(run.path, "budget_scenario") if row["cameras"] == own
    ]
    if not scenario:
        return
    rows = [[n_fp, *map(number, counts)] for n_fp, *counts in scenario]
    print_table(
        f"The paper's budget scenario {labels.with_cameras(run, own)}, scaled to one camera's targets",
        ["N_FP", "Targets", "SFX", "EFX", "NCOB", "ECOB"],
        rows,
    )
    for plan, name in (
        ("scenario", "The scenario"),
        ("rule", "The paper's rule, applied target by target and scaled alike,"),
    ):
        beyond = [
            f"{number(row['used'])} {labels.LIMIT_NAMES[row['limit']].lower()} (limit "
            f"{number(row['allowed'])})"
            for row in read_rows(run.path, "budget_check")
            if (row["cameras"], row["plan"], row["fits"]) == (own, plan, "False")
        ]
        say(f"{name} needs {' and '.join(beyond)}." if beyond else f"{name} fits all on-board limits.")


def show_comparison(comparison: "Comparison", folder: Path | None) -> None:
    runs = list(comparison.results.columns)
    if comparison.settings.empty:
        say("The settings and inputs are the same.")
    else:
        print_table(
            "Settings and inputs that differ",
            ["", *runs],
            comparison.settings.itertuples(),
            n_labels=len(runs) + 1,
        )
    rows = []
    for name, first, *others in comparison.results.itertuples():
        scale, form = (1, ",.0f") if name.startswith("n_") else (100, ".1f")
        shifts = [
            f"{number(value, form, scale=scale)} ({number(value - first, '+' + form, scale=scale)})"
            for value in others
        ]
        rows.append([name, number(first, form, scale=scale), *shifts])
    print_table(
        f"Results, with shares and efficiencies in %, and their shift from {runs[0]}", ["", *runs], rows
    )
    counts = [[change, *map(number, values)] for change, *values in comparison.counts.itertuples()]
    print_table(f"Targets that came, went or changed since {runs[0]}", ["", *runs[1:]], counts)
    if len(examples := comparison.targets.groupby("change", sort=False).head(3)):
        rows = [_with_grids(row) for row in examples.to_dict("records")]
        print_table("Examples of each change", list(examples.columns), rows)
    for notice in comparison.notices:
        say(f"\n{notice}")
    if comparison.is_synthetic:
        say(f"\n{SYNTHETIC_NOTICE}")
    say(
        f"\nFull lists and the figure: {folder}"
        if folder
        else "\nFor the full lists and a figure, add -o FOLDER."
    )


def _with_grids(change: dict[str, Any]) -> list[Any]:
    if "mask" in change["change"]:
        change |= {when: mask_grid(int(change[when])) + "\n" for when in ("before", "after")}
    return list(change.values())
