"""The names that lists give their stars, and finding a star by one of them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from platofp_dask.catalog.known_layouts import NAME_ROLES
from platofp_dask.errors import PlatofpError
from platofp_dask.support.log import printable
from platofp_dask.tables.cells import texts, ungrouped_numbers
from platofp_dask.tables.layout import Batch

SEPARATOR = "; "
_PREFIXES = {"toi": "TOI-", "tic": "TIC ", "pic": "PIC "}
_PLANET = re.compile(r"(\.\d\d|[ _][b-i])$")  # as in TOI-700.01 and WASP-18 b


def names_in(batch: Batch, more: np.ndarray) -> list[str]:
    """All names of each row in one text, starting with `more`."""
    columns = [_names_of(batch, role) for role in NAME_ROLES if role in batch.cells]
    if not columns and not any(more):
        return list(more)
    return [joined(row) for row in zip(map(_tidy, more), *columns, strict=True)]


def _names_of(batch: Batch, role: str) -> list[str]:
    cells = texts(batch, role)
    if role in _PREFIXES:
        with suppress(PlatofpError):  # if they are numbers, then in whatever form a spreadsheet gave them
            cells = np.array([f"{number:.2f}" for number in ungrouped_numbers(batch, role)])
    return [_in_full(role, _tidy(cell)) if cell != "nan" else "" for cell in cells]


def _tidy(name: str) -> str:
    """One line with plain spaces, which cannot steer a terminal."""
    return printable(" ".join(unicodedata.normalize("NFC", name).split()))


def _in_full(role: str, cell: str) -> str:
    """A bare number gets its catalogue's prefix. A float has lost the 0 of TOI-700.10, or gained '.0'."""
    number = re.fullmatch(r"0*(\d+)(?:[.,](\d\d?))?", cell)
    if role not in _PREFIXES or not number:
        return cell
    planet = (number[2] or "").ljust(2, "0")
    return _PREFIXES[role] + number[1] + ("" if planet == "00" else f".{planet}")


def joined(names: Iterable[str]) -> str:
    """Names, or texts of several names, as one text without repeats."""
    return SEPARATOR.join(dict.fromkeys(name for text in names for name in text.split(SEPARATOR) if name))


def planet_among(names: str) -> str:
    """The first of these names that is a planet's, else all of them."""
    return next(filter(_PLANET.search, names.split(SEPARATOR)), names)


class NameIndex:
    """Stars by their names, and by the hosts of those. Case, spaces and hyphens do not matter."""

    def __init__(self, source_ids: Iterable[int], names: Iterable[str]) -> None:
        self._ids: dict[str, set[int]] = defaultdict(set)
        for source_id, its_names in zip(source_ids, names, strict=True):
            for name in its_names.split(SEPARATOR):
                self._ids[_key(name)].add(int(source_id))
                self._ids[_key(_PLANET.sub("", name))].add(int(source_id))
        self._ids.pop("", None)

    def find(self, names: str) -> int | None:
        """The id of the star that the first unambiguous one of these names stands for."""
        known = [self._ids[key] for key in map(_key, names.split(SEPARATOR)) if key in self._ids]
        for ids in known:
            if len(ids) == 1:
                return min(ids)
        if known:
            shown = ", ".join(map(str, sorted(known[0])[:5]))
            raise PlatofpError(f"'{names}' names several stars: {shown}. Give one's id.")
        return None


def _key(name: str) -> str:
    # A gap between two numbers counts: K2-18 is not K21-8.
    return " ".join(re.findall(r"[^\W\d_]+|\d+|[+]", unicodedata.normalize("NFKC", name).casefold()))
