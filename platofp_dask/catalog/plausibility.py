"""Whether values can be what their columns' names say. What cannot is refused; what may not is warned of."""

import re
from collections.abc import Mapping

import numpy as np

from platofp_dask.errors import PlatofpError
from platofp_dask.store.duplicates import SAME_POSITION_ARCSEC
from platofp_dask.store.positions import ID_REACH_ARCSEC, id_position_deg, separation_arcsec
from platofp_dask.store.schema import Stars
from platofp_dask.tables import units
from platofp_dask.tables.cells import numbers, optional_numbers
from platofp_dask.tables.layout import Batch, Table, plain_name, unit_of

MAGNITUDE_RANGE = (-5, 35)
_PLACEHOLDER_MAG = 90
_PLACEHOLDERS = (-9, -9.9, -9.99, -9.999)
_GAIA_BANDS = ("g_mag", "bp_mag", "rp_mag")
_NOT_MAGNITUDES = (
    *(unit for kind in ("h", "deg", "mas/yr") for unit in units.units_like(kind)),
    *("yr", "percent", "ppm", "mjy", "jy", "e-/s", "e/s"),
)
# The row limits of VizieR's form, of the Gaia archive's form, of astroquery and of anonymous TAP jobs.
_ROW_LIMITS = (50, 2_000, 50_000, 3_000_000)
_SHALLOW_P_MAG = 17
_N_SAMPLED = 200
_LIKE_RA = re.compile(r"(?i)(\w+[_.])?_?ra(?!.*(err|corr))([_. ].*|\d|deg|j2000)?")


def magnitudes(
    batch: Batch, table: Table, role: str, allowed: tuple[float, float] = MAGNITUDE_RANGE
) -> np.ndarray:
    """A column of magnitudes, with NaN for blanks and for what stands in for one."""
    values = optional_numbers(batch, role)
    if role not in batch.cells:
        return values
    where = f"{table.label}, column '{table.names[role]}',"
    if (unit := units.stated_unit(table, role)) in _NOT_MAGNITUDES:
        raise PlatofpError(
            f"{where} is in '{unit}', and so no magnitude. Name the column that is one, as in "
            "--set catalog.columns.g_mag=NAME."
        )
    if unit == "mmag":
        values = values / 1000
    is_placeholder = (np.abs(values) >= _PLACEHOLDER_MAG) | np.isin(values, _PLACEHOLDERS)
    if role in _GAIA_BANDS:  # Gaia sees no star that is nearly so bright
        is_placeholder |= values == 0
    values = np.where(is_placeholder, np.nan, values)
    if (is_bad := (values < allowed[0]) | (values > allowed[1])).any():
        problem = f"is not a magnitude in {allowed[0]}..{allowed[1]}. Check that this is the right column."
        raise batch.fault(role, int(is_bad.argmax()), problem)
    for suspect in (0, -1) if role in ("p_mag", "g_mag") else ():
        if (values == suspect).any():
            table.note(
                f"{where} has stars of magnitude {suspect}. If that is for a blank, empty those cells."
            )
    if role == "p_mag" and plain_name(table.names[role], keeps_unit=True) == "p":
        table.note(f"{where} is taken for PLATO's magnitude. If it is, name it p_mag; a period is not.")
    return values


def check_shared_positions(table: Table, stars: Stars) -> None:
    """Find a cross-match whose input positions, shared by all stars around each, were read as theirs."""
    others = [name for name in table.columns if _LIKE_RA.fullmatch(name) and name != table.names["ra"]]
    if not others:
        return
    distinct = set(zip(*(stars[name][:_N_SAMPLED].tolist() for name in ("ra", "dec", "p_mag")), strict=True))
    distinct = {star for star in distinct if not np.isnan(star[2])}
    if len({star[:2] for star in distinct}) < 0.75 * len(distinct):
        raise PlatofpError(
            f"{table.label}: many stars share one '{table.names['ra']}' and '{table.names['dec']}', as the "
            f"input positions of a cross-match do. Name the stars' own, as in --set "
            f"catalog.columns.ra={others[-1]} --set catalog.columns.dec=NAME."
        )


