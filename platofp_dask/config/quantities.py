"""astropy's quantities, times and coordinates, and NumPy's values, as the plain values of settings."""

import datetime
from typing import Any

from platofp_dask.errors import PlatofpError

# A key's name ends in its unit. The first ending that fits holds.
_UNIT_BY_ENDING = {
    "_e_per_px_s": "electron / (pix s)",
    "_deg": "deg",
    "_arcmin": "arcmin",
    "_arcsec": "arcsec",
    "_mm": "mm",
    "_px": "pix",
    "_mag": "mag",
    "_ppm": "1e-6",
    "_e": "electron",
    "_s": "s",
    "_h": "h",
    "_d": "d",
    "epoch": "yr",
    "days_since_update": "d",
    "field.pointing": "deg",
    "fetch.cone": "deg",
}
_UNITS_BY_PLACE = {"simulate.planet": ("1e-6", "h")}


def plain_value(key: str, value: Any) -> Any:
    """The value as a TOML file would hold it, in the unit of its key."""
    if key in _UNITS_BY_PLACE and isinstance(value, list | tuple) and len(value) == len(_UNITS_BY_PLACE[key]):
        return [_plain(key, item, unit) for item, unit in zip(value, _UNITS_BY_PLACE[key], strict=True)]
    unit = next((unit for ending, unit in _UNIT_BY_ENDING.items() if key.endswith(ending)), "")
    if key == "field.pointing" and hasattr(value, "transform_to"):
        value = [value, 0.0]  # with no roll
    return _plain(key, value, unit)


def _plain(key: str, value: Any, unit: str) -> Any:
    if isinstance(value, list | tuple):
        items = []
        for item in value:
            if hasattr(item, "transform_to"):
                items += _plain(key, item, unit)
            else:
                items.append(_plain(key, item, unit))
        return items
    if hasattr(value, "transform_to"):
        return _position_deg(key, value, unit)
    if isinstance(value, datetime.timedelta):
        from astropy.time import TimeDelta

        value = TimeDelta(value.total_seconds(), format="sec")
    if hasattr(value, "jyear"):
        value = _year_or_date(key, value, unit)
    elif hasattr(value, "to_value"):
        value = _in_unit(key, value, unit)
    return value.tolist() if hasattr(value, "tolist") else value


def _position_deg(key: str, coordinate: Any, unit: str) -> list[float]:
    from astropy.coordinates import SkyCoord

    if unit != "deg" or coordinate.size != 1:
        raise PlatofpError(f"Bad setting {key}: only field.pointing and fetch.cone take a position, and one.")
    sky = SkyCoord(coordinate).icrs.spherical
    return [sky.lon.deg.item(), sky.lat.deg.item()]


def _year_or_date(key: str, time: Any, unit: str) -> Any:
    if unit == "yr":
        return time.jyear
    if key.endswith("date"):
        return time.isot
    raise PlatofpError(f"Bad setting {key}: it takes no date (got {time}).")


def _in_unit(key: str, quantity: Any, unit: str) -> Any:
    from astropy.units import Quantity, Unit

    try:
        return Quantity(quantity.to(Unit(unit))).value
    except (ValueError, TypeError):
        wanted = {"": "a plain number", "1e-6": "ppm"}.get(unit, unit)
        raise PlatofpError(f"Bad setting {key}: {quantity} cannot be converted to {wanted}.") from None
