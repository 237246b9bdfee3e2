"""FITS tables, VOTables and NumPy arrays."""

import io
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from platofp_dask.errors import PlatofpError
from platofp_dask.support.encoding import AS_WINDOWS_1252, decode_xml
from platofp_dask.tables.layout import BATCH_ROWS, Batch, Layout, Table, failed_query

MAX_CELL_VALUES = 100_000
_FITS_BATCH_BYTES = 64 * 2**20
_AUTHORS_COLUMNS = (
    "ra",
    "dec",
    "p_mag",
    "x_px",
    "y_px",
    "unused_1",
    "unused_2",
    "unused_3",
    "id_high",
    "id_low",
)


def to_arrow(column: Any) -> pa.Array:
    """Any NumPy or astropy column, masked or big-endian."""
    if hasattr(column, "unmasked"):  # astropy's own kind of masked array
        column = np.ma.array(column.unmasked, mask=column.mask)
    values = np.asarray(np.ma.getdata(column))
    blank = np.ma.getmaskarray(column)
    if values.ndim > 1:
        size = math.prod(values.shape[1:])
        return pa.FixedSizeListArray.from_arrays(to_arrow(np.ma.array(values, mask=blank).ravel()), size)
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", AS_WINDOWS_1252)
    return pa.array(values.astype(values.dtype.newbyteorder("=")), mask=blank, from_pandas=True)


class _SeveralTables(Table):
    """Reads the first table that has the needed columns, and any others with the same columns."""

    def __init__(self, tables: list[dict[str, str]], layout: Layout, label: str) -> None:
        """Each of `tables` gives its columns' units by name."""
        first = tables[layout.first_usable([list(table) for table in tables], label)]
        super().__init__(list(first), first, layout, label)
        self._chosen = [number for number, table in enumerate(tables) if table == first]
        self.note_other_tables(len(tables) - len(self._chosen))