def check_angles(table: Table, ra_deg: np.ndarray, dec_deg: np.ndarray, source_id: np.ndarray) -> None:
    """Find angles that are not in degrees, by the pixels in their Gaia ids or else by their ranges."""
    step = len(ra_deg) // _N_SAMPLED + 1
    id_ra_deg, id_dec_deg = id_position_deg(source_id[::step])

    def fits_the_ids(ra: np.ndarray, dec: np.ndarray) -> bool:
        apart_arcsec = separation_arcsec(ra[::step], dec[::step], id_ra_deg, id_dec_deg)
        return 2 * (apart_arcsec < ID_REACH_ARCSEC).sum() > np.isfinite(apart_arcsec).sum()

    if not len(ra_deg) or fits_the_ids(ra_deg, dec_deg):
        return
    ra_name = table.names["ra"]
    dec_name = table.names["dec"]
    in_hours = (
        f"'{ra_name}' is in hours. Say so in its name, as in '{ra_name} (h)', or convert it to degrees."
    )
    in_radians = f"'{ra_name}' and '{dec_name}' are in radians. Add '(rad)' to their names, or convert them."
    readings = {
        in_hours: (15 * ra_deg, dec_deg),
        in_radians: (np.degrees(ra_deg), np.degrees(dec_deg)),
        f"'{ra_name}' and '{dec_name}' are swapped. Exchange their names.": (dec_deg, ra_deg),
    }
    for reading, position_deg in readings.items():
        if fits_the_ids(*position_deg):
            raise PlatofpError(f"{table.label}: the positions within its Gaia ids show that {reading}")

    if unit_of(table, "ra") not in ("", "icrs", "j2000") or len(ra_deg) < 5 or not ra_deg.max() <= 24:
        return
    # A field in hours looks 15 times too narrow.
    width_deg = np.ptp(ra_deg) * np.cos(np.radians(dec_deg.mean()))
    if ra_deg.max() <= 2 * np.pi and np.abs(dec_deg).max() <= np.pi / 2:
        table.note(f"{table.label} is read in degrees, but its small angles suggest that {in_radians}")
    elif width_deg < np.ptp(dec_deg) / 5:
        table.note(f"{table.label} is read in degrees, but its narrow field suggests that {in_hours}")


def check_epochs(batch: Batch, table: Table) -> None:
    if "other_epoch" not in batch.cells:
        return
    years_apart = np.abs(optional_numbers(batch, "ref_epoch") - numbers(batch, "other_epoch"))
    if (years_apart > 0).any():
        ours = table.names["ref_epoch"]
        other = table.names["other_epoch"]
        table.note(
            f"{table.label}: '{ours}' and '{other}' differ. The positions are taken to be for '{ours}'. "
            f"If they are for the other, say so: --set catalog.columns.ref_epoch={other}."
        )


def row_count_warnings(label: str, n_rows: int) -> list[str]:
    if n_rows not in _ROW_LIMITS:
        return []
    return [
        f"{label} has exactly {n_rows:,} rows, a common limit of archive queries. "
        "If the query was cut short, contaminants are missing."
    ]


def shallowness_warnings(n_by_p_mag: np.ndarray) -> list[str]:
    if not n_by_p_mag.any() or (peak := int(n_by_p_mag.argmax())) >= _SHALLOW_P_MAG:
        return []
    return [
        f"The catalogue looks too shallow: its counts peak at P = {peak} to {peak + 1}, where Gaia's go "
        "on rising to 20. Faint contaminants are missing, so false positives are undercounted."
    ]


def coincidence_warnings(counts: Mapping[str, int]) -> list[str]:
    """One star listed twice is as bright both times. A cross-match's input position is shared by many."""
    if not counts["coincident_and_alike"] and counts["coincident"] <= counts["rows"] / 100:
        return []
    return [
        f"{counts['coincident']:,} star(s) coincide with another, to {SAME_POSITION_ARCSEC} arcsec, which "
        "Gaia's never do. Each counts as the other's contaminant. Are two releases mixed, such as DR2 and "
        "DR3, or are these the input positions of a cross-match? Then use one release, or name the "
        "catalogue's own positions with catalog.columns.ra and catalog.columns.dec."
    ]
