"""Finding the header of a text table: the line that names the columns that we need."""

import csv
import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import IO

from platofp_dask.errors import PlatofpError
from platofp_dask.tables.astropy_objects import declared_units
from platofp_dask.tables.layout import GAIA_PREFIX, Layout

MAX_LINE_CHARS = 1_000_000
MAX_LINES_ABOVE_HEADER = 20_000
SPACES = " "
_DELIMITERS = ("\t", ";", ",", "|", SPACES)
COMMENT_MARKS = ("#", "//", "%", "\\")
_MAX_TITLE_LINES = 2_000
_CELL_LIKE_A_COMMENT = re.compile(
    r"#(N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|#+[,;\t][-+\d])|\\N|%[,;|]|%\t\S+(\t|$)"
)
_NUMBER = re.compile(r"[-+\u2212]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_DESIGNATION = re.compile(rf"{GAIA_PREFIX}\d{{4,}}")
_LONG_ID = re.compile(r"(?<![.,\d])\d{15}")
_ANGLE = re.compile(r"[-+\u2212]?\d+[:hd ]\d+[:m ][\d.]+s?")
_UNIT = re.compile(
    r"[(\[]?(deg|degrees?|rad|mag|mas|mas/yr|yr|ppm|ppt|mmag|%|min|h|hours?|hourangle|h:m:s|d:m:s|d|days?|-"
    r"|px|pix|pixels?|arcsec|percent)[)\]]?"
)


@dataclass
class Header:
    columns: list[str]
    delimiter: str
    n_lines: int  # lines above the first row of data
    units: dict[str, str] = field(default_factory=dict)
    is_ruled: bool = False  # dashes underline it, as in VizieR's exports, where more tables may follow
    is_named: bool = True  # false if the file has no header, and the names are the layout's
    has_lost_units: bool = False  # it is ECSV's, and cannot be parsed
    titles: list[tuple[int, str]] = field(default_factory=list)  # the lines above such a table


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        if '"' not in line:
            return line.split()
        line = line.replace("\t", " ").strip()
    elif '"' not in line:
        return line.rstrip("\n").split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def is_blank(line: str) -> bool:
    return not line.strip(' \t\n,;|"\x1a\u00a0\ufeff')


def is_comment(line: str) -> bool:
    line = line.lstrip(' \t"\ufeff')
    return line.startswith(COMMENT_MARKS) and not _CELL_LIKE_A_COMMENT.match(line)


def without_remark(line: str) -> str:
    """In a table typed without a header, a row may end with a remark:  123  # my best star"""
    return re.sub(r"\s+#.*", "", line)


def is_rule(line: str) -> bool:
    return ("---" in line or "===" in line) and not line.strip("-=+:;,|\t \n")


def header_names(line: str, delimiter: str) -> list[str]:
    line = line.rpartition("<![CDATA[")[2].lstrip("\ufeff").lstrip(" ").lstrip("#%")
    names = [cell.strip(" \t\u00a0\ufeff'") for cell in split_line(line, delimiter)]
    while names and not names[-1]:
        names.pop()
    return names


def too_long(label: str, line_number: int) -> PlatofpError:
    return PlatofpError(
        f"{label}, line {line_number}, is over {MAX_LINE_CHARS:,} characters long. Is it a table?"
    )


def find_header(text: IO[str], layout: Layout, label: str) -> Header:
    """Read down to the data. The header may be commented, and lie below titles, comments or other tables."""
    search = _HeaderSearch(layout)
    for line in _lines(text, label):
        search.read(line)
        if search.is_over:
            break
    header = search.header or _nearest_miss(search.closest, layout, label)
    layout.require(header.columns, f"{label} (header at line {header.n_lines})")
    if not header.is_named:
        numbered = enumerate(search.lines[:-1], 1)
        header.titles = [(number, line.strip()) for number, line in numbered if _is_title(line)]
    if "%ECSV" in search.lines[0]:
        _add_ecsv_units(header, search.lines[1:])
    return header


class _HeaderSearch:
    """What the lines so far show. A title can name the columns too, so the last line that does counts."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.lines: list[str] = []
        self.header: Header | None = None  # it has all the columns that are needed
        self.closest: Header | None = None  # the line with the most known names, or else the first
        self.is_over = False
        self._closest_score = (0, 0)
        self._n_titles = 0
        self._has_more_tables = False

    def read(self, line: str) -> None:
        self.lines.append(line)
        if is_blank(line):
            return
        readings = [Header(header_names(line, mark), mark, len(self.lines)) for mark in _delimiters_in(line)]
        if header := self._as_header(line, readings):
            self.header = header
        elif is_comment(line):
            return
        elif self.header:
            if not _extends_header(self.header, line, len(self.lines)):
                self._end_with(_fitted_to_row(self.header, line, self.layout))
        else:
            unnamed = _unnamed(line, self.layout, len(self.lines) - 1)
            if unnamed and not _could_head(self.closest, line, self.layout):
                self._end_with(unnamed)
            else:
                self._pass_title(line, readings)

    def _end_with(self, header: Header) -> None:
        self.header = header
        self.is_over = True

    def _as_header(self, line: str, readings: list[Header]) -> Header | None:
        """The best reading of a line that names the needed columns, unless it is a row or a remark."""
        layout = self.layout
        usable = [header for header in readings if not layout.missing(layout.match(header.columns))]
        if not usable or _DESIGNATION.search(line):  # the first word of 'Gaia DR3 123' is no column's name
            return None
        if self.header and (self._is_remark_below(self.header, line) or _has_number(usable[0].columns)):
            return None
        # Spaces come last: with another delimiter in the line, they are inside the names.
        return max(usable, key=lambda header: (header.delimiter != SPACES, len(layout.match(header.columns))))

    def _is_remark_below(self, header: Header, line: str) -> bool:
        is_header_commented = is_comment(self.lines[header.n_lines - 1])
        return is_comment(line) and header.delimiter != SPACES and not is_header_commented

    def _pass_title(self, line: str, readings: list[Header]) -> None:
        for header in readings:
            n_known = len(self.layout.match(header.columns))
            score = (n_known, len(header.columns))
            may_be_closest = n_known > 0 or self._n_titles == 0
            if may_be_closest and score > self._closest_score:
                self.closest = header
                self._closest_score = score
        self._n_titles += 1
        if is_rule(line):
            self._has_more_tables = True
        self.is_over = self._n_titles > _MAX_TITLE_LINES and not self._has_more_tables


def _nearest_miss(closest: Header | None, layout: Layout, label: str) -> Header:
    """Where no line has the needed columns, the one to complain of."""
    if closest is None:
        raise PlatofpError(f"{label} holds no table: it is empty, or all comments. Check the file.")
    if _is_row_of_data(closest.columns):
        example = f", such as '{layout.example}'" if layout.example else ""
        raise PlatofpError(
            f"{label} has no header: line {closest.n_lines} is already a row of {len(closest.columns)} "
            f"values. Add a line above it that names each column, in their order{example}. "
            "A table from CDS needs its ReadMe in the same folder instead."
        )
    return closest


def _add_ecsv_units(header: Header, lines: list[str]) -> None:
    description = [line[1:] for line in lines if line.startswith("# ")]
    units = declared_units(textwrap.dedent("".join(description)))
    header.has_lost_units = units is None
    header.units |= units or {}


def _is_title(line: str) -> bool:
    return not (is_blank(line) or is_comment(line) or is_rule(line))


def _is_row_of_data(cells: list[str]) -> bool:
    """Mostly numbers, or an id, but not the 0, 1, 2 with which pandas heads columns that have no names."""
    n_numbers = sum(map(_is_number, cells))
    is_numbering = [cell for cell in cells if cell][:2] == ["0", "1"]
    has_long_id = any(map(_LONG_ID.search, cells))
    return (2 * n_numbers > len(cells) or has_long_id) and not is_numbering


def _could_head(header: Header | None, row: str, layout: Layout) -> bool:
    """Whether a line that lacks a needed name may still be a header, or a mistyped row, and so no title."""
    if header is None:
        return False
    # A lone name above ids, such as 'TOI', is only a title.
    is_as_wide = len(header.columns) == len(split_line(row, header.delimiter)) > 1
    is_partly_known = is_as_wide and bool(layout.match(header.columns)) and not _DESIGNATION.match(row)
    return is_partly_known or bool(re.match(r"\W*\d{4}", header.columns[0]))


def _fitted_to_row(header: Header, row: str, layout: Layout) -> Header:
    """The first row may show that a header has another delimiter than the data, or was only a title."""
    is_one_cell = (
        header.delimiter == SPACES and len(header.columns) > 1 and _DESIGNATION.fullmatch(row.strip())
    )
    if len(split_line(row, header.delimiter)) >= len(header.columns) and not is_one_cell:
        return header
    for mark in _delimiters_in(row):
        if mark != SPACES and len(split_line(row, mark)) == len(header.columns):
            return replace(header, delimiter=mark)
    return _unnamed(row, layout, header.n_lines) or header


def _lines(text: IO[str], label: str) -> Iterator[str]:
    n_chars = 0
    for number in range(1, MAX_LINES_ABOVE_HEADER):
        line = text.readline(MAX_LINE_CHARS + 1)
        n_chars += len(line)
        if len(line) > MAX_LINE_CHARS:
            raise too_long(label, number)
        if "\0" in line:
            raise PlatofpError(
                f"{label} is neither text nor a format that platofp reads (see docs/inputs.md). "
                "Save it as CSV, FITS or Parquet."
            )
        if not line or n_chars > 4 * MAX_LINE_CHARS:
            return
        yield line


def _delimiters_in(line: str) -> list[str]:
    return [mark for mark in _DELIMITERS if mark in line.strip()] or ["\t"]


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()) or _ANGLE.fullmatch(cell.strip()))


def _has_number(cells: list[str]) -> bool:
    return any(map(_is_number, cells))


def _extends_header(header: Header, line: str, number: int) -> bool:
    """Take in a row of units or of dashes below the names."""
    cells = [cell.strip(' "') for cell in split_line(line, header.delimiter)]
    if is_rule(line):
        header.is_ruled = True
    elif (
        not header.units
        and not _has_number(cells)
        and not re.search(r"\d{5}", line)
        and any(map(_UNIT.fullmatch, cells))
    ):
        if len(cells) >= len(header.columns) or header.delimiter != SPACES:
            header.units = dict(zip(header.columns, cells, strict=False))
    else:
        return False
    header.n_lines = number
    return True


def _unnamed(line: str, layout: Layout, n_lines_above: int) -> Header | None:
    """A header for a table that starts with its numbers, if the layout allows one."""
    line = re.sub(GAIA_PREFIX, "", without_remark(line))
    for mark in ("\t", ";", "|", SPACES, ",") if layout.unnamed else ():
        cells = [cell.strip(" '") for cell in header_names(line, mark)]
        names = layout.unnamed_columns(len(cells))
        if len(cells) > 1 and _LONG_ID.search(line):
            continue
        if names and all(map(_is_number, cells)):
            # With one column any delimiter fits, and a tab leaves 'Gaia DR3 123' whole.
            delimiter = mark if len(cells) > 1 or mark in line.strip() else "\t"
            return Header(names, delimiter, n_lines_above, is_named=False)
    return None