class FitsTable(_SeveralTables):
    format = "FITS"

    def __init__(self, path: Path, layout: Layout, label: str) -> None:
        from astropy.io import fits

        self._path = path
        with warnings.catch_warnings(action="ignore"), fits.open(path) as file:
            numbers = [n for n, hdu in enumerate(file) if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
            for number in numbers:
                header = file[number].header
                present = path.stat().st_size - file.fileinfo(number)["datLoc"]
                if present < header["NAXIS1"] * header["NAXIS2"]:
                    raise PlatofpError(
                        f"{label} is cut short in row {max(present, 0) // header['NAXIS1'] + 1} of "
                        f"{header['NAXIS2']}. Copy it again."
                    )
            tables = [{column.name: column.unit or "" for column in file[n].columns} for n in numbers]
        super().__init__(tables, layout, label)
        self._extensions = [numbers[chosen] for chosen in self._chosen]

    def batches(self, piece: int) -> Iterator[Batch]:
        from astropy.io import fits

        n_above = 0
        for extension in self._extensions:
            header = fits.getheader(self._path, extension)
            step = min(BATCH_ROWS, max(1, _FITS_BATCH_BYTES // header["NAXIS1"]))
            for start in range(0, header["NAXIS2"], step):
                # The file is mapped anew for each batch, so that pages already read leave memory.
                with fits.open(self._path, memmap=True) as file:
                    cells = self._cells(file[extension], slice(start, start + step))
                yield self._numbered(cells, n_above + start)
            n_above += header["NAXIS2"]

    def _cells(self, hdu: Any, rows: slice) -> dict[str, pa.Array]:
        cells = {}
        part = hdu.data[rows]
        for role, name in self.names.items():
            values = np.array(part[name])
            column = hdu.columns[name]
            blank = np.zeros(values.shape, bool)
            if isinstance(column.null, int):
                blank = values == column.null * (column.bscale or 1) + (column.bzero or 0)
            elif hdu.header["XTENSION"] == "TABLE":  # astropy reads a blank number of an ASCII table as 0
                blank = np.isin(
                    np.char.strip(part.view(np.ndarray)[name]), [b"", str(column.null).strip().encode()]
                )
            cells[role] = to_arrow(np.ma.array(values, mask=blank))
        return cells


class VoTable(_SeveralTables):
    """astropy reads a VOTable whole, so one must fit in memory."""

    format = "VOTable"

    def __init__(self, path: Path, layout: Layout, label: str) -> None:
        from astropy.io import votable

        # astropy's parser knows few encodings, so it is handed UTF-8 with no declaration of another.
        content, is_declared = decode_xml(path.read_bytes())
        content = re.sub(r"^\s*<\?xml[^>]*>", "", content)
        if not is_declared:
            self.text_bytes = path.read_bytes
        if re.search(r"<(\w+:)?(STREAM[^>]*href|PARQUET)", content):
            raise PlatofpError(f"{label} links to its rows instead of holding them. Give the linked file.")
        # astropy reserves memory for whatever sizes the file declares.
        content = re.sub(r"""(<(?:\w+:)?TABLE\b[^>]*?)\snrows\s*=\s*["'][^"']*["']""", r"\1", content)
        for shape in re.findall(r"""arraysize\s*=\s*["'](\d{1,30}(?:x\d{1,30})*)""", content):
            if math.prod(map(int, shape.split("x"))) > MAX_CELL_VALUES:
                raise PlatofpError(
                    f"{label} declares a cell of over {MAX_CELL_VALUES:,} values. Remove that column."
                )
        with warnings.catch_warnings(action="ignore"):
            document = votable.parse(io.BytesIO(content.encode()), verify="ignore")
        for info in document.iter_info():
            if str(info.name).upper() == "QUERY_STATUS" and str(info.value).upper() == "ERROR":
                raise failed_query(label, info.content or "")
        tables = list(document.iter_tables())
        columns = [{field.name: str(field.unit or "") for field in table.fields} for table in tables]
        super().__init__(columns, layout, label)
        self._tables = [tables[chosen] for chosen in self._chosen]
        if any(info.value == "OVERFLOW" for info in document.iter_info()):
            self.note_overflow()

    def batches(self, piece: int) -> Iterator[Batch]:
        n_above = 0
        for table in self._tables:
            keys = dict(zip((field.name for field in table.fields), table.array.dtype.names, strict=True))
            cells = {role: to_arrow(table.array[keys[name]]) for role, name in self.names.items()}
            yield self._numbered(cells, n_above)
            n_above += len(table.array)


class NumpyTable(Table):
    """A structured array, a layout's unnamed columns, or the paper's authors' ten columns of floats."""

    format = "NumPy array"

    def __init__(self, path: Path, layout: Layout, label: str) -> None:
        self._path = path
        try:
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        except ValueError as error:
            raise PlatofpError(
                f"{label} is cut short, or holds Python objects, which are never unpickled ({error}). "
                "Save it as an array of numbers."
            ) from None
        width = math.prod(array.shape[1:]) if array.ndim in (1, 2) else 0
        if array.dtype.names:
            columns = list(array.dtype.names)
        elif unnamed := layout.unnamed_columns(width):
            columns = unnamed
        elif width == len(_AUTHORS_COLUMNS):
            columns = [*_AUTHORS_COLUMNS, "source_id"]
        else:
            raise PlatofpError(
                f"{label} has shape {array.shape}. A star array needs named fields, or the paper's ten "
                "columns: RA, Dec, P, x, y, three unused, and the id's high and low 32 bits."
            )
        super().__init__(columns, {}, layout, label)

    def batches(self, piece: int) -> Iterator[Batch]:
        for start in range(0, len(np.load(self._path, mmap_mode="r")), BATCH_ROWS):
            part = np.array(np.load(self._path, mmap_mode="r")[start : start + BATCH_ROWS])
            cells = {role: to_arrow(self._column(part, name, start)) for role, name in self.names.items()}
            yield self._numbered(cells, start)

    def _column(self, part: np.ndarray, name: str, first_row: int) -> np.ndarray:
        if part.dtype.names:
            return part[name]
        part = part.reshape(len(part), -1)
        if self.columns.index(name) < part.shape[1]:
            return part[:, self.columns.index(name)]
        halves = part[:, -2:].astype(np.float64)
        is_bad = ~((halves >= 0) & (halves < [2**31, 2**32]) & (halves == np.floor(halves))).all(axis=1)
        if part.dtype.itemsize < 8:
            is_bad |= (halves >= 2**24).any(axis=1)
        if is_bad.any():
            raise PlatofpError(
                f"{self.label}, row {first_row + is_bad.argmax() + 1}, columns 9 and 10: these are not an "
                "id's exact high and low 32 bits (float32 rounds them). Save the array as float64, or go "
                "on without ids: --set catalog.ids=derive."
            )
        return halves[:, 0].astype(np.int64) << 32 | halves[:, 1].astype(np.int64)
