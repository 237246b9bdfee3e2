"""A store's stars around a target, and what they make on its stamps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from platofp_dask.catalog.astrometry import is_year, moved_deg
from platofp_dask.series.stamps.missions import Mission
from platofp_dask.series.stamps.scene import Scene, Stars, fit_scene, unlisted_peaks
from platofp_dask.series.stamps.stamp import MOST_SIDE_PX, Stamp
from platofp_dask.store.positions import separation_arcsec
from platofp_dask.store.tiles import StoredTile, leaf_path

COLUMNS = ["source_id", "ra", "dec", "p_mag", "pmra", "pmdec", "ref_epoch"]
# Stars this far beyond a stamp's edge still count.
_MARGIN_PX = 5
# The stars that only the images show get ids from here on, which no catalogue uses.
_FIRST_UNLISTED_ID = np.iinfo(np.int64).min
_MOST_UNLISTED = 6
_SAME_PEAK_PX = 1.5


class Scenes(NamedTuple):
    """Each scene has the listed stars that reach its stamp, and then all the unlisted ones."""

    fitted: list[Scene]
    source_ids: list[np.ndarray]


def reach_arcsec(mission: Mission) -> float:
    """How far from its target a star can matter."""
    return np.sqrt(2) * (MOST_SIDE_PX + _MARGIN_PX) * mission.pixel_arcsec


def stars_around(
    tiles: Sequence[StoredTile], ra_deg: float, dec_deg: float, radius_arcsec: float
) -> pd.DataFrame:
    """COLUMNS of the stars in a cone."""
    parts = [pd.DataFrame(np.empty((0, len(COLUMNS))), columns=COLUMNS).astype({"source_id": np.int64})]
    band = [("dec", ">", dec_deg - radius_arcsec / 3600), ("dec", "<", dec_deg + radius_arcsec / 3600)]
    for tile in tiles:
        tile.require_intact()
        path = leaf_path(tile.store, "stars", tile.tile)
        table = pq.read_table(path, columns=COLUMNS, filters=band, partitioning=None, use_threads=False)
        stars = table.to_pandas(use_threads=False).astype(parts[0].dtypes)
        apart_arcsec = separation_arcsec(
            stars["ra"].to_numpy(), stars["dec"].to_numpy(), np.array(ra_deg), np.array(dec_deg)
        )
        parts.append(stars[apart_arcsec < radius_arcsec])
    return pd.concat(parts, ignore_index=True)


def positions_deg(stars: pd.DataFrame, epoch_yr: float) -> tuple[np.ndarray, np.ndarray]:
    """Stars with no proper motion or no epoch stay where they are."""
    ra_deg, dec_deg, pmra, pmdec, given_yr = (
        stars[["ra", "dec", "pmra", "pmdec", "ref_epoch"]].to_numpy(float).T
    )
    return moved_deg(ra_deg, dec_deg, pmra, pmdec, np.where(is_year(given_yr), epoch_yr - given_yr, np.nan))


def fit_scenes(stamps: Sequence[Stamp], images_e_s: Sequence[np.ndarray], stars: pd.DataFrame) -> Scenes:
    """`stars` begins with the target. A star that only the images show is fitted in all of them."""
    placed = [_on_stamp(stamp, stars) for stamp in stamps]
    peaks = [unlisted_peaks(image, listed) for image, (listed, _) in zip(images_e_s, placed, strict=True)]
    ra_deg, dec_deg, p_mag = _distinct(peaks, stamps)
    guesses = []
    source_ids = []
    fitted = []
    for stamp, image_e_s, (listed, listed_ids) in zip(stamps, images_e_s, placed, strict=True):
        x_px, y_px = stamp.to_px(ra_deg, dec_deg)
        guesses.append(
            listed.followed_by(Stars(x_px, y_px, flux_e_s_of(p_mag, stamp), np.zeros(len(p_mag), bool)))
        )
        source_ids.append(np.concatenate([listed_ids, _FIRST_UNLISTED_ID + np.arange(len(p_mag))]))
        fitted.append(fit_scene(image_e_s, guesses[-1], stamp.runs, stamp.sky_e_s))
    if len(stamps) == 1:
        return Scenes(fitted, source_ids)

    # A star loses the same share of its light in all stamps, so it needs the same flux in all.
    factors = _mean_flux_factors(guesses, Scenes(fitted, source_ids))
    for n, (stamp, guess) in enumerate(zip(stamps, guesses, strict=True)):
        agreed = guess._replace(flux_e_s=guess.flux_e_s * factors.loc[source_ids[n]].to_numpy())
        fitted[n] = fit_scene(images_e_s[n], agreed, stamp.runs, stamp.sky_e_s, keep_flux_ratios=True)
    return Scenes(fitted, source_ids)


def _mean_flux_factors(guesses: list[Stars], scenes: Scenes) -> pd.Series:
    """By id, the fits' factor on each flux. A stamp counts as far as the star's light falls on it."""
    parts = []
    for guess, scene, source_id in zip(guesses, *scenes, strict=True):
        stars = scene.stars
        weight = scene.psf(stars.x_px, stars.y_px, 0.0).sum(axis=1) + 1e-9
        ln_factor = np.log(stars.flux_e_s / scene.throughput / guess.flux_e_s)
        parts.append(pd.DataFrame({"weight": weight, "weighted": weight * ln_factor}, source_id))
    sums = pd.concat(parts).groupby(level=0).sum()
    return np.exp(sums["weighted"] / sums["weight"])


def magnitude_in(stamp: Stamp) -> float:
    """Of a star that gave all the light in the nominal mask."""
    flux_e_s = np.median(np.nan_to_num(stamp.series.values) @ stamp.series.flux_weights)
    return _magnitude(max(flux_e_s, 1), stamp)


def _on_stamp(stamp: Stamp, stars: pd.DataFrame) -> tuple[Stars, np.ndarray]:
    x_px, y_px = stamp.to_px(*positions_deg(stars, stamp.file.epoch_yr))
    n_rows, n_columns = stamp.nominal.shape
    is_near = np.abs(x_px - n_columns / 2) < n_columns / 2 + _MARGIN_PX
    is_near &= np.abs(y_px - n_rows / 2) < n_rows / 2 + _MARGIN_PX
    flux_e_s = flux_e_s_of(stars["p_mag"].to_numpy()[is_near], stamp)
    placed = Stars(x_px[is_near], y_px[is_near], flux_e_s, np.ones(len(flux_e_s), bool))
    return placed, stars["source_id"].to_numpy()[is_near]


def _distinct(by_stamp: list[Stars], stamps: Sequence[Stamp]) -> np.ndarray:
    """The brightest stars behind all stamps' peaks, as [RA, Dec or magnitude, star]."""
    peaks = []
    for stamp, found in zip(stamps, by_stamp, strict=True):
        for x_px, y_px, flux_e_s in zip(found.x_px, found.y_px, found.flux_e_s, strict=True):
            peaks.append([*stamp.to_sky_deg(x_px, y_px), _magnitude(flux_e_s, stamp)])
    same_arcsec = _SAME_PEAK_PX * min(stamp.file.mission.pixel_arcsec for stamp in stamps)
    kept = np.empty((3, 0))
    for peak in sorted(peaks, key=lambda peak: peak[2]):
        if (separation_arcsec(kept[0], kept[1], *np.array(peak[:2])) > same_arcsec).all():
            kept = np.column_stack([kept, peak])
    return kept[:, :_MOST_UNLISTED]


def flux_e_s_of(p_mag: np.ndarray, stamp: Stamp) -> np.ndarray:
    return stamp.file.mission.zero_mag_e_s * 10 ** (-0.4 * p_mag)


def _magnitude(flux_e_s: float, stamp: Stamp) -> float:
    return float(-2.5 * np.log10(flux_e_s / stamp.file.mission.zero_mag_e_s))
