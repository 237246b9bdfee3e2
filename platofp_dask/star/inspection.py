"""All that can be said of one star: from a run, or straight from a store or a table of stars."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from platofp_dask.catalog.ingest.sources import with_store_list, with_store_settings
from platofp_dask.catalog.memory import read_stars
from platofp_dask.catalog.targets.matching import find_by_name
from platofp_dask.config import Settings
from platofp_dask.config.sources import load_settings
from platofp_dask.errors import PlatofpError
from platofp_dask.instrument.geometry import place
from platofp_dask.instrument.pointing import sky_position_deg
from platofp_dask.instrument.psf_library import far_psf_warnings
from platofp_dask.instrument.views import unit_column
from platofp_dask.star import lookup
from platofp_dask.star.lookup import Position, Who
from platofp_dask.store.healpix import direction_sum
from platofp_dask.store.positions import separation_arcsec
from platofp_dask.store.schema import Stars
from platofp_dask.store.tiles import Store, StoredTile, leaf_path
from platofp_dask.support.log import log
from platofp_dask.survey.assigned import assigned_rows
from platofp_dask.survey.bright_stars import saturation_columns, with_bright_stars
from platofp_dask.survey.kernel_inputs import Method, Sightings, kernel_inputs, sight
from platofp_dask.survey.listed import listed_targets
from platofp_dask.survey.receipts import result_paths
from platofp_dask.survey.results import Run
from platofp_dask.survey.revisit import Revisit
from platofp_dask.survey.run_inputs import with_pointing
from platofp_dask.survey.single_star import Images, prepared_method, spare_folder, stars_of, window_images
from platofp_dask.survey.tiles import measure

_FASTEST_ARCSEC_PER_YEAR = 10.5  # Barnard's star


@dataclass(frozen=True)
class Star:
    """A star's rows of the tables `targets` and `contaminants`, and the images of each of its windows."""

    target: pd.DataFrame
    contaminants: pd.DataFrame
    images: list[Images]  # empty if a run's inputs are gone
    settings: Settings
    method: Method | None
    is_synthetic: bool = False
    assignment: pd.DataFrame | None = None


def from_table(source: Any, who: Who, settings: Settings, only: dict[str, int] | None = None) -> Star:
    """A star of a file or a table in memory. `only` asks for one window: the first with these values."""
    stars = stars_of(source, settings)
    if settings.field.pointing is None and len(stars["ra"]):
        mean_deg = sky_position_deg(np.array(direction_sum(stars["ra"], stars["dec"]), float))
        pointing = [round(float(angle_deg), 5) for angle_deg in mean_deg]
        settings = load_settings(settings, {"field.pointing": [*pointing, 0.0]})
    if isinstance(who, int):  # the quick way
        source_id = who
        name = ""
    else:
        found = lookup.identify(who, stars, settings)
        source_id, name = found[["source_id", "name"]]
    near, index = lookup.surroundings(stars, source_id, settings.margin_arcsec)
    return _named(_measured(near, index, prepared_method(settings), stars, only), name)


def from_store(store: Store, who: Who, settings: Settings) -> Star:
    settings = with_pointing(with_store_settings(settings, store), store)
    if isinstance(who, str):
        settings = with_store_list(settings, store.manifest.around)
    store.require_margin(settings.window.radius_px, settings.radius_arcsec)
    found = lookup.identify(who, store, settings)
    if not _covers(store, found["ra"], found["dec"], settings.radius_arcsec):
        log.warning("The store does not cover all the sky around this star, so neighbours may be missing.")
    if store.has_epoch_of(settings.field):
        stars = _tile_named(store, found["tile"]).read()
    else:
        stars = _moved(store, found["ra"], found["dec"], settings)
    near, index = lookup.surroundings(stars, found["source_id"], store.manifest.margin_arcsec)
    star = _measured(near, index, with_bright_stars(prepared_method(settings), store.tiles), stars, None)
    return replace(_named(star, found["name"]), is_synthetic=store.manifest.origin == "synthetic")


