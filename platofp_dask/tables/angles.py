"""Angles in degrees, from decimal or sexagesimal cells in any declared unit."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from platofp_dask.errors import PlatofpError
from platofp_dask.tables.cells import holds_text, numbers, text_cells, without_words
from platofp_dask.tables.layout import Batch, Table
from platofp_dask.tables.units import converted, stated_unit

_IN_DEGREES = ("d:m:s", "dms", "dd:mm:ss")
_IN_HOURS = ("h", "hourangle", "h:m:s", "hms", "hh:mm:ss")
# A frame or an epoch in brackets, as in "RA (J2000)", is no unit.
_NO_UNIT = ("", "icrs", "j2000", "j2000.0", "j2015.5", "j2016", "j2016.0", "sexagesimal")
_DECIMAL = ("d", "decimal", "decimal degrees")
# 06:21:12.5, 6 21 12.5, 6h21m12.5s, -47d54m00s or -47 54.5
_SEXAGESIMAL = (
    r"^(?P<sign>[-+\x{2212}\x{2013}]?) ?(?P<whole>\d{1,3})(?P<mark>[:hd\x{b0} ]) *"
    r"(?P<minutes>[0-5]?\d(?:[.,]\d*)?)"
    r"(?:[:m'\x{2032} ] *(?P<seconds>[0-5]?\d(?:[.,]\d*)?|60(?:[.,]0*)?))?"
    r"[ms\x{2032}\x{2033}]?$"
)


def angles_deg(batch: Batch, table: Table, role: str, *, counts_hours: bool = False) -> np.ndarray:
    """A column in degrees, with NaN for blanks.

    With `counts_hours`, as for a right ascension, 06:21:12 is in hours unless it says otherwise.
    """
    unit = stated_unit(table, role)
    if unit not in ("deg", "rad", *_IN_DEGREES, *_IN_HOURS, *_NO_UNIT, *_DECIMAL):
        raise table.column_fault(role, f"is in '{unit}'. Convert it to decimal degrees.")
    try:
        return _in_degrees(numbers(batch, role), unit)
    except PlatofpError:
        if not holds_text(batch, role):
            raise
    cells = text_cells(batch, role)
    parts = pc.extract_regex(cells, _SEXAGESIMAL)
    is_sexagesimal = parts.is_valid()
    others = replace(batch, cells={role: pc.if_else(is_sexagesimal, None, cells)})
    decimal_deg = _in_degrees(numbers(others, role), unit)
    sexagesimal_deg = _sexagesimal_deg(parts, counts_hours=counts_hours and unit not in _IN_DEGREES)
    return np.where(is_sexagesimal.to_numpy(zero_copy_only=False), sexagesimal_deg, decimal_deg)


def only_angles(batch: Batch, role: str) -> pa.Array:
    """A column's cells, blanked where they are neither numbers nor sexagesimal."""
    _, is_word = without_words(batch, role)
    if not is_word.any():
        return batch.cells[role]
    cells = text_cells(batch, role)
    is_sexagesimal = pc.match_substring_regex(cells, _SEXAGESIMAL)
    return pc.if_else(pc.and_not(pa.array(is_word), is_sexagesimal), None, cells)


def _in_degrees(values: np.ndarray, unit: str) -> np.ndarray:
    if unit in _IN_HOURS:
        return 15 * values
    return converted(values, unit, "deg") if unit == "rad" else values


def _sexagesimal_deg(parts: pa.StructArray, *, counts_hours: bool) -> np.ndarray:
    def text(name: str) -> np.ndarray:
        return pc.struct_field(parts, name).fill_null("").to_numpy(zero_copy_only=False)

    def number(name: str) -> np.ndarray:
        return np.array([float(cell.replace(",", ".") or 0) for cell in text(name)])

    # The sign is read on its own, since -00:30:00 has none as a number.
    sign = np.where(np.isin(text("sign"), ["", "+"]), 1, -1)
    is_hours = np.isin(text("mark"), ["h", ":", " "] if counts_hours else ["h"])
    magnitude = number("whole") + number("minutes") / 60 + number("seconds") / 3600
    return sign * magnitude * np.where(is_hours, 15, 1)
