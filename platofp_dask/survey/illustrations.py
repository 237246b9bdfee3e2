"""Single windows and PSFs in full detail, as tables that the figures are drawn from."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from platofp_dask.instrument.geometry import field_angle_from_mm
from platofp_dask.instrument.psf_table import PSF_PX
from platofp_dask.store.tiles import Store, StoredTile
from platofp_dask.survey.kernel_inputs import Method, kernel_inputs, sight
from platofp_dask.survey.receipts import result_paths
from platofp_dask.survey.single_star import window_images
from platofp_dask.window.grids import mask_array
from platofp_dask.window.kernel import hourly_gain
from platofp_dask.window.masks import pixels_by_nsr
from platofp_dask.window.pixels import N_PIXELS, SIDE_PX, render

_SQUARES_PX = (1, 2, 2.5, 3, 5)


def example_tables(
    source_id: str | None, run_folder: Path, store: Store, method: Method
) -> dict[str, pd.DataFrame]:
    """The window behind Figs. 1 and B.1: a table of its pixels, and one of its stars."""
    if source_id is None:
        return {}
    stars = _tile_of_target(int(source_id), run_folder, store).read()
    sightings = sight(stars, np.flatnonzero(stars["source_id"] == int(source_id)), method).select(slice(1))
    (images,) = window_images(kernel_inputs(stars, sightings, method), method.rules)
    target_e = images.target_e.ravel()
    variance_e2 = images.variance_e2.ravel()
    order = pixels_by_nsr(target_e, variance_e2)
    gain = hourly_gain(sightings.n_cameras[0], method.rules)
    noise_e = np.sqrt(variance_e2[order].cumsum())
    aggregate_nsr_ppm = 1e6 * noise_e / target_e[order].cumsum() / gain  # Eq. B.2
    row, column = np.divmod(np.arange(N_PIXELS), SIDE_PX)
    pixels = {"row": row, "column": column, "target_e": target_e, "total_e": images.total_e.ravel()}
    pixels |= {"nsr_rank": order.argsort() + 1, "aggregate_nsr_ppm": aggregate_nsr_ppm[order.argsort()]}
    pixels |= {kind: mask_array(mask).ravel().astype(int) for kind, mask in images.masks.items()}
    return {"example_pixels": pd.DataFrame(pixels), "example_stars": pd.DataFrame(images.stars)}


def _tile_of_target(source_id: int, run_folder: Path, store: Store) -> StoredTile:
    """Found in the run's targets, which are far fewer than the store's stars."""

    def holds_it(tile: StoredTile) -> bool:
        path = result_paths(run_folder, tile.name)["targets"]
        if not path.exists():  # with a target list, only its tiles have results
            return False
        with pq.ParquetFile(path) as file:
            return source_id in file.read(["source_id"], use_threads=False)["source_id"].to_numpy()

    return next(filter(holds_it, store.tiles))


def psf_tables(method: Method) -> dict[str, pd.DataFrame]:
    """Fig. 2: for the PSFs of the gallery, the enclosed energy and the window of a star at (3.3, 3.3) px."""
    index = method.psfs.index()
    camera = method.settings.camera
    with np.load(method.psfs.gallery_file) as gallery:
        numbers = gallery["number"]
        images = gallery["diffused"]
    energies = []
    windows = []
    for number, image in zip(numbers, images, strict=True):
        table = method.psfs.table(number, index)
        edges_px = np.linspace(0, PSF_PX, len(image) + 1)
        angle_deg = round(float(field_angle_from_mm(np.hypot(*index[number, :2]), camera)), 1)
        for side_px in _SQUARES_PX:
            across = _share_inside(edges_px, table.star_x_px, side_px)
            along = _share_inside(edges_px, table.star_y_px, side_px)
            energies.append((number + 1, angle_deg, side_px, along @ image @ across))
        shares = render(table, np.array([3.3]), np.array([3.3]), np.ones(1))[0]
        windows += [
            (number + 1, pixel // SIDE_PX, pixel % SIDE_PX, share) for pixel, share in enumerate(shares)
        ]
    return {
        "psf_energy": pd.DataFrame(energies, columns=["psf", "field_angle_deg", "square_px", "energy"]),
        "psf_pixels": pd.DataFrame(windows, columns=["psf", "row", "column", "share"]),
    }


def _share_inside(edges_px: np.ndarray, centre_px: float, side_px: float) -> np.ndarray:
    """How much of each cell between the edges lies within a stretch."""
    clipped_px = np.clip(edges_px, centre_px - side_px / 2, centre_px + side_px / 2)
    return np.diff(clipped_px) / edges_px[1]
