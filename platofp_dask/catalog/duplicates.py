"""A star that is listed twice counts once. One id at two positions is an error."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from platofp_dask.catalog.spills import Spill, copy_key, map_batch, write_batch
from platofp_dask.errors import PlatofpError
from platofp_dask.instrument.pointing import unit_vectors

# Wider than the rounding of any export, and narrower than any pair that Gaia resolves.
SAME_POSITION_ARCSEC = 0.1
SAME_MAGNITUDE = 0.01


class Surplus(NamedTuple):
    path: str | None  # the list of copies to leave out
    n_copies: int
    n_other_magnitude: int


def find_surplus(bucket: int, n_buckets: int, spills: Sequence[Spill], folder: Path) -> Surplus:
    """Find the repeated ids in one of `n_buckets` even shares of all ids."""
    first_key, last_key = (bucket << 64) // n_buckets, ((bucket + 1) << 64) // n_buckets - 1
    shares, keys = [], [np.empty(0, np.uint64)]
    for spill in spills:
        all_keys = map_batch(spill.path)["id_key"]
        shares.append(
            slice(
                all_keys.searchsorted(np.uint64(first_key)),
                all_keys.searchsorted(np.uint64(last_key), "right"),
            )
        )
        keys.append(all_keys[shares[-1]].copy())
    ordered = np.sort(np.concatenate(keys))
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if not len(repeated):
        return Surplus(None, 0, 0)

    parts = []
    for number, (spill, share, its_keys) in enumerate(zip(spills, shares, keys[1:], strict=True)):
        columns = map_batch(spill.path)
        is_repeated = repeated[np.minimum(repeated.searchsorted(its_keys), len(repeated) - 1)] == its_keys
        slots = columns["id_slot"][share][is_repeated]
        parts.append(
            {name: column[slots] for name, column in columns.items()} | {"copy": copy_key(number, slots)}
        )
    copies = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    # The copy that is kept depends on its values alone, not on the order of files or rows.
    preference = [
        copies["dec"],
        copies["ra"],
        copies["p_mag"],
        np.isnan(copies["pmra"]),
        np.isnan(copies["bp_rp"]),
    ]
    order = np.lexsort((*preference, copies["source_id"]))
    ids = copies["source_id"][order]
    is_extra = np.r_[False, ids[1:] == ids[:-1]]
    extra, kept = order[is_extra], order[ids.searchsorted(ids[is_extra])]
    _require_same_position(copies, kept, extra, spills)

    path = folder / f"surplus-{bucket}.arrow"
    by_pixel = extra[np.argsort(copies["_healpix_29"][extra])]
    write_batch(path, {name: copies[name][by_pixel] for name in ("_healpix_29", "copy")})
    differs = np.abs(copies["p_mag"][extra] - copies["p_mag"][kept]) > SAME_MAGNITUDE
    return Surplus(str(path), len(extra), int(differs.sum()))


def _require_same_position(
    copies: dict[str, np.ndarray], kept: np.ndarray, extra: np.ndarray, spills: Sequence[Spill]
) -> None:
    vectors = unit_vectors(copies["ra"], copies["dec"])
    apart_arcsec = 3600 * np.degrees(np.linalg.norm(vectors[kept] - vectors[extra], axis=1))
    if apart_arcsec.max() > SAME_POSITION_ARCSEC:
        worst = apart_arcsec.argmax()
        places = [
            f"{spills[copies['copy'][n] >> 32].place} {copies['row'][n]}" for n in (kept[worst], extra[worst])
        ]
        raise PlatofpError(
            f"The id {copies['source_id'][kept[worst]]} stands at two positions, {apart_arcsec[worst]:.2f} "
            f"arcsec apart: in {places[0]} and in {places[1]}. Use one Gaia release and epoch throughout "
            "or, if these are different stars, go on without the ids: --set catalog.ids=derive."
        )
