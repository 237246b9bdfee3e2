"""A series' times in days, from numbers, dates or astropy's times."""

import math

import numpy as np
import pandas as pd
import pyarrow as pa

from platofp_dask.ephemerides import clocks
from platofp_dask.tables.cells import arrays, holds_arrays, holds_text, numbers, text_cells
from platofp_dask.tables.layout import Batch, Table

TIME_NAMES = {
    "time_d": ("time_d", "time_days", "time_h", "time_bjd", "bjd", "bjd_tdb", "btjd", "jd", "mjd", "time"),
    "time_s": ("time_s", "time_sec", "time_seconds"),
    # astropy saves a Time as two parts of a Julian date.
    "time_jd1": ("time.jd1", "time_d.jd1"),
    "time_jd2": ("time.jd2", "time_d.jd2"),
}
_SECONDS_PER_DAY = 86_400
_UNIX_EPOCH_JD = 2_440_587.5
# Times in single precision must be at least this fine.
_COARSEST_STEP_D = 1e-3


def read_times(batch: Batch, table: Table) -> tuple[np.ndarray, float]:
    """The times, as BJD if their clock is known, and what was added to make them so, or NaN."""
    if "time_s" in batch.cells:
        return numbers(batch, "time_s") / _SECONDS_PER_DAY, math.nan
    if "time_d" not in batch.cells:
        return numbers(batch, "time_jd1") + numbers(batch, "time_jd2"), 0.0
    if holds_arrays(batch, "time_d"):
        return arrays(batch, "time_d", 2).sum(axis=1), 0.0
    if _holds_dates(batch):
        return _julian_dates(batch), 0.0

    time_d = numbers(batch, "time_d") * clocks.days_per_unit(table, "time_d")
    if pa.types.is_float32(batch.cells["time_d"].type):
        is_coarse = np.abs(time_d) * np.finfo(np.float32).eps > _COARSEST_STEP_D
        if is_coarse.any():
            raise batch.fault(
                "time_d", int(is_coarse.argmax()), "is rounded. Save times in double precision."
            )
    zero_bjd = clocks.clock_of(table, "time_d", time_d[:: 1 + len(time_d) // 100]).zero_bjd
    return (time_d, math.nan) if zero_bjd is None else (time_d + zero_bjd, zero_bjd)


def _holds_dates(batch: Batch) -> bool:
    cells = batch.cells["time_d"]
    if holds_text(batch, "time_d"):
        return any(":" in cell for cell in cells[:100].drop_null().cast(pa.string()).to_pylist())
    return pa.types.is_timestamp(cells.type)


def _julian_dates(batch: Batch) -> np.ndarray:
    cells = text_cells(batch, "time_d") if holds_text(batch, "time_d") else batch.cells["time_d"]
    given = cells.to_pandas()
    dates = pd.to_datetime(given, format="ISO8601", errors="coerce", utc=True)
    is_bad = dates.isna() & given.notna()
    if is_bad.any():
        raise batch.fault("time_d", int(is_bad.argmax()), "is no date like 2028-03-01T12:00:00. Correct it.")
    since_1970 = dates - pd.Timestamp(0, tz="UTC")
    return _UNIX_EPOCH_JD + (since_1970 / pd.Timedelta(days=1)).to_numpy()
