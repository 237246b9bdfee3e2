"""The table of signals: a row for each window that measured one."""

import os
import re
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from platofp_dask.catalog.astrometry import positions_deg
from platofp_dask.errors import PlatofpError
from platofp_dask.support.log import log
from platofp_dask.tables.cells import identifiers, numbers, texts
from platofp_dask.tables.detect import open_table
from platofp_dask.tables.in_memory import held_table
from platofp_dask.tables.layout import Batch, Layout, Table, unit_of

# In the order of window.readouts, with the factors that make them shares and pixels.
READOUTS = ("depth_ppm", "second_depth_ppm", "shift_x_px", "shift_y_px")
ERRORS = ("depth_error_ppm", "second_depth_error_ppm", "shift_x_error_px", "shift_y_error_px")
READOUT_UNITS = np.array([1e-6, 1e-6, 1, 1])
SIGNAL_METRICS = ("none", "efx", "sfx", "tfx", "ncob", "ecob", "scob", "tcob")
MAX_ROWS = 5_000_000

# The lowest and highest value of each column of numbers, and its unit.
_NUMBERS = {
    **dict.fromkeys(READOUTS[:2], (-1e6, 2e6, "ppm")),
    **dict.fromkeys(ERRORS[:2], (0, 1e9, "ppm")),
    **dict.fromkeys(READOUTS[2:], (-6, 6, "px")),
    **dict.fromkeys(ERRORS[2:], (0, 1e3, "px")),
    "window_x_px": (0, 6, "px"),
    "window_y_px": (0, 6, "px"),
    "duration_h": (1e-3, 1e4, "h"),
    "n_transits": (1, 1e6, ""),
    "group": (0, 4, ""),
    "camera": (0, 63, ""),
}
_UNIT_SPELLINGS = {
    "px": ("px", "pix", "pixel", "pixels"),
    "h": ("h", "hr", "hour", "hours"),
}
_WHOLE_NUMBERS = ("mask_nom", "mask_second", "true_source_id")
_TEXTS = ("signal", "metric", "true_kind", "name")
_LIKE_OURS = re.compile(r"(?i)(?!true_|.*\.mask$).*(depth|shift|centroid|mask|transit|duration|window|err).*")
LAYOUT = Layout(
    names={name: (name,) for name in ("source_id", "ra", "dec", *_NUMBERS, *_WHOLE_NUMBERS, *_TEXTS)}
    | {"ra": ("ra", "ra_deg"), "dec": ("dec", "dec_deg", "de_deg")}
    | {"source_id": ("source_id", "target_id", "target", "gaia_id", "designation"), "name": ("name", "host")},
    needs={"the target": [{"source_id"}, {"ra", "dec"}, {"name"}], "the nominal depth": [{"depth_ppm"}]},
    remedy="A signal needs source_id (or ra and dec), and depth_ppm with depth_error_ppm or duration_h.",
)


def read_signals(source: Any, label: str) -> tuple[pd.DataFrame, set[str]]:
    """Every known column of a file or a table, blank if it lacks one, and the names of those that it has.

    `place` and `row` are what a message calls each row.
    """
    parts, n_rows = [], 0
    is_file = isinstance(source, str | os.PathLike)
    with (
        open_table(Path(source).expanduser(), LAYOUT)
        if is_file
        else nullcontext(held_table(source, LAYOUT, label)) as table
    ):
        _require_units(table, label)
        _note_unread_columns(table, label)
        for batch in table.all_batches():
            if (n_rows := n_rows + len(batch.rows)) > MAX_ROWS:
                raise PlatofpError(f"{label} has over {MAX_ROWS:,} rows. Split it into several files.")
            parts.append(_read_batch(batch, table))
    for note in table.notes:
        log.warning(note)
    if not n_rows:
        raise PlatofpError(f"{label} holds no signal. Check the file.")
    rows = pd.concat(parts, ignore_index=True)
    if 0 < rows["depth_ppm"].abs().max() < 1:
        raise PlatofpError(
            f"{label} has no depth_ppm above 1. If these are fractions, multiply them by 1,000,000."
        )
    return rows, set(table.names)


def refuse(rows: pd.DataFrame, is_bad: pd.Series | np.ndarray, problem: str) -> None:
    """Name the first bad row. `problem` may cite its columns in braces."""
    if len(bad := rows[is_bad]):
        others = f" {len(bad) - 1:,} more row(s) have this fault." if len(bad) > 1 else ""
        row = {name: bad[name].iloc[0] for name in bad}
        raise PlatofpError(f"{row['place']} {row['row']}: {problem.format(**row)}{others}")


def _require_units(table: Table, label: str) -> None:
    for role in table.names.keys() & _NUMBERS.keys():
        unit, wanted = unit_of(table, role), _NUMBERS[role][2]
        if unit and wanted and unit not in _UNIT_SPELLINGS.get(wanted, (wanted,)):
            raise PlatofpError(
                f"{label}, column '{table.names[role]}', is in {unit}. Convert it to {wanted}."
            )


def _note_unread_columns(table: Table, label: str) -> None:
    """A misspelt error would silently give way to the noise model's."""
    unread = [
        name for name in table.columns if name not in table.names.values() and _LIKE_OURS.fullmatch(name)
    ]
    if unread:
        table.note(f"{label}: {', '.join(unread)} is not read. To use it, name it as in docs/vetting.md.")


def _read_batch(batch: Batch, table: Table) -> pd.DataFrame:
    rows = pd.DataFrame({"row": batch.rows, "place": f"{batch.label}, {batch.row_word}"})
    for role, (low, high, unit) in _NUMBERS.items():
        values = np.full(len(rows), np.nan)
        if role in batch.cells:
            values = numbers(batch, role, may_reach_thousands=unit == "ppm")
        if (is_bad := (values < low) | (values > high) | (np.floor(values) < values) & (not unit)).any():
            kind = f"in {low:g}..{high:g} {unit}" if unit else f"a whole number in {low:g}..{high:g}"
            raise batch.fault(role, int(is_bad.argmax()), f"is not {kind}. Correct it.")
        rows[role] = values
    if (is_blank := rows["depth_ppm"].isna().to_numpy()).any():
        raise batch.fault("depth_ppm", int(is_blank.argmax()), "is no depth. Every row needs one.")

    for role in ("source_id", *_WHOLE_NUMBERS):
        values, is_blank = np.zeros(len(rows), np.int64), np.ones(len(rows), bool)
        if role in batch.cells:
            values, is_blank = identifiers(
                batch, role, "Save ids and masks as text or integers.", may_hold_names=role == "source_id"
            )
        if role.startswith("mask") and (is_bad := (values < 0) | (values >= 2**36)).any():
            raise batch.fault(
                role, int(is_bad.argmax()), "is not a mask, which has one bit for each of 36 pixels."
            )
        rows[role] = pd.arrays.IntegerArray(values, is_blank)
    for role in _TEXTS:
        rows[role] = texts(batch, role)
    rows["name"] = rows["name"].mask(
        rows["source_id"].isna() & (rows["name"] == ""), texts(batch, "source_id")
    )
    rows["ra"] = rows["dec"] = np.nan
    if "ra" in batch.cells and "dec" in batch.cells:
        rows["ra"], rows["dec"] = positions_deg(batch, table, may_be_blank=True)
    rows["metric"] = rows["metric"].str.lower()
    if (is_bad := ~rows["metric"].isin(["", *SIGNAL_METRICS]).to_numpy()).any():
        raise batch.fault(
            "metric", int(is_bad.argmax()), f"is none of {', '.join(SIGNAL_METRICS)}. Correct it."
        )
    return rows
