"""Looking for entries' ids and positions in the tiles of a store, one tile at a time.

Each entry also has `field_epoch`, the year to which the run moves its stars, or NaN.
"""

import hpgeom
import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from platofp_dask.catalog.astrometry import is_year, moved_deg
from platofp_dask.catalog.known_layouts import RELEASE_EPOCHS
from platofp_dask.catalog.targets.target_list import USUAL_EPOCHS
from platofp_dask.store.healpix import INDEX_ORDER
from platofp_dask.store.positions import id_position_deg, separation_arcsec
from platofp_dask.store.schema import Stars
from platofp_dask.store.sorted_batches import slots_in
from platofp_dask.store.tiles import Store, StoredTile, leaf_path

# A cell of this order and the eight around it hold all within 4.4 arcmin of any point in it: more than
# the pixel of a Gaia id, and than the fastest star moves in 25 years.
_CELL_ORDER = 9
_WIDEST_REACH_DEG = 0.15  # the fastest star's motion in 50 years
_STAR_COLUMNS = ["source_id", "ra", "dec", "p_mag", "pmra", "pmdec", "ref_epoch"]
_FOUND = {
    "entry": "i8",
    "source_id": "i8",
    "ra": "f8",
    "dec": "f8",
    "p_mag": "f8",
    "tile": "O",
    "separation_arcsec": "f8",
}


def _tiles_near(ra_deg: np.ndarray, dec_deg: np.ndarray, store: Store) -> dict[str, np.ndarray]:
    """By name, each tile that lies around any of these positions, with the places of those positions."""
    places = np.flatnonzero(np.isfinite(ra_deg))
    if not len(places):
        return {}
    cell = hpgeom.angle_to_pixel(2**_CELL_ORDER, ra_deg[places], dec_deg[places])
    cells = np.column_stack([cell, hpgeom.neighbors(2**_CELL_ORDER, cell)])
    shift = 2 * (INDEX_ORDER - _CELL_ORDER)
    near = {}
    for tile in store.tiles:
        first, past_last = tile.tile.index_range
        is_near = ((cells >= first >> shift) & (cells <= (past_last - 1) >> shift)).any(axis=1)
        if is_near.any():
            near[tile.name] = places[is_near]
    return near


def _read(tile: StoredTile, columns: list[str]) -> Stars:
    tile.require_intact()
    with pq.ParquetFile(leaf_path(tile.store, "stars", tile.tile), memory_map=True) as file:
        table = file.read(columns, use_threads=False)
    return {name: table[name].to_numpy() for name in columns}


def find_ids(entries: pd.DataFrame, store: Store | Stars) -> pd.DataFrame:
    """A Gaia id leads to its tile. In a store of other ids, the remaining tiles' ids are searched too."""
    wanted = entries[entries["has_id"]]
    if wanted.empty:
        return _joined_pairs([])
    if not isinstance(store, Store):
        return _joined_pairs([_with_ids(wanted, store, "")])
    likely = _tiles_near(*id_position_deg(wanted["source_id"].to_numpy()), store)
    tiles = [tile for tile in store.tiles if tile.name in likely]
    if not store.manifest.ids_give_positions:
        tiles += [tile for tile in store.tiles if tile.name not in likely]
    parts = []
    for tile in tiles:
        if len(wanted) and _are_among(_read(tile, ["source_id"]), wanted).any():
            parts.append(_with_ids(wanted, _read(tile, _STAR_COLUMNS), tile.name))
            wanted = wanted.drop(parts[-1]["entry"])
    return _joined_pairs(parts)


def _are_among(stars: Stars, entries: pd.DataFrame) -> np.ndarray:
    if len(entries) == 1:
        return stars["source_id"] == entries["source_id"].iloc[0]
    return pd.Series(stars["source_id"], copy=False).isin(entries["source_id"]).to_numpy()


def _with_ids(entries: pd.DataFrame, stars: Stars, tile_name: str) -> pd.DataFrame:
    listed = np.flatnonzero(_are_among(stars, entries))
    ids, first_copy = np.unique(stars["source_id"][listed], return_index=True)
    place = pd.Index(ids).get_indexer(entries["source_id"])
    is_found = place >= 0
    star = listed[first_copy[place[is_found]]]
    return _pairs(entries[is_found], stars, star, tile_name)


def find_positions(entries: pd.DataFrame, store: Store | Stars, radius_arcsec: float) -> pd.DataFrame:
    """Every star within the radius of an entry, the nearest first."""
    entries = entries[entries["ra"].notna()]
    if isinstance(store, Store):
        near = _tiles_near(entries["ra"].to_numpy(), entries["dec"].to_numpy(), store)
        parts = [
            _around(entries.iloc[near[tile.name]], _read(tile, _STAR_COLUMNS), tile.name, radius_arcsec)
            for tile in store.tiles
            if tile.name in near
        ]
    else:
        parts = [_around(entries, store, "", radius_arcsec)] if len(entries) else []
    pairs = _joined_pairs(parts).sort_values(["entry", "separation_arcsec", "p_mag", "source_id"])
    return pairs.drop_duplicates(["entry", "source_id"])


