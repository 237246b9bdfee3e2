"""The pages of `vet`: an index, and one for each signal. There may be a thousand, so they are plain SVG."""

import base64
import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from platofp_dask.report.pages.templates import TEMPLATES, render
from platofp_dask.report.text.labels import number
from platofp_dask.report.text.vetting import UNRESOLVED_NOTICE, score_blocks
from platofp_dask.support.files import write_text
from platofp_dask.vetting.job import Findings
from platofp_dask.vetting.probabilities import Evidence
from platofp_dask.window.pixels import SIDE_PX

_READOUT_TITLES = (
    "Nominal depth (ppm)",
    "Second depth (ppm)",
    "Shift in x (0.001 px)",
    "Shift in y (0.001 px)",
)
_READOUT_SCALES = (1, 1, 1e3, 1e3)
_INDEX_COLUMNS = [
    "signal",
    "source_id",
    "verdict",
    "depth_ppm",
    "p_value",
    "target_probability",
    "best_source_id",
    "best_probability",
    "n_uncleared",
    "reason",
]
_COLOURS = ("#E69F00", "#0072B2", "#D55E00", "#56B4E9")


def write_pages(findings: Findings, folder: Path) -> None:
    shared = {"record": findings.record, "unresolved": UNRESOLVED_NOTICE, "number": number}
    paged = sorted(findings.evidence)
    signals = findings.signals.loc[paged].to_dict("index")
    sources, windows = (
        _rows_by_signal(table[table["number"].isin(paged)]) for table in (findings.sources, findings.windows)
    )
    for n in paged:
        stars = _labelled(sources[n], findings.evidence[n])
        drawn = [
            _window(window, place, findings.evidence[n], stars) for place, window in enumerate(windows[n])
        ]
        page = render("signal.html", signal=signals[n], stars=list(stars.values()), windows=drawn, **shared)
        write_text(folder / "pages" / f"{n + 1}.html", page)

    # Ids go as text, because a browser rounds a 19-digit number.
    table = findings.signals[_INDEX_COLUMNS].astype({"source_id": "string", "best_source_id": "string"})
    table = table.assign(page=(table.index + 1) * table.index.isin(paged)).astype(object)
    script = (TEMPLATES / "index.js").read_text()
    page = render(
        "index.html",
        rows=table.where(table.notna(), None).to_numpy().tolist(),
        score=score_blocks(findings.record, is_folded=True),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        **shared,
    )
    write_text(folder / "index.html", page)


def _rows_by_signal(table: pd.DataFrame) -> dict[int, list[dict[str, Any]]]:
    rows: dict[int, list[dict[str, Any]]] = {}
    for row in table.to_dict("records"):
        rows.setdefault(row["number"], []).append(row)
    return rows


def _labelled(sources: list[dict[str, Any]], evidence: Evidence) -> dict[int, dict[str, Any]]:
    """The stars by id. The target is T, and the others are numbered from the likeliest."""
    neighbours = [star["source_id"] for star in sources if not star["is_target"]]
    labels = {source_id: str(place) for place, source_id in enumerate(neighbours, 1)}
    colours = dict(zip(evidence.predictions, _COLOURS, strict=False))
    return {
        star["source_id"]: star
        | {"label": labels.get(star["source_id"], "T"), "colour": colours.get(star["source_id"], "#ffffff")}
        for star in sources
    }


def _window(
    window: dict[str, Any], place: int, evidence: Evidence, stars: dict[int, dict[str, Any]]
) -> dict[str, Any]:
    brightness = np.log10(np.maximum(evidence.total_e[place], 1))
    greys = (255 - 170 * (brightness - brightness.min()) / (np.ptp(brightness) or 1)).astype(int)
    marks = [
        stars[source_id] | {"x": x_px, "y": SIDE_PX - y_px}
        for source_id, (x_px, y_px) in zip(
            evidence.star_ids[place].tolist(), evidence.positions_px[place].tolist(), strict=True
        )
        if source_id in stars
    ]
    # With one window, the nominal depth only sets the scale, and every source gives it.
    first_readout = 1 if len(evidence.total_e) == 1 else 0
    shown = [
        n
        for n in range(first_readout, len(_READOUT_TITLES))
        if evidence.errors[place, n] > 1e-9 and not np.isnan(evidence.readouts[place, n])
    ]
    return window | {
        "pixels": [(n % SIDE_PX, SIDE_PX - 1 - n // SIDE_PX, grey) for n, grey in enumerate(greys)],
        "nominal": _outline(window["mask_nom"]),
        "second": _outline(window["mask_second"]),
        "marks": marks[::-1],
        "strips": [_strip(evidence, place, readout, stars) for readout in shown],
    }


def _outline(mask: int) -> str:
    """A mask's edge as an SVG path, whose y runs downwards."""
    padded = np.pad((mask >> np.arange(SIDE_PX**2) & 1).reshape(SIDE_PX, SIDE_PX)[::-1], 1)
    upright = [f"M{x} {y - 1}v1" for y, x in np.argwhere(np.diff(padded, axis=1))]
    return "".join([*upright, *(f"M{x - 1} {y}h1" for y, x in np.argwhere(np.diff(padded, axis=0)))])


def _strip(evidence: Evidence, place: int, readout: int, stars: dict[int, dict[str, Any]]) -> dict[str, Any]:
    """One readout beside each star's prediction. Positions run from 0 to 1 along the axis."""
    scale = _READOUT_SCALES[readout]
    bars = [
        {
            "label": "Measured",
            "colour": "#1b1b1b",
            "value": scale * evidence.readouts[place, readout],
            "error": scale * evidence.errors[place, readout],
        }
    ]
    bars += [
        stars[source_id] | {"value": scale * values[place, readout], "error": scale * spread[place, readout]}
        for source_id, (values, spread) in evidence.predictions.items()
        if source_id in stars
    ]
    # The axis holds the measurement, the target and the likeliest rival. Other stars may lie beyond it.
    low = min(bar["value"] - 2 * bar["error"] for bar in bars[:3])
    high = max(bar["value"] + 2 * bar["error"] for bar in bars[:3])
    digits = int(np.clip(1 - np.floor(np.log10(bars[0]["error"])), 0, 6))
    for bar in bars:
        bar["low"], bar["at"], bar["high"] = np.clip(
            (bar["value"] + np.array([-1, 0, 1]) * bar["error"] - low) / (high - low), 0, 1
        )
        bar["text"] = f"{bar['value']:z,.{digits}f} ± {bar['error']:,.{digits}f}"
    return {"title": _READOUT_TITLES[readout], "bars": bars}