def _covers(store: Store, ra_deg: float, dec_deg: float, radius_arcsec: float) -> bool:
    """False if the store was made for some cones of sky, none of which holds this one."""
    if not store.manifest.cones:
        return True
    cone_ra_deg, cone_dec_deg, cone_radius_deg = np.transpose(store.manifest.cones)
    off_centre_arcsec = separation_arcsec(cone_ra_deg, cone_dec_deg, np.array(ra_deg), np.array(dec_deg))
    return bool((off_centre_arcsec + radius_arcsec <= 3600 * cone_radius_deg).any())


def _tile_named(store: Store, name: str) -> StoredTile:
    return next(tile for tile in store.tiles if tile.name == name)


def _named(star: Star, name: str) -> Star:
    return replace(star, target=star.target.assign(name=name)) if name else star


def _moved(store: Store, ra_deg: float, dec_deg: float, settings: Settings) -> Stars:
    """All stars that can be near one at another epoch. A tile's margin may not hold them."""
    years = abs((settings.field.star_epoch or 0) - (store.manifest.recipe["field.epoch"] or 2016)) + 20
    reach_arcsec = settings.margin_arcsec + 2 * _FASTEST_ARCSEC_PER_YEAR * years
    ours = settings.catalog.model_copy(update={"columns": {}, "ids": "read"})
    parts = []
    for tile in store.tiles_near(ra_deg, dec_deg, reach_arcsec):
        tile.require_intact()
        path = leaf_path(store.path, "stars", tile.tile)
        parts.append(read_stars(path, settings.model_copy(update={"catalog": ours})))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _measured(
    stars: Stars, index: int, method: Method, all_stars: Stars, only: dict[str, int] | None
) -> Star:
    """The star at `index` among its neighbours. A bleed trail can come from any of `all_stars`."""
    sightings = sight(stars, np.array([index]), method)
    if not len(sightings.star):
        reason = _why_unseen(lookup.take(stars, np.array([index])), method.settings)
        raise PlatofpError(f"No camera sees {stars['source_id'][index]}: {reason}. Check field.pointing.")
    if only is None:
        position_deg = stars["ra"][[index]], stars["dec"][[index]]
        for warning in far_psf_warnings(*position_deg, method.psfs, method.settings):
            log.warning(warning)
    else:
        sightings = _one_window(sightings, only, stars["source_id"][index], method.settings)
    prepared = list(kernel_inputs(stars, sightings, method))
    target, contaminants, _ = measure(stars, sightings, method, prepared)
    target |= saturation_columns(all_stars, sightings, method)
    images = window_images(prepared, method.rules)
    return Star(
        pd.DataFrame(target, copy=False),
        pd.DataFrame(contaminants, copy=False),
        images,
        method.settings,
        method,
    )


def _one_window(sightings: Sightings, only: dict[str, int], source_id: int, settings: Settings) -> Sightings:
    if "camera" in only and unit_column(settings) != "camera":
        raise PlatofpError('Single cameras have windows of their own only with field.view = "cameras".')
    rows = np.arange(len(sightings.star))
    for name, wanted in only.items():
        seen_by = getattr(sightings, name)[rows]
        rows = rows[seen_by == wanted]
        if not len(rows):
            raise PlatofpError(
                f"{source_id} has no window in {name} {wanted!r} of the {settings.field.view} view. "
                f"Choose among: {', '.join(map(str, np.unique(seen_by)))}."
            )
    return sightings.select(rows[:1])


