"""The units that tables state, however they are spelt, and how to convert between them."""

import re

import numpy as np

from platofp_dask.tables.layout import Table, unit_of, without_unit

# Units of one kind, each with its size. A depth in magnitudes and a Julian date have none: see `converted`.
_KINDS: tuple[dict[str, float], ...] = (
    {"ppm": 1, "ppt": 1e3, "percent": 1e4, "fraction": 1e6},
    {"h": 1, "d": 24, "min": 1 / 60, "s": 1 / 3600},
    {"deg": 1, "arcmin": 1 / 60, "arcsec": 1 / 3600, "mas": 1 / 3.6e6, "rad": 180 / np.pi},
    {"mas/yr": 1, "arcsec/yr": 1000},
)
_PER_MAGNITUDE = {"mag": 1, "mmag": 1000}
_SPELLINGS = {
    "ppm": ("1e-06", "1e-6", "10-6"),
    "ppt": ("\u2030",),
    "percent": ("%", "per cent", "pct"),
    "fraction": ("frac",),
    "h": ("hr", "hrs", "hour", "hours"),
    "d": ("day", "days"),
    "min": ("mins", "minute", "minutes"),
    "s": ("sec", "second", "seconds"),
    "yr": ("a", "year", "years"),
    "jd": ("bjd",),
    "deg": ("degs", "degree", "degrees", "\u00b0"),
    "arcsec": ("arcsecond", "arcseconds"),
    "mas": ("milliarcsec",),
    "rad": ("radian", "radians"),
    "px": ("pix", "pixel", "pixels"),
    "e": ("e-", "electron", "electrons"),
}
_UNIT_BY_SPELLING = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings}
_RATE = re.compile(r"(\w+) *(?:/ *(\w+)|[. ]([a-z]+)\W*-1)")  # mas / yr, mas.yr**-1 or mas yr-1
_J2000_JD = 2_451_545.0


def standard_unit(spelling: str) -> str:
    """'hours' gives 'h', and 'mas.a-1' gives 'mas/yr'. An unknown unit stays as it is."""
    if rate := _RATE.fullmatch(spelling):
        return f"{standard_unit(rate[1])}/{standard_unit(rate[2] or rate[3])}"
    return _UNIT_BY_SPELLING.get(spelling, spelling)


def units_like(wanted: str) -> list[str]:
    """The units that can be converted to this one, which comes first."""
    units = [wanted]
    for sizes in _KINDS:
        if wanted in sizes:
            units += [unit for unit in sizes if unit != wanted]
    if wanted == "ppm":
        units += _PER_MAGNITUDE
    if wanted in ("d", "yr"):
        units.append("jd")
    return units


def unit_words(wanted: str) -> list[str]:
    """The words that can end a column's name to state a unit like this one, as in duration_days."""
    spellings = [spelling for unit in units_like(wanted) for spelling in (unit, *_SPELLINGS.get(unit, ()))]
    return [spelling for spelling in spellings if spelling.isalpha()]


def stated_unit(table: Table, role: str) -> str:
    """A column's unit as the file declares it, or as its name has it in brackets. '' if there is none."""
    return standard_unit(unit_of(table, role))


def unit_ending(name: str, wanted: str) -> str:
    """The unit like `wanted` in which a name ends, or ''."""
    last_word = re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", without_unit(name))[-1].lower()
    return standard_unit(last_word) if last_word in unit_words(wanted) else ""


def converted(values: np.ndarray, unit: str, wanted: str) -> np.ndarray:
    """Values in one of `units_like(wanted)`, as `wanted`."""
    if unit == wanted or (unit, wanted) == ("jd", "d"):
        return values
    if unit == "jd":
        return 2000 + (values - _J2000_JD) / 365.25
    if unit in _PER_MAGNITUDE:
        return 1e6 * (1 - 10 ** (-0.4 * values / _PER_MAGNITUDE[unit]))
    sizes = next(sizes for sizes in _KINDS if wanted in sizes)
    return values * (sizes[unit] / sizes[wanted])


def require_convertible(table: Table, role: str, unit: str, wanted: str) -> None:
    if unit not in units_like(wanted):
        raise table.column_fault(role, f"is in {unit}. Convert it to {' or '.join(units_like(wanted))}.")
