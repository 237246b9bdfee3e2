"""The pages of `vet`: an index, and one for each signal. There may be a thousand, so they are plain SVG."""

import base64
import hashlib
from pathlib import Path
from typing import Any

import pandas as pd

from platofp_dask.ephemerides.clocks import is_full_date
from platofp_dask.localization.evidence import Shown, ShownWindow
from platofp_dask.report.pages.templates import TEMPLATES, render
from platofp_dask.report.pages.vetting_drawings import Star, series_drawing, sky_chart, window_drawing
from platofp_dask.report.text.labels import number
from platofp_dask.report.text.vetting import (
    UNRESOLVED_NOTICE,
    likeliest_sources,
    questions_block,
    score_blocks,
    star_names,
)
from platofp_dask.support.files import write_text
from platofp_dask.vetting.diagnostics import error_notice
from platofp_dask.vetting.follow_up import DERIVED_ID, RANK_RULE, located_sources
from platofp_dask.vetting.nature import NO_VALIDATION
from platofp_dask.vetting.output import NO_PIXELS
from platofp_dask.vetting.pipeline import Verdicts
from platofp_dask.vetting.provider import Observation, ObservedWindow

_INDEX_TITLES = {
    "rank": "Rank",
    "signal": "Signal, target",
    "p_mag": "P (mag)",
    "verdict": "Verdict",
    "nature": "Nature",
    "period_d": "Period (d)",
    "epoch_d": "Epoch (d)",
    "duration_h": "Lasts (h)",
    "depth_ppm": "Depth (ppm)",
    "p_value": "p\u2011value",
    "source": "Likeliest source",
    "n_uncleared": "Stars to clear",
    "reason": "Reason",
}
_CHECK_TITLES = {
    "odd_even": "Odd and even events",
    "secondary": "Secondary eclipse",
    "shape": "Shape",
    "radius": "Companion's radius",
    "duration": "Duration",
    "tides": "Tides",
}
_COLOURS = ("#E69F00", "#0072B2", "#D55E00", "#56B4E9")


def write_pages(verdicts: Verdicts, folder: Path) -> None:
    record = verdicts.record
    notices = record["notices"] + error_notice(record["error_check"])
    shared = {"record": record, "notices": notices, "unresolved": UNRESOLVED_NOTICE, "number": number}
    paged = sorted(verdicts.shown)
    signals = verdicts.signals.loc[paged].to_dict("index")
    sources = _rows_by_signal(verdicts.sources, paged)
    located = _rows_by_signal(located_sources(verdicts.signals, verdicts.sources), paged)
    target_names = star_names(verdicts.sources[verdicts.sources["is_target"]].set_index("number"))
    observations = {its.signal.number: its for its in verdicts.observations}
    likeliest = likeliest_sources(verdicts.signals, verdicts.sources).loc[paged].to_dict("index")
    for n in paged:
        shown = verdicts.shown[n]
        stars = _labelled(sources[n], shown)
        page = render(
            "signal.html",
            signal=signals[n],
            likeliest=likeliest[n],
            n_signals=len(verdicts.signals),
            target=target_names.loc[n],
            ephemeris=_ephemeris_text(signals[n]),
            checks=verdicts.checks.loc[n].checks.values(),
            check_titles=_CHECK_TITLES,
            no_validation=NO_VALIDATION,
            derived_id=DERIVED_ID,
            located=located.get(n, []),
            questions=questions_block(signals[n]),
            stars=list(stars.values()),
            chart=sky_chart(signals[n], stars),
            windows=[_window(observations[n], its, stars, shown) for its in shown],
            **shared,
        )
        write_text(folder / "pages" / f"{n + 1}.html", page)

    table = _index_table(verdicts, target_names)
    script = (TEMPLATES / "index.js").read_text()
    page = render(
        "index.html",
        columns={name: title for name, title in _INDEX_TITLES.items() if name in table},
        rows={"columns": list(table), "rows": table.where(table.notna(), None).to_numpy().tolist()},
        rank_rule=RANK_RULE,
        n_judged=verdicts.signals["p_value"].count(),
        score=score_blocks(record, is_folded=True),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        **shared,
    )
    write_text(folder / "index.html", page)


