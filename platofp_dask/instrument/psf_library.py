"""PSFs prepared once, kept on disk, and read one at a time as windows need them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from platofp_dask.config import CameraSettings, Settings
from platofp_dask.instrument.geometry import field_angle_to_mm, place
from platofp_dask.instrument.psf_grid import RINGS_DEG, PlacedPsf, radial_library
from platofp_dask.instrument.psf_table import SPAN_PX, PsfTable, diffusion_matrix, phase_steps, tabulate
from platofp_dask.instrument.wings import ring_share, with_wings
from platofp_dask.support.cache import cache_folder, in_use
from platofp_dask.support.code import code_fingerprint
from platofp_dask.support.compiled import compiled
from platofp_dask.support.files import atomic, file_fingerprint, fingerprint, read_json, write_json
from platofp_dask.support.log import log

GALLERY_ANGLES_DEG = np.array([0.0, 9.0, 18.0])
_GALLERY_CELLS = 128
_FAR_DEG = 4.0  # the Zemax PSFs' energy in one pixel changes by 3 points over this
_PREPARING_CODE = [
    f"instrument/{name}.py" for name in ("psf_file", "psf_grid", "psf_library", "psf_table", "wings")
]
_FILES = ("tables.f32", "gallery.npz", "index.npy")
_CHECKSUMS = "checksums.json"
_MODEL_CODE = ["instrument/psf_model.py", "instrument/psf_model.json"]


@dataclass(frozen=True)
class PsfLibrary:
    """A prepared library. It holds only a path, so it is cheap to send to workers."""

    folder: Path
    diffusion_px: float
    wing_slope: float | None = None

    @property
    def gallery_file(self) -> Path:
        """Three PSFs across the field, before and after diffusion, for the report."""
        return self.folder / "gallery.npz"

    def index(self) -> np.ndarray:
        """A row for each PSF: focal-plane x and y in mm, its barycentre's x and y in px, its `ring_share`."""
        return np.load(self.folder / "index.npy")

    def table(self, number: int, index: np.ndarray) -> PsfTable:
        n_values = math.prod(self._shape)
        values = np.fromfile(self.folder / "tables.f32", "<f4", n_values, offset=4 * n_values * number)
        star_x_px, star_y_px, share_in_ring = index[number, 2:].tolist()
        table = PsfTable(values.reshape(self._shape), star_x_px, star_y_px)
        return with_wings(table, share_in_ring, self.wing_slope) if self.wing_slope else table

    def is_whole(self) -> bool:
        """Whether its files are just as they were prepared."""
        try:
            return read_json(self.folder / _CHECKSUMS) == _checksums(self.folder)
        except OSError:
            return False

    @property
    def _shape(self) -> tuple[int, ...]:
        n_phases = phase_steps(self.diffusion_px) + 1
        return (n_phases, n_phases, SPAN_PX, SPAN_PX)


@compiled
def nearest_psf(index: np.ndarray, x_mm: np.ndarray, y_mm: np.ndarray) -> np.ndarray:
    """The number of the PSF nearest to each position. The first wins a tie."""
    numbers = np.zeros(len(x_mm), np.int64)
    for star in range(len(x_mm)):
        nearest_mm2 = np.inf
        for number in range(len(index)):
            distance_mm2 = (index[number, 0] - x_mm[star]) ** 2 + (index[number, 1] - y_mm[star]) ** 2
            if distance_mm2 < nearest_mm2:
                nearest_mm2 = distance_mm2
                numbers[star] = number
    return numbers


def far_psf_warnings(
    ra_deg: np.ndarray, dec_deg: np.ndarray, library: PsfLibrary, settings: Settings
) -> list[str]:
    """A warning if, for targets at these positions, the nearest PSF of a file is from far away."""
    if settings.psf.file is None or settings.psf.lookup != "nearest":
        return []
    index = library.index()
    camera = settings.camera
    farthest_mm = 0.0
    for placement in place(np.array(ra_deg, float), np.array(dec_deg, float), settings).values():
        x_mm, y_mm = (position_px[placement.seen] * camera.pixel_mm for position_px in placement[:2])
        psf_x_mm, psf_y_mm = index[nearest_psf(index, x_mm, y_mm), :2].T
        farthest_mm = np.hypot(x_mm - psf_x_mm, y_mm - psf_y_mm).max(initial=farthest_mm)
    farthest_deg = np.degrees(farthest_mm / camera.focal_length_mm)
    if farthest_deg <= _FAR_DEG:
        return []
    return [
        f"psf.file has {len(index):,} PSF(s), and the nearest is up to about {farthest_deg:.0f} deg from a "
        "target. Set psf.lookup=radial to interpolate them in field angle and turn them with azimuth."
    ]


