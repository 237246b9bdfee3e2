"""What a reader looks for in a table, and what it hands back."""

import functools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow.compute as pc

from platofp_dask.errors import PlatofpError
from platofp_dask.support.encoding import is_legacy

BATCH_ROWS = 500_000
MAX_COLUMNS = 10_000
MOST_HELD_ROWS = 5_000_000
MASK = ".mask"
GAIA_PREFIX = "(?i:gaia[ _\u00a0]*e?dr[0-9][ _\u00a0]+)"  # as in "Gaia DR3 123"
_UNIT_IN_NAME = re.compile(r"[(\[]([^()\[\]]*)[)\]]$|[_ /]*([%\u2030])$")  # as in 'RA (h)' and depth_%


def without_unit(name: str) -> str:
    """'Depth (ppm)' gives 'Depth'."""
    return _UNIT_IN_NAME.sub("", name.strip()).strip()


@functools.lru_cache(maxsize=4096)
def plain_name(name: str, *, keeps_unit: bool = False) -> str:
    """A column name without case, padding, punctuation or a unit in brackets.

    A leading underscore stays: it marks VizieR's computed columns, such as the position angle _p.
    So does the last character of DE-, which is CDS's column of signs.
    """
    name = (name.strip() if keeps_unit else without_unit(name)).lower()
    if name == "de-":
        return name
    letters = re.sub(r"[^0-9a-z]", "", name)
    return f"_{letters}" if name.startswith("_") else letters


