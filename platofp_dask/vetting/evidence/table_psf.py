"""PLATO's tabulated PSF, as the test takes one."""

import math

import numpy as np

from platofp_dask.instrument.psf_table import PsfTable
from platofp_dask.window.calibrated.tolerance import widened
from platofp_dask.window.pixels import render


class TablePsf:
    """Each width is prepared when it is first needed, so windows with one PSF should share this object."""

    def __init__(self, table: PsfTable) -> None:
        self._tables = {0: table}

    def __call__(self, x_px: np.ndarray, y_px: np.ndarray, ln_width: float) -> np.ndarray:
        key = round(1e6 * ln_width)
        if key not in self._tables:
            self._tables[key] = widened(self._tables[0], math.exp(key / 1e6))
        return render(self._tables[key], x_px, y_px, np.ones(len(x_px)))
