"""Which tiles of a HATS catalogue are needed for the field, a cone or a list."""

from dataclasses import dataclass

from platofp_dask.catalog.hats.listing import HatsCatalog, Place
from platofp_dask.catalog.targets.surroundings import Sky, sky_around
from platofp_dask.config import Settings
from platofp_dask.errors import PlatofpError
from platofp_dask.instrument.pointing import field_cones
from platofp_dask.store.cones import Region
from platofp_dask.store.healpix import Tile
from platofp_dask.support.log import log

_ALL_SKY_SHARE = 0.5
_MAX_REMOTE_ROWS = 100_000_000
_HOW_TO_CHOOSE = "set field.pointing, fetch.cone, or targets.list with a list that has positions"


@dataclass(frozen=True)
class HatsSelection:
    catalog: HatsCatalog
    tiles: list[Tile]
    sky: Sky | None  # None for the whole catalogue

    @property
    def files(self) -> list[Place]:
        return [file for tile in self.tiles for file in self.catalog.files[tile]]

    @property
    def is_read_in_place(self) -> bool:
        return self.sky is None and not self.catalog.is_remote

    def no_stars(self) -> PlatofpError:
        return PlatofpError(
            f"{self.catalog.place} has no stars in the sky that is asked for. Check field.pointing, "
            "fetch.cone and the target list."
        )


def select_tiles(catalog: HatsCatalog, settings: Settings) -> HatsSelection:
    """The tiles that the settings call for, all of which must be there."""
    sky = _wanted_sky(catalog, settings)
    tiles = list(catalog.files)
    if sky:
        region = Region(sky.cones)
        tiles = [tile for tile in tiles if region.touches(*tile.index_range)]
        is_asked_for = settings.fetch.cone or settings.fetch.around
        if len(tiles) == len(catalog.files) and not (is_asked_for or catalog.is_remote):
            sky = None  # nothing would be saved
    elif catalog.is_remote and int(catalog.properties.get("hats_nrows") or 0) > _MAX_REMOTE_ROWS:
        raise PlatofpError(
            f"{catalog.place} has {int(catalog.properties['hats_nrows']):,} rows, too many to download. "
            f"To choose a part of the sky, {_HOW_TO_CHOOSE}."
        )
    if missing := [tile for tile in tiles if not catalog.files[tile]]:
        raise _lacking(catalog, missing, is_whole=sky is None)
    selection = HatsSelection(catalog, tiles, sky)
    if sky and not tiles:
        raise selection.no_stars()
    if sky:
        log.info("%s: %d of its %d tiles are needed", catalog.place, len(tiles), len(catalog.files))
    return selection


def _wanted_sky(catalog: HatsCatalog, settings: Settings) -> Sky | None:
    if settings.fetch.cone:
        return Sky([settings.fetch.cone])
    # A whole local catalogue of one patch of sky gives the pointing, as a star file does.
    is_one_patch = not (catalog.is_remote or catalog.missing_tiles or catalog.sky_share > _ALL_SKY_SHARE)
    if is_one_patch and not (settings.field.pointing or settings.fetch.around):
        return None
    path = settings.fetch.around or settings.targets.list
    if path and (sky := sky_around(path, settings)):
        return sky
    if settings.field.pointing:
        return Sky(field_cones(settings))
    if settings.fetch.around:
        raise PlatofpError(
            f"A HATS catalogue is searched by position, which some targets of {path} lack. Add their "
            "positions, or set field.pointing to read the whole field."
        )
    return None


def _lacking(catalog: HatsCatalog, missing: list[Tile], *, is_whole: bool) -> PlatofpError:
    names = ", ".join(f"Norder={tile.order} Npix={tile.pixel}" for tile in sorted(missing)[:20])
    if len(missing) > 20:
        names += ", ..."
    if is_whole:
        n_listed = len(catalog.files)
        n_held = n_listed - len(missing)
        return PlatofpError(
            f"{catalog.place} lists {n_listed} HATS tiles, but holds {n_held}. Copy it again: it lacks "
            f"{names}. To read only the sky that it has, {_HOW_TO_CHOOSE}."
        )
    return PlatofpError(
        f"{catalog.place} lacks {len(missing)} tile(s) that are needed: {names}. Copy them too."
    )
