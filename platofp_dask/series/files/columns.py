"""The columns of a table of time series, and some of its rows as arrays."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from platofp_dask.series.files.times import TIME_NAMES, read_times
from platofp_dask.tables import units
from platofp_dask.tables.cells import arrays
from platofp_dask.tables.columns import Number, NumberReader, names_of, note_unread_columns
from platofp_dask.tables.layout import Batch, Layout, Table
from platofp_dask.window.pixels import N_PIXELS

WINDOW_NUMBERS = (
    Number("group", "", 0, 4, is_whole=True),
    Number("camera", "", 0, 240, is_whole=True),
    Number("quarter", "", 0, 1000, is_whole=True),
)
# Their units are checked here: a wrong one must not cost a column that needs none, as a depth does not.
_VALUES = (
    *(Number(name) for name in ("flux_e", "second_flux_e", "flux", "second_flux", "sky_e")),
    Number("centroid_x_px", aliases=("centroid_x", "cob_x")),
    Number("centroid_y_px", aliases=("centroid_y", "cob_y")),
    Number("motion_x_px", aliases=("motion_x",)),
    Number("motion_y_px", aliases=("motion_y",)),
)
_PER_SECOND = re.compile(r"(e-?|electrons?) *(/ *s|[. ]s\W*-1)")
_LIKE_OURS = r"^(?!true_|.*err).*(flux|centr|cob|pixel|sky|background|motion|pos_corr|flag|quality|status)"


class Rows(NamedTuple):
    """Of one kind. The channels are the pixels, or both fluxes and the centroid's x and y."""

    time_d: np.ndarray  # NaN where the row is flagged
    values: np.ndarray  # [channel, row]
    motion_px: np.ndarray  # [x or y, row], or empty
    zero_bjd: float  # what was added to the times to make them BJD; NaN if their clock is not known
    is_in_electrons: bool  # per exposure of one camera. Else the levels of the fluxes tell nothing
    remark: str = ""  # on rows of the other kind that the window had too

    def at(self, rows: np.ndarray) -> "Rows":
        return self._replace(
            time_d=self.time_d[rows], values=self.values.take(rows, 1), motion_px=self.motion_px.take(rows, 1)
        )


def series_layout(chosen: Mapping[Any, str]) -> Layout:
    names = TIME_NAMES | names_of([*WINDOW_NUMBERS, *_VALUES])
    return Layout(
        names=names | {"source_id": ("source_id", "gaia_id"), "pixels_e": ("pixels_e",), "flag": ("flag",)},
        needs={
            "the time": [{"time_d"}, {"time_s"}, {"time_jd1", "time_jd2"}],
            "the light": [{"flux_e"}, {"flux"}, {"pixels_e"}],
        },
        remedy="A time series needs time_d, and flux_e or pixels_e.",
        chosen=chosen,
        setting="series.columns",
    )


class RowReader:
    """Reads the batches of one table."""

    def __init__(self, table: Table, exposure_s: float) -> None:
        self._table = table
        self._exposure_s = exposure_s
        self.numbers = NumberReader(table, [column for column in _VALUES if column.name in table.names])
        note_unread_columns(table, _LIKE_OURS, "To use it, give its role in series.columns.")
        if ("motion_x_px" in table.names) != ("motion_y_px" in table.names):
            table.note(f"{table.label} has only one of motion_x_px and motion_y_px, so it is not used.")
        for role in table.names:
            if role.endswith("_px") and units.stated_unit(table, role) not in ("", "px"):
                raise table.column_fault(role, f"is in {units.stated_unit(table, role)}. Convert it to px.")

    def read(self, batch: Batch, is_flagged: np.ndarray) -> list[Rows]:
        """The rows as pixels, as readouts, or as both, as far as the table has them."""
        time_d, zero_bjd = read_times(batch, self._table)
        time_d = np.where(is_flagged, np.nan, time_d)
        given = self.numbers.read(batch)
        motion_px = np.empty((0, len(time_d)))
        if "motion_x_px" in given and "motion_y_px" in given:
            motion_px = np.array([given["motion_x_px"], given["motion_y_px"]])

        kinds = []
        if "pixels_e" in batch.cells:
            pixels_e = arrays(batch, "pixels_e", N_PIXELS).T * (self._to_electrons("pixels_e") or 1)
            if "sky_e" in given and not np.isnan(given["sky_e"]).all():
                pixels_e -= given["sky_e"] * (self._to_electrons("sky_e") or 1)
            kinds.append(Rows(time_d, pixels_e.astype(np.float32), motion_px, zero_bjd, True))
        if "flux_e" in given or "flux" in given:
            # In double precision, since centroids may count from the corner of the CCD.
            readouts = np.full((4, len(time_d)), np.nan)
            is_in_electrons = True
            for channel, stem in enumerate(("flux", "second_flux")):
                role = f"{stem}_e" if f"{stem}_e" in given else stem
                if role in given:
                    factor = self._to_electrons(role)
                    readouts[channel] = given[role] * (factor or 1)
                    is_in_electrons &= factor is not None
            readouts[2] = given.get("centroid_x_px", np.nan)
            readouts[3] = given.get("centroid_y_px", np.nan)
            kinds.append(Rows(time_d, readouts, motion_px, zero_bjd, is_in_electrons))
        return kinds

    def _to_electrons(self, role: str) -> float | None:
        """The factor to electrons per exposure, if it is known."""
        unit = units.stated_unit(self._table, role)
        if unit == "e" or (not unit and role.endswith("_e")):
            return 1.0
        if _PER_SECOND.fullmatch(unit):
            return self._exposure_s
        if role.endswith("_e") or "mag" in unit:
            raise self._table.column_fault(role, f"is in {unit}. Convert it to electrons.")
        return None
