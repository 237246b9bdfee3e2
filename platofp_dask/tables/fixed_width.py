"""IPAC tables, and the machine-readable tables of CDS and the AAS journals. astropy reads them whole."""

import fnmatch
import re
import warnings
from typing import Any

import numpy as np

from platofp_dask.errors import PlatofpError
from platofp_dask.tables.in_memory import held_table
from platofp_dask.tables.layout import Layout, Table

# The files' names, a rule, the headings, a rule, the columns, and a last rule.
_DESCRIPTION = re.compile(
    r"(?ims)^Byte-by-byte Description of file: *(.*?)\n-{6,} *\n[^\n]*\n-{6,} *\n.*?\n-{6,} *\n"
)
_SPLIT_ANGLES = {"RA": ("RAh", "RAm", "RAs"), "DE": ("DE-", "DEd", "DEm", "DEs")}


def is_ipac(head: str) -> bool:
    """Bars frame the cells of an IPAC table's header, but not those of its rows."""
    if not head.lstrip().startswith(("\\", "|")):
        return False
    lines = [line.strip() for line in head.split("\n") if line.strip() and not line.startswith("\\")][:5]
    header = [line for line in lines if line.startswith("|") and line.endswith("|")]
    has_types = len(header) > 1 and re.fullmatch(r"[|\sa-z]+", header[1])
    has_rows = len(lines) > len(header) and not re.search(r"\||---", lines[len(header)])
    if not 0 < len(header) <= 4 or lines[0] != header[0]:
        return False
    return bool(has_rows or (has_types and lines == header))


def is_machine_readable(head: str) -> bool:
    return "yte-by-byte" in head and bool(_DESCRIPTION.search(head))


def description_in(readme: str, file_name: str) -> str:
    """The part of a CDS ReadMe that describes this file's columns, or ''."""
    for description in _DESCRIPTION.finditer(readme):
        if any(fnmatch.fnmatch(file_name, pattern) for pattern in re.split(r"[,\s]+", description[1])):
            return description[0]
    return ""


def ipac_table(text: str, layout: Layout, label: str) -> Table:
    return _table(text, "", "ipac", "IPAC table", layout, label)


def cds_table(text: str, layout: Layout, label: str, description: str = "") -> Table:
    """A table that starts with the description of its columns, or has it from a ReadMe."""
    if not description and re.search(r"(?m)^\(End\)", text):
        raise PlatofpError(
            f"{label} is a CDS ReadMe. Give the table that it describes, from the same folder."
        )
    return _table(text, description, "cds", "CDS table", layout, label)


def _table(text: str, description: str, astropy_format: str, kind: str, layout: Layout, label: str) -> Table:
    from astropy.io import ascii

    lines = [line for line in (description + text).split("\n") if line.strip()]
    try:
        with warnings.catch_warnings(action="ignore"):
            columns = ascii.read(lines, format=astropy_format, guess=False)
    except Exception as error:  # astropy's readers raise errors of many kinds, and plain Exception
        reason = str(error).strip().split("\n")[0][:200]
        raise PlatofpError(
            f"{label} looks like a {kind}, but does not fit its description ({reason}). Save it as CSV."
        ) from None
    _join_split_angles(columns)
    table = held_table(columns, layout, label)
    table.format = kind
    if not text.endswith("\n"):
        table.note_open_end(text.count("\n") + 1)
    return table


def _join_split_angles(table: Any) -> None:
    """CDS gives hours, minutes and seconds a column each. Joined, they are a sexagesimal angle."""
    for name, parts in _SPLIT_ANGLES.items():
        present = [part for part in parts if part in table.colnames]
        if name in table.colnames or present not in (list(parts), list(parts[:-1])):  # seconds may be lacking
            continue
        cells = [np.ma.filled(table[part].astype(str), "") for part in present]
        signs = cells.pop(0) if name == "DE" else [""] * len(table)
        angles = [":".join(row).strip(":") for row in zip(*cells, strict=True)]
        table[name] = [sign + angle for sign, angle in zip(signs, angles, strict=True)]
