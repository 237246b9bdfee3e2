"""The columns that star files and target lists share: positions, proper motions and Gaia's release."""

import re

import numpy as np
import pyarrow.compute as pc

from platofp_dask.catalog.known_layouts import known_layouts_of
from platofp_dask.instrument.pointing import offset_position_deg
from platofp_dask.tables import units
from platofp_dask.tables.angles import angles_deg
from platofp_dask.tables.cells import holds_text, optional_numbers, text_cells
from platofp_dask.tables.columns import FILL_VALUES, NINES, without_fill_values
from platofp_dask.tables.layout import Batch, Table

_RELEASE = r"(?i)(?P<release>dr[1-4])"


def positions_deg(batch: Batch, table: Table, *, may_be_blank: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """RA in [0, 360) and Dec."""
    ra_deg = angles_deg(batch, table, "ra", counts_hours=True)
    dec_deg = angles_deg(batch, table, "dec")
    is_excused = np.zeros(len(ra_deg), bool)
    if may_be_blank:
        is_filled = np.isin(ra_deg, FILL_VALUES) & np.isin(dec_deg, FILL_VALUES)
        if is_filled.any():
            table.note(f"{table.label}: positions that are fill values, such as -999, are read as blank.")
        ra_deg = np.where(is_filled, np.nan, ra_deg)
        dec_deg = np.where(is_filled, np.nan, dec_deg)
        is_excused = np.isnan(ra_deg) & np.isnan(dec_deg)
    for role, angle_deg, low, high in (("ra", ra_deg, -180, 360), ("dec", dec_deg, -90, 90)):
        is_in_range = (angle_deg >= low) & (angle_deg <= high)
        is_bad = ~is_in_range & ~is_excused
        if is_bad.any():
            problem = f"is not a coordinate in {low}..{high} deg. Correct or remove the row."
            raise batch.fault(role, int(is_bad.argmax()), problem)
    return ra_deg % 360, dec_deg


def motion_mas(batch: Batch, table: Table, role: str, *, is_needed: bool) -> np.ndarray:
    """A proper motion in mas/yr. One in an unknown unit is an error if it is needed, else blank."""
    motion = optional_numbers(batch, role)
    if role not in table.names:
        return motion
    unit = units.stated_unit(table, role) or "mas/yr"
    if unit not in units.units_like("mas/yr"):
        if is_needed:
            raise table.column_fault(role, f"is in '{unit}'. Convert it to mas/yr.")
        return np.full(len(motion), np.nan)
    return units.converted(without_fill_values(motion, NINES), unit, "mas/yr")


def is_year(epoch: np.ndarray) -> np.ndarray:
    return (epoch >= 1900) & (epoch <= 2200)


def stated_epochs(batch: Batch, table: Table, *, is_needed: bool) -> np.ndarray:
    """The table's column of years, with NaN for blanks."""
    epoch = without_fill_values(optional_numbers(batch, "ref_epoch"), NINES)
    if "ref_epoch" in table.names and units.stated_unit(table, "ref_epoch") == "jd":
        epoch = units.converted(epoch, "jd", "yr")
    is_bad = ~is_year(epoch) & ~np.isnan(epoch)
    if is_needed and is_bad.any():
        raise batch.fault(
            "ref_epoch", int(is_bad.argmax()), "is not a year. Convert the column, or remove it."
        )
    return epoch


def gaia_releases(batch: Batch, table: Table) -> np.ndarray | str:
    """The release of each id or of all, such as 'dr2', or ''. The id, its column or its catalogue says."""
    in_name = re.search(_RELEASE, table.names.get("source_id", ""))
    of_catalogue = [layout.release for layout in known_layouts_of(table) if layout.release]
    usual = in_name[0].lower() if in_name else "".join(of_catalogue[:1])
    role = "designation" if "designation" in batch.cells else "source_id"
    if role not in batch.cells or not holds_text(batch, role) or not _may_name_a_release(batch, role):
        return usual
    stated = pc.struct_field(pc.extract_regex(text_cells(batch, role), _RELEASE), "release")
    return pc.utf8_lower(stated).fill_null(usual).to_numpy(zero_copy_only=False).astype("U3")


def _may_name_a_release(batch: Batch, role: str) -> bool:
    """A quick look, which spares the search in a column of plain digits."""
    return not pc.all(pc.utf8_is_digit(batch.cells[role].cast("string"))).as_py()


def moved_deg(
    ra_deg: np.ndarray, dec_deg: np.ndarray, pmra: np.ndarray, pmdec: np.ndarray, years: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Positions after some years of proper motion, in mas/yr. Where any of these is blank, they stay."""
    east_arcsec = pmra * years / 1000
    north_arcsec = pmdec * years / 1000
    moves = np.isfinite(east_arcsec) & np.isfinite(north_arcsec)
    ra_deg = ra_deg.copy()
    dec_deg = dec_deg.copy()
    ra_deg[moves], dec_deg[moves] = offset_position_deg(
        ra_deg[moves], dec_deg[moves], east_arcsec[moves], north_arcsec[moves]
    )
    return ra_deg, dec_deg