def prepare_library(settings: Settings, spare_folder: Path | None = None) -> PsfLibrary:
    """The configured PSFs, from the cache if they are there. An unwritable cache falls back on the spare."""
    psf = settings.psf
    source = [file_fingerprint(psf.file), psf.lookup] if psf.file else [code_fingerprint(*_MODEL_CODE)]
    rings_mm = field_angle_to_mm(RINGS_DEG, _camera_of_library(settings)).tolist()
    key = fingerprint(source, rings_mm, psf.diffusion_px, code_fingerprint(*_PREPARING_CODE))
    library = PsfLibrary(
        in_use(cache_folder() / "psf" / key), psf.diffusion_px, psf.wing_slope if psf.wings else None
    )
    try:
        return _made_whole(library, settings)
    except OSError:
        if spare_folder is None:
            raise
    return _made_whole(replace(library, folder=spare_folder / "psf" / key), settings)


def _made_whole(library: PsfLibrary, settings: Settings) -> PsfLibrary:
    if not library.is_whole():
        log.info("Preparing the PSFs, which later runs reuse")
        _prepare(library, settings)
        write_json(library.folder / _CHECKSUMS, _checksums(library.folder))
    return library


def _checksums(folder: Path) -> dict[str, str]:
    return {name: file_fingerprint(folder / name) for name in _FILES if (folder / name).is_file()}


def _camera_of_library(settings: Settings) -> CameraSettings:
    """A file's PSFs lie where they do in PLATO's cameras, so no `camera` setting changes its tables."""
    return CameraSettings() if settings.psf.file else settings.camera


def _optical_psfs(settings: Settings) -> Iterator[PlacedPsf]:
    if settings.psf.file:
        from platofp_dask.instrument.psf_file import read_library

        psfs = read_library(settings.psf.file)
        return radial_library(psfs) if settings.psf.lookup == "radial" else psfs
    from platofp_dask.instrument.psf_model import model_library

    return model_library(settings.camera)


def _prepare(library: PsfLibrary, settings: Settings) -> None:
    wanted_mm = field_angle_to_mm(GALLERY_ANGLES_DEG, _camera_of_library(settings)) / np.sqrt(2)
    nearest_mm = np.full(len(wanted_mm), np.inf)
    shown: dict[int, tuple[int, np.ndarray]] = {}  # for each of the gallery's angles, the nearest PSF so far
    rows: list[tuple[float, ...]] = []
    with atomic(library.folder / "tables.f32") as partial, partial.open("wb") as tables:
        for optical, (x_mm, y_mm) in _optical_psfs(settings):
            table = tabulate(optical, library.diffusion_px)
            tables.write(table.values.astype("<f4").tobytes())
            distance_mm = np.hypot(wanted_mm - x_mm, wanted_mm - y_mm)
            shown |= {int(slot): (len(rows), optical) for slot in np.flatnonzero(distance_mm < nearest_mm)}
            nearest_mm = np.minimum(nearest_mm, distance_mm)
            rows.append((x_mm, y_mm, table.star_x_px, table.star_y_px, ring_share(optical)))
    gallery = dict(shown[slot] for slot in sorted(shown))  # by number, so that no PSF is shown twice
    pairs = np.array([_thumbnails(image, library.diffusion_px) for image in gallery.values()], np.float32)
    with atomic(library.gallery_file) as partial, partial.open("wb") as file:
        np.savez(file, number=list(gallery), optical=pairs[:, 0], diffused=pairs[:, 1])
    with atomic(library.folder / "index.npy") as partial, partial.open("wb") as file:
        np.save(file, np.array(rows))


def _thumbnails(optical: np.ndarray, diffusion_px: float) -> list[np.ndarray]:
    from scipy.ndimage import zoom

    diffuse = diffusion_matrix(len(optical), diffusion_px)
    factor = _GALLERY_CELLS / len(optical)
    images = [
        zoom(image, factor, order=1, grid_mode=True, mode="nearest")
        for image in (optical, diffuse @ optical @ diffuse.T)
    ]
    return [image / image.sum() for image in images]
