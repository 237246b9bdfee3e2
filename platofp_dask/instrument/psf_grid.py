"""A few PSFs spread over the whole field: interpolated in field angle, and turned with azimuth.

That a PSF turns rigidly about the optical axis is an assumption, as is the linear blend.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from platofp_dask.config import CameraSettings
from platofp_dask.config.instrument import ZEMAX_WING_SLOPE
from platofp_dask.instrument.geometry import field_angle_from_mm, field_angle_to_mm
from platofp_dask.instrument.psf_table import PSF_PX, cell_centres_px

# An optical PSF over 8 x 8 px, indexed [y, x], and its position in the focal plane in mm.
PlacedPsf = tuple[np.ndarray, tuple[float, float]]

RINGS_DEG = np.arange(1.0, 20.0, 2.0)
_AZIMUTHS_DEG = np.arange(5.0, 360.0, 10.0)
_CELLS = 256
_CORNER_CELLS = 54  # what a side of the square must grow by to hold its corners at any turn
_SAME_ANGLE_DEG = 0.5


def polar_grid(
    images_at: Callable[[np.ndarray, float], list[np.ndarray]], camera: CameraSettings
) -> Iterator[PlacedPsf]:
    """PSFs every 2 deg in field angle and 10 deg in azimuth, from `images_at(field angles, azimuth)`."""
    radii_mm = field_angle_to_mm(RINGS_DEG, camera)
    for azimuth_deg in _AZIMUTHS_DEG:
        azimuth = np.radians(azimuth_deg)
        for image, radius_mm in zip(images_at(RINGS_DEG, azimuth_deg), radii_mm, strict=True):
            yield image, (radius_mm * np.cos(azimuth), radius_mm * np.sin(azimuth))


def unturned_px(turn_deg: float, n_cells: int = _CELLS) -> tuple[np.ndarray, np.ndarray]:
    """For each cell of a PSF that was turned by an angle, the x and y that it came from."""
    turn = np.radians(turn_deg)
    centres_px = cell_centres_px(n_cells) * (n_cells / _CELLS)
    y_px, x_px = np.meshgrid(centres_px, centres_px, indexing="ij")
    return x_px * np.cos(turn) + y_px * np.sin(turn), y_px * np.cos(turn) - x_px * np.sin(turn)


def radial_library(psfs: Iterable[PlacedPsf]) -> Iterator[PlacedPsf]:
    """A library on the polar grid. PSFs at one field angle are turned to one azimuth and averaged."""
    # A library's positions are those of PLATO's cameras, whatever the settings make of the cameras.
    camera = CameraSettings()
    n_cells = _CELLS + 2 * _CORNER_CELLS
    sums: dict[int, np.ndarray] = {}
    angles_deg: dict[int, list[float]] = {}
    for image, (x_mm, y_mm) in psfs:
        angle_deg = float(field_angle_from_mm(np.hypot(x_mm, y_mm), camera))
        density = image * len(image) ** 2 / image.sum()
        upright = _sample(density, PSF_PX, *unturned_px(-np.degrees(np.arctan2(y_mm, x_mm)), n_cells))
        ring = round(angle_deg / _SAME_ANGLE_DEG)
        sums[ring] = sums.get(ring, 0) + upright
        angles_deg.setdefault(ring, []).append(angle_deg)
    rings = sorted(sums)
    means = [sums[ring] / len(angles_deg[ring]) for ring in rings]
    known_deg = [np.mean(angles_deg[ring]) for ring in rings]

    def images_at(field_angles_deg: np.ndarray, azimuth_deg: float) -> list[np.ndarray]:
        shares = np.transpose([np.interp(field_angles_deg, known_deg, own) for own in np.eye(len(rings))])
        used = np.flatnonzero(shares.any(axis=0))
        source_px = unturned_px(azimuth_deg)
        turned = [_sample(means[ring], PSF_PX * n_cells / _CELLS, *source_px) for ring in used]
        return list(np.tensordot(shares[:, used], turned, 1))

    return polar_grid(images_at, camera)


def _sample(image: np.ndarray, side_px: float, x_px: np.ndarray, y_px: np.ndarray) -> np.ndarray:
    """An image at positions from its centre. Beyond its edge, it falls outward as the Zemax PSFs do."""
    from scipy.ndimage import map_coordinates

    cell_px = side_px / len(image)
    edge_px = (side_px - cell_px) / 2
    beyond = np.maximum(np.maximum(np.abs(x_px), np.abs(y_px)) / edge_px, 1)
    cells = (np.array([y_px, x_px]) / beyond + edge_px) / cell_px
    return map_coordinates(image, cells, order=1, mode="nearest") * beyond**-ZEMAX_WING_SLOPE
