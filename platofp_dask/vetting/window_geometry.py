"""Where targets fall in their windows' frames. `columns` has `ra`, `dec`, `unit` and `ccd` of each window."""

import numpy as np
import pandas as pd

from platofp_dask.config import Settings
from platofp_dask.instrument.geometry import unit_pixels
from platofp_dask.instrument.pointing import offset_position_deg

Columns = dict[str, np.ndarray]


def window_pixels(columns: Columns, settings: Settings) -> np.ndarray:
    """Each target's column and row on its CCD, as [window, x or y]."""
    positions_px = np.empty((len(columns["ra"]), 2))
    frames = pd.DataFrame({name: columns[name] for name in ("unit", "ccd")}).groupby(["unit", "ccd"])
    for (unit, ccd), rows in frames.indices.items():
        found = unit_pixels(columns["ra"][rows], columns["dec"][rows], settings, int(unit), int(ccd))
        positions_px[rows] = np.column_stack(found)
    return positions_px


def sky_to_pixels(columns: Columns, settings: Settings) -> np.ndarray:
    """What a step of one on-axis pixel on the sky does, as [window, x or y, east or north]."""
    here_px, moved_px = window_pixels(columns, settings), []
    for step_arcsec in settings.camera.pixel_arcsec * np.eye(2):
        east_arcsec, north_arcsec = np.outer(step_arcsec, np.ones(len(here_px)))
        ra_deg, dec_deg = offset_position_deg(columns["ra"], columns["dec"], east_arcsec, north_arcsec)
        moved_px.append(window_pixels(columns | {"ra": ra_deg, "dec": dec_deg}, settings) - here_px)
    return np.stack(moved_px, axis=-1)
