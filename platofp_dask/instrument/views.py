"""A view is a list of units: cameras, or groups of them, that share one window of a star."""

import functools
from typing import NamedTuple

import numpy as np

from platofp_dask.config import Settings
from platofp_dask.instrument.alignment import camera_offsets_arcmin
from platofp_dask.instrument.pointing import group_axes, turned_axes


class Unit(NamedTuple):
    """`group` is 0 in the camera view, which has no CCDs. `camera` is 0 but in the view "cameras"."""

    group: int
    camera: int
    axes: np.ndarray  # the rows X, Y and Z; Z is the optical axis


def units(settings: Settings) -> dict[int, Unit]:
    """The view's units in ascending order, by their value in `unit_column`."""
    groups = group_axes(settings)
    if settings.field.view != "cameras":
        return {group: Unit(group, 0, axes) for group, axes in groups.items()}
    offsets_arcmin = camera_offsets_arcmin(settings.camera)
    return dict(_cameras(np.array(list(groups.values())).tobytes(), offsets_arcmin.tobytes()))


@functools.lru_cache(maxsize=8)
def _cameras(group_axes_bytes: bytes, offsets_bytes: bytes) -> dict[int, Unit]:
    """Each camera's axes, given its group's and its offsets in arcmin. Arrays as bytes can key the cache."""
    groups = np.frombuffer(group_axes_bytes).reshape(-1, 3, 3)
    turns = np.radians(np.frombuffer(offsets_bytes).reshape(len(groups), -1, 3) / 60)
    cameras = {}
    for camera, (group, place) in enumerate(np.ndindex(turns.shape[:2]), 1):
        axes = groups[group]
        turn = turns[group, place]
        if angle := float(np.linalg.norm(turn)):
            axes = turned_axes(axes, turn @ axes / angle, angle)
        cameras[camera] = Unit(group + 1, camera, axes.copy())
    return cameras


def unit_column(settings: Settings) -> str:
    """The column of a run's tables that tells a star's windows apart."""
    return "camera" if settings.field.view == "cameras" else "group"


def cameras_per_unit(settings: Settings) -> int:
    """How many cameras measure one window."""
    per_view = {
        "camera": settings.field.n_cameras,
        "payload": settings.camera.cameras_per_group,
        "cameras": 1,
    }
    return per_view[settings.field.view]


def jitter_per_exposure_px(settings: Settings) -> float:
    """The white pointing error of one exposure of one camera that leaves `tolerance.jitter_px` in an hour."""
    exposures_per_h = 3600 / settings.camera.cadence_s * cameras_per_unit(settings)
    return settings.tolerance.jitter_px * exposures_per_h**0.5


def notices(settings: Settings) -> list[str]:
    """What is made up about the instrument, in sentences that every output must carry."""
    sentences = []
    if settings.field.view == "cameras" and settings.camera.alignment_file is None:
        sentences.append(
            f"The cameras' alignment is drawn from seed {settings.camera.alignment_seed}, not measured."
        )
    if settings.field.view != "cameras" and settings.camera.alignment_file:
        sentences.append("camera.alignment_file is not applied: that needs field.view=cameras.")
    if settings.psf.wings:
        sentences.append(
            f"The PSF's wings beyond 4 px are an extrapolation, falling as r^-{settings.psf.wing_slope:g}."
        )
    return sentences
