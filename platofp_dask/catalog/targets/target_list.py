"""Entries: how a row of a list or of signals, or a word, names a star by id, position or name."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from platofp_dask.catalog import astrometry, plausibility
from platofp_dask.catalog.known_layouts import ANY_NAME, KNOWN_LAYOUTS, LIST_NAMES
from platofp_dask.catalog.targets.names import names_in
from platofp_dask.errors import PlatofpError
from platofp_dask.store.positions import ID_REACH_ARCSEC, id_position_deg
from platofp_dask.tables.cells import identifiers, large_numbers, texts
from platofp_dask.tables.columns import note_unread_columns, without_fill_values
from platofp_dask.tables.detect import read_table
from platofp_dask.tables.in_memory import held_table
from platofp_dask.tables.layout import GAIA_PREFIX, Batch, Layout, Table

# An entry's columns, and what stands in each where the list says nothing.
_BLANK_ENTRY: dict[str, Any] = {
    "row": 0,  # its line in a text file, else its number from 1
    "source_id": 0,  # it counts only with has_id
    "has_id": False,
    "release": "",  # of the id, such as "dr2"
    "ra": np.nan,
    "dec": np.nan,
    "pmra": np.nan,
    "pmdec": np.nan,
    "ref_epoch": np.nan,
    "name": "",
    "priority": 1.0,
    "metric": "",
}
ENTRY_COLUMNS = tuple(_BLANK_ENTRY)
# Lists seldom state their epoch. Nearly all have that of SIMBAD and the TIC, of Gaia DR2 or of DR3.
USUAL_EPOCHS = (2000.0, 2015.5, 2016.0)
_UNKNOWN_MOTION_MAS = 1000.0  # per year; few stars are faster
_LATEST_EPOCH = 2035.0
_PART_OF_ANGLE = re.compile(r"[-+\u2212]?[\d.][\d.:hdms\u00b0'\"\u2032\u2033]*")


def list_layout(columns: Mapping[Any, str]) -> Layout:
    return Layout(
        names=LIST_NAMES,
        needs={"a Gaia id or a position": [{"source_id"}, {"ra", "dec"}]},
        remedy="A target list needs Gaia ids or positions (ra, dec): names alone cannot be looked up.",
        chosen=columns,
        example="source_id ra dec",
        setting="targets.columns",
        unnamed=[("source_id",), ("ra", "dec")],
        last_resort={"source_id": ANY_NAME},  # a star may be named Gaia DR3 123
        dialects=KNOWN_LAYOUTS,
    )


def make_entries(n_entries: int, **columns: Any) -> pd.DataFrame:
    """Entries from some of their columns. Ids count as given unless `has_id` says otherwise."""
    given = {"row": np.arange(1, n_entries + 1), "has_id": "source_id" in columns} | columns
    return pd.DataFrame(_BLANK_ENTRY | given, index=range(n_entries))


def read_entries(path: Path, columns: Mapping[Any, str] | None = None) -> pd.DataFrame:
    """One entry for each row of a list. `columns` is the setting targets.columns."""
    with read_table(path, list_layout(columns or {}), str(path)) as table:
        for role, like_it in (("priority", "^prio"), ("metric", "^metric")):
            if role not in table.names:
                note_unread_columns(table, like_it, f"To use it, name it {role}.")
        parts = [entries_of(batch, table) for batch in table.all_batches() if len(batch.rows)]
        if table.titles:  # in a list with no header, these may well be stars
            rows, names = zip(*table.titles, strict=True)
            table.note_encoding(names)
            parts.insert(0, make_entries(len(rows), row=rows, name=names))
    if not any((part["has_id"] | part["ra"].notna()).any() for part in parts):
        raise PlatofpError(
            f"The target list {path} holds no id and no position. It needs Gaia ids, or columns ra and dec: "
            "names alone cannot be looked up."
        )
    return pd.concat(parts, ignore_index=True)


def entry_of_word(word: str) -> pd.DataFrame | None:
    """The entry for an id, 'Gaia DR3 123', '95.3 -47.9' or '06:21:12 -47:54:00'. None for a name."""
    word = word.strip()
    angles = re.split(r"[,;\s]+", word)
    if re.fullmatch(rf"({GAIA_PREFIX}|-)?\d+", word):
        cells = {"source_id": [word]}
    elif len(angles) in (2, 6) and all(map(_PART_OF_ANGLE.fullmatch, angles)):
        half = len(angles) // 2
        cells = {"ra": [" ".join(angles[:half])], "dec": [" ".join(angles[half:])]}
    else:
        return None
    table = held_table(pd.DataFrame(cells), list_layout({}), repr(word))
    return entries_of(next(table.all_batches()), table)


def entries_of(batch: Batch, table: Table) -> pd.DataFrame:
    """The entries of any table whose layout has the roles of ENTRY_NAMES."""
    columns: dict[str, Any] = {"row": batch.rows, "has_id": np.zeros(len(batch.rows), bool)}
    has_positions = "ra" in batch.cells and "dec" in batch.cells
    other_names = np.full(len(batch.rows), "", object)
    # Either the ids or the positions will do, so a fault in one of them stops nothing.
    if "source_id" in batch.cells:
        try:
            ids, is_blank = identifiers(batch, "source_id", "Write the ids as text.", may_hold_names=True)
        except PlatofpError as error:
            if not has_positions:
                raise
            table.note(f"{error} The positions are used instead.")
        else:
            columns["source_id"] = ids
            columns["has_id"] = ~is_blank
            columns["release"] = astrometry.gaia_releases(batch, table)
            other_names[is_blank] = texts(batch, "source_id")[is_blank]
    if has_positions:
        try:
            columns |= _positions(batch, table, columns.get("source_id", np.zeros(len(batch.rows), np.int64)))
        except PlatofpError as error:
            if not columns["has_id"].all():
                raise
            table.note(f"{error} Only the ids are used.")
    if "name" in batch.cells and table.names["name"] == table.names.get("source_id"):
        del batch.cells["name"]  # what is no id in it is among the other names already
    columns["name"] = names_in(batch, other_names)
    columns["metric"] = texts(batch, "metric")
    table.note_encoding(columns["name"])
    return make_entries(len(batch.rows), priority=_priorities(batch, table), **columns)


def _positions(batch: Batch, table: Table, source_id: np.ndarray) -> dict[str, np.ndarray]:
    ra_deg, dec_deg = astrometry.positions_deg(batch, table, may_be_blank=True)
    plausibility.check_angles(table, ra_deg, dec_deg, source_id)
    columns = {role: astrometry.motion_mas(batch, table, role, is_needed=False) for role in ("pmra", "pmdec")}
    return columns | {
        "ra": ra_deg,
        "dec": dec_deg,
        "ref_epoch": astrometry.stated_epochs(batch, table, is_needed=True),
    }


def _priorities(batch: Batch, table: Table) -> np.ndarray:
    if "priority" not in batch.cells:
        return np.ones(len(batch.rows))
    cells = texts(batch, "priority")
    if not any(re.search(r"\d", cell) for cell in cells):
        if any(cells):  # such as 'high' and 'low', which were not written for us
            table.note(
                f"{table.label}: '{table.names['priority']}' has no numbers, so every target has priority 1."
            )
        return np.ones(len(cells))
    given = large_numbers(batch, table, "priority")
    priority = without_fill_values(given)
    if not np.array_equal(priority, given, equal_nan=True):
        table.note(f"{table.label}: priorities that are fill values, such as -999, are read as blank.")
    if (is_bad := (priority < 0) | np.isinf(priority)).any():
        raise batch.fault("priority", int(is_bad.argmax()), "is not a weight of 0 or more. Correct it.")
    return np.where(np.isnan(priority), 1.0, priority)


def search_cones(entries: pd.DataFrame, match_radius_arcsec: float) -> pd.DataFrame:
    """Where each entry's star can be at any epoch from 2000 to 2035: `ra`, `dec` and `radius_arcsec`.

    An entry with no position has that of its Gaia id's pixel. One with neither is left out.
    """
    id_ra_deg, id_dec_deg = id_position_deg(entries["source_id"].to_numpy())
    speed_mas = np.hypot(entries["pmra"], entries["pmdec"]).fillna(_UNKNOWN_MOTION_MAS)
    drift_arcsec = speed_mas * (_LATEST_EPOCH - min(USUAL_EPOCHS)) / 1000
    has_position = entries["ra"].notna()
    cones = {
        "ra": entries["ra"].where(has_position, id_ra_deg),
        "dec": entries["dec"].where(has_position, id_dec_deg),
        "radius_arcsec": (match_radius_arcsec + drift_arcsec).where(has_position, ID_REACH_ARCSEC),
    }
    return pd.DataFrame(cones).dropna()
