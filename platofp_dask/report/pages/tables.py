"""The report's tables, as text. Each value of the paper's stands beside ours, with the difference."""

from typing import Any

import pandas as pd

from platofp_dask.config import Settings
from platofp_dask.config.sources import differences
from platofp_dask.report.text.blocks import TableBlock
from platofp_dask.report.text.labels import (
    LIMIT_NAMES,
    camera_cases,
    metric_names,
    number,
    paper,
    percent,
    with_cameras,
    with_error,
)
from platofp_dask.survey.results import Run

_VERSUS = ["This run", "Paper", "Difference"]


def _versus(ours: Any, theirs: Any, form: str = ".1f") -> list[str]:
    difference = None if ours is None or theirs is None else ours - theirs
    return [number(ours, form), number(theirs, form), number(difference, f"+z{form}")]


def _of(run: Run, name: str, cameras: str = "24") -> pd.DataFrame:
    table = run.table(name)
    return table[table["cameras"] == cameras]


def _other_cases(run: Run) -> dict[str, str]:
    return {cameras: label for cameras, label in camera_cases(run).items() if cameras != "24"}


def _published_at(p_mag: float, values: list[float] | None) -> float | None:
    return dict(zip(paper()["p_mag_bins"], values or [], strict=False)).get(p_mag)


def efficiency(run: Run) -> TableBlock:
    values = run.typed_summary.efficiency
    errors = run.typed_summary.efficiency_error
    others = _other_cases(run)
    rows = []
    for metric, name in metric_names(run).items():
        ours = values["24"][metric]
        theirs, their_error = paper()["table_2_efficiency"].get(metric, (None, None))
        rows.append(
            [
                f"{name} ({metric.upper()})",
                with_error(ours, errors["24"][metric]),
                "-" if theirs is None else f"{theirs} ± {their_error}",
                _versus(None if ours is None else 100 * ours, theirs)[2],
                percent(run.typed_summary.share_of_all_fp["24"][metric]),
                *(with_error(values[cameras][metric], errors[cameras][metric]) for cameras in others),
            ]
        )
    header = ["Metric", *_VERSUS, "Share of all FPs", *others.values()]
    return TableBlock("Efficiency in %, for 24 cameras unless named (the paper's Table 2)", header, rows)


def efficiency_by_bin(run: Run) -> TableBlock:
    rows = []
    for row in run.table("efficiency_by_bin").to_dict("records"):
        published = paper().get(f"figure_5_efficiency_{row['cameras']}_cameras", {}).get(row["metric"])
        versus = _versus(100 * row["efficiency"], _published_at(row["p_mag"], published))
        rows.append(
            [
                row["cameras"],
                row["metric"].upper(),
                f"{row['p_mag']:g}",
                *versus,
                percent(row["error"]),
                number(row["n_fp"]),
            ]
        )
    return TableBlock(
        "Efficiency in %, bin by bin",
        ["Cameras", "Metric", "P", *_VERSUS, "Our error", "FPs"],
        rows,
        n_labels=2,
        is_folded=True,
    )


def n_fp(run: Run) -> TableBlock:
    published = dict(enumerate(paper()["figure_3_targets_with_0_to_6_fp"]))
    others = _other_cases(run)
    shares = run.typed_summary.n_fp_fraction_by_cameras
    rows = [
        [
            str(count),
            *_versus(100 * share, published.get(count)),
            *(percent(shares[cameras][count]) for cameras in others),
        ]
        for count, share in enumerate(_of(run, "n_fp")["fraction"])
    ]
    return TableBlock(
        "On-board targets in %, for 24 cameras unless named",
        ["FPs", *_VERSUS, *others.values()],
        rows,
    )


def overlap(run: Run) -> TableBlock:
    others = _other_cases(run)
    rows = []
    for row in _of(run, "overlap").to_dict("records"):
        first = row["caught_by"]
        second = row["missed_by"]
        versus = _versus(100 * row["share"], paper()["tables_3_4_first_but_not_second"][f"{first} {second}"])
        rest = [percent(run.typed_summary.overlap[cameras][first][second]) for cameras in others]
        rows.append(
            [first.upper(), second.upper(), with_error(row["share"], row["error"]), *versus[1:], *rest]
        )
    header = ["Caught by", "Missed by", *_VERSUS, *others.values()]
    return TableBlock(
        "FPs in %, for 24 cameras unless named (the paper's Tables 3 and 4)", header, rows, n_labels=2
    )


def rule(run: Run) -> TableBlock:
    rows = [
        [
            row["n_fp"],
            row["metric"].upper(),
            number(row["n_targets"]),
            percent(row["fraction"]),
            number(row["n_caught"]),
        ]
        for row in _of(run, "paper_rule").to_dict("records")
    ]
    return TableBlock(
        "The rule of the paper's Table 5, for 24 cameras",
        ["FPs", "Metric", "Targets", "%", "FPs caught"],
        rows,
        n_labels=2,
    )


def scenario(run: Run) -> TableBlock:
    rows = [
        [
            row["n_fp"],
            "All targets" if name == "targets" else name.upper(),
            *_versus(row[name], theirs, ",.0f"),
        ]
        for row in _of(run, "budget_scenario").to_dict("records")
        for name, theirs in paper()["table_6_scenario"][row["n_fp"]].items()
        if theirs or row[name]
    ]
    return TableBlock(
        "One camera's targets in the scenario of the paper's Table 6, for 24 cameras",
        ["FPs", "Metric", *_VERSUS],
        rows,
        n_labels=2,
    )


