"""The built-in PSF: two Gaussian mixtures, blended by field angle and turned with azimuth.

tools/fits/fit_psf.py fits the mixtures to PlatoSim 3's two Zemax PSFs. Both lie at one azimuth, so that
the PSF turns rigidly about the axis is an assumption, as is the linear blend.
"""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from platofp_dask.config import CameraSettings
from platofp_dask.instrument.psf_grid import PlacedPsf, polar_grid, unturned_px

MODEL_FILE = Path(__file__).with_suffix(".json")


def mixture(components: np.ndarray, x_px: np.ndarray, y_px: np.ndarray) -> np.ndarray:
    """Sum of Gaussians, each a row of weight, x0, y0, major and minor sigma in px, and angle in rad."""
    density = np.zeros(np.broadcast_shapes(x_px.shape, y_px.shape))
    for weight, x0, y0, major, minor, angle in components:
        dx_px = x_px - x0
        dy_px = y_px - y0
        along = (dx_px * np.cos(angle) + dy_px * np.sin(angle)) / major
        across = (dy_px * np.cos(angle) - dx_px * np.sin(angle)) / minor
        density += weight / (2 * np.pi * major * minor) * np.exp(-0.5 * np.minimum(along**2 + across**2, 200))
    return density


def model_images(field_angles_deg: np.ndarray, azimuth_deg: float) -> list[np.ndarray]:
    """Optical PSFs at one azimuth, each over 8 x 8 px and indexed [y, x]."""
    model = json.loads(MODEL_FILE.read_text())
    inner, outer = model["psfs"]
    x_px, y_px = unturned_px(azimuth_deg - model["azimuth_deg"])
    inner_image = mixture(np.array(inner["components"]), x_px, y_px)
    outer_image = mixture(np.array(outer["components"]), x_px, y_px)
    shares = np.interp(field_angles_deg, [inner["field_angle_deg"], outer["field_angle_deg"]], [0, 1])
    return [(1 - share) * inner_image + share * outer_image for share in shares]


def model_library(camera: CameraSettings) -> Iterator[PlacedPsf]:
    """The model on a polar grid over the field: each image with its focal-plane position in mm."""
    return polar_grid(model_images, camera)
