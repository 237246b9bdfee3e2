"""Which star a user means, and the stars around it."""

import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from platofp_dask.catalog.targets.matching import find_star
from platofp_dask.catalog.targets.target_list import entry_of_word
from platofp_dask.config import Settings, TargetSettings
from platofp_dask.errors import PlatofpError
from platofp_dask.store.duplicates import SAME_POSITION_ARCSEC, sort_copies, unexplained_arcsec
from platofp_dask.store.healpix import index_of
from platofp_dask.store.positions import separation_arcsec
from platofp_dask.store.schema import Stars
from platofp_dask.store.tiles import Store
from platofp_dask.support.log import log
from platofp_dask.tables.astropy_objects import coordinate_columns, is_astropy_value, is_coordinate
from platofp_dask.tables.layout import GAIA_PREFIX

# With no star at a position, the nearest target is taken: within its last digit, but within these limits.
_PIXEL_ARCSEC = 15.0
_MAX_REACH_ARCSEC = 360.0


class Position(NamedTuple):
    ra_deg: float
    dec_deg: float
    reach_arcsec: float


Who = int | Position | str


def parse_who(given: Any) -> Who:
    """An id, a position, or else a name.

    >>> parse_who("Gaia DR3 42"), parse_who("95.3 -47.9")[:2], parse_who("TOI-700")
    (42, (95.3, -47.9), 'TOI-700')
    """
    if is_coordinate(given) or isinstance(given, list | tuple) or is_astropy_value(given):
        return _position_of_object(given)
    text = str(given).strip().replace("\u2212", "-")
    if match := re.fullmatch(rf"{GAIA_PREFIX}?(-?[0-9]+)", text):
        if abs(int(match[1])) < 2**63:
            return int(match[1])
    elif position := _position_of_text(text):
        return position
    if isinstance(given, str) and not re.fullmatch(rf"{GAIA_PREFIX}?[-+\d.,eE]*", text):
        return text
    raise PlatofpError(
        f"'{given}' is not a source id. Give the whole number, as in the column source_id, or RA and Dec in "
        'degrees, as in "95.3 -47.9".'
    )


def _position_of_object(given: Any) -> Position:
    """A coordinate, or RA and Dec as angles or as numbers of degrees."""
    from astropy.coordinates import Angle, SkyCoord

    try:
        if not is_coordinate(given):
            ra, dec = given
            if isinstance(ra, str):  # it could be in hours
                raise TypeError
            given = SkyCoord(Angle(ra, "deg"), Angle(dec, "deg"))
        columns = coordinate_columns(given)
        return Position(columns["ra"][0].item(), columns["dec"][0].item(), _PIXEL_ARCSEC)
    except (ValueError, TypeError):
        raise PlatofpError(f"{given!r:.80} is not one position. Give RA and then Dec, in degrees.") from None


def _position_of_text(text: str) -> Position | None:
    try:
        entry = entry_of_word(text)
    except PlatofpError:
        raise PlatofpError(f"'{text}' is no position on the sky. Give RA and then Dec, in degrees.") from None
    if entry is None:
        return None
    numbers = re.findall(r"[\d.]+", text)
    n_parts = len(numbers) // 2  # of each angle: 1 in decimal degrees, and 3 down to seconds
    n_decimals = min(len(number.partition(".")[2]) for number in (numbers[n_parts - 1], numbers[-1]))
    last_digit_arcsec = 3600 / 60 ** (n_parts - 1) / 10**n_decimals
    if n_parts > 1:  # RA is in hours
        last_digit_arcsec *= 15
    reach_arcsec = min(max(last_digit_arcsec, _PIXEL_ARCSEC), _MAX_REACH_ARCSEC)
    return Position(float(entry["ra"][0]), float(entry["dec"][0]), reach_arcsec)


