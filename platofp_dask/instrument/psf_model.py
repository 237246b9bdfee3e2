"""The built-in PSF: two Gaussian mixtures, blended by field angle and turned with azimuth.

jobs/fit_psf.py fits the mixtures to PlatoSim 3's two Zemax PSFs. Both lie at one azimuth, so that the PSF
turns rigidly about the axis is an assumption, as is the linear blend.
"""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from platofp_dask.config import CameraSettings
from platofp_dask.instrument.geometry import field_angle_to_mm
from platofp_dask.instrument.psf_table import cell_centres_px

MODEL_FILE = Path(__file__).with_suffix(".json")
_RINGS_DEG = np.arange(1.0, 20.0, 2.0)
_AZIMUTHS_DEG = np.arange(5.0, 360.0, 10.0)
_CELLS = 256


def mixture(components: np.ndarray, x_px: np.ndarray, y_px: np.ndarray) -> np.ndarray:
    """Sum of Gaussians, each a row of weight, x0, y0, major and minor sigma in px, and angle in rad."""
    density = np.zeros(np.broadcast_shapes(x_px.shape, y_px.shape))
    for weight, x0, y0, major, minor, angle in components:
        along = ((x_px - x0) * np.cos(angle) + (y_px - y0) * np.sin(angle)) / major
        across = ((y_px - y0) * np.cos(angle) - (x_px - x0) * np.sin(angle)) / minor
        density += weight / (2 * np.pi * major * minor) * np.exp(-0.5 * np.minimum(along**2 + across**2, 200))
    return density


def model_images(field_angles_deg: np.ndarray, azimuth_deg: float) -> list[np.ndarray]:
    """Optical PSFs at one azimuth, each over 8 x 8 px and indexed [y, x]."""
    model = json.loads(MODEL_FILE.read_text())
    inner, outer = model["psfs"]
    turn = np.radians(azimuth_deg - model["azimuth_deg"])
    y_px, x_px = np.meshgrid(cell_centres_px(_CELLS), cell_centres_px(_CELLS), indexing="ij")
    unturned_px = (x_px * np.cos(turn) + y_px * np.sin(turn), y_px * np.cos(turn) - x_px * np.sin(turn))
    inner_image, outer_image = (mixture(np.array(psf["components"]), *unturned_px) for psf in (inner, outer))
    shares = np.interp(field_angles_deg, [inner["field_angle_deg"], outer["field_angle_deg"]], [0, 1])
    return [(1 - share) * inner_image + share * outer_image for share in shares]


def model_library(camera: CameraSettings) -> Iterator[tuple[np.ndarray, tuple[float, float]]]:
    """The model on a polar grid over the field: each image with its focal-plane position in mm."""
    radii_mm = field_angle_to_mm(_RINGS_DEG, camera)
    for azimuth_deg in _AZIMUTHS_DEG:
        azimuth = np.radians(azimuth_deg)
        for image, radius_mm in zip(model_images(_RINGS_DEG, azimuth_deg), radii_mm, strict=True):
            yield image, (radius_mm * np.cos(azimuth), radius_mm * np.sin(azimuth))
