"""Tables in JSON, as the Gaia archive, MAST, the Exoplanet Archive and pandas write them."""

import json
from typing import Any

import pyarrow as pa

from platofp_dask.errors import PlatofpError
from platofp_dask.tables.in_memory import HeldTable
from platofp_dask.tables.layout import Layout, Table

_COLUMN_LISTS = ("metadata", "fields", "info", "columns")


def json_table(text: str, layout: Layout, label: str) -> Table:
    try:
        units, rows = _units_and_rows(_parse(text))
    except (TypeError, KeyError, AttributeError, RecursionError):
        raise PlatofpError(
            f"{label} is JSON, but not a table as archives write one: a list of records, or 'metadata' and "
            "'data'. Save it as CSV."
        ) from None
    if uneven := [number for number, row in enumerate(rows, 1) if len(row) != len(units)]:
        raise PlatofpError(f"{label}, row {uneven[0]}, does not have {len(units)} values. Correct it.")

    def column_at(place: int) -> pa.Array:
        return pa.array([None if row[place] is None else str(row[place]) for row in rows], pa.string())

    table = HeldTable(list(units), units, column_at, layout, label)
    table.format = "JSON"
    return table


def _parse(text: str) -> Any:
    """One document, or one on each line. Numbers stay text, so that no id passes through a float."""
    decoder = json.JSONDecoder(parse_int=str, parse_float=str)
    text = text.strip()
    document, end = decoder.raw_decode(text)
    if end == len(text):
        return document
    return [decoder.decode(line) for line in text.split("\n") if line.strip()]


def _units_and_rows(document: Any) -> tuple[dict[str, str], list[list[Any]]]:
    """The columns' units by name, and each row's values in that order."""
    units: dict[str, str] = {}
    if isinstance(document, list):
        rows = document
    elif "data" in document:
        rows = document["data"]
        for column in next((document[key] for key in _COLUMN_LISTS if key in document), []):
            column = {"name": column} if isinstance(column, str) else column
            units[str(column["name"])] = str(column.get("unit") or "")
    else:  # column by column: {"ra": [...]} or {"ra": {"0": ...}}
        columns = [cells.values() if isinstance(cells, dict) else cells for cells in document.values()]
        if any(isinstance(cells, str) for cells in columns) or len({len(cells) for cells in columns}) > 1:
            raise TypeError
        units = dict.fromkeys(document, "")
        rows = [list(row) for row in zip(*columns, strict=True)]
    if units and all(isinstance(row, list) for row in rows):
        return units, rows
    units = units or {name: "" for row in rows for name, _ in row.items()}
    return units, [[row.get(name) for name in units] for row in rows]
