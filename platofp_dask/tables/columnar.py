"""Parquet and Feather files."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from platofp_dask.tables.astropy_objects import declared_units
from platofp_dask.tables.layout import BATCH_ROWS, Batch, Layout, Table

_PIECE_ROWS = 1_000_000
# Rows are picked from tables with billions. Smaller batches spare each worker 100 MB.
_NARROWED_BATCH_ROWS = 200_000


def arrow_units(schema: pa.Schema) -> dict[str, str]:
    """Units by column, from astropy's description of the table or from each field's own."""
    description = (schema.metadata or {}).get(b"table_meta_yaml", b"")
    units = declared_units(description.decode()) or {}
    for field in schema:
        if pa.types.is_duration(field.type):
            units[field.name] = "s"
        elif unit := (field.metadata or {}).get(b"unit"):
            units[field.name] = unit.decode()
    return units


class ParquetTable(Table):
    format = "Parquet"

    def __init__(self, path: Path, layout: Layout, label: str) -> None:
        self._path = path
        with pq.ParquetFile(path) as file:
            schema = file.schema_arrow
            self._metadata = file.metadata
        super().__init__(schema.names, arrow_units(schema), layout, label)
        groups = range(self._metadata.num_row_groups)
        self._n_above = np.cumsum([0, *(self._metadata.row_group(group).num_rows for group in groups)])
        self._pieces: list[list[int]] = [[]]
        for group in groups:
            if self._pieces[-1] and self._n_above[group] - self._n_above[self._pieces[-1][0]] >= _PIECE_ROWS:
                self._pieces.append([])
            self._pieces[-1].append(group)
        self.n_pieces = len(self._pieces)
        self._wanted: tuple[int, np.ndarray] | None = None

    def narrow_to(self, role: str, wanted: np.ndarray) -> None:
        paths = [column.path for column in self._metadata.schema]
        if self.names[role] in paths:
            self._wanted = paths.index(self.names[role]), wanted

    def batches(self, piece: int) -> Iterator[Batch]:
        columns = list(set(self.names.values()))
        n_rows = BATCH_ROWS if self._wanted is None else _NARROWED_BATCH_ROWS
        with pq.ParquetFile(self._path, metadata=self._metadata, buffer_size=2**20, pre_buffer=False) as file:
            for is_wanted, run in itertools.groupby(self._pieces[piece], self._may_be_wanted):
                if not is_wanted:
                    continue
                groups = list(run)
                first_row = int(self._n_above[groups[0]])
                for part in file.iter_batches(n_rows, groups, columns, use_threads=False):
                    cells = {role: part[name] for role, name in self.names.items()}
                    yield self._numbered(cells, first_row)
                    first_row += len(part)

    def _may_be_wanted(self, group: int) -> bool:
        if self._wanted is None:
            return True
        column, wanted = self._wanted
        known = self._metadata.row_group(group).column(column).statistics
        if known is None or not known.has_min_max or known.null_count or not isinstance(known.min, int):
            return True
        return bool(wanted.searchsorted(known.min) < wanted.searchsorted(known.max, "right"))


class FeatherTable(Table):
    format = "Feather"

    def __init__(self, path: Path, layout: Layout, label: str) -> None:
        self._path = path
        with pa.OSFile(str(path)) as file:
            schema = pa.ipc.open_file(file).schema
        super().__init__(schema.names, arrow_units(schema), layout, label)

    def batches(self, piece: int) -> Iterator[Batch]:
        options = pa.ipc.IpcReadOptions(included_fields=sorted(set(self.places.values())), use_threads=False)
        with pa.OSFile(str(self._path)) as file:
            reader = pa.ipc.open_file(file, options=options)
            first_row = 0
            parts = []
            for number in range(reader.num_record_batches):
                parts.append(reader.get_batch(number))
                if sum(map(len, parts)) >= BATCH_ROWS or number == reader.num_record_batches - 1:
                    table = pa.Table.from_batches(parts)
                    parts = []
                    cells = {role: table[name].combine_chunks() for role, name in self.names.items()}
                    yield self._numbered(cells, first_row)
                    first_row += len(table)