def from_run(run: Run, who: Who) -> Star:
    """A target's rows as the run wrote them, and its images if the run's inputs are still at hand."""
    settings = run.settings
    revisit = Revisit(run, run.settings, spare_folder())
    try:
        store = revisit.store
    except PlatofpError as error:
        return _from_tables_alone(run, who, error)
    found = lookup.identify(who, store, settings, listed_targets(run))
    source_id, tile_name = found[["source_id", "tile"]]
    tile_stars = _tile_named(store, tile_name).read()
    stars, index = lookup.surroundings(tile_stars, source_id, store.manifest.margin_arcsec)
    has_results = tile_name in run.typed_record.tiles.keys
    if not has_results or (star := _rows_of_run(run, source_id, tile_name)) is None:
        raise PlatofpError(
            f"{source_id} is in the catalogue, but is no target: "
            f"{_why_no_target(lookup.take(stars, np.array([index])), settings)}."
        )
    try:
        method = revisit.method
    except PlatofpError as error:
        return _without_images(star, error)
    images = window_images(
        kernel_inputs(stars, sight(stars, np.array([index]), method), method), method.rules
    )
    return replace(star, images=images, method=method)


def _rows_of_run(run: Run, source_id: int, tile_name: str | None) -> Star | None:
    def rows(kind: str, id_column: str) -> pd.DataFrame:
        filters = [(id_column, "==", source_id)]
        path = result_paths(run.path, tile_name)[kind] if tile_name else None
        try:
            return pd.read_parquet(path, filters=filters) if path else getattr(run, kind)(filters=filters)
        except (OSError, ValueError):
            raise PlatofpError(f"Cannot read {path}. Repeat the run to mend it.") from None

    unit = unit_column(run.settings)
    target = rows("targets", "source_id").sort_values(unit, ignore_index=True)
    if target.empty:
        return None
    contaminants = rows("contaminants", "target_id").sort_values([unit, "rank"], ignore_index=True)
    assignment = assigned_rows(run, filters=[("source_id", "==", source_id)])
    return Star(target, contaminants, [], run.settings, None, run.typed_summary.synthetic, assignment)


def _from_tables_alone(run: Run, who: Who, error: PlatofpError) -> Star:
    if isinstance(who, Position):
        targets = run.targets(columns=["source_id", "ra", "dec", "p_mag"])
        stars = {name: targets[name].to_numpy() for name in targets}
        who = lookup.nearest_target(who, [stars], run.settings.targets)
    elif isinstance(who, str) and (named := listed_targets(run)) is not None:
        who = find_by_name(who, named) or who
    if isinstance(who, str) or (star := _rows_of_run(run, who, None)) is None:
        raise PlatofpError(f"{who} is not a target of this run, and why not cannot be looked up. {error}")
    return _without_images(star, error)


def _without_images(star: Star, error: PlatofpError) -> Star:
    log.warning("The window cannot be drawn, and each metric's chances are left out. %s", error)
    return star


def _why_unseen(star: Stars, settings: Settings) -> str | None:
    placements = place(star["ra"], star["dec"], settings).values()
    angle_deg = min(placement.field_angle_deg[0] for placement in placements)
    radius_deg = settings.camera.field_radius_deg
    if angle_deg > radius_deg:
        return f"it lies {angle_deg:.3f} deg off axis, outside the field of {radius_deg:g} deg"
    if not any(placement.seen[0] for placement in placements):
        return "it falls between or beyond the CCDs in every camera group"
    return None


def _why_no_target(star: Stars, settings: Settings) -> str:
    low, high = settings.targets.range_p_mag
    if unseen := _why_unseen(star, settings):
        return unseen
    limits = {
        "listed in targets.list": settings.targets.list,
        "drawn by targets.per_bin": settings.targets.per_bin,
    }
    reason = "it was not " + " or not ".join(name for name, value in limits.items() if value)
    if not low <= star["p_mag"][0] <= high:
        reason = (
            f"its magnitude, P = {star['p_mag'][0]:.3f}, is outside {low:g}..{high:g} (targets.range_p_mag)"
        )
    return f"{reason}. To measure it all the same, inspect the run's store in place of the run"