@dataclass(frozen=True)
class Dialect:
    """The tables of one origin, in which some names mean something else than elsewhere.

    Each of `marks` is a pattern that some column's name must fit, in any case. Then `names` replaces the
    usual names of some roles, and columns that fit the pattern `hides`, case and all, serve in no role.
    """

    origin: str
    marks: Sequence[str]
    names: Mapping[str, Sequence[str]] = field(default_factory=dict)
    hides: str | None = None
    unless: str | None = None  # a column that fits this pattern rules the dialect out

    def fits(self, columns: Sequence[str]) -> bool:
        names = [without_unit(column) for column in columns]

        def is_present(pattern: str) -> bool:
            return any(map(re.compile(pattern, re.IGNORECASE).fullmatch, names))

        return all(map(is_present, self.marks)) and not (self.unless and is_present(self.unless))


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of table, by role."""

    names: Mapping[str, Sequence[str]]  # each role's column names, the preferred first
    # {"a position": [{"ra", "dec"}, {"l", "b"}]} asks for both ra and dec, or else for both l and b.
    needs: Mapping[str, Sequence[set[str]]]
    remedy: str
    chosen: Mapping[str, str] = field(default_factory=dict)  # the user's own name for a role
    setting: str | None = None  # where the user gives `chosen`, such as "catalog.columns"
    example: str = ""  # a header that would do
    unnamed: Sequence[Sequence[str]] = ()  # what the columns of a table with no header can be
    # Names that could mean something else. They count only where a need is unmet.
    last_resort: Mapping[str, Sequence[str]] = field(default_factory=dict)
    dialects: Sequence[Dialect] = ()

    def match(self, columns: Sequence[str]) -> dict[str, int]:
        """The position of each role's column, for the roles that have one."""
        names = dict(self.names)
        offered = list(columns)
        for dialect in self.dialects:
            if dialect.fits(columns):
                names |= {role: its_names for role, its_names in dialect.names.items() if role in names}
                if hides := dialect.hides:
                    offered = ["" if re.fullmatch(hides, without_unit(name)) else name for name in offered]
        found = _find(offered, names)
        chosen = _find(columns, {role: [name] for role, name in self.chosen.items()})
        found = self._give_way(found, chosen) | chosen
        if self.missing(found):
            found = self._give_way(_find(offered, self.last_resort), chosen) | found
        found = {role: found[role] for role in names if role in found}
        # astropy can save a masked column as its hidden values, and a second column that says which they are.
        masks = {f"{role}{MASK}": columns[place] + MASK for role, place in found.items()}
        return found | {role: columns.index(name) for role, name in masks.items() if name in columns}

    def _give_way(self, found: dict[str, int], chosen: dict[str, int]) -> dict[str, int]:
        """A column that the user gave one role cannot serve in another under its usual name."""
        return {
            role: place
            for role, place in found.items()
            if role not in self.chosen and place not in chosen.values()
        }

    def missing(self, found: Mapping[str, int]) -> list[str]:
        unmet = [
            need for need, options in self.needs.items() if not any(roles <= set(found) for roles in options)
        ]
        lacking = [f"'{name}' (set for {role})" for role, name in self.chosen.items() if role not in found]
        return lacking or unmet

    def require(self, columns: Sequence[str], label: str) -> dict[str, int]:
        if len(columns) > MAX_COLUMNS:
            raise PlatofpError(
                f"{label} has over {MAX_COLUMNS:,} columns. Is it a table, and not transposed?"
            )
        found = self.match(columns)
        if missing := self.missing(found):
            shown = ", ".join(repr(column[:30]) for column in columns[:25])
            if len(columns) > 25:
                shown += ", ..."
            advice = [*self._hidden_columns(columns), self.remedy, self._mapping(found)]
            raise PlatofpError(
                f"{label} has no column for {' or '.join(missing)}. Its columns: {shown or 'none'}. "
                + " ".join(filter(None, advice))
            )
        for place in found.values():
            if list(columns).count(columns[place]) > 1:
                raise PlatofpError(f"{label} has two columns named '{columns[place]}'. Rename or remove one.")
        return found

    def _hidden_columns(self, columns: Sequence[str]) -> list[str]:
        return [
            f"'{name}' is passed over, as a column of {dialect.origin}."
            for dialect in self.dialects
            if dialect.hides and dialect.fits(columns)
            for name in columns
            if re.fullmatch(dialect.hides, without_unit(name))
        ]

    def _mapping(self, found: Mapping[str, int]) -> str:
        """How to name the columns that would meet each need with the least effort."""
        lacking = {role for role in self.chosen if role not in found}
        if not lacking:
            for options in self.needs.values():
                lacking |= min((roles - set(found) for roles in options), key=len)
        flags = " ".join(f"--set {self.setting}.{role}=NAME" for role in self.names if role in lacking)
        return f"If it has what is missing under another name, say so: {flags}." if self.setting else ""

    def unnamed_columns(self, n_columns: int) -> list[str] | None:
        """Names for the columns of a table that has none, if the layout allows so many."""
        roles = next((roles for roles in self.unnamed if len(roles) == n_columns), None)
        return None if roles is None else [self.names[role][0] for role in roles]

    def first_usable(self, tables: Sequence[Sequence[str]], label: str) -> int:
        """Of several tables, the first with all that is needed, else the one that comes closest."""
        if not tables:
            raise PlatofpError(f"{label} holds no table. Check the file.")
        shortfalls = [len(self.missing(self.match(columns))) for columns in tables]
        return shortfalls.index(min(shortfalls))


