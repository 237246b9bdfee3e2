"""One star's windows, measured by the run's kernel from the stars around it."""

import atexit
import functools
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from platofp_dask.catalog.eclipses import load_population
from platofp_dask.catalog.memory import read_stars
from platofp_dask.config import Settings
from platofp_dask.instrument.psf_library import prepare_library
from platofp_dask.store.schema import Stars
from platofp_dask.survey.kernel_inputs import Method
from platofp_dask.window.kernel import choose_apertures
from platofp_dask.window.metrics import MASK_TITLES
from platofp_dask.window.pixels import SIDE_PX, Scene, expose
from platofp_dask.window.records import Rules, Targets

_MAX_METHODS = 16
_MAX_KEPT_CELLS = 2_000_000
_methods: dict[object, Method] = {}


class _KeptTable(NamedTuple):
    key: object  # how it was read
    frame: pd.DataFrame
    stars: Stars


_latest_read: _KeptTable | None = None


class Images(NamedTuple):
    """One exposure of a window. Each image is [row, column]."""

    total_e: np.ndarray
    target_e: np.ndarray
    variance_e2: np.ndarray
    contaminants_e: np.ndarray  # an image for each listed contaminant, by rank
    masks: dict[str, int]
    stars: Stars  # all that light the window. Rank 0 is the target, and -1 a star that is not listed


def window_images(prepared: Iterable[tuple[Scene, Targets]], rules: Rules) -> list[Images]:
    """The images of each of one star's windows."""
    images = []
    for scene, targets in prepared:
        target = targets.star[0]
        window = expose(scene, target, targets.zero_mag_e[0])
        chosen = choose_apertures(window, scene.source_id, rules)
        shown = np.r_[target, window.stars]
        rank = np.r_[0, np.full(len(window.stars), -1)]
        rank[1 + chosen.listed] = 1 + np.arange(len(chosen.listed))
        columns = {"source_id": scene.source_id[shown], "rank": rank, "p_mag": scene.p_mag[shown]}
        masks = (chosen.nominal.mask, chosen.extended.mask, chosen.secondary.mask)
        images.append(
            Images(
                window.total_e.reshape(SIDE_PX, SIDE_PX),
                window.target_e.reshape(SIDE_PX, SIDE_PX),
                window.variance_e2.reshape(SIDE_PX, SIDE_PX),
                window.images_e[chosen.listed].reshape(-1, SIDE_PX, SIDE_PX),
                dict(zip(MASK_TITLES, masks, strict=True)),
                columns | {"column_px": window.x_px, "row_px": window.y_px},
            )
        )
    return images


def prepared_method(settings: Settings) -> Method:
    """The settings with their PSFs and eclipses, which are kept for later calls until a file changes."""
    files = [path for path in (settings.psf.file, settings.eclipses.file) if path and path.is_file()]
    stamps = [(status.st_size, status.st_mtime_ns, status.st_ctime_ns) for status in map(Path.stat, files)]
    key = settings.model_dump_json(include={"psf", "camera", "eclipses"}), *stamps
    method = _methods.get(key)
    if method is None or not method.psfs.gallery_file.exists():  # the cache may have been emptied
        if len(_methods) >= _MAX_METHODS:
            _methods.clear()
        psfs = prepare_library(settings, spare_folder())
        population = load_population(settings.eclipses)
        method = Method(settings, psfs, population)
        _methods[key] = method
    return replace(method, settings=settings)


def stars_of(table: Any, settings: Settings) -> Stars:
    """A table's stars. Those of the latest small frame are kept, for a loop over its targets."""
    global _latest_read
    if not isinstance(table, pd.DataFrame) or table.size > _MAX_KEPT_CELLS:
        return read_stars(table, settings)
    key = (settings.catalog, settings.field.star_epoch, list(table.index.names))
    latest = _latest_read
    if latest is None or latest.key != key or not latest.frame.equals(table):
        latest = _KeptTable(key, table.copy(), read_stars(table, settings))
        _latest_read = latest
    return latest.stars


@functools.cache
def spare_folder() -> Path:
    """Where this process prepares PSFs if the cache is read-only."""
    folder = tempfile.TemporaryDirectory(prefix="platofp-")
    atexit.register(folder.cleanup)
    return Path(folder.name)
