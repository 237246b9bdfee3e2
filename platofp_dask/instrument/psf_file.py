"""PSF libraries in PlatoSim's HDF5 layout."""

import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from platofp_dask.errors import PlatofpError

_POSITION_ATTRIBUTES = ("centerCoordinates1", "centerCoordinates2")
_LAYOUT = (
    "A PSF library is an HDF5 file in PlatoSim's layout: root datasets '1' to 'N', each a square image "
    "over 8 x 8 px with the attributes centerCoordinates1 and centerCoordinates2 (mm)."
)
_MIN_CELLS = 32
_MAX_CELLS = 4096


def read_library(path: Path) -> Iterator[tuple[np.ndarray, tuple[float, float]]]:
    """Each optical PSF, indexed [y, x], with its focal-plane position in mm."""
    if not h5py.is_hdf5(path):
        if zipfile.is_zipfile(path):
            raise PlatofpError(
                f"{path} looks like the paper's authors' spline .npz, which cannot be used: its knots are "
                f"not public. Set psf.file to the HDF5 library that it was made from. {_LAYOUT}"
            )
        raise PlatofpError(f"{path} is not an HDF5 file. {_LAYOUT}")
    try:
        # Given an open file, HDF5 takes no lock, which some network file systems would refuse.
        with path.open("rb") as file, h5py.File(file, "r") as library:
            names = sorted((name for name in library if name.isdecimal()), key=int)
            if not names:
                raise PlatofpError(f"{path} has no numbered datasets. {_LAYOUT}")
            for name in names:
                where = f"{path}, dataset '{name}'"
                yield _image(library[name], where), _position_mm(library[name], where)
    except (OSError, KeyError) as error:
        if reason := getattr(error, "strerror", None):
            raise PlatofpError(f"Cannot read {path}: {reason}. Check its permissions and its disk.") from None
        raise PlatofpError(f"{path} is damaged or cut short ({error}). Copy it again.") from None


def _image(dataset: Any, where: str) -> np.ndarray:
    shape: tuple[int, ...] = getattr(dataset, "shape", None) or ()
    is_square = len(shape) == 2 and shape[0] == shape[1] and _MIN_CELLS <= shape[0] <= _MAX_CELLS
    if not is_square or dataset.dtype.kind not in "fiu":
        raise PlatofpError(
            f"{where} has shape {shape}, but a square of {_MIN_CELLS} to {_MAX_CELLS} numbers a side "
            f"is expected. {_LAYOUT}"
        )
    image = dataset[()].astype(np.float64)
    if not np.isfinite(image).all() or image.sum() <= 0 or image.min() < -1e-3 * image.max():
        raise PlatofpError(f"{where} has NaN, infinite or negative values, or no light. Check the library.")
    return image


def _position_mm(dataset: Any, where: str) -> tuple[float, float]:
    try:
        x_mm, y_mm = (float(np.asarray(dataset.attrs[name]).item()) for name in _POSITION_ATTRIBUTES)
    except (KeyError, ValueError):
        x_mm = y_mm = np.nan
    if not np.isfinite([x_mm, y_mm]).all():
        raise PlatofpError(f"{where} has no readable focal-plane position. {_LAYOUT}")
    return x_mm, y_mm
