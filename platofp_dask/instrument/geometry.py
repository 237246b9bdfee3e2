"""From the sky to the focal plane and the CCDs. The constants are PlatoSim 3's (Jannsen et al. 2024)."""

import math
from typing import NamedTuple

import numpy as np

from platofp_dask.config import CameraSettings, Settings
from platofp_dask.instrument.aberration import aberrated, earth_velocity_km_s
from platofp_dask.instrument.pointing import unit_vectors
from platofp_dask.instrument.views import cameras_per_unit, units
from platofp_dask.support.compiled import compiled

# Quarter turns, each (x, y) to (-y, x), from the focal plane to a CCD's (column, row). 0 is no CCD.
CCD_TURNS = {0: 0, 1: 2, 2: 1, 3: 0, 4: 3}


class Placement(NamedTuple):
    """Where one unit sees some stars. `ccd` is 0 in the camera view, and off the CCDs."""

    x_px: np.ndarray
    y_px: np.ndarray
    field_angle_deg: np.ndarray
    ccd: np.ndarray
    seen: np.ndarray


@compiled
def directions(ra_deg: np.ndarray, dec_deg: np.ndarray) -> np.ndarray:
    """`unit_vectors` as three rows. Every star of a run passes here, where NumPy would be slower."""
    vectors = np.empty((3, len(ra_deg)))
    for star in range(len(ra_deg)):
        ra = math.radians(ra_deg[star])
        dec = math.radians(dec_deg[star])
        vectors[0, star] = math.cos(dec) * math.cos(ra)
        vectors[1, star] = math.cos(dec) * math.sin(ra)
        vectors[2, star] = math.sin(dec)
    return vectors


def apparent_directions(ra_deg: np.ndarray, dec_deg: np.ndarray, settings: Settings) -> np.ndarray:
    """Unit vectors as three rows, with the aberration of `field.date` if that is set."""
    vectors = directions(ra_deg, dec_deg)
    field = settings.field
    if field.date is None:
        return vectors
    return aberrated(vectors, earth_velocity_km_s(field.date), unit_vectors(*field.pointing_deg[:2]))


@compiled
def _project(
    vectors: np.ndarray, axes: np.ndarray, focal_length_px: float, distortion: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """A pinhole, which inverts the image, and then radial, tangential and prism distortion."""
    k1, k2, k3, tangential_u, tangential_v, prism_x, prism_y = distortion
    (xx, xy, xz) = axes[0]
    (yx, yy, yz) = axes[1]
    (zx, zy, zz) = axes[2]
    x_px = np.empty(vectors.shape[1])
    y_px = np.empty(vectors.shape[1])
    for star in range(vectors.shape[1]):
        a = vectors[0, star]
        b = vectors[1, star]
        c = vectors[2, star]
        depth = a * zx + b * zy + c * zz
        inverse = -1 / depth if depth > 0 else np.nan
        u = (a * xx + b * xy + c * xz) * inverse
        v = (a * yx + b * yy + c * yz) * inverse
        w = u * u + v * v
        stretch = 1 + w * (k1 + w * (k2 + w * k3)) + tangential_u * u + tangential_v * v
        x_px[star] = focal_length_px * (u * stretch + prism_x * w)
        y_px[star] = focal_length_px * (v * stretch + prism_y * w)
    return x_px, y_px


def focal_plane_px(
    vectors: np.ndarray, axes: np.ndarray, camera: CameraSettings
) -> tuple[np.ndarray, np.ndarray]:
    """Distorted focal-plane x and y of `directions`. NaN behind the camera."""
    distortion = (*camera.radial_distortion, *camera.tangential_distortion, *camera.prism_distortion)
    return _project(vectors, axes, camera.focal_length_mm / camera.pixel_mm, distortion)


def ccd_frame_px(
    x_px: np.ndarray, y_px: np.ndarray, ccd: int, camera: CameraSettings
) -> tuple[np.ndarray, np.ndarray]:
    """Column and row on a CCD, continued beyond its edges. For CCD 0, the focal plane itself."""
    if ccd == 0:
        return x_px, y_px
    for _ in range(CCD_TURNS[ccd]):
        x_px, y_px = -y_px, x_px
    return x_px - camera.ccd_origin_mm[0] / camera.pixel_mm, y_px - camera.ccd_origin_mm[1] / camera.pixel_mm


def unit_pixels(
    ra_deg: np.ndarray, dec_deg: np.ndarray, settings: Settings, unit: int, ccd: int
) -> tuple[np.ndarray, np.ndarray]:
    """Column and row of stars in the frame of one unit's CCD, as a window there has them."""
    vectors = apparent_directions(ra_deg, dec_deg, settings)
    x_px, y_px = focal_plane_px(vectors, units(settings)[unit].axes, settings.camera)
    return ccd_frame_px(x_px, y_px, ccd, settings.camera)


def place(ra_deg: np.ndarray, dec_deg: np.ndarray, settings: Settings) -> dict[int, Placement]:
    """Where each unit of the view sees the stars, by the unit's number."""
    camera = settings.camera
    vectors = apparent_directions(ra_deg, dec_deg, settings)
    view = units(settings)
    # All units at once, as [unit, star].
    x_px, y_px = np.stack([focal_plane_px(vectors, unit.axes, camera) for unit in view.values()], axis=1)
    axis_x, axis_y, axis_z = np.transpose([unit.axes[2] for unit in view.values()])[..., None]
    cosine = vectors[0] * axis_x + vectors[1] * axis_y + vectors[2] * axis_z
    angle_deg = np.degrees(np.arccos(np.clip(cosine, -1, 1)))
    seen = angle_deg <= camera.field_radius_deg
    ccd = np.zeros(x_px.shape, np.int64)
    if settings.field.view != "camera":
        for candidate in (1, 2, 3, 4):
            column, row = ccd_frame_px(x_px, y_px, candidate, camera)
            ccd[(np.minimum(column, row) >= 0) & (np.maximum(column, row) < camera.ccd_size_px)] = candidate
        seen &= ccd > 0
    return dict(zip(view, map(Placement, x_px, y_px, angle_deg, ccd, seen), strict=True))


def count_cameras(placements: dict[int, Placement], settings: Settings) -> np.ndarray:
    """How many cameras see each star."""
    return cameras_per_unit(settings) * np.sum([placement.seen for placement in placements.values()], axis=0)


def field_angle_to_mm(field_angle_deg: np.ndarray, camera: CameraSettings) -> np.ndarray:
    """Distance from the axis in the focal plane, along +x."""
    angle = np.radians(field_angle_deg)
    vectors = np.array([-np.sin(angle), np.zeros_like(angle), np.cos(angle)])
    return focal_plane_px(vectors, np.eye(3), camera)[0] * camera.pixel_mm


def field_angle_from_mm(radius_mm: np.ndarray, camera: CameraSettings) -> np.ndarray:
    """The inverse of `field_angle_to_mm`, up to 45 deg."""
    angles_deg = np.linspace(0, 45, 451)
    return np.interp(radius_mm, field_angle_to_mm(angles_deg, camera), angles_deg)
