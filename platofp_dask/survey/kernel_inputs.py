"""From a tile's stars to the kernel's inputs: targets, camera frames and PSFs."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from platofp_dask.config import Settings
from platofp_dask.instrument.geometry import (
    CCD_TURNS,
    apparent_directions,
    ccd_frame_px,
    count_cameras,
    focal_plane_px,
    place,
)
from platofp_dask.instrument.photometry import empty_pixel_variance_e2, zero_mag_electrons
from platofp_dask.instrument.pointing import roughly_near
from platofp_dask.instrument.psf_library import PsfLibrary, nearest_psf
from platofp_dask.instrument.psf_table import PsfTable, turned
from platofp_dask.instrument.views import units
from platofp_dask.store.schema import Stars
from platofp_dask.window.neighbours import build_grid
from platofp_dask.window.pixels import Scene
from platofp_dask.window.records import Population, Rules, Targets

# With more stars than this for each target, it pays to find the few that are needed before placing any.
_SPARSE_STARS_PER_TARGET = 500


@dataclass(frozen=True)
class Method:
    """All that decides a window's results, besides its stars."""

    settings: Settings
    psfs: PsfLibrary
    population: Population
    bright_stars: np.ndarray | None = None  # rows of RA, Dec and P; see bright_stars.py

    @property
    def rules(self) -> Rules:
        window = self.settings.window
        thresholds = self.settings.thresholds
        return Rules(
            ring_px=window.ring_px,
            max_listed=window.max_listed,
            min_spr=window.min_spr,
            exposures_per_h=3600 / self.settings.camera.cadence_s,
            n_transits=self.settings.eclipses.n_transits,
            **thresholds.model_dump(),
        )


class Sightings(NamedTuple):
    """A row for each target and unit that sees it, sorted by unit, CCD and PSF."""

    star: np.ndarray
    group: np.ndarray
    camera: np.ndarray  # 0 but in the view "cameras"
    ccd: np.ndarray
    psf: np.ndarray
    x_px: np.ndarray  # in the focal plane
    y_px: np.ndarray
    field_angle_deg: np.ndarray
    n_cameras: np.ndarray  # of the star, in all its windows together
    n_windows: np.ndarray  # of the star

    @property
    def unit(self) -> np.ndarray:
        """The values of the view's `unit_column`."""
        return np.where(self.camera > 0, self.camera, self.group)

    def select(self, rows: np.ndarray | slice) -> "Sightings":
        return Sightings(*(column[rows] for column in self))


def sight(stars: Stars, candidates: np.ndarray, method: Method) -> Sightings:
    """Which units see each of the candidate stars, and where."""
    settings = method.settings
    placements = place(stars["ra"][candidates], stars["dec"][candidates], settings)
    n_cameras = count_cameras(placements, settings)
    n_windows = np.sum([placement.seen for placement in placements.values()], axis=0)
    pixel_mm = settings.camera.pixel_mm
    psf_index = method.psfs.index()
    parts = []
    for number, unit in units(settings).items():
        x_px, y_px, angle_deg, ccd, seen = placements.pop(number)
        psf = np.zeros(len(seen), np.int64)
        psf[seen] = nearest_psf(psf_index, x_px[seen] * pixel_mm, y_px[seen] * pixel_mm)
        group = np.full(len(seen), unit.group)
        camera = np.full(len(seen), unit.camera)
        part = Sightings(candidates, group, camera, ccd, psf, x_px, y_px, angle_deg, n_cameras, n_windows)
        order = np.lexsort((psf, ccd))
        parts.append(part.select(order[seen[order]]))
    return Sightings(*map(np.concatenate, zip(*parts, strict=True)))


def kernel_inputs(stars: Stars, sightings: Sightings, method: Method) -> Iterator[tuple[Scene, Targets]]:
    """The kernel's inputs for each run of sightings that share a unit, CCD and PSF, in their order.

    A star that is beyond `window.radius_px` of all targets may have NaN for a position.
    """
    if not len(sightings.star):
        return
    # Numba compiles anew for read-only arrays, which is what pandas hands out. So all are made read-only.
    stars = {name: np.lib.stride_tricks.as_strided(column, writeable=False) for name, column in stars.items()}
    settings = method.settings
    camera = method.settings.camera
    radius_px = settings.window.radius_px
    variance_e2 = empty_pixel_variance_e2(settings.noise, camera)
    needed = _needed_stars(stars, np.unique(sightings.star), settings.radius_arcsec / 3600)
    vectors = apparent_directions(stars["ra"][needed], stars["dec"][needed], settings)
    view = units(settings)
    psf_on_ccd = psf_reader(method.psfs)
    zero_mag_e = zero_mag_electrons(sightings.field_angle_deg, camera)
    for in_unit, unit in equal_runs(sightings.unit, slice(0, len(sightings.star))):
        focal_x_px, focal_y_px = focal_plane_px(vectors, view[unit].axes, camera)
        for on_ccd, ccd in equal_runs(sightings.ccd, in_unit):
            needed_x_px, needed_y_px = ccd_frame_px(focal_x_px, focal_y_px, ccd, camera)
            x_px = _among_all(needed_x_px, needed, len(stars["ra"]))
            y_px = _among_all(needed_y_px, needed, len(stars["ra"]))
            grid = build_grid(x_px, y_px, sightings.star[on_ccd], radius_px)
            for rows, number in equal_runs(sightings.psf, on_ccd):
                psf = psf_on_ccd(number, ccd)
                scene = Scene(
                    stars["source_id"], stars["p_mag"], x_px, y_px, grid, psf, radius_px, variance_e2
                )
                yield scene, Targets(sightings.star[rows], zero_mag_e[rows], sightings.n_cameras[rows])


def psf_reader(psfs: PsfLibrary) -> Callable[[int, int], PsfTable]:
    """Gives a PSF by its number, in a CCD's frame. The latest are kept, for a group's cameras share them."""
    index = psfs.index()

    @functools.lru_cache(maxsize=32)
    def psf_on_ccd(number: int, ccd: int) -> PsfTable:
        return turned(psfs.table(number, index), CCD_TURNS[ccd])

    return psf_on_ccd


def equal_runs(values: np.ndarray, within: slice) -> Iterator[tuple[slice, int]]:
    """Each stretch of equal values inside a slice, with its value."""
    if within.start == within.stop:
        return
    starts = [within.start, *(within.start + 1 + np.flatnonzero(np.diff(values[within])))]
    for start, stop in zip(starts, [*starts[1:], within.stop], strict=True):
        yield slice(start, stop), int(values[start])


def _needed_stars(stars: Stars, targets: np.ndarray, radius_deg: float) -> np.ndarray | slice:
    if len(stars["ra"]) < _SPARSE_STARS_PER_TARGET * len(targets):
        return slice(None)
    return roughly_near(stars["ra"], stars["dec"], targets, radius_deg)


def _among_all(values: np.ndarray, needed: np.ndarray | slice, n_stars: int) -> np.ndarray:
    if len(values) == n_stars:
        return values
    padded = np.full(n_stars, np.nan)
    padded[needed] = values
    return padded
