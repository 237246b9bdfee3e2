"""A table of eclipses becomes depths in ppm and durations in hours."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from platofp_dask.catalog.known_layouts import ECLIPSE_NAMES, KNOWN_LAYOUTS
from platofp_dask.catalog.plausibility import check_eclipses
from platofp_dask.errors import PlatofpError
from platofp_dask.support.log import log
from platofp_dask.tables import units
from platofp_dask.tables.cells import numbers
from platofp_dask.tables.detect import open_table
from platofp_dask.tables.layout import Batch, Layout, Table

_TOTAL_PPM = 1e6
_DEPTHS = [role for role in ECLIPSE_NAMES if role.startswith("depth")]
_DURATIONS = [role for role in ECLIPSE_NAMES if role.startswith("duration")]
_ORBITS = ["period_d", "frequency_per_d"]


def _layout(columns: Mapping[Any, str]) -> Layout:
    # A role that the user names is the only one for its quantity.
    names = dict(ECLIPSE_NAMES)
    for roles in (_DEPTHS, _DURATIONS, _ORBITS):
        if any(role in columns for role in roles):
            names = {role: known for role, known in names.items() if role in columns or role not in roles}
    durations = [{"duration_h"}, *({role} for role in _DURATIONS if role != "duration_phase")]
    durations += [{"duration_phase", orbit} for orbit in _ORBITS]
    return Layout(
        names=names,
        needs={"the depth": [{"depth_ppm"}, *({role} for role in _DEPTHS)], "the duration": durations},
        remedy=(
            "An eclipse file is the Kepler EB catalogue, TESS's or Gaia's, a KOI or TOI table, or two "
            "columns: depth_ppm and duration_h."
        ),
        chosen=columns,
        example="period depth_ppm duration_h",
        setting="eclipses.columns",
        unnamed=[("depth", "duration")] if not columns else [],
        dialects=KNOWN_LAYOUTS,
    )


def read_eclipses(path: Path, columns: Mapping[Any, str] | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Depths in ppm and durations in hours. Rows in which either is blank or not positive are left out."""
    with open_table(path, _layout(columns or {})) as table:
        depth, duration = _roles(table)
        parts = [_pairs(batch, table, depth, duration) for batch in table.all_batches()]
    depth_ppm, duration_h = np.concatenate([np.empty((2, 0)), *parts], axis=1)
    is_positive = (depth_ppm > 0) & (duration_h > 0)
    is_too_deep = depth_ppm > _TOTAL_PPM
    usable = is_positive & ~is_too_deep
    if not usable.any():
        raise PlatofpError(f"{path} has no eclipse with a positive depth and duration. Check the file.")
    unstated = {role for role in (depth, duration) if not _unit(table, role)}
    check_eclipses(table, depth_ppm[usable], duration_h[usable], unstated)
    for is_left_out, fault in (
        (~is_positive & ~is_too_deep, "a blank or non-positive depth or duration"),
        (is_too_deep, "a fitted depth above 1"),
    ):
        if is_left_out.any():
            table.note(f"{path}: {is_left_out.sum():,} eclipse(s) with {fault} were left out.")
    for note in table.notes:
        log.warning(note)
    log.info(
        f"Eclipses from {path} ({table.names[depth]}, {table.names[duration]}): {usable.sum():,} of "
        f"{len(usable):,} rows, mean {depth_ppm[usable].mean():,.0f} ppm for "
        f"{duration_h[usable].mean():.2f} h"
    )
    return depth_ppm[usable], duration_h[usable]


def _roles(table: Table) -> tuple[str, str]:
    """The first depth and the first duration that the table has. One in phase needs the period."""
    has_orbit = any(role in table.names for role in _ORBITS)
    durations = [role for role in _DURATIONS if has_orbit or role != "duration_phase"]
    depth = next(role for role in _DEPTHS if role in table.names)
    duration = next(role for role in durations if role in table.names)
    return depth, duration


def _unit(table: Table, role: str) -> str:
    """The declared unit, else the one in the role's name, else ''."""
    return units.stated_unit(table, role) or role.partition("_")[2]


def _finite(batch: Batch, role: str, *, may_reach_thousands: bool = False) -> np.ndarray:
    values = numbers(batch, role, may_reach_thousands=may_reach_thousands)
    if np.isinf(values).any():
        raise batch.fault(role, int(np.isinf(values).argmax()), "is not a finite number. Correct it.")
    return values


def _pairs(batch: Batch, table: Table, depth: str, duration: str) -> np.ndarray:
    unit = _unit(table, depth) or "ppm"
    units.require_convertible(table, depth, unit, "ppm")
    depth_ppm = units.converted(_finite(batch, depth, may_reach_thousands=unit == "ppm"), unit, "ppm")
    is_eclipse = np.ones(len(depth_ppm), bool)
    if "is_binary" in batch.cells:
        is_eclipse = numbers(batch, "is_binary") == 1
    too_deep = is_eclipse & (depth_ppm > _TOTAL_PPM)
    # The catalogues that give fractions have a few failed fits. Many are a sign of another unit.
    if too_deep.sum() > (len(too_deep) / 4 if unit == "fraction" else 0):
        raise batch.fault(
            depth, int(too_deep.argmax()), "is more than a total eclipse. Correct it, or its unit."
        )
    return np.array([depth_ppm, _duration_h(batch, table, duration)])[:, is_eclipse]


def _duration_h(batch: Batch, table: Table, role: str) -> np.ndarray:
    unit = _unit(table, role) or "h"
    duration = _finite(batch, role)
    if unit != "phase" or not any(orbit in batch.cells for orbit in _ORBITS):
        units.require_convertible(table, role, unit, "h")
        return units.converted(duration, unit, "h")
    if "period_d" in batch.cells:
        period_unit = _unit(table, "period_d")
        units.require_convertible(table, "period_d", period_unit, "h")
        duration_h = units.converted(duration, period_unit, "h") * _finite(batch, "period_d")
    else:
        frequency_per_d = _finite(batch, "frequency_per_d")
        duration_h = 24 * duration / np.where(frequency_per_d > 0, frequency_per_d, np.nan)
    return np.where(duration > 0, duration_h, 0)  # Kepler's -1 for a width and for a period makes no eclipse
