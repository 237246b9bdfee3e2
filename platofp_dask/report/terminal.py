"""What the commands print."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from platofp_dask.analysis.results import SYNTHETIC_NOTICE, Inspection, Run, read_rows
from platofp_dask.catalog.store import open_store
from platofp_dask.progress import printable
from platofp_dask.report import labels
from platofp_dask.report.labels import cameras_label, counted, number, percent, with_error

if TYPE_CHECKING:
    from platofp_dask.analysis.comparison import Comparison

_FILLED_IN = {
    "default_colour": "have no colour and got catalog.default_colour",
    "derived_id": "have no id and got one derived from position and magnitude",
    "no_proper_motion": "have no proper motion and were not moved",
}
_ETAS = ("eta_nom", "eta_ext", "eta_sec", "eta_cob_nom", "eta_cob_ext", "eta_cob_sec")


def _say(text: str = "") -> None:
    print(printable(text))


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]], *, n_labels: int = 1) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for place, name in enumerate(header):
        table.add_column(Text(printable(name)), justify="left" if place < n_labels else "right")
    for row in rows:
        table.add_row(*(Text(printable(str(cell))) for cell in row))
    _say(f"\n{title}")
    # A line may wrap on a narrow terminal, but no number or id is ever cut short.
    Console(file=sys.stdout, width=10_000).print(table)


def _show_intake(intake: dict[str, Any]) -> None:
    if intake["origin"] == "synthetic":
        return _say(SYNTHETIC_NOTICE)
    readings: dict[str, list[str]] = {}
    for entry in intake["inputs"]:
        mapping = ", ".join(f"{role} = {name}" for role, name in entry["columns"].items())
        readings.setdefault(f"({entry['format']}): {mapping}", []).append(entry["file"])
    for reading, files in readings.items():
        _say(f"Columns of {files[0]}{f' and {len(files) - 1} more' if files[1:] else ''} {reading}")
    _say(labels.rows_line(intake["rows"]))
    for name, meaning in _FILLED_IN.items():
        if intake["filled_in"][name]:
            _say(f"{intake['filled_in'][name]:,} rows {meaning}")


def show_store(path: Path) -> None:
    store = open_store(path)
    _show_intake(store.manifest)
    if store.manifest["pointing"]:
        _say(f"Made for the pointing {store.manifest['pointing']}")
    _say(
        f"Store: {path}, {store.n_stars:,} stars in {counted(len(store.tiles), 'tile')}, margin "
        f"{store.manifest['margin_arcsec']:g} arcsec"
    )


def show_run(run: Run) -> None:
    summary = run.summary
    _show_intake(run.record["store"])
    _say(labels.pointing_line(run))
    _say(
        f"{summary['n_stars']:,} stars, {summary['n_targets']:,} targets, {summary['n_neighbour_pairs']:,} "
        f"neighbours, {summary['n_false_positives']:,.0f} false positives (FPs) if every neighbour eclipses"
    )
    if notice := labels.empty_notice(run):
        _say(notice)
    else:
        _show_results(run)
        _show_budget(run)
    _say(f"\nResults: {run.path}")
    if (run.path / "report.html").exists():
        _say(f"Report: {run.path / 'report.html'}")
    if summary["example_target"]:
        _say(f"One window in detail: platofp inspect {run.path} {summary['example_target']}")


def _show_results(run: Run) -> None:
    summary = run.summary
    cases = list(summary["efficiency"])
    histograms = [
        [
            cameras_label(cameras),
            *map(percent, shares[:5]),
            percent(None if shares[0] is None else sum(shares[5:])),
        ]
        for cameras, shares in summary["n_fp_fraction_by_cameras"].items()
    ]
    _table("On-board targets by their number of FPs (%)", ["N_FP", *"01234", "5+"], histograms)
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
        for metric, name in labels.METRIC_NAMES.items()
    ]
    _table(
        "Efficiency (%)", ["Metric", "", *map(cameras_label, cases), "Paper, 24"], efficiencies, n_labels=2
    )
    of_all = summary["share_of_all_fp"]["24"]
    _say(
        f"{labels.RANK_1_NOTICE}\nOf all FPs they catch {percent(of_all['sfx'])} and "
        f"{percent(of_all['scob'])} % (24 cameras)."
    )
    overlaps = [
        [
            f"{first.upper()} but not {second.upper()}",
            *(percent(summary["overlap"][case][first][second]) for case in cases),
        ]
        for first, seconds in summary["overlap"]["24"].items()
        for second in seconds
    ]
    _table("Overlaps (% of FPs)", ["Caught by", *map(cameras_label, cases)], overlaps)


def _show_budget(run: Run) -> None:
    own = run.summary["own_cameras"]
    scenario = [
        list(row.values())[1:] for row in read_rows(run.path, "budget_scenario") if row["cameras"] == own
    ]
    if not scenario:
        return
    rows = [[n_fp, *map(number, counts)] for n_fp, *counts in scenario]
    _table(
        "The paper's budget scenario, with these shares scaled to one full camera",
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
        _say(f"{name} needs {' and '.join(beyond)}." if beyond else f"{name} fits all on-board limits.")


def show_assignment(record: dict[str, Any], run: Run) -> None:
    if run.summary["synthetic"]:
        _say(SYNTHETIC_NOTICE)
    _say(
        f"{record['n_targets']:,} of the run's {run.summary['n_targets']:,} targets are on board, with "
        f"{record['expected_fp']:,.1f} FPs expected if every neighbour eclipses"
    )
    if not record["n_targets"]:
        _say("With no target there is nothing to catch. Check the run's pointing, and targets.list.")
    elif record["share_caught"] is None:
        _say("No false positives are expected, so there is nothing to catch.")
    else:
        header = ["", "Caught\n(%)", "Diff.\nnoise", "Fluxes", "NCOB", "ECOB", "Shapes", "Fits"]
        _table("FPs caught in expectation, and use per camera", header, labels.strategy_rows(record))
        _say(f"\n{labels.realistic_line(record)}")
    _say(f"Assignment: {run.path / 'assignment.parquet'}, with assignment.csv and mask_library.csv")


def show_inspection(inspection: Inspection, run: Run) -> None:
    if run.summary["synthetic"]:
        _say(SYNTHETIC_NOTICE)
    for target in inspection.target.to_dict("records"):
        seen_by = f"group {target['group']}, CCD {target['ccd']}, " if target["group"] else ""
        _say(
            f"\nTarget {target['source_id']}: P = {target['p_mag']:.3f}, RA {target['ra']:.6f}, Dec "
            f"{target['dec']:.6f}; {seen_by}{target['n_cameras']} cameras, {target['field_angle_deg']:.2f} "
            f"deg off axis\n{counted(target['n_contaminants'], 'contaminant')}, "
            f"{counted(target['n_fp'], 'FP')} in this draw, "
            f"{target['expected_fp']:.2f} in expectation; NSR {target['nsr_nom_ppm']:.1f} ppm in 1 h, total "
            f"SPR {1e6 * target['spr_tot_nom']:,.0f} ppm\nThe paper's rule gives it "
            f"{target['paper_metric'].upper()}.{_assigned(inspection, target['group'])}"
        )
        contaminants = inspection.contaminants[inspection.contaminants["group"] == target["group"]].to_dict(
            "records"
        )
        if contaminants:
            _show_contaminants(contaminants)
        else:
            _say("No contaminant puts light in its nominal mask.")
    if inspection.picture:
        _say(f"\nPicture: {inspection.picture}")


def _assigned(inspection: Inspection, group: int) -> str:
    if inspection.assignment is None:
        return ""
    for row in inspection.assignment[inspection.assignment["group"] == group].to_dict("records"):
        mask = (
            f" with the mask {row['mask_second']} ({row['mask_second'].bit_count()} px)"
            if row["mask_second"]
            else ""
        )
        return (
            f" Assigned: {row['metric'].upper()}{mask}, catching {row['expected_caught']:.2f} FPs in "
            "expectation."
        )
    return " It is not among the targets of the assignment."


def _show_contaminants(contaminants: list[dict[str, Any]]) -> None:
    measured = [
        [
            row["rank"],
            row["source_id"],
            *(number(row[name], ".3f") for name in ("p_mag", "dx_px", "dy_px")),
            number(row["spr_nom"], ".3f", scale=1e6),
            *(number(row[name], ".2f") for name in _ETAS),
        ]
        for row in contaminants
    ]
    header = [
        "Rank",
        "Source id",
        "P",
        "dx\n(px)",
        "dy\n(px)",
        "SPR\n(ppm)",
        *(name.replace("_", "\n", 1) for name in _ETAS),
    ]
    _table("Listed contaminants, as in the paper's Table D.1", header, measured, n_labels=2)
    verdicts = [
        [
            row["rank"],
            "FP" if row["is_fp"] else "no FP",
            " ".join(name for name in labels.METRIC_NAMES if row[name]) or "-",
            number(row["depth_ppm"]),
            number(row["duration_h"], ".2f"),
            percent(row["fp_probability"]),
        ]
        for row in contaminants
    ]
    _table(
        "Their eclipses and verdicts",
        ["Rank", "Verdict", "Caught by", "Depth (ppm)", "Hours", "P(FP) (%)"],
        verdicts,
        n_labels=3,
    )


def show_comparison(comparison: "Comparison", folder: Path | None) -> None:
    runs = list(comparison.results.columns)
    if comparison.settings.empty:
        _say("The settings and inputs are the same.")
    else:
        _table(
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
    _table(f"Results, with shares and efficiencies in %, and their shift from {runs[0]}", ["", *runs], rows)
    counts = [[change, *map(number, values)] for change, *values in comparison.counts.itertuples()]
    _table(f"Targets that came, went or changed since {runs[0]}", ["", *runs[1:]], counts)
    if len(examples := comparison.targets.groupby("change", sort=False).head(3)):
        _table(
            "Examples of each change (a mask has one bit for each pixel)",
            list(examples.columns),
            examples.itertuples(index=False),
        )
    if comparison.is_synthetic:
        _say(f"\n{SYNTHETIC_NOTICE}")
    _say(
        f"\nFull lists and the figure: {folder}"
        if folder
        else "\nFor the full lists and a figure, add -o FOLDER."
    )