def _around(entries: pd.DataFrame, stars: Stars, tile_name: str, radius_arcsec: float) -> pd.DataFrame:
    low_deg = entries["dec"].min() - _WIDEST_REACH_DEG
    high_deg = entries["dec"].max() + _WIDEST_REACH_DEG
    in_strip = np.flatnonzero((stars["dec"] >= low_deg) & (stars["dec"] <= high_deg))
    stars = {name: stars[name][in_strip] for name in _STAR_COLUMNS}
    entry, star = _candidates(entries, stars, radius_arcsec)
    pairs = _pairs(entries.iloc[entry], stars, star, tile_name)
    return pairs[pairs["separation_arcsec"] <= radius_arcsec]


def _candidates(entries: pd.DataFrame, stars: Stars, radius_arcsec: float) -> tuple[np.ndarray, np.ndarray]:
    """The places of the entries and stars that are close enough for proper motion to bring them together."""
    stated_epochs = pd.concat([entries["ref_epoch"], entries["field_epoch"]]).dropna().unique()
    epochs = np.r_[USUAL_EPOCHS, stated_epochs]
    years = np.maximum(_epochs(stars) - epochs.min(), epochs.max() - _epochs(stars))
    star_speed_mas = np.nan_to_num(np.hypot(stars["pmra"], stars["pmdec"]))
    star_reach_deg = (radius_arcsec + star_speed_mas * years / 1000) / 3600
    speed_mas = np.nan_to_num(np.hypot(entries["pmra"], entries["pmdec"]))
    entry_reach_deg = (radius_arcsec + speed_mas * years.max(initial=0) / 1000) / 3600
    listed = {name: entries[name].to_numpy() for name in ("ra", "dec")}
    star, entry = _within(stars, star_reach_deg, listed)
    # A star with no proper motion is moved with the list's.
    still = np.flatnonzero(np.isnan(stars["pmra"]) | np.isnan(stars["pmdec"]))
    its_entry, its_star = _within(listed, entry_reach_deg, {name: stars[name][still] for name in listed})
    return np.r_[entry, its_entry], np.r_[star, still[its_star]]


def _epochs(stars: Stars) -> np.ndarray:
    """Synthetic stars have no epoch, and that of stars which were never moved is unchecked."""
    return np.where(is_year(stars["ref_epoch"]), stars["ref_epoch"], RELEASE_EPOCHS["dr3"])


def _within(centres: Stars, reach_deg: np.ndarray, points: Stars) -> tuple[np.ndarray, np.ndarray]:
    """The places of each centre and each point within its reach, looked for in a strip of declination."""
    order = np.argsort(points["dec"])
    strips = np.column_stack([centres["dec"] - reach_deg, centres["dec"] + reach_deg])
    n_in_strip = np.diff(points["dec"][order].searchsorted(strips))[:, 0]
    centre = np.repeat(np.arange(len(strips)), n_in_strip)
    point = order[slots_in(points["dec"][order], strips)]
    apart_arcsec = separation_arcsec(
        centres["ra"][centre], centres["dec"][centre], points["ra"][point], points["dec"][point]
    )
    is_within = apart_arcsec <= 3600 * reach_deg[centre]
    return centre[is_within], point[is_within]


def _pairs(entries: pd.DataFrame, stars: Stars, star: np.ndarray, tile_name: str) -> pd.DataFrame:
    """Each entry beside one star, with their least separation at any epoch that the entry may have."""
    stars = {name: column[star] for name, column in stars.items()}
    listed = {name: entries[name].to_numpy() for name in ("ra", "dec", "pmra", "pmdec", "ref_epoch")}
    # The star's own motion is used, or else the list's.
    pmra = np.where(np.isnan(stars["pmra"]), listed["pmra"], stars["pmra"])
    pmdec = np.where(np.isnan(stars["pmdec"]), listed["pmdec"], stars["pmdec"])
    least_arcsec = np.full(len(star), np.nan)
    # A position that we printed ourselves is for the stars' own epoch, or for the run's.
    field_epoch = entries["field_epoch"].fillna(USUAL_EPOCHS[-1]).to_numpy()
    for tried_epoch in (*USUAL_EPOCHS, _epochs(stars), field_epoch):
        epoch = np.where(np.isnan(listed["ref_epoch"]), tried_epoch, listed["ref_epoch"])
        years = epoch - _epochs(stars)
        then_deg = moved_deg(stars["ra"], stars["dec"], pmra, pmdec, years)
        least_arcsec = np.fmin(least_arcsec, separation_arcsec(*then_deg, listed["ra"], listed["dec"]))
    found = stars | {"entry": entries.index, "tile": tile_name, "separation_arcsec": least_arcsec}
    return pd.DataFrame({name: found[name] for name in _FOUND})


def _joined_pairs(parts: list[pd.DataFrame]) -> pd.DataFrame:
    nothing = pd.DataFrame(np.empty(0, list(_FOUND.items())))
    return pd.concat([part for part in parts if len(part)] or [nothing], ignore_index=True)
