"""A table's rows become stars: known columns, checked values, P magnitudes and ids."""

from collections import Counter

import numpy as np

from platofp_dask.catalog import astrometry, plausibility
from platofp_dask.catalog.known_layouts import (
    KNOWN_LAYOUTS,
    MIXED_ID_NAMES,
    RELEASE_EPOCHS,
    STAR_NAMES,
    known_layouts_of,
)
from platofp_dask.config import CatalogSettings, Settings
from platofp_dask.instrument.photometry import plato_magnitude
from platofp_dask.store.healpix import INDEX_ORDER, index_of
from platofp_dask.store.schema import Stars
from platofp_dask.tables.cells import identifiers, texts
from platofp_dask.tables.layout import Batch, Layout, Table, plain_name

_ID_REMEDY = "Export the ids again as text or integers, or go on without them: --set catalog.ids=derive."
_DISOWNED = ("DUPLICATE", "ARTIFACT")  # rows that the TESS Input Catalog keeps, but says are no stars
_DEFAULT_EPOCH = CatalogSettings().ref_epoch


def star_layout(catalog: CatalogSettings) -> Layout:
    names = {
        role: known for role, known in STAR_NAMES.items() if role != "source_id" or catalog.ids == "read"
    }
    return Layout(
        names=names,
        needs={"RA": [{"ra"}], "Dec": [{"dec"}], "a G or P magnitude": [{"g_mag"}, {"p_mag"}]},
        remedy="",
        chosen={role: name for role, name in catalog.columns.items() if role in names},
        example="ra dec p_mag",
        setting="catalog.columns",
        last_resort={"p_mag": ("P",)},  # beside a G magnitude, P is likelier a period or a probability
        dialects=KNOWN_LAYOUTS,
    )


def to_stars(batch: Batch, table: Table, settings: Settings) -> tuple[Stars, Counter[str]]:
    """The batch's usable stars, with the `row` of each, and counts of what was dropped or filled in."""
    ra_deg, dec_deg = astrometry.positions_deg(batch, table)
    source_id, has_no_id = _ids(batch, table)
    plausibility.check_angles(table, ra_deg, dec_deg, source_id)
    stars = {"ra": ra_deg, "dec": dec_deg, "source_id": source_id, "has_no_id": has_no_id, "row": batch.rows}
    stars |= _photometry(batch, table, settings.catalog)
    stars |= _motions(batch, table, settings)
    if "ra" not in settings.catalog.columns:
        plausibility.check_shared_positions(table, stars)

    is_disowned = np.zeros(len(ra_deg), bool)
    if "disposition" in batch.cells:
        is_disowned = np.isin(np.char.upper(texts(batch, "disposition").astype(str)), _DISOWNED)
    has_no_magnitude = np.isnan(stars["p_mag"]) & ~is_disowned
    counts = Counter(
        rows=len(ra_deg), no_magnitude=int(has_no_magnitude.sum()), disowned=int(is_disowned.sum())
    )
    if (is_dropped := has_no_magnitude | is_disowned).any():
        stars = {name: column[~is_dropped] for name, column in stars.items()}

    counts["default_colour"] = int(stars.pop("has_default_colour").sum())
    if (has_no_id := stars.pop("has_no_id")).any():
        stars["source_id"] = np.where(has_no_id, derived_ids(stars), stars["source_id"])
        counts["derived_id"] = int(has_no_id.sum())
    if (epoch := settings.field.star_epoch) is not None:
        counts["no_proper_motion"] = _move(stars, epoch)
    return stars, counts


