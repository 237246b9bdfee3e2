"""A run's first step: settle its settings, its store and its pointing."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from platofp_dask.catalog.ingest import build_store, current_store, protect_files, warn_of_uncut_sky
from platofp_dask.catalog.memory import save_tables
from platofp_dask.catalog.sources import Source, file_source, synthetic_source, with_store_settings
from platofp_dask.catalog.targets.surroundings import with_store_list
from platofp_dask.cluster.client import Cluster
from platofp_dask.config import Settings
from platofp_dask.config.scope import settings_for, warn_of_unapplied
from platofp_dask.config.sources import FILE_KEYS, all_keys, input_files, load_settings
from platofp_dask.errors import PlatofpError
from platofp_dask.instrument.pointing import in_cones
from platofp_dask.outputs.folders import OutputFolder, claim
from platofp_dask.outputs.ledger import read_ledger
from platofp_dask.store.tiles import Store, is_store, open_store
from platofp_dask.support.files import file_fingerprint, link_or_copy, remove
from platofp_dask.support.log import log
from platofp_dask.survey.coverage import coverage_warnings
from platofp_dask.survey.results import Run
from platofp_dask.survey.run_settings import FROM_SETTING, require_same_settings

OWN_STORE = "store"
_FROM_EARLIER_RUN = "the earlier run's"


@dataclass(frozen=True)
class RunInputs:
    """All that a run starts from."""

    settings: Settings
    checksums: dict[str, str]  # of the files that the settings name, by key
    store: Store
    is_own_store: bool  # it is, or will be, the run's folder "store"
    is_built_in: bool  # no catalogue was given
    pointing_from: str
    is_epoch_from_store: bool

    @property
    def warnings(self) -> list[str]:
        return self.store.manifest["warnings"] + coverage_warnings(self.store, self.settings)

    @property
    def store_record(self) -> dict[str, Any]:
        """What run.json says of the store."""
        copied = ("origin", "rows", "filled_in", "inputs", "margin_arcsec")
        return {name: self.store.manifest[name] for name in copied} | {
            "assumed_epochs": self.store.manifest.get("assumed_epochs", []),
            "path": OWN_STORE if self.is_own_store else str(self.store.path),
            "is_built_in": self.is_built_in,
            "fingerprint": self.store.fingerprint,
        }


def resolve_inputs(
    catalogs: list[Any],
    keys: dict[str, Any],
    folder: OutputFolder,
    cluster: Cluster,
    *,
    previous: Run | None,
    reuse: Run | None,
) -> RunInputs:
    """Make or open the store, and complete the settings. These must agree with those of `previous`."""
    given = _given_store(catalogs)
    recorded = all_keys(previous.settings) if previous else {}
    in_force = {key: value for key, value in keys.items() if value == recorded.get(key)}
    asked = settings_for("run on star files" if catalogs and not given else "run", keys, in_force)
    settings = with_store_list(with_store_settings(asked, given), given) if given else asked
    checksums = _input_checksums(settings, folder)
    if previous:  # already now, since a store takes long to make
        require_same_settings(previous, settings, checksums, not catalogs)

    if given and _serves(given, settings):
        store, is_own_store = _checked(given, settings), given.path == (folder.path / OWN_STORE).resolve()
        remove(folder.staging / OWN_STORE)
    else:
        source = _source(catalogs, settings, folder, cluster)
        store, is_own_store = _own_store(source, folder, reuse, cluster), True
    store.require_margin(settings.window.radius_px, settings.radius_arcsec)
    if not given and store.manifest.get("around"):
        settings = with_store_list(settings, store)
        checksums = _input_checksums(settings, folder)

    settings, pointing_from = choose_pointing(settings, store, previous or reuse)
    if previous:
        require_same_settings(previous, settings, checksums, not catalogs)
    is_epoch_from_store = settings.field.epoch != asked.field.epoch
    return RunInputs(
        settings, checksums, store, is_own_store, not catalogs, pointing_from, is_epoch_from_store
    )


def choose_pointing(settings: Settings, store: Store, earlier: Run | None) -> tuple[Settings, str]:
    """The settings with a pointing, and where that came from."""
    ra_deg, dec_deg = store.manifest["mean_direction_deg"]
    options = [
        (settings.field.pointing, FROM_SETTING),
        (store.manifest["pointing"], "what the store was made for"),
        (earlier.settings.field.pointing if earlier else None, _FROM_EARLIER_RUN),
        ([ra_deg, dec_deg, 0.0], "the stars' mean direction"),
    ]
    pointing, origin = next(option for option in options if option[0] is not None)
    settings = load_settings(settings, {"field.pointing": pointing})
    if origin == _FROM_EARLIER_RUN and earlier and earlier.record["pointing_from"] != FROM_SETTING:
        within_a_degree = (*settings.field.pointing_deg[:2], 1)
        if not in_cones(np.array([ra_deg]), np.array([dec_deg]), [within_a_degree])[0]:
            log.warning(
                "The earlier run's pointing is kept, over 1 deg from these stars' mean direction. If they "
                "are another field, use a new folder or set field.pointing."
            )
    return settings, origin


def _input_checksums(settings: Settings, folder: OutputFolder) -> dict[str, str]:
    folder.protect(input_files(settings))
    values = all_keys(settings)
    return {key: file_fingerprint(Path(values[key])) for key in FILE_KEYS if values[key]}


def _given_store(catalogs: list[Any]) -> Store | None:
    if len(catalogs) != 1 or not isinstance(catalogs[0], str | Path):
        return None
    path = Path(catalogs[0]).expanduser()
    return open_store(path) if is_store(path) else None


def _serves(store: Store, settings: Settings) -> bool:
    """Whether a given store has the tiles and the epoch that are asked for."""
    manifest, epoch = store.manifest, settings.field.epoch
    if manifest["origin"] != "synthetic" and manifest.get("has_proper_motions", True):
        epoch = settings.field.star_epoch
    recipe = manifest["recipe"]
    if settings.store.order in (None, recipe["store.order"]) and epoch in (None, recipe["field.epoch"]):
        return True
    log.info("%s has another store.order or epoch, so its stars are tiled again", store.path)
    return False


def _checked(store: Store, settings: Settings) -> Store:
    for tile in store.tiles:
        tile.require_intact()
    asked, defaults, recipe = all_keys(settings), all_keys(Settings()), store.manifest["recipe"]
    unapplied = {
        key: (recipe[key], asked[key])
        for key in ("store.max_stars_per_tile", "store.margin_arcsec")
        if asked[key] not in (defaults[key], recipe[key])
    }
    warn_of_unapplied("A run on a finished store", unapplied, "Give that to 'platofp ingest'.")
    return store


def _source(catalogs: list[Any], settings: Settings, folder: OutputFolder, cluster: Cluster) -> Source:
    if not catalogs:
        return synthetic_source(settings)
    paths, labels = save_tables(catalogs, folder.saved_tables, settings.catalog, cluster.client)
    # The store of a run is made for no pointing in particular: the run records its own.
    return file_source(paths, load_settings(settings, {"field.pointing": None}), labels, sky=settings)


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
        return current_store(staged, source) or build_store(store_folder, source, cluster)


def _share_store(source: Path, destination: Path) -> None:
    remove(destination)
    with claim(destination, "store") as folder:
        for name in read_ledger(source).files:
            if (source / name).is_file():
                link_or_copy(source / name, folder.staging / name)
        folder.publish()