def _find(columns: Sequence[str], names: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """For depth_ppm, 'depth_ppm' itself goes before 'Depth (ppm)', and that before 'Depth PPM [ppm]'."""
    with_units = [plain_name(column, keeps_unit=True) for column in columns]
    without_units = [plain_name(column) for column in columns]
    found = {}
    for role, its_names in names.items():
        for name in its_names:
            whole = plain_name(name, keeps_unit=True)
            bare = plain_name(name)
            if name in columns:
                found[role] = columns.index(name)
            elif whole and whole in with_units:
                found[role] = with_units.index(whole)
            elif bare and bare in without_units:
                found[role] = without_units.index(bare)
            if role in found:
                break
    return found


@dataclass
class Batch:
    """Some rows of a table, as Arrow arrays of any type, by role."""

    cells: dict[str, Any]
    rows: np.ndarray  # what a user would call each row: its line in a text file, else its number from 1
    names: dict[str, str]
    label: str
    row_word: str = "row"

    def __post_init__(self) -> None:
        for role in [role for role in self.cells if role + MASK in self.cells]:
            is_masked = self.cells.pop(role + MASK).cast("bool")
            self.cells[role] = pc.if_else(is_masked, None, self.cells[role])

    def fault(self, role: str, index: int, problem: str) -> PlatofpError:
        value = self.cells[role][int(index)].as_py()
        shown = "an empty cell" if value in (None, "") else repr(value)[:60]
        return PlatofpError(
            f"{self.label}, {self.row_word} {self.rows[index]}, column '{self.names[role]}': {shown} "
            f"{problem}"
        )


class Table:
    """An open table. Each of its `n_pieces` pieces can be read on its own, by any worker."""

    format: str
    n_pieces = 1
    text_bytes: Callable[[], bytes] | None = None  # reads a file of text whose encoding was not declared
    titles: Sequence[tuple[int, str]] = ()  # lines, with their numbers, above a table that has no header

    def __init__(self, columns: Sequence[str], units: Mapping[str, str], layout: Layout, label: str) -> None:
        self.label = label
        self.columns = list(columns)
        self.places = layout.require(self.columns, label)
        self.names = {role: self.columns[place] for role, place in self.places.items()}
        self.units = {role: units.get(name, "") for role, name in self.names.items()}
        self.notes: list[str] = []  # what the user should be warned of

    def batches(self, piece: int) -> Iterator[Batch]:
        raise NotImplementedError

    def narrow_to(self, role: str, wanted: np.ndarray) -> None:
        """Allow parts that hold none of these sorted values to be passed over. Other rows may still come."""

    def all_batches(self) -> Iterator[Batch]:
        for piece in range(self.n_pieces):
            yield from self.batches(piece)

    def batches_to_hold(self) -> Iterator[Batch]:
        """Those with rows, for a caller that keeps them all in memory."""
        n_rows = 0
        for batch in self.all_batches():
            n_rows += len(batch.rows)
            if n_rows > MOST_HELD_ROWS:
                raise PlatofpError(
                    f"{self.label} has over {MOST_HELD_ROWS:,} rows. Split it into several files."
                )
            if len(batch.rows):
                yield batch

    def column_fault(self, role: str, problem: str) -> PlatofpError:
        return PlatofpError(f"{self.label}, column '{self.names[role]}', {problem}")

    def note_encoding(self, names: Iterable[str]) -> None:
        """Say which code page was assumed, if it bears on these names."""
        if self.text_bytes is None or all(map(str.isascii, names)):
            return
        if is_legacy(self.text_bytes()):
            self.note(
                f"{self.label} is not in UTF-8, and its names are read as Windows-1252. That garbles "
                "Cyrillic, Greek and East Asian ones. If they look wrong, save it as UTF-8."
            )
        self.text_bytes = None  # one look is enough

    def note(self, warning: str) -> None:
        if warning not in self.notes:
            self.notes.append(warning)

    def note_other_tables(self, n_tables: int) -> None:
        if n_tables:
            self.note(f"{self.label}: {n_tables} more table(s) with other columns were left out.")

    def note_overflow(self) -> None:
        self.note(f"{self.label} is marked OVERFLOW: the archive cut the query short, so rows are missing.")

    def note_lost_units(self) -> None:
        self.note(f"{self.label} has a damaged description of its columns, so their units are not read.")

    def note_open_end(self, line_number: int) -> None:
        self.note(
            f"{self.label} does not end with a line break. If it was cut short, the last value on line "
            f"{line_number} is wrong."
        )

    def _numbered(self, cells: dict[str, Any], n_rows_above: int) -> Batch:
        n_rows = len(next(iter(cells.values())))
        return Batch(cells, n_rows_above + np.arange(1, n_rows + 1), self.names, self.label)


def failed_query(label: str, reason: str) -> PlatofpError:
    reason = " ".join(reason.split())[-500:] or "no reason is given"
    return PlatofpError(f"{label} is from a query that failed ({reason}), so rows are missing. Repeat it.")


def unit_of(table: Table, role: str) -> str:
    """A column's unit in lower case, as the file declares it or as its name has it in brackets."""
    unit = table.units[role]
    if not unit and (in_name := _UNIT_IN_NAME.search(table.names[role].strip())):
        unit = in_name[1] or in_name[2] or ""
    return unit.strip("[]() '\"-").lower()
