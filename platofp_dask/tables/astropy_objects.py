"""astropy's quantities, times and coordinates as plain columns with units, in memory and in its files."""

from typing import Any

import numpy as np

_TIME_UNITS = {
    ("TimeDelta", "jd"): "d",
    ("TimeDelta", "sec"): "s",
    ("Time", "jd"): "jd",
    ("Time", "mjd"): "mjd",
}


def is_coordinate(value: Any) -> bool:
    return hasattr(value, "transform_to")


def plain_columns(table: Any) -> dict[str, tuple[Any, str]]:
    """The values and the unit of each column of an astropy table. Coordinates become ra and dec."""
    columns = {}
    for name in table.colnames:
        if not is_coordinate(table[name]):
            columns[name] = values_and_unit(table[name])
    for name in table.colnames:
        if is_coordinate(table[name]):
            columns = coordinate_columns(table[name]) | columns
    return columns


def coordinate_columns(coordinates: Any) -> dict[str, tuple[Any, str]]:
    """Positions in the ICRS, with proper motions and their epoch if there are any."""
    from astropy.coordinates import SkyCoord

    sky = SkyCoord(coordinates).icrs.reshape(-1)
    sky.representation_type = "spherical"
    columns = {"ra": (sky.ra.deg, "deg"), "dec": (sky.dec.deg, "deg")}
    if "s" in sky.data.differentials:
        sky.differential_type = "sphericalcoslat"
        columns["pmra"] = (sky.pm_ra_cosdec.to_value("mas/yr"), "mas/yr")
        columns["pmdec"] = (sky.pm_dec.to_value("mas/yr"), "mas/yr")
    if sky.obstime is not None:
        columns["ref_epoch"] = (np.broadcast_to(sky.obstime.jyear, sky.shape), "yr")
    return columns


def values_and_unit(column: Any) -> tuple[Any, str]:
    """A time becomes a Julian date on its own scale. The cells may also be one quantity or time each."""
    from astropy.time import Time, TimeDelta

    if isinstance(column, TimeDelta):
        return column.to_value("s"), "s"
    if isinstance(column, Time):
        return column.jd, "jd"
    if column.dtype == object and any(map(is_astropy_value, column)):
        return _from_cells(list(column))
    return getattr(column, "value", column), str(getattr(column, "unit", None) or "")


def is_astropy_value(cell: Any) -> bool:
    return hasattr(cell, "to_value")


def _from_cells(cells: list[Any]) -> tuple[np.ndarray, str]:
    """In the first cell's unit. A cell that cannot be had in it becomes text, which a reader refuses."""
    _, unit = values_and_unit(next(filter(is_astropy_value, cells)))
    texts: list[str | None] = []
    for cell in cells:
        if is_astropy_value(cell):
            try:
                texts.append(repr(float(cell.to_value(unit))))
            except (ValueError, TypeError):
                texts.append(f"{cell} (not in {unit})")
        elif str(cell) in ("None", "nan", "<NA>", ""):
            texts.append(None)
        else:
            texts.append(f"{cell} (with no unit)")
    return np.array(texts, object), unit


def declared_units(header: str) -> dict[str, str] | None:
    """Units by column, from the YAML of an ECSV header or of Parquet metadata. None if it is damaged."""
    if "unit" not in header and "astropy.time" not in header:
        return {}
    from astropy.table.meta import YamlParseError, get_header_from_yaml

    try:
        description = get_header_from_yaml(header.splitlines())
        units = {str(column["name"]): str(column.get("unit") or "") for column in description["datatype"]}
        for name, saved in dict(description.get("meta", {})).get("__serialized_columns__", {}).items():
            kind = saved["__class__"].rpartition(".")[2]
            if (kind, saved.get("format")) in _TIME_UNITS:
                units[name] = _TIME_UNITS[kind, saved["format"]]
    except (YamlParseError, TypeError, KeyError, AttributeError, ValueError):
        return None
    return units
