"""Tables that are held whole: those of pandas, astropy and Arrow."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from platofp_dask.errors import PlatofpError
from platofp_dask.tables import astropy_objects
from platofp_dask.tables.astronomical import to_arrow
from platofp_dask.tables.columnar import arrow_units
from platofp_dask.tables.layout import Batch, Layout, Table


class HeldTable(Table):
    format = "table in memory"

    def __init__(
        self,
        columns: Sequence[str],
        units: Mapping[str, str],
        column_at: Callable[[int], Any],
        layout: Layout,
        label: str,
    ) -> None:
        """`column_at` gives the column at a position as an Arrow array."""
        super().__init__(columns, units, layout, label)
        self._column_at = column_at

    def column(self, role: str) -> pa.Array:
        try:
            cells = self._column_at(self.places[role])
        except (pa.ArrowException, OverflowError) as error:
            raise PlatofpError(
                f"{self.label}, column '{self.names[role]}', has mixed types ({error}). Give it one."
            ) from None
        return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells

    def batches(self, piece: int) -> Iterator[Batch]:
        yield self._numbered({role: self.column(role) for role in self.names}, 0)


def held_table(table: Any, layout: Layout, label: str) -> HeldTable:
    if astropy_objects.is_coordinate(table):
        return _of_columns(astropy_objects.coordinate_columns(table), layout, label)
    if hasattr(table, "colnames"):
        return _of_columns(astropy_objects.plain_columns(table), layout, label)
    if isinstance(table, pa.Table):
        return HeldTable(table.column_names, arrow_units(table.schema), table.column, layout, label)

    import pandas as pd

    if isinstance(table, pd.DataFrame):
        return _of_frame(table, layout, label)
    raise PlatofpError(
        f"Expected a path, or a pandas, astropy, Arrow or Dask table, but this is a {type(table).__name__}."
    )


def _of_columns(columns: Mapping[str, tuple[Any, str]], layout: Layout, label: str) -> HeldTable:
    arrays = [values for values, _ in columns.values()]
    units = {name: unit for name, (_, unit) in columns.items()}
    return HeldTable(list(columns), units, lambda place: to_arrow(arrays[place]), layout, label)


def _of_frame(frame: Any, layout: Layout, label: str) -> HeldTable:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    names = list(map(str, frame.columns))
    columns = {}
    units = {}
    for place in layout.match(names).values():
        column = frame.iloc[:, place]
        if column.dtype.kind == "m":
            units[names[place]] = "s"
        elif column.dtype == object and any(map(astropy_objects.is_astropy_value, column.dropna()[:1])):
            column, units[names[place]] = astropy_objects.values_and_unit(np.asarray(column))
        columns[place] = column
    return HeldTable(names, units, lambda place: pa.array(columns[place], from_pandas=True), layout, label)
