"""A run's second step: open or make its store, and see whether that covers the field."""

from pathlib import Path

import hpgeom
import numpy as np

from platofp_dask.catalog.ingest.build import build_store, current_store, protect_files, warn_of_uncut_sky
from platofp_dask.catalog.ingest.sources import Source
from platofp_dask.catalog.targets.surroundings import list_coverage_warnings
from platofp_dask.cluster.client import Cluster
from platofp_dask.config import Settings
from platofp_dask.config.scope import warn_of_unapplied
from platofp_dask.config.sources import all_keys
from platofp_dask.errors import PlatofpError
from platofp_dask.instrument.pointing import field_cones, in_cones
from platofp_dask.outputs.folders import OutputFolder, claim
from platofp_dask.outputs.ledger import read_ledger
from platofp_dask.store.manifest import Intake
from platofp_dask.store.tiles import Store
from platofp_dask.support.files import link_or_copy, remove
from platofp_dask.survey.records import StoreUsed
from platofp_dask.survey.results import Run
from platofp_dask.survey.run_inputs import RunInputs

OWN_STORE = "store"


def ready_store(inputs: RunInputs, folder: OutputFolder, cluster: Cluster, reuse: Run | None) -> Store:
    settings = inputs.settings
    if isinstance(inputs.stars, Store):
        store = _checked(inputs.stars, settings)
        remove(folder.staging / OWN_STORE)
    else:
        store = _own_store(inputs.stars, folder, reuse, cluster)
    store.require_margin(settings.window.radius_px, settings.radius_arcsec)
    return store


def store_used(inputs: RunInputs, store: Store, folder: OutputFolder) -> StoreUsed:
    """What run.json says of the store."""
    is_own = isinstance(inputs.stars, Source) or store.path == (folder.path / OWN_STORE).resolve()
    return StoreUsed(
        **{name: getattr(store.manifest, name) for name in Intake.model_fields},
        path=OWN_STORE if is_own else str(store.path),
        is_built_in=inputs.is_built_in,
        fingerprint=store.fingerprint,
    )


def _checked(store: Store, settings: Settings) -> Store:
    for tile in store.tiles:
        tile.require_intact()
    asked = all_keys(settings)
    defaults = all_keys(Settings())
    recipe = store.manifest.recipe
    unapplied = {
        key: (recipe[key], asked[key])
        for key in ("store.max_stars_per_tile", "store.margin_arcsec")
        if asked[key] not in (defaults[key], recipe[key])
    }
    warn_of_unapplied("A run on a finished store", unapplied, "Give that to 'platofp ingest'.")
    return store


def _own_store(source: Source, folder: OutputFolder, reuse: Run | None, cluster: Cluster) -> Store:
    """The run's store if it is up to date. Else a new one, which is staged and published with the run."""
    staged = folder.staging / OWN_STORE
    protect_files(folder, source)
    warn_of_uncut_sky(source)
    if standing := current_store(folder.path / OWN_STORE, source):
        remove(staged)
        return standing
    if folder.holds_users_store():
        raise PlatofpError(
            f"{folder.path / OWN_STORE} is a store that this run did not make, so it is not replaced. To use "
            "it, give it as the catalogue. Else move it away, or choose another folder."
        )
    if reuse and current_store(reuse.path / OWN_STORE, source) and not current_store(staged, source):
        _share_store(reuse.path / OWN_STORE, staged)
    with claim(staged, "store") as store_folder:
        if finished := current_store(staged, source):
            return finished
        from platofp_dask.survey.disk_space import require_room_for_synthetic_run

        require_room_for_synthetic_run(folder, source)
        return build_store(store_folder, source, cluster)


def _share_store(source: Path, destination: Path) -> None:
    remove(destination)
    with claim(destination, "store") as folder:
        for name in read_ledger(source).files:
            if (source / name).is_file():
                link_or_copy(source / name, folder.staging / name)
        folder.publish()


def coverage_warnings(store: Store, settings: Settings) -> list[str]:
    """Whether the cameras look beyond a synthetic or fetched store's cones, or miss the stars of files."""
    if store.manifest.around:
        return list_coverage_warnings(store, settings)
    if not (covered := store.manifest.cones):
        return _stars_out_of_view(store, settings)
    radius_deg = settings.camera.field_radius_deg
    wide_cones = [cone for cone in covered if cone[2] >= radius_deg]
    for ra_deg, dec_deg, _ in field_cones(settings):
        if not in_cones(np.array([ra_deg]), np.array([dec_deg]), wide_cones, slack_deg=-radius_deg)[0]:
            return ["The store covers only part of what this pointing and view see, so targets are missing."]
    return []


def _stars_out_of_view(store: Store, settings: Settings) -> list[str]:
    density = store.manifest.density
    if not store.n_stars:
        return []
    nside = 2**density.order
    ra_deg, dec_deg = hpgeom.pixel_to_angle(nside, np.array(density.pixels))
    is_near = in_cones(ra_deg, dec_deg, field_cones(settings), slack_deg=1 + hpgeom.max_pixel_radius(nside))
    if is_near.all():
        return []
    mean_deg = store.manifest.mean_direction_deg
    return [
        f"At least {np.array(density.n_stars)[~is_near].sum():,} of {store.n_stars:,} stars lie outside "
        f"the field, and give no targets. The stars' mean direction is RA {mean_deg[0]:.1f}, "
        f"Dec {mean_deg[1]:.1f}: check field.pointing."
    ]
