"""Text tables: CSV, TSV, semicolon and whitespace tables, ECSV and VizieR's exports."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from platofp_dask.errors import PlatofpError
from platofp_dask.support.encoding import open_text
from platofp_dask.tables import text_header as lines
from platofp_dask.tables.compression import Content
from platofp_dask.tables.layout import Batch, Layout, Table, failed_query

BLOCK_CHARS = 24 * 2**20
_MAX_CELL_LINES = 100
_OVERFLOW = re.compile(r"#INFO\W+(QUERY_STATUS\W+OVERFLOW|Warning\W+truncated)")  # as VizieR writes it
_FAILURE = re.compile(r"#INFO\W+QUERY_STATUS\W+ERROR(.*)")
_SPACED_ANGLE = re.compile(r"[-+\u2212]?\d{1,3} [0-5]?\d \d\d?([.,]\d*)?")  # 06 21 12.5
# What a spreadsheet's user adds below the rows.
_TOTAL = re.compile(r'(?i)[\s",;|]*(totals?|sum|mean|average):?["\s]*[,;\t|]')
_FORMATS = {
    ",": "CSV",
    "\t": "TSV",
    ";": "semicolon table",
    "|": "bar table",
    lines.SPACES: "whitespace table",
}


class DelimitedTable(Table):
    def __init__(self, content: Content, layout: Layout, label: str) -> None:
        self._content = content
        with self._open() as text:
            header = lines.find_header(text, layout, label)
        self._header = header
        super().__init__(header.columns, header.units, layout, label)
        self.format = _FORMATS[header.delimiter]
        self.titles = header.titles
        if header.has_lost_units:
            self.note_lost_units()

    def batches(self, piece: int) -> Iterator[Batch]:
        self._place = "rows"
        self._n_other_tables = 0
        n_lines = self._header.n_lines
        with self._open() as text:
            for _ in range(n_lines):
                self._heed_query_status(text.readline())
            while block := self._read_block(text, n_lines):
                self._heed_query_status(block)
                n_block_lines = block.removesuffix("\n").count("\n") + 1
                batch = self._split_regular(block, n_lines, n_block_lines)
                if batch is None:
                    batch = self._split_by_line(block, n_lines)
                n_lines += n_block_lines
                if not block.endswith("\n") and len(self._header.columns) - 1 in self.places.values():
                    self.note_open_end(n_lines)
                yield batch
        self.note_other_tables(self._n_other_tables)

    @contextmanager
    def _open(self) -> Iterator[IO[str]]:
        with self._content.open() as stream, open_text(stream, self._content.head) as text:
            yield text

    def _heed_query_status(self, text: str) -> None:
        if "#" not in text:
            return
        if failure := _FAILURE.search(text):
            raise failed_query(self.label, failure[1])
        if _OVERFLOW.search(text):
            self.note_overflow()

    def _read_block(self, text: IO[str], n_lines: int) -> str:
        """Whole lines, and never half of a quoted cell that spans lines."""
        block = text.read(BLOCK_CHARS)
        is_open = '"' in block and block.count('"') % 2 == 1
        for _ in range(_MAX_CELL_LINES):
            rest = text.readline(lines.MAX_LINE_CHARS + 1)
            if len(rest) > lines.MAX_LINE_CHARS:
                raise lines.too_long(self.label, n_lines + block.count("\n") + 1)
            block += rest
            if rest.count('"') % 2:
                is_open = not is_open
            if not rest or not is_open:
                break
        return block

    def _split_regular(self, block: str, n_above: int, n_lines: int) -> Batch | None:
        """Split with Arrow, which is fast, if every line is a row of data. Else None."""
        header = self._header
        if header.is_ruled or header.delimiter == lines.SPACES or "#" in block or "//" in block:
            return None
        if any(map(_TOTAL.match, block[-10_000:].split("\n")[-5:])):
            return None
        n_cells = max(
            len(lines.split_line(block[: block.find("\n") + 1], header.delimiter)), len(header.columns)
        )
        wanted = sorted({*self.places.values(), *range(len(header.columns), n_cells)})
        try:
            table = arrow_csv.read_csv(
                pa.py_buffer(block.encode()),
                arrow_csv.ReadOptions(use_threads=False, column_names=[str(n) for n in range(n_cells)]),
                arrow_csv.ParseOptions(delimiter=header.delimiter),
                arrow_csv.ConvertOptions(
                    include_columns=[str(place) for place in wanted],
                    column_types={str(place): pa.string() for place in wanted},
                    null_values=["", "null"],
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid:
            return None
        cells = {role: table[str(place)].combine_chunks() for role, place in self.places.items()}
        has_extra = any(
            table[str(place)].null_count < n_lines for place in wanted if place >= len(header.columns)
        )
        may_have_blank_row = n_cells == 1 or all(column.null_count for column in cells.values())
        repeats_header = header.columns[wanted[0]] in block
        if len(table) != n_lines or has_extra or may_have_blank_row or repeats_header:
            return None
        return Batch(cells, np.arange(n_above + 1, n_above + 1 + n_lines), self.names, self.label, "line")

    def _split_by_line(self, block: str, n_above: int) -> Batch:
        header = self._header
        places = list(self.places.values())
        rows = []
        numbers = []
        for number, line in _records(block, n_above, header):
            if len(line) > lines.MAX_LINE_CHARS:
                raise lines.too_long(self.label, number)
            if self._place == "rows" and _TOTAL.match(line):
                self.note(f"{self.label}, line {number}, sums up the rows above it, and was left out.")
            elif self._is_data(line):
                row = line if header.is_named else lines.without_remark(line)
                cells = lines.split_line(row, header.delimiter)
                if len(cells) > len(header.columns) and header.delimiter == lines.SPACES:
                    cells = self._with_whole_angles(cells)
                if len(cells) != len(header.columns):
                    self._check_length(cells, number)
                rows.append([cells[place] for place in places])
                numbers.append(number)
        columns = zip(*rows, strict=True) if rows else [()] * len(places)
        by_role = {
            role: pa.array(column, pa.string()) for role, column in zip(self.places, columns, strict=True)
        }
        return Batch(by_role, np.array(numbers, np.int64), self.names, self.label, "line")

    def _is_data(self, line: str) -> bool:
        """Pass over blanks, comments, repeated headers and, in VizieR's exports, other tables."""
        header = self._header
        if self._place == "rows" and line[:1].isdigit():
            return True
        if header.columns[-1] in line and lines.header_names(line, header.delimiter) == header.columns:
            self._place = "our header" if header.is_ruled else "rows"
        elif header.is_ruled and lines.is_rule(line):
            if self._place == "outside":
                self._n_other_tables += 1
            else:
                self._place = "rows"
        elif header.is_ruled and line.startswith(("#Table", "#RESOURCE", "]]>")):
            self._place = "outside"
        else:
            return self._place == "rows" and not lines.is_blank(line) and not lines.is_comment(line)
        return False

    def _with_whole_angles(self, cells: list[str]) -> list[str]:
        """Join the three parts of RA and of Dec, if that leaves one cell for each column."""
        joined = list(cells)
        for place in sorted(self.places[role] for role in ("ra", "dec") if role in self.places):
            angle = " ".join(joined[place : place + 3])
            if not _SPACED_ANGLE.fullmatch(angle):
                return cells
            joined[place : place + 3] = [angle]
        return joined if len(joined) == len(self._header.columns) else cells

    def _check_length(self, cells: list[str], line_number: int) -> None:
        columns = self._header.columns
        where = f"{self.label}, line {line_number}, has {len(cells)} cells, but the header has {len(columns)}"
        if len(cells) < len(columns):
            raise PlatofpError(
                f"{where}: it ends before column '{columns[len(cells)]}'. If the file was cut short, copy it "
                "again. If the line is no row of the table, remove it or start it with #."
            )
        if any(cell.strip() for cell in cells[len(columns) :]):
            if self._header.delimiter == lines.SPACES:
                raise PlatofpError(
                    f"{where}. Put quotes around names and sexagesimal angles that have spaces in them."
                )
            raise PlatofpError(f"{where}. Look for a stray delimiter, or a decimal comma that needs quotes.")


