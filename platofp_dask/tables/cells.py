"""Cells of any type become numbers and ids, or an error that names the cell."""

import math
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from platofp_dask.tables.layout import GAIA_PREFIX, Batch, Table

_BLANK_MARKS = ["", "null", "nan", "-nan", "n/a", "#n/a", "<na>", "-", "--", "---", "\\n", "\u2014", "\u2013"]
_BLANK_WORDS = ["na", "none"]  # in a column of text, they may be meant
_PADDING = " \t\u00a0\u202f\u200b\ufeff'\""
_GROUPED = r"^\d{1,3}([,.' \x{a0}\x{202f}]\d{3})+$"
# "Gaia DR3 ...", a spreadsheet's formula or error, or a number: unlike the names 55 Cnc and 2MASS J0621-4754.
_MEANT_AS_ID = r"(?i)^(gaia\W*e?dr|gaia_|=|#|[-+]?\d[\d.,' \x{a0}\x{202f}]{5}|[-+]?[\d.,]+(e\+?\d+)?$)"
_NUMBER = r"^[-+\x{2212}]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?$"
_SPACE_IN_NUMBER = r"(\d)[ '\x{a0}\x{202f}](\d{3})"  # 132 000
_COMMA_MAY_GROUP = r"^[-+]?[1-9]\d{0,2},\d{3}$"  # 132,000
_POINT_MAY_GROUP = r"^[-+]?[1-9]\d{0,2}\.\d{3}$"  # 132.000
_WITH_COMMA = r"^[-+\x{2212}]?[\d.]*,\d+([eE][-+]?\d+)?$"
_WITH_POINT = r"^[-+\x{2212}]?\d*\.\d+([eE][-+]?\d+)?$"
_ID_AS_FLOAT = r"^(\d([.,]\d*)?[eE]\+?0*(1[5-9]|[2-9]\d)|\d{16,}[.,]0*)$"  # 5.5E+18
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_GAIA_ID_STEP = 128
_TWO_READINGS = "could have a decimal comma or a thousands separator. Use decimal points alone."
_ROUNDED = "has been rounded by a spreadsheet or a float, which cannot hold a 19-digit id. "


def _is_text(cells: Any) -> bool:
    return pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)


def _plain(cells: Any) -> Any:
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_duration(cells.type):  # the readers declare these to be in seconds
        ticks = cells.cast(pa.int64()).cast(pa.float64(), safe=False)
        return pc.divide(ticks, _PER_SECOND[cells.type.unit])
    is_other_text = pa.types.is_binary(cells.type) or pa.types.is_large_binary(cells.type)
    if is_other_text or pa.types.is_string_view(cells.type) or pa.types.is_fixed_size_binary(cells.type):
        return cells.cast(pa.string(), safe=False)
    return cells


def _tidy(cells: Any) -> Any:
    cells = pc.utf8_trim(cells, _PADDING)
    return pc.if_else(
        pc.is_in(pc.utf8_lower(cells), pa.array(_BLANK_MARKS + _BLANK_WORDS, cells.type)), None, cells
    )


def _cast(cells: Any, kind: Any) -> Any:
    try:
        return cells.cast(kind)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


def _first_uncastable(cells: Any, kind: Any) -> int:
    low = 0
    high = len(cells)
    while high - low > 1:
        middle = (low + high) // 2
        if _cast(cells[low:middle], kind) is None:
            high = middle
        else:
            low = middle
    return low


def numbers(batch: Batch, role: str) -> np.ndarray:
    """A column as float64, with NaN for blanks. A decimal comma is understood."""
    cells = _plain(batch.cells[role])
    if pa.types.is_boolean(cells.type) and len(cells):
        raise batch.fault(role, 0, "is not a number. Check that this is the right column.")
    if pa.types.is_integer(cells.type):
        cells = cells.cast(pa.float64(), safe=False)
    values = _cast(cells, pa.float64())
    if values is None and _is_text(cells):
        cells = _tidy(cells)
        cells = pc.replace_substring(cells, ",", ".")
        cells = pc.replace_substring(cells, "\u2212", "-")
        values = _cast(cells, pa.float64())
    if values is None:
        raise batch.fault(role, _first_uncastable(cells, pa.float64()), "is not a number. Correct it.")
    return values.to_numpy(zero_copy_only=False)


