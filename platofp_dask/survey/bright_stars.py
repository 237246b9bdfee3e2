"""The stars that can saturate a pixel, and the windows that they spoil.

A trail can be hundreds of rows long, far beyond a tile's margin. So the bright stars of the whole store, some
tens of thousands, go to every tile.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from platofp_dask.config import CameraSettings, Settings
from platofp_dask.instrument.geometry import apparent_directions, ccd_frame_px, focal_plane_px
from platofp_dask.instrument.photometry import zero_mag_electrons
from platofp_dask.instrument.views import units
from platofp_dask.store.schema import Stars
from platofp_dask.store.tiles import StoredTile
from platofp_dask.survey.kernel_inputs import Method, Sightings, equal_runs, psf_reader
from platofp_dask.window.saturation import FLAGS, saturation_flags

# A star counts if all its light together comes to this share of a full well.
_LEAST_SHARE_OF_WELL = 0.5
# Stars this far beyond the field's rim or a CCD's edge still shine on it.
_EDGE_PX = 4.0
# A star that is farther from a target's column puts nothing in the columns of its window.
_NEAR_PX = 9.0


def with_bright_stars(method: Method, tiles: Iterable[StoredTile]) -> Method:
    """The method with the bright stars of all tiles. Nothing is read unless `camera.full_well_e` is set."""
    if method.settings.camera.full_well_e is None:
        return method
    parts = [np.empty((3, 0))]
    for tile in tiles:
        stars = tile.read()
        parts.append(_bright_among(stars, method.settings, stars["is_own"]))
    return replace(method, bright_stars=np.concatenate(parts, axis=1))


def _bright_among(stars: Stars, settings: Settings, is_wanted: np.ndarray | bool = True) -> np.ndarray:
    camera = settings.camera
    least_e = _LEAST_SHARE_OF_WELL * (camera.full_well_e or np.inf)
    faintest_p_mag = 2.5 * np.log10(zero_mag_electrons(np.zeros(1), camera)[0] / least_e)
    chosen = np.flatnonzero((stars["p_mag"] <= faintest_p_mag) & is_wanted)
    return np.array([stars[name][chosen] for name in ("ra", "dec", "p_mag")])


def saturation_columns(stars: Stars, sightings: Sightings, method: Method) -> dict[str, np.ndarray]:
    """The columns FLAGS for each sighting, or none if `camera.full_well_e` is unset.

    Where the method has no bright stars of a whole store, those among `stars` serve.
    """
    settings = method.settings
    camera = method.settings.camera
    if camera.full_well_e is None:
        return {}
    bright = _bright_among(stars, settings) if method.bright_stars is None else method.bright_stars
    ra_deg, dec_deg, p_mag = np.array(bright)
    vectors = apparent_directions(ra_deg, dec_deg, settings)
    view = units(settings)
    psf_on_ccd = psf_reader(method.psfs)
    zero_mag_e = zero_mag_electrons(sightings.field_angle_deg, camera)
    sky_e = settings.noise.background_e_per_px_s * camera.exposure_s
    flags = np.zeros((len(FLAGS), len(sightings.star)), bool)
    for in_unit, unit in equal_runs(sightings.unit, slice(0, len(sightings.star))):
        for on_ccd, ccd in equal_runs(sightings.ccd, in_unit):
            columns_px, _ = ccd_frame_px(sightings.x_px[on_ccd], sightings.y_px[on_ccd], ccd, camera)
            lit, stars_px = _near_columns(columns_px, vectors, view[unit].axes, ccd, camera)
            for rows, number in equal_runs(sightings.psf, on_ccd):
                psf = psf_on_ccd(number, ccd)
                targets_px = np.array(ccd_frame_px(sightings.x_px[rows], sightings.y_px[rows], ccd, camera))
                flags[:, rows] = saturation_flags(
                    psf, targets_px, zero_mag_e[rows], stars_px, p_mag[lit], sky_e, camera.full_well_e
                )
    return dict(zip(FLAGS, flags, strict=True))


def _near_columns(
    columns_px: np.ndarray, vectors: np.ndarray, axes: np.ndarray, ccd: int, camera: CameraSettings
) -> tuple[np.ndarray, np.ndarray]:
    """The stars that shine on a CCD near a range of its columns, and their positions, in order of column."""
    x_px, y_px = ccd_frame_px(*focal_plane_px(vectors, axes, camera), ccd, camera)
    lit = np.flatnonzero((x_px > columns_px.min() - _NEAR_PX) & (x_px < columns_px.max() + _NEAR_PX))
    rim_deg = camera.field_radius_deg + _EDGE_PX * camera.pixel_arcsec / 3600
    lit = lit[(axes[2][:, None] * vectors[:, lit]).sum(axis=0) >= np.cos(np.radians(rim_deg))]
    if ccd:  # charge stays on its CCD
        lit = lit[(y_px[lit] > -_EDGE_PX) & (y_px[lit] < camera.ccd_size_px + _EDGE_PX)]
    lit = lit[np.argsort(x_px[lit], kind="stable")]
    return lit, np.array([x_px[lit], y_px[lit]])