def _records(block: str, n_above: int, header: lines.Header) -> Iterator[tuple[int, str]]:
    """Lines with their numbers. Those of a quoted cell that spans lines are joined."""
    parts = block.removesuffix("\n").split("\n")
    index = 0
    while index < len(parts):
        n_lines = 1
        if parts[index].count('"') % 2:
            n_lines = _lines_in_record(parts[index : index + _MAX_CELL_LINES], header)
        yield n_above + index + 1, " ".join(parts[index : index + n_lines])
        index += n_lines


def _lines_in_record(parts: list[str], header: lines.Header) -> int:
    """How many lines belong to the first, which has an odd quote. It may be a ditto or an arcsecond mark."""
    delimiter = header.delimiter
    opening = re.search(rf'(?:^|{re.escape(delimiter)})"((?:[^"]|"")*)$', parts[0])
    closing = next((n for n in range(1, len(parts)) if parts[n].count('"') % 2), None)
    if opening is None or closing is None or parts[0].lstrip().startswith(lines.COMMENT_MARKS):
        return 1
    record = parts[: closing + 1]
    n_columns = len(header.columns)
    is_first_a_row = len(parts[0].split(delimiter)) >= n_columns
    is_another_a_row = any(len(part.split(delimiter)) == n_columns for part in record[1:])
    if is_first_a_row and is_another_a_row:
        return 1
    is_whole = len(lines.split_line(" ".join(record), delimiter)) == n_columns
    are_others_short = all(len(lines.split_line(part, delimiter)) < n_columns for part in record[1:])
    return len(record) if is_whole or are_others_short else 1
