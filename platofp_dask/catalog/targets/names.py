"""The names that lists give their stars, and finding a star by one of them."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from platofp_dask.catalog.known_layouts import NAME_ROLES
from platofp_dask.errors import PlatofpError
from platofp_dask.support.log import printable
from platofp_dask.tables.cells import numbers, texts
from platofp_dask.tables.layout import Batch

SEPARATOR = "; "
_PREFIXES = {"toi": "TOI-", "tic": "TIC ", "pic": "PIC "}
_PLANET = re.compile(r"(\.\d\d|[ _][b-i])$")  # as in TOI-700.01 and WASP-18 b


def names_in(batch: Batch, more: np.ndarray) -> list[str]:
    """All names of each row in one text, starting with `more`."""
    columns = [_names_of(batch, role) for role in NAME_ROLES if role in batch.cells]
    return [joined(row) for row in zip(map(_tidy, more), *columns, strict=True)]


def _names_of(batch: Batch, role: str) -> list[str]:
    cells = texts(batch, role)
    if role in _PREFIXES:
        with suppress(PlatofpError):  # if they are numbers, then in whatever form a spreadsheet gave them
            cells = np.array([f"{number:.2f}" for number in numbers(batch, role, may_reach_thousands=True)])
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


def goes_by(names: str, word: str) -> bool:
    """Whether `word` is one of the names, or the host of one. Case, spaces and hyphens do not matter."""
    spellings = {form for name in names.split(SEPARATOR) for form in (name, _PLANET.sub("", name))}
    return bool(_key(word)) and _key(word) in map(_key, spellings)


def _key(name: str) -> str:
    # A gap between two numbers counts: K2-18 is not K21-8.
    return " ".join(re.findall(r"[^\W\d_]+|\d+|[+]", unicodedata.normalize("NFKC", name).casefold()))
