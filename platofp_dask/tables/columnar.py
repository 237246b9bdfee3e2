"""Parquet and Feather files."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from platofp_dask.tables.astropy_objects import declared_units
from platofp_dask.tables.layout import BATCH_ROWS, Batch, Layout, Table

_PIECE_ROWS = 1_000_000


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
        self._pieces: list[tuple[int, list[int]]] = [(0, [])]
        n_rows = 0
        for group in range(self._metadata.num_row_groups):
            if n_rows - self._pieces[-1][0] >= _PIECE_ROWS:
                self._pieces.append((n_rows, []))
            self._pieces[-1][1].append(group)
            n_rows += self._metadata.row_group(group).num_rows
        self.n_pieces = len(self._pieces)

    def batches(self, piece: int) -> Iterator[Batch]:
        first_row, groups = self._pieces[piece]
        if not groups:
            return
        columns = list(set(self.names.values()))
        with pq.ParquetFile(self._path, metadata=self._metadata, buffer_size=2**20, pre_buffer=False) as file:
            for part in file.iter_batches(BATCH_ROWS, groups, columns, use_threads=False):
                cells = {role: part[name] for role, name in self.names.items()}
                yield self._numbered(cells, first_row)
                first_row += len(part)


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