def ungrouped_numbers(batch: Batch, role: str) -> np.ndarray:
    """As `numbers`, for a column that may group its thousands. A cell with two readings is refused."""
    if not holds_text(batch, role):
        return numbers(batch, role)
    cells = pc.replace_substring_regex(text_cells(batch, role), _SPACE_IN_NUMBER, r"\1\2")
    has_decimal_commas = _shows_decimals(cells, _WITH_COMMA, _COMMA_MAY_GROUP)
    unclear = _first_fitting(cells, _POINT_MAY_GROUP if has_decimal_commas else _COMMA_MAY_GROUP)
    if unclear is not None:
        raise batch.fault(role, unclear, _TWO_READINGS)
    return numbers(replace(batch, cells={role: cells}), role)


def large_numbers(batch: Batch, table: Table, role: str) -> np.ndarray:
    """As `ungrouped_numbers`, but the rest of the table too may show that 184.000 is not 184."""
    if holds_text(batch, role):
        cells = text_cells(batch, role)
        unclear = _first_fitting(cells, _POINT_MAY_GROUP)
        if unclear is not None and not _shows_decimals(cells, _WITH_POINT, _POINT_MAY_GROUP):
            _doubt_the_point(batch, table, role, unclear)
    return ungrouped_numbers(batch, role)


def _doubt_the_point(batch: Batch, table: Table, role: str, index: int) -> None:
    """A spreadsheet that groups with points has decimal commas, and parts its cells with semicolons."""
    columns = [text_cells(batch, other) for other in batch.cells if holds_text(batch, other)]
    if any(_shows_decimals(cells, _WITH_COMMA, _COMMA_MAY_GROUP) for cells in columns):
        raise batch.fault(role, index, _TWO_READINGS)
    has_decimal_points = any(_shows_decimals(cells, _WITH_POINT, _POINT_MAY_GROUP) for cells in columns)
    if table.format == "semicolon table" and not has_decimal_points:
        table.note(
            f"{table.label}: the points in '{table.names[role]}' are read as decimal, so 184.000 is 184. "
            "If they group thousands, remove them."
        )


def _shows_decimals(cells: Any, with_mark: str, may_group: str) -> bool:
    """Whether some number has a comma, or a point, that cannot be there to group thousands."""
    has_mark = pc.match_substring_regex(cells, with_mark)
    is_unclear = pc.match_substring_regex(cells, may_group)
    return bool(pc.any(pc.and_not(has_mark, is_unclear)).as_py())


def _first_fitting(cells: Any, pattern: str) -> int | None:
    index = pc.index(pc.match_substring_regex(cells, pattern), True).as_py()
    return index if index >= 0 else None


def holds_arrays(batch: Batch, role: str) -> bool:
    return _is_list(_unwrapped(batch.cells[role]))


def arrays(batch: Batch, role: str, size: int) -> np.ndarray:
    """A column whose cells are arrays of `size` numbers, in any shape, as [row, number]. Blanks are NaN."""
    cells = _unwrapped(batch.cells[role])
    is_filled = cells.is_valid().to_numpy(zero_copy_only=False)
    values = np.full((len(cells), size), np.nan)
    if not is_filled.any():
        return values
    ends = np.arange(len(cells) + 1)
    while _is_list(cells):
        lengths = pc.list_value_length(cells).fill_null(0).to_numpy()
        ends = np.r_[0, np.cumsum(lengths)][ends]
        cells = cells.flatten()
    is_filled = np.diff(ends) > 0
    is_bad = is_filled & (np.diff(ends) != size)
    if is_bad.any() or not (pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)):
        problem = f"is not an array of {size} numbers. Such cells need Parquet, Feather or FITS."
        raise batch.fault(role, int(is_bad.argmax()), problem)
    values[is_filled] = cells.to_numpy(zero_copy_only=False).reshape(-1, size)
    return values


def _unwrapped(cells: Any) -> Any:
    return cells.storage if isinstance(cells, pa.ExtensionArray) else cells


def _is_list(cells: Any) -> bool:
    kind = cells.type
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def without_words(batch: Batch, role: str) -> tuple[Batch, np.ndarray]:
    """The batch with this column's cells blanked where they are no numbers, and which those were."""
    if not holds_text(batch, role) or _cast(_plain(batch.cells[role]), pa.float64()) is not None:
        return batch, np.zeros(len(batch.rows), bool)
    cells = text_cells(batch, role)
    is_word = pc.invert(pc.match_substring_regex(cells, _NUMBER)).fill_null(False)
    blanked = replace(batch, cells=batch.cells | {role: pc.if_else(is_word, None, cells)})
    return blanked, is_word.to_numpy(zero_copy_only=False)


def optional_numbers(batch: Batch, role: str) -> np.ndarray:
    """As `numbers`, but all NaN if the table has no such column."""
    return numbers(batch, role) if role in batch.cells else np.full(len(batch.rows), np.nan)


