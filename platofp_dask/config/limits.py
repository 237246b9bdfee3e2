"""Settings that are each in range, but would make a command hang or run out of memory."""

import math
import os

from platofp_dask.config import ClusterSettings, Settings
from platofp_dask.errors import PlatofpError
from platofp_dask.support.log import log

MAX_PLANNED_UNITS = 32  # a plan holds a set of cameras as the bits of a uint32
_PIXEL_RANGE_ARCSEC = (0.2, 1000.0)
_MAX_RADIUS_ARCSEC = 7200.0  # the widest margin of a store
_MAX_DISTORTION = 10.0
_MAX_CAMERAS = 10_000
_MAX_CAMERAS_PER_GROUP = 60  # where each camera has windows of its own
_MAX_QUEUE_JOBS = 10_000
_LOCAL_WORKERS_PER_CORE = 32


def require_feasible(settings: Settings) -> None:
    """The limits that are the same on every machine, so that a finished run opens anywhere."""
    camera = settings.camera
    low, high = _PIXEL_RANGE_ARCSEC
    if not low <= camera.pixel_arcsec <= high:
        raise PlatofpError(
            f"camera.pixel_mm = {camera.pixel_mm:g} and camera.focal_length_mm = {camera.focal_length_mm:g} "
            f"give pixels of {camera.pixel_arcsec:.3g} arcsec, where PLATO's have 15 and the limits are "
            f"{low:g} and {high:g}. Give both in millimetres."
        )
    if settings.radius_arcsec > _MAX_RADIUS_ARCSEC:
        raise PlatofpError(
            f"window.radius_px = {settings.window.radius_px:g} spans {settings.radius_arcsec / 3600:.1f} "
            f"deg, and the limit is {_MAX_RADIUS_ARCSEC / 3600:g}. Lower it, or check camera.pixel_mm."
        )
    for key, size in _distortions(settings).items():
        if size > _MAX_DISTORTION:
            raise PlatofpError(
                f"{key} moves a star at the field's rim by {size:.3g} times its distance from the axis, and "
                f"the limit is {_MAX_DISTORTION:g}. Its coefficients are for distances in focal lengths."
            )
    _require_at_most("field.n_cameras", settings.field.n_cameras, _MAX_CAMERAS)
    most_per_group = _MAX_CAMERAS_PER_GROUP if settings.field.view == "cameras" else _MAX_CAMERAS // 4
    _require_at_most("camera.cameras_per_group", camera.cameras_per_group, most_per_group)
    if not settings.cluster.address:
        _require_at_most("cluster.workers", settings.cluster.workers or 0, _MAX_QUEUE_JOBS)


def warn_if_too_many_to_assign(settings: Settings) -> None:
    """For `run`, which takes long, and is of use without a plan too."""
    n_cameras = 4 * settings.camera.cameras_per_group
    if settings.field.view == "cameras" and n_cameras > MAX_PLANNED_UNITS:
        log.warning(
            f"This run has {n_cameras} single cameras, but 'platofp assign' can serve {MAX_PLANNED_UNITS}. "
            f"For a plan, set camera.cameras_per_group to at most {MAX_PLANNED_UNITS // 4}, or "
            "field.view=payload."
        )


def require_enough_cores(cluster: ClusterSettings) -> None:
    """The limit of this machine, for a command that is about to start its workers here."""
    if cluster.kind == "local" and not cluster.address:
        n_cores = os.cpu_count() or 1
        _require_at_most("cluster.workers", cluster.workers or 0, _LOCAL_WORKERS_PER_CORE * n_cores)


def _require_at_most(key: str, value: int, limit: int) -> None:
    if value > limit:
        raise PlatofpError(f"{key} = {value:,} is beyond the limit here, {limit:,}. Lower it.")


def _distortions(settings: Settings) -> dict[str, float]:
    camera = settings.camera
    rim = math.tan(math.radians(camera.field_radius_deg))
    radial_terms = [k * rim ** (2 * n) for n, k in enumerate(camera.radial_distortion, 1)]
    return {
        "camera.radial_distortion": sum(radial_terms),
        "camera.tangential_distortion": math.hypot(*camera.tangential_distortion) * rim,
        "camera.prism_distortion": math.hypot(*camera.prism_distortion) * rim,
    }