def _index_table(verdicts: Verdicts, target_names: pd.Series) -> pd.DataFrame:
    """In the order of the ranks. Ids go as text, because a browser rounds a 19-digit number."""
    signals = verdicts.signals
    table = signals.join(likeliest_sources(signals, verdicts.sources))
    table["source_id"] = table["source_id"].astype("string")
    table["source_id"] = target_names.reindex(table.index).fillna(table["source_id"])
    table["p_mag"] = verdicts.sources.query("is_target").set_index("number")["p_mag"]
    is_worth_a_night = (table["verdict"] != "off_target") & (table["nature"] != "binary")
    table["night"] = (table["one_night_settles"] & is_worth_a_night).map({True: "one night", False: None})
    table["nature_reason"] = table["nature_reason"].where(verdicts.checks.map(lambda its: its.has_findings))
    table["page"] = (table.index + 1).where(table.index.isin(verdicts.shown), 0)
    # A mission's whole table may have thousands of signals with no pixels.
    table["has_no_pixels"] = table["reason"].str.startswith(NO_PIXELS)
    table = table.sort_values(["has_no_pixels", "rank"])
    blank = [name for name in ("period_d", "epoch_d", "duration_h") if table[name].isna().all()]
    shown = [name for name in _INDEX_TITLES if name not in blank]
    return table[[*shown, "source_id", "source_probability", "nature_reason", "night", "page"]].astype(object)


def _ephemeris_text(signal: dict[str, Any]) -> str:
    clock = "BJD" if is_full_date(signal["epoch_d"]) else "day"
    parts = {
        "period_d": "period {period_d:.7f} d",
        "epoch_d": f"mid-event at {clock} " + "{epoch_d:.5f}",
        "duration_h": "duration {duration_h:.2f} h",
    }
    given = [text.format(**signal) for name, text in parts.items() if not pd.isna(signal[name])]
    return f"Ephemeris: {', '.join(given)}." if given else ""


def _observed_as(window: ShownWindow, shown: Shown, observation: Observation) -> ObservedWindow:
    """The stretches of one unit and quarter come in the same order in both."""
    key = (window.unit, window.quarter)
    stretches = [its for its in shown if (its.unit, its.quarter) == key]
    observed = [its for its in observation.windows if (its.unit, its.quarter) == key and not its.is_left_out]
    return next(its for its, stretch in zip(observed, stretches, strict=True) if stretch is window)


def _window(
    observation: Observation, window: ShownWindow, stars: dict[int, Star], shown: Shown
) -> dict[str, Any]:
    observed = _observed_as(window, shown, observation)
    drawing = {**observed._asdict(), **observed.columns, **window_drawing(window, stars, len(shown))}
    drawing |= {"series": None, "is_first": window is shown[0]}
    series = observed.measured and observed.measured.series
    if series and series.curves:
        drawing["series"] = series_drawing(series.curves, window.total_e.shape[1])
        # The drawing's n_rows are the image's.
        drawing |= {"n_times": series.n_rows, "n_blank": series.n_blank, "n_outliers": series.n_outliers}
        drawing["n_noise_epochs"] = series.n_noise_epochs
    if "file" in observed.columns:
        drawing["calibration"] = _stamp_caption(drawing)
    return drawing


def _stamp_caption(row: dict[str, Any]) -> str:
    return (
        "From {file}. The grey image is the fit out of transit. It has the stars {off_wcs_x_px:+z.2f} px in "
        "x and {off_wcs_y_px:+z.2f} px in y from where the WCS puts them."
    ).format(**row)


def _rows_by_signal(table: pd.DataFrame, numbers: list[int]) -> dict[int, list[dict[str, Any]]]:
    rows: dict[int, list[dict[str, Any]]] = {}
    for row in table[table["number"].isin(numbers)].to_dict("records"):
        rows.setdefault(row["number"], []).append(row)
    return rows


def _labelled(sources: list[Star], shown: Shown) -> dict[int, Star]:
    """The stars by id. The target is T, and the others are numbered from the likeliest."""
    neighbours = [star["source_id"] for star in sources if not star["is_target"]]
    labels = {source_id: str(place) for place, source_id in enumerate(neighbours, 1)}
    colours = dict(zip(shown[0].predictions, _COLOURS, strict=False))
    return {
        star["source_id"]: star
        | {"label": labels.get(star["source_id"], "T"), "colour": colours.get(star["source_id"], "#ffffff")}
        for star in sources
    }
