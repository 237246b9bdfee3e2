"""Whether a store's stars and the cameras' field cover each other."""

import hpgeom
import numpy as np

from platofp_dask.catalog.targets.surroundings import list_coverage_warnings
from platofp_dask.config import Settings
from platofp_dask.instrument.pointing import field_cones, in_cones
from platofp_dask.store.tiles import Store


def coverage_warnings(store: Store, settings: Settings) -> list[str]:
    """Whether the cameras look beyond a synthetic or fetched store's cones, or miss the stars of files."""
    if store.manifest.get("around"):
        return list_coverage_warnings(store, settings)
    if not (covered := store.manifest["cones"]):
        return _stars_out_of_view(store, settings)
    for ra_deg, dec_deg, _ in field_cones(settings):
        centre = np.array([ra_deg]), np.array([dec_deg])
        cones = [cone for cone in covered if cone[2] >= settings.camera.field_radius_deg]
        if not in_cones(*centre, cones, slack_deg=-settings.camera.field_radius_deg)[0]:
            return ["The store covers only part of what this pointing and view see, so targets are missing."]
    return []


def _stars_out_of_view(store: Store, settings: Settings) -> list[str]:
    density = store.manifest["density"]
    if not store.n_stars:
        return []
    nside = 2 ** density["order"]
    ra_deg, dec_deg = hpgeom.pixel_to_angle(nside, np.array(density["pixels"]))
    is_near = in_cones(ra_deg, dec_deg, field_cones(settings), slack_deg=1 + hpgeom.max_pixel_radius(nside))
    if is_near.all():
        return []
    mean_deg = store.manifest["mean_direction_deg"]
    return [
        f"At least {np.array(density['n_stars'])[~is_near].sum():,} of {store.n_stars:,} stars lie outside "
        f"the field, and give no targets. The stars' mean direction is RA {mean_deg[0]:.1f}, "
        f"Dec {mean_deg[1]:.1f}: check field.pointing."
    ]
