"""Directions on the sky, and the axes of the cameras."""

import itertools

import hpgeom
import numpy as np

from platofp_dask.config import Settings
from platofp_dask.instrument.alignment import camera_offsets_arcmin

GROUP_AZIMUTH_DEG = {1: 45.0, 2: 135.0, 3: 225.0, 4: 315.0}


def unit_vectors(ra_deg: np.ndarray | float, dec_deg: np.ndarray | float) -> np.ndarray:
    """Cartesian directions, with x, y and z along the last axis."""
    ra = np.radians(ra_deg)
    dec = np.radians(dec_deg)
    cos_dec = np.cos(dec)
    return np.stack([cos_dec * np.cos(ra), cos_dec * np.sin(ra), np.sin(dec)], axis=-1)


def sky_position_deg(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """RA in [0, 360) and Dec of vectors of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    # The first % 360 turns a tiny negative angle into 360.0 itself.
    return np.degrees(np.arctan2(y, x)) % 360 % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def offset_position_deg(
    ra_deg: np.ndarray, dec_deg: np.ndarray, east_arcsec: np.ndarray, north_arcsec: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Step in the tangent plane, which is safe at the poles."""
    east = unit_vectors(ra_deg + 90, np.zeros_like(dec_deg))
    north = unit_vectors(ra_deg, dec_deg + 90)
    step = np.radians((east * east_arcsec[:, None] + north * north_arcsec[:, None]) / 3600)
    return sky_position_deg(unit_vectors(ra_deg, dec_deg) + step)


def turned_axes(axes: np.ndarray, pivot: np.ndarray, angle_rad: float) -> np.ndarray:
    """Axes (rows) turned right-handedly about a unit vector, by Rodrigues' formula."""
    along = np.outer(axes @ pivot, pivot)
    return along + (axes - along) * np.cos(angle_rad) + np.cross(pivot, axes) * np.sin(angle_rad)


def group_axes(settings: Settings) -> dict[int, np.ndarray]:
    """The axes X, Y and Z (rows) of each camera group: 0 in the camera view, else 1 to 4."""
    ra_deg, dec_deg, roll_deg = settings.field.pointing_deg
    z_axis = unit_vectors(ra_deg, dec_deg)
    east = unit_vectors(ra_deg + 90, 0.0)
    roll = np.radians((roll_deg + 90 * (settings.field.quarter - 1)) % 360)
    x_axis = np.cross(east, z_axis) * np.cos(roll) + east * np.sin(roll)
    axes = np.array([x_axis, np.cross(z_axis, x_axis), z_axis])
    if settings.field.view == "camera":
        return {0: axes}
    tilt = np.radians(settings.camera.group_tilt_deg)
    groups = {}
    for group, azimuth_deg in GROUP_AZIMUTH_DEG.items():
        pivot = -axes[0] * np.sin(np.radians(azimuth_deg)) + axes[1] * np.cos(np.radians(azimuth_deg))
        groups[group] = turned_axes(axes, pivot, tilt)
    return groups


def field_cones(settings: Settings) -> list[tuple[float, float, float]]:
    """RA, Dec and radius in degrees of the cones that hold every target and all its neighbours."""
    radius_deg = settings.camera.field_radius_deg + settings.margin_arcsec / 3600
    if settings.field.view == "cameras":
        tilt_x_deg, tilt_y_deg, _ = camera_offsets_arcmin(settings.camera).T / 60
        # Rounded up to 0.1 deg, so that another alignment seldom needs another store.
        radius_deg += float(np.ceil(10 * np.hypot(tilt_x_deg, tilt_y_deg).max())) / 10
    centres = [sky_position_deg(axes[2]) for axes in group_axes(settings).values()]
    return [(float(ra_deg), float(dec_deg), radius_deg) for ra_deg, dec_deg in centres]


def pixels_in_cones(
    order: int, cones: list[tuple[float, float, float]], *, slack_deg: float = 0
) -> np.ndarray:
    """The nested HEALPix pixels whose centres are in any cone. All are tried, so none can be missed."""
    ra_deg, dec_deg = hpgeom.pixel_to_angle(2**order, np.arange(12 * 4**order))
    return np.flatnonzero(in_cones(ra_deg, dec_deg, cones, slack_deg=slack_deg))


def in_cones(
    ra_deg: np.ndarray, dec_deg: np.ndarray, cones: list[tuple[float, float, float]], *, slack_deg: float = 0
) -> np.ndarray:
    """Whether each position is in any of the cones, widened by `slack_deg`."""
    vectors = unit_vectors(ra_deg, dec_deg)
    inside = np.zeros(len(vectors), bool)
    for centre_ra_deg, centre_dec_deg, radius_deg in cones:
        cosine = (vectors * unit_vectors(centre_ra_deg, centre_dec_deg)).sum(axis=-1)
        inside |= cosine >= np.cos(np.radians(min(radius_deg + slack_deg, 180)))
    return inside


def roughly_near(
    ra_deg: np.ndarray, dec_deg: np.ndarray, chosen: np.ndarray, radius_deg: float
) -> np.ndarray:
    """At least the stars within a radius of any chosen one: those in the cells of RA and Dec around its own.

    This takes no trigonometry, so it is a quick first cut among many stars.
    """
    if np.ptp(ra_deg) > 180:  # they may lie across RA 0
        ra_deg = (ra_deg + 180) % 360
    highest_deg = np.abs(dec_deg[chosen]).max() + radius_deg
    if highest_deg > 85 or np.ptp(ra_deg) > 180:  # near a pole, a neighbour can have any RA
        return np.arange(len(ra_deg))
    # The 1 % is for curvature, distortion and aberration.
    row = _cell_numbers(dec_deg, 1.01 * radius_deg)
    column = _cell_numbers(ra_deg, 1.01 * radius_deg / np.cos(np.radians(highest_deg)))
    n_columns = column.max() + 2
    cell = row * n_columns + column
    is_near = np.zeros((row.max() + 2) * n_columns, bool)
    for up, right in itertools.product((-1, 0, 1), repeat=2):
        is_near[cell[chosen] + up * n_columns + right] = True
    return np.flatnonzero(is_near.take(cell))


def _cell_numbers(values: np.ndarray, least_width: float) -> np.ndarray:
    """From 1 up to about 500."""
    low = values.min()
    high = values.max()
    return 1 + ((values - low) * (1 / max(least_width, (high - low) / 500))).astype(np.int32)