def identify(
    who: Who, stars: Store | Stars, settings: Settings, named: pd.DataFrame | None = None
) -> pd.Series:
    """The star's `source_id`, `name` and `tile`, as a list's entry would be matched."""
    if isinstance(who, Position):
        # The digits of a rough position would fall on some faint star by chance.
        if who.reach_arcsec == _PIXEL_ARCSEC:
            with suppress(PlatofpError):
                return identify(f"{who.ra_deg:.9f} {who.dec_deg:.9f}", stars, settings, named)
        parts = [tile.read() for tile in stars.tiles_near(*who)] if isinstance(stars, Store) else [stars]
        who = nearest_target(who, parts, settings.targets)
    star = find_star(str(who), stars, settings.targets, named, settings.field.star_epoch)
    if star["cause"]:
        log.warning("%s may not be the star that you mean: %s.", star["source_id"], star["cause"])
    return star


def nearest_target(position: Position, parts: list[Stars], targets: TargetSettings) -> int:
    ra_deg, dec_deg, reach_arcsec = position
    low, high = targets.range_p_mag
    candidates: list[tuple[float, int]] = []
    for stars in parts:
        is_in_range = (stars["p_mag"] >= low) & (stars["p_mag"] <= high)
        near = _within(take(stars, is_in_range), *position)
        distances_arcsec = separation_arcsec(near["ra"], near["dec"], np.array(ra_deg), np.array(dec_deg))
        candidates += zip(distances_arcsec, near["source_id"], strict=True)
    where = f"RA {ra_deg:.9g}, Dec {dec_deg:.9g}"
    if not candidates:
        raise PlatofpError(
            f"There is no star at {where}, and no target within {reach_arcsec:g} arcsec. Check that this is "
            "RA and then Dec, in degrees."
        )
    distance_arcsec, source_id = min(candidates)
    if distance_arcsec > targets.match_radius_arcsec:
        log.warning(
            f"The target nearest to {where} is {source_id}, {distance_arcsec:.0f} arcsec away. If you meant "
            "another star, give its id or a position with three or more decimals."
        )
    return int(source_id)


def take(stars: Stars, rows: np.ndarray) -> Stars:
    return {name: column[rows] for name, column in stars.items()}


def _within(stars: Stars, ra_deg: float, dec_deg: float, radius_arcsec: float) -> Stars:
    strip = take(stars, np.flatnonzero(np.abs(stars["dec"] - dec_deg) <= radius_arcsec / 3600))
    apart_arcsec = separation_arcsec(strip["ra"], strip["dec"], np.array(ra_deg), np.array(dec_deg))
    return take(strip, apart_arcsec <= radius_arcsec)


def surroundings(stars: Stars, source_id: int, radius_arcsec: float) -> tuple[Stars, int]:
    """The stars around one, once each and in a store's order, and its place among them.

    Sums over a window then equal a run's to the last bit.
    """
    copies = take(stars, np.flatnonzero(stars["source_id"] == source_id))
    if not len(copies["ra"]):
        raise PlatofpError(f"{source_id} is not among these stars. Check that no digit was lost or rounded.")
    _without_copies(copies)  # refuses a copy that lies elsewhere
    near = _without_copies(_within(stars, copies["ra"][0], copies["dec"][0], radius_arcsec))
    near = take(near, np.lexsort((near["source_id"], index_of(near["ra"], near["dec"]))))
    columns = {name: np.asarray(near[name], np.float64) for name in ("ra", "dec", "p_mag")}
    return {"source_id": near["source_id"]} | columns, int(np.argmax(near["source_id"] == source_id))


def _without_copies(stars: Stars) -> Stars:
    if len(np.unique(stars["source_id"])) == len(stars["source_id"]):
        return stars
    kept, extra = sort_copies(stars)
    for one, other, arcsec in zip(kept, extra, unexplained_arcsec(stars, kept, extra), strict=True):
        if arcsec > SAME_POSITION_ARCSEC:
            raise PlatofpError(
                f"The id {stars['source_id'][one]} stands at two positions, in rows {stars['row'][one]} and "
                f"{stars['row'][other]}. Use one Gaia release and epoch, or set catalog.ids=derive."
            )
    return take(stars, np.setdiff1d(np.arange(len(stars["source_id"])), extra))