def limits(run: Run) -> TableBlock:
    table = _of(run, "budget_check", run.typed_summary.own_cameras)
    rows = []
    for limit, plans in table.groupby("limit", sort=False):
        used = [
            number(row["used"]) + ("" if row["fits"] else " (too many)") for row in plans.to_dict("records")
        ]
        rows.append([LIMIT_NAMES[limit], number(plans["allowed"].iloc[0]), *used])
    return TableBlock(
        f"The on-board limits of the paper's Sect. 8.2, {with_cameras(run, run.typed_summary.own_cameras)}",
        ["Per camera", "Limit", "The scenario uses", "The rule asks for"],
        rows,
    )


def mask_shapes(run: Run) -> TableBlock:
    last = run.table("mask_shapes").groupby("targets").last()
    published = paper()["figure_4_cumulative_shapes_count"]
    titles = {"nom": "Nominal", "ext": "Extended", "sec": "Secondary", "all": "All together"}
    rows = []
    for kind, title in titles.items():
        versus = _versus(last[kind]["sample"], published[kind][-1], ",.0f")
        rows.append([title, number(last[kind]["field"]), *versus])
    return TableBlock(
        "Distinct mask shapes", ["Mask", "All targets", "Our sample", "Paper's sample", "Difference"], rows
    )


def mask_sizes(run: Run) -> TableBlock:
    published = paper()["figure_b2_mean_mask_size_px"]
    rows = []
    for row in run.table("mask_sizes").to_dict("records"):
        pairs = [
            _versus(row[f"{kind}_px"], _published_at(row["p_mag"], published[kind]), ".2f")
            for kind in ("nom", "ext")
        ]
        rows.append([f"{row['p_mag']:g}", *pairs[0], *pairs[1], number(row["sec_px"], ".2f")])
    header = ["P", "Nominal", *_VERSUS[1:], "Extended", *_VERSUS[1:], "Secondary"]
    return TableBlock("Mean mask size in pixels", header, rows)


def centroid_noise(run: Run) -> TableBlock:
    rows = [
        [f"{row['p_mag']:g}", *(number(row[name], ".1f", scale=1e6) for name in ("nom_px", "ext_px"))]
        for row in run.table("centroid_noise").to_dict("records")
    ]
    return TableBlock(
        "Centroid noise in 1 h, in millionths of a pixel", ["P", "Nominal", "Extended"], rows, is_folded=True
    )


def earth_limit(run: Run) -> TableBlock:
    row = [
        "Faintest P at which an Earth is detected",
        *_versus(run.typed_summary.earth_limit_p_mag, paper()["earth_limit_p_mag"], ".2f"),
    ]
    return TableBlock("The limit for 24 cameras", ["", *_VERSUS], [row])


def planets(run: Run) -> TableBlock:
    columns = ("nsr_24_ppm", "eta_earth", "eta_super_earth", "eta_jupiter")
    rows = [
        [f"{row['p_mag']:g}", *(number(row[name], ",.1f") for name in columns)]
        for row in run.table("planets").to_dict("records")
    ]
    return TableBlock(
        "Significance by magnitude",
        ["P", "NSR, 24 cameras (ppm)", "Earth", "Super-Earth", "Jupiter"],
        rows,
        is_folded=True,
    )


def aggregate_nsr(run: Run) -> TableBlock:
    ours = run.table("example_pixels").sort_values("nsr_rank")["aggregate_nsr_ppm"]
    pairs = zip(ours, paper()["figure_b1_aggregate_nsr_ppm_at_p_11.12"], strict=True)
    rows = [[str(n_pixels), *_versus(*pair)] for n_pixels, pair in enumerate(pairs, 1)]
    return TableBlock(
        "Aggregate NSR in ppm, for two different targets", ["Pixels", *_VERSUS], rows, is_folded=True
    )


def camera_loss(run: Run) -> TableBlock:
    table = run.table("camera_loss").set_index("metric")
    rows = [
        [
            name,
            percent(table["alpha"][metric]),
            percent(table["beta"][metric]),
            number(table["efficiency_ratio"][metric], ".3f"),
        ]
        for metric, name in metric_names(run).items()
    ]
    return TableBlock("Losses in %", ["Metric", "alpha", "beta", "(1 - alpha) / (1 - beta)"], rows)


def psf_energy(run: Run) -> TableBlock:
    table = run.table("psf_energy").pivot(
        index=["field_angle_deg", "psf"], columns="square_px", values="energy"
    )
    rows = [[f"{angle_deg:g}", *map(percent, energies)] for (angle_deg, _), *energies in table.itertuples()]
    header = ["Off axis (deg)", *(f"{side_px:g} px" for side_px in table.columns)]
    return TableBlock("Light within a square about the star, after diffusion, in %", header, rows)


def cameras(run: Run) -> TableBlock:
    rows = [
        [str(n_cameras), number(n_targets)]
        for n_cameras, n_targets in run.table("cameras").itertuples(index=False)
    ]
    return TableBlock("Targets by the number of cameras that see them", ["Cameras", "Targets"], rows)


def provenance(run: Run) -> TableBlock:
    record = run.typed_record
    rows: list[list[str]] = [["Stars", record.store.origin]]
    for entry in record.store.inputs[:20]:
        rows.append([f"Star file ({entry.format}, {entry.rows:,} rows)", entry.file])
    rows.append(["PSFs", "a library" if run.settings.psf.file else "the built-in model"])
    for key, (_, value) in differences(Settings(), run.settings).items():
        if not key.startswith("cluster."):
            rows.append([f"Setting {key}", str(value)])
    rows.append(
        ["Made", f"{record.finished_utc} by platofp-dask {record.platofp_version} (code {record.code})"]
    )
    return TableBlock("Inputs, and settings that differ from the defaults", ["", ""], rows, n_labels=2)
