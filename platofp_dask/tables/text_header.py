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
    best: Header | None = None
    closest = None
    closest_score = (0, 0)
    above: list[str] = []
    n_other_lines = 0
    has_more_tables = False
    for line in _lines(text, label):
        above.append(line)
        if is_blank(line):
            continue
        readings = [Header(header_names(line, mark), mark, len(above)) for mark in _delimiters_in(line)]
        usable = [header for header in readings if not layout.missing(layout.match(header.columns))]
        if _DESIGNATION.search(line):  # its first word is no column's name
            usable = []
        # A title can name the columns too, but it is the last such line that belongs to the data.
        is_remark = (
            best is not None
            and is_comment(line)
            and best.delimiter != SPACES
            and not is_comment(above[best.n_lines - 1])
        )
        if usable and not is_remark and (best is None or not _has_number(usable[0].columns)):
            # Spaces come last: with another delimiter in the line, they are inside the names.
            best = max(
                usable, key=lambda header: (header.delimiter != SPACES, len(layout.match(header.columns)))
            )
        elif is_comment(line):
            continue
        elif best is not None:
            if not _extends_header(best, line, len(above)):
                best = _fitted_to_row(best, line, layout)
                break
        elif (unnamed := _unnamed(line, layout, len(above) - 1)) and not _could_head(closest, line, layout):
            best = unnamed
            break
        else:
            for header in readings:
                # The line with the most known names, or else the first line.
                n_known = len(layout.match(header.columns))
                score = (n_known, len(header.columns) if n_known or not n_other_lines else 0)
                if score > closest_score:
                    closest = header
                    closest_score = score
            n_other_lines += 1
            has_more_tables |= is_rule(line)
            if n_other_lines > _MAX_TITLE_LINES and not has_more_tables:
                break
    found = best or closest
    if found is None:
        raise PlatofpError(f"{label} holds no table: it is empty, or all comments. Check the file.")
    if best is None and _is_row_of_data(found.columns):
        example = f", such as '{layout.example}'" if layout.example else ""
        raise PlatofpError(
            f"{label} has no header: line {found.n_lines} is already a row of {len(found.columns)} values. "
            f"Add a line above it that names each column, in their order{example}. "
            "A table from CDS needs its ReadMe in the same folder instead."
        )
    if not found.is_named:
        found.titles = [(n, line.strip()) for n, line in enumerate(above[:-1], 1) if _is_title(line)]
    layout.require(found.columns, f"{label} (header at line {found.n_lines})")
    if "%ECSV" in above[0]:
        description = [line[1:] for line in above[1:] if line.startswith("# ")]
        units = declared_units(textwrap.dedent("".join(description)))
        found.has_lost_units = units is None
        found.units |= units or {}
    return found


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