def _as_strings(batch: Batch, role: str) -> Any:
    cells = _cast(_plain(batch.cells[role]), pa.string())
    if cells is None:
        raise batch.fault(role, 0, "is neither text nor a number. Check that this is the right column.")
    return cells


def text_cells(batch: Batch, role: str) -> Any:
    """A column as Arrow strings without padding, null where blank."""
    return _tidy(_as_strings(batch, role))


def texts(batch: Batch, role: str) -> np.ndarray:
    """A column as an array of `str` objects without padding. Blanks, and a missing column, give ''."""
    if role not in batch.cells:
        return np.full(len(batch.rows), "", object)
    words = pc.utf8_trim(_as_strings(batch, role), _PADDING)
    is_mark = pc.is_in(pc.utf8_lower(words), pa.array(_BLANK_MARKS))
    return pc.if_else(is_mark, "", words).fill_null("").to_numpy(zero_copy_only=False)


def holds_text(batch: Batch, role: str) -> bool:
    return _is_text(_plain(batch.cells[role]))


def identifiers(
    batch: Batch, role: str, remedy: str, *, may_hold_names: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """A column of ids as int64, and which of them are blank. 'Gaia DR3 123' is 123.

    With `may_hold_names`, a name such as 'HD 44001' counts as blank. A mistyped id is still an error.
    """
    cells = _plain(batch.cells[role])
    if pa.types.is_floating(cells.type):
        values = cells.to_numpy(zero_copy_only=False)
        n_exact_bits = np.finfo(values.dtype).nmant + 1
        is_too_long = np.abs(values) >= 2.0**n_exact_bits
        if is_too_long.any():
            raise batch.fault(role, int(is_too_long.argmax()), _ROUNDED + remedy)
        cells = pa.array(values, from_pandas=True)
    ids = _cast(cells, pa.int64())
    if ids is None and _is_text(cells):
        cells = _tidy(cells)
        if may_hold_names:
            cells = pc.if_else(pc.match_substring_regex(cells, _MEANT_AS_ID), cells, None)
        cells = _id_digits(batch, role, cells, remedy)
        ids = _cast(cells, pa.int64())
    if ids is None:
        problem = f"is not an id, which is a whole number below 2^63. {remedy}"
        raise batch.fault(role, _first_uncastable(cells, pa.int64()), problem)
    values = ids.fill_null(0).to_numpy(zero_copy_only=False)
    if (suspect := _first_rounded(values)) is not None:
        raise batch.fault(role, suspect, f"looks, like the other ids, as if it {_ROUNDED}{remedy}")
    return values, ids.is_null().to_numpy(zero_copy_only=False)


def _id_digits(batch: Batch, role: str, cells: Any, remedy: str) -> Any:
    cells = pc.replace_substring_regex(cells, rf'^({GAIA_PREFIX}|="|\+)', "")
    if (as_float := _first_fitting(cells, _ID_AS_FLOAT)) is not None:
        raise batch.fault(role, as_float, _ROUNDED + remedy)
    ungrouped = pc.replace_substring_regex(cells, r"\D", "")
    cells = pc.if_else(pc.match_substring_regex(cells, _GROUPED), ungrouped, cells)
    return pc.replace_substring_regex(cells, r"[.,]0$", "")


def _first_rounded(ids: np.ndarray) -> int | None:
    """Find ids that were rounded and then written out in full.

    A true Gaia id has a small chance of looking rounded. That several all do has next to none.
    """
    rows = np.flatnonzero(ids[:10_000] >= 10**17)
    # An id that is repeated, as in a time series, counts once.
    sample = list(dict.fromkeys(ids[rows].tolist()))[:50]
    if _has_15_digits(sample) or _has_a_floats_shortest_digits(sample) or _fits_floats(sample):
        return int(rows[0])
    return None


def _has_15_digits(ids: list[int]) -> bool:
    """As a spreadsheet leaves them: all further digits are zeros."""
    return len(ids) >= 4 and all(int(str(star)[15:]) == 0 for star in ids)


def _has_a_floats_shortest_digits(ids: list[int]) -> bool:
    """As a browser leaves them."""
    return len(ids) >= 12 and all(star == Decimal(repr(float(star))) for star in ids)


def _fits_floats(ids: list[int]) -> bool:
    """Gaia's ids come in steps, so only a float's coarser steps are evidence."""
    evidence_bits = sum(max(math.log2(math.ulp(star) / _GAIA_ID_STEP), 0) for star in ids)
    return evidence_bits >= 30 and all(star == float(star) for star in ids)
