"""A run's first step: settle its settings, and where its stars come from."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from platofp_dask.catalog.ingest.sources import (
    Source,
    file_source,
    synthetic_source,
    with_store_list,
    with_store_settings,
)
from platofp_dask.catalog.memory import save_tables
from platofp_dask.cluster.client import Cluster
from platofp_dask.config import Settings
from platofp_dask.config.scope import settings_for
from platofp_dask.config.sources import FILE_KEYS, all_keys, input_files, load_settings
from platofp_dask.instrument.pointing import in_cones
from platofp_dask.outputs.folders import OutputFolder
from platofp_dask.store.tiles import Store, is_store, open_store
from platofp_dask.support.files import file_fingerprint
from platofp_dask.support.log import log
from platofp_dask.survey.results import Run
from platofp_dask.survey.run_settings import FROM_SETTING

_FROM_STORE = "what the store was made for"
_FROM_EARLIER_RUN = "the earlier run's"
_FROM_STARS = "the stars' mean direction"


@dataclass(frozen=True)
class RunInputs:
    """All that a run starts from."""

    settings: Settings  # complete, but for a pointing that only the stars can give
    checksums: dict[str, str]  # of the files that the settings name, by key
    stars: Store | Source  # a store that serves as it is, or what to make one from
    is_built_in: bool  # no catalogue was given
    pointing_from: str
    is_epoch_from_store: bool


def settle_inputs(
    catalogs: list[Any],
    keys: dict[str, Any],
    folder: OutputFolder,
    cluster: Cluster,
    *,
    previous: Run | None,
    reuse: Run | None,
) -> RunInputs:
    """Complete the user's keys from the stars' store and the earlier run. No store is made yet."""
    given = _given_store(catalogs)
    recorded = all_keys(previous.settings) if previous else {}
    in_force = {key: value for key, value in keys.items() if value == recorded.get(key)}
    asked = settings_for("run on star files" if catalogs and not given else "run", keys, in_force)

    stars: Store | Source
    if given:
        settings = with_store_list(with_store_settings(asked, given), given.manifest.around)
        stars = given if _serves(given, settings) else _source(catalogs, settings, folder, cluster)
        made_for = given.manifest.pointing
    else:
        stars = _source(catalogs, asked, folder, cluster)
        settings = with_store_list(asked, stars.inherited.get("around"))
        made_for = stars.pointing
    settings, pointing_from = _with_known_pointing(settings, made_for, previous or reuse)
    folder.protect(input_files(settings))
    return RunInputs(
        settings=settings,
        checksums=_checksums(settings),
        stars=stars,
        is_built_in=not catalogs,
        pointing_from=pointing_from,
        is_epoch_from_store=settings.field.epoch != asked.field.epoch,
    )


def facing_the_stars(inputs: RunInputs, store: Store, earlier: Run | None) -> RunInputs:
    """The inputs with the stars' mean direction, if nothing else gave a pointing."""
    is_kept = inputs.pointing_from == _FROM_EARLIER_RUN
    if is_kept and earlier and earlier.typed_record.pointing_from != FROM_SETTING:
        _warn_if_far(inputs.settings, store)
    return replace(inputs, settings=_with_mean_direction(inputs.settings, store))


def with_pointing(settings: Settings, store: Store) -> Settings:
    """The settings with the pointing that a first run on this store would take."""
    settings, _ = _with_known_pointing(settings, store.manifest.pointing, None)
    return _with_mean_direction(settings, store)


def _with_known_pointing(settings: Settings, made_for: Any, earlier: Run | None) -> tuple[Settings, str]:
    if settings.field.pointing is not None:
        return settings, FROM_SETTING
    if made_for is not None:
        return load_settings(settings, {"field.pointing": made_for}), _FROM_STORE
    if earlier:
        return load_settings(settings, {"field.pointing": earlier.settings.field.pointing}), _FROM_EARLIER_RUN
    return settings, _FROM_STARS


def _with_mean_direction(settings: Settings, store: Store) -> Settings:
    if settings.field.pointing is not None:
        return settings
    return load_settings(settings, {"field.pointing": [*store.manifest.mean_direction_deg, 0.0]})


def _warn_if_far(settings: Settings, store: Store) -> None:
    ra_deg, dec_deg = store.manifest.mean_direction_deg
    within_a_degree = (*settings.field.pointing_deg[:2], 1)
    if not in_cones(np.array([ra_deg]), np.array([dec_deg]), [within_a_degree])[0]:
        log.warning(
            "The earlier run's pointing is kept, over 1 deg from these stars' mean direction. If they "
            "are another field, use a new folder or set field.pointing."
        )


def _checksums(settings: Settings) -> dict[str, str]:
    values = all_keys(settings)
    return {key: file_fingerprint(Path(values[key])) for key in FILE_KEYS if values[key]}


def _given_store(catalogs: list[Any]) -> Store | None:
    if len(catalogs) != 1 or not isinstance(catalogs[0], str | Path):
        return None
    path = Path(catalogs[0]).expanduser()
    return open_store(path) if is_store(path) else None


def _serves(store: Store, settings: Settings) -> bool:
    """Whether a given store has the tiles and the epoch that are asked for."""
    has_order = settings.store.order in (None, store.manifest.recipe["store.order"])
    if has_order and store.has_epoch_of(settings.field):
        return True
    log.info("%s has another store.order or epoch, so its stars are tiled again", store.path)
    return False


def _source(catalogs: list[Any], settings: Settings, folder: OutputFolder, cluster: Cluster) -> Source:
    if not catalogs:
        return synthetic_source(settings)
    paths, labels = save_tables(catalogs, folder.saved_tables, settings.catalog, cluster.client)
    # The store of a run is made for no pointing in particular: the run records its own.
    return file_source(paths, load_settings(settings, {"field.pointing": None}), labels, sky=settings)
