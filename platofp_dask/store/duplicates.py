"""A star that is listed twice counts once. One id at two positions is an error."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from platofp_dask.errors import PlatofpError
from platofp_dask.instrument.pointing import offset_position_deg
from platofp_dask.store.healpix import index_of
from platofp_dask.store.positions import separation_arcsec
from platofp_dask.store.schema import Stars
from platofp_dask.store.sorted_batches import (
    MAX_BATCH_STARS,
    SLOT_BITS,
    SortedBatch,
    copy_key,
    map_batch,
    slots_in,
    write_batch,
)

# Wider than the rounding of any export, and narrower than any pair that Gaia resolves.
SAME_POSITION_ARCSEC = 0.1
SAME_MAGNITUDE = 0.01
_ALIKE_MAGNITUDE = 0.5  # one star in two releases or catalogues


class Surplus(NamedTuple):
    path: str | None  # the list of copies to leave out
    n_copies: int
    n_other_magnitude: int


def find_surplus(bucket: int, n_buckets: int, batches: Sequence[SortedBatch], folder: Path) -> Surplus:
    """Find the repeated ids in one of `n_buckets` even shares of all ids."""
    n_hashes = 2 ** (64 - SLOT_BITS)
    first_key = np.uint64(bucket * n_hashes // n_buckets << SLOT_BITS)
    last_key = np.uint64(((bucket + 1) * n_hashes // n_buckets << SLOT_BITS) - 1)
    keys = []
    for batch in batches:
        all_keys = map_batch(batch.path)["id_key"]
        start = all_keys.searchsorted(first_key)
        stop = all_keys.searchsorted(last_key, "right")
        keys.append(all_keys[start:stop].copy())
    ordered = np.sort(np.concatenate(keys) >> SLOT_BITS, kind="stable")  # this kind merges sorted runs
    repeated = np.unique(ordered[1:][ordered[1:] == ordered[:-1]]) << SLOT_BITS
    if not len(repeated):
        return Surplus(None, 0, 0)

    parts = []
    for number, (batch, its_keys) in enumerate(zip(batches, keys, strict=True)):
        with_these_hashes = slots_in(its_keys, np.column_stack([repeated, repeated | MAX_BATCH_STARS]))
        slots = (its_keys[with_these_hashes] & MAX_BATCH_STARS).astype(np.int64)
        part = {name: column[slots] for name, column in map_batch(batch.path).items()}
        part["copy"] = copy_key(number, slots)
        parts.append(part)
    copies = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    kept, extra = sort_copies(copies)
    if not len(extra):  # different ids that share a hash
        return Surplus(None, 0, 0)
    _require_same_position(copies, kept, extra, batches)

    path = folder / f"surplus-{bucket}.arrow"
    by_pixel = extra[np.argsort(copies["_healpix_29"][extra])]
    write_batch(path, {name: copies[name][by_pixel] for name in ("_healpix_29", "copy")})
    differs = np.abs(copies["p_mag"][extra] - copies["p_mag"][kept]) > SAME_MAGNITUDE
    return Surplus(str(path), len(extra), int(differs.sum()))


def sort_copies(copies: Stars) -> tuple[np.ndarray, np.ndarray]:
    """For each surplus copy of a star, the place of the copy that is kept, and its own place.

    The choice depends on the values alone, not on the order of files or rows.
    """
    lacks_colour = np.isnan(copies["bp_rp"])
    lacks_motion = np.isnan(copies["pmra"])
    # The last key decides first.
    order = np.lexsort(
        (copies["dec"], copies["ra"], copies["p_mag"], lacks_motion, lacks_colour, copies["source_id"])
    )
    ids = copies["source_id"][order]
    extra = np.flatnonzero(ids[1:] == ids[:-1]) + 1
    return order[ids.searchsorted(ids[extra])], order[extra]


def unexplained_arcsec(copies: Stars, kept: np.ndarray, extra: np.ndarray) -> np.ndarray:
    """How far apart two copies lie, beyond the motion between their epochs, which one of them may know."""
    speed_arcsec = np.nan_to_num(np.hypot(copies["pmra"], copies["pmdec"]) / 1000)
    years = np.nan_to_num(np.abs(copies["ref_epoch"][kept] - copies["ref_epoch"][extra]))
    return _apart_arcsec(copies, kept, extra) - np.maximum(speed_arcsec[kept], speed_arcsec[extra]) * years


def count_coincident(stars: Stars) -> dict[str, int]:
    """Of stars in HEALPix order, how many lie on the one before, and how many of those are as bright."""
    stars = _at_one_epoch(stars)
    first = np.flatnonzero(np.abs(np.diff(stars["dec"])) < SAME_POSITION_ARCSEC / 3600)
    first = first[_apart_arcsec(stars, first, first + 1) < SAME_POSITION_ARCSEC]
    is_alike = np.abs(stars["p_mag"][first] - stars["p_mag"][first + 1]) < _ALIKE_MAGNITUDE
    return {"coincident": len(first), "coincident_and_alike": int(is_alike.sum())}


def _at_one_epoch(stars: Stars) -> Stars:
    """Two releases have a fast star at two places. Moved to the later epoch, the copies meet again."""
    years = np.fmax.reduce(stars["ref_epoch"], initial=0) - stars["ref_epoch"]
    moves = (years > 0) & np.isfinite(stars["pmra"]) & np.isfinite(stars["pmdec"])
    if not moves.any():
        return stars
    ra_deg = stars["ra"].copy()
    dec_deg = stars["dec"].copy()
    east_arcsec = (stars["pmra"] * years / 1000)[moves].astype(float)
    north_arcsec = (stars["pmdec"] * years / 1000)[moves].astype(float)
    ra_deg[moves], dec_deg[moves] = offset_position_deg(
        ra_deg[moves], dec_deg[moves], east_arcsec, north_arcsec
    )
    order = np.argsort(index_of(ra_deg, dec_deg))
    return {"ra": ra_deg[order], "dec": dec_deg[order], "p_mag": stars["p_mag"][order]}


def _apart_arcsec(stars: Stars, these: np.ndarray, those: np.ndarray) -> np.ndarray:
    return separation_arcsec(stars["ra"][these], stars["dec"][these], stars["ra"][those], stars["dec"][those])


def _require_same_position(
    copies: Stars, kept: np.ndarray, extra: np.ndarray, batches: Sequence[SortedBatch]
) -> None:
    excess_arcsec = unexplained_arcsec(copies, kept, extra)
    if excess_arcsec.max() > SAME_POSITION_ARCSEC:
        worst = excess_arcsec.argmax()
        apart_arcsec = _apart_arcsec(copies, kept, extra)
        places = []
        for copy in (kept[worst], extra[worst]):
            batch = batches[copies["copy"][copy] >> 32]
            places.append(f"{batch.place} {copies['row'][copy]}")
        raise PlatofpError(
            f"The id {copies['source_id'][kept[worst]]} stands at two positions, {apart_arcsec[worst]:.2f} "
            f"arcsec apart: in {places[0]} and in {places[1]}. Use one Gaia release and epoch throughout "
            "or, if these are different stars, go on without the ids: --set catalog.ids=derive."
        )