def _ids(batch: Batch, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The ids, and which of them are blank."""
    if "source_id" not in batch.cells:
        return np.zeros(len(batch.rows), np.int64), np.ones(len(batch.rows), bool)
    is_mixed = plain_name(table.names["source_id"]) in map(plain_name, MIXED_ID_NAMES)
    return identifiers(batch, "source_id", _ID_REMEDY, may_hold_names=is_mixed)


def _photometry(batch: Batch, table: Table, catalog: CatalogSettings) -> Stars:
    given_p_mag = plausibility.magnitudes(batch, table, "p_mag")
    g_mag = plausibility.magnitudes(batch, table, "g_mag")
    bp_rp = plausibility.magnitudes(batch, table, "bp_rp", (-20, 20))
    if "bp_mag" in batch.cells and "rp_mag" in batch.cells:
        bp_mag = plausibility.magnitudes(batch, table, "bp_mag")
        rp_mag = plausibility.magnitudes(batch, table, "rp_mag")
        bp_rp = np.where(np.isnan(bp_rp), bp_mag - rp_mag, bp_rp)
    from_g = np.isnan(given_p_mag)
    p_mag = given_p_mag
    if from_g.any():
        p_mag = np.where(from_g, plato_magnitude(g_mag, bp_rp, catalog), given_p_mag)
    return {"p_mag": p_mag, "g_mag": g_mag, "bp_rp": bp_rp, "has_default_colour": from_g & np.isnan(bp_rp)}


def _motions(batch: Batch, table: Table, settings: Settings) -> Stars:
    """Proper motions in mas/yr, and their epoch. Faults matter only if the stars are to be moved."""
    will_move = settings.field.star_epoch is not None
    motions = {
        role: astrometry.motion_mas(batch, table, role, is_needed=will_move) for role in ("pmra", "pmdec")
    }
    plausibility.check_epochs(batch, table)
    motions["ref_epoch"], assumptions = _epochs(batch, table, settings.catalog, is_needed=will_move)
    if will_move and "pmra" in batch.cells:
        for assumption in assumptions:
            table.note(f"{table.label}: {assumption} If they are not, add a column ref_epoch.")
    return motions


def epoch_assumptions(batch: Batch, table: Table, catalog: CatalogSettings) -> list[str]:
    """What was assumed of the epoch of stars that can be moved, in words."""
    return _epochs(batch, table, catalog, is_needed=False)[1] if "pmra" in batch.cells else []


def _epochs(
    batch: Batch, table: Table, catalog: CatalogSettings, *, is_needed: bool
) -> tuple[np.ndarray, list[str]]:
    """The year of each position, and a sentence for each year that the file does not state."""
    # VizieR has moved these positions, whatever its Epoch column says.
    is_j2000 = plain_name(table.names["ra"]).lstrip("_") == "raj2000" and "ref_epoch" not in catalog.columns
    if is_j2000:
        epoch = np.full(len(batch.rows), np.nan)
    else:
        epoch = astrometry.stated_epochs(batch, table, is_needed=is_needed).copy()
    if not np.isnan(epoch).any():
        return epoch, []

    # Each guess is a year, its reason and the rows that it is for. The first that applies holds.
    guesses: list[tuple[float, str, np.ndarray | bool]] = [
        (2000.0, f"as VizieR's {table.names['ra']}", is_j2000),
        (catalog.ref_epoch, "catalog.ref_epoch", catalog.ref_epoch != _DEFAULT_EPOCH),
    ]
    guesses += [
        (known.epoch, f"as in {known.origin}", True) for known in known_layouts_of(table) if known.epoch
    ]
    releases = astrometry.gaia_releases(batch, table)
    guesses += [
        (year, f"as in Gaia {name.upper()}", releases == name) for name, year in RELEASE_EPOCHS.items()
    ]
    guesses.append((catalog.ref_epoch, "catalog.ref_epoch", True))
    assumptions = []
    for year, reason, applies in guesses:
        if (rows := np.isnan(epoch) & applies).any():
            epoch[rows] = year
            assumptions.append(f"Positions are taken to be for the epoch {year:.1f} ({reason}).")
    return epoch, assumptions


def derived_ids(stars: Stars) -> np.ndarray:
    """The position to 12 mas (HEALPix order 24), then P in 11 bits of 0.02 mag."""
    position = index_of(stars["ra"], stars["dec"]) >> 2 * (INDEX_ORDER - 24)
    steps = np.clip((stars["p_mag"] - plausibility.MAGNITUDE_RANGE[0]) / 0.02, 0, 2047)
    return position << 11 | steps.astype(np.int64)


def _move(stars: Stars, epoch: float) -> int:
    """Apply proper motions, and count the stars that have none and so stay put."""
    stars["ra"], stars["dec"] = astrometry.moved_deg(
        stars["ra"], stars["dec"], stars["pmra"], stars["pmdec"], epoch - stars["ref_epoch"]
    )
    moves = np.isfinite(stars["pmra"]) & np.isfinite(stars["pmdec"])
    stars["ref_epoch"] = np.where(moves, epoch, stars["ref_epoch"])
    return int((~moves).sum())
