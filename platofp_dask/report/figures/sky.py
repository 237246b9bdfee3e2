"""Maps of the field."""

import hpgeom
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from platofp_dask.instrument.pointing import sky_position_deg, unit_vectors
from platofp_dask.report.figures import style
from platofp_dask.survey.results import Run

_RASTER = 320


def _raster(run: Run, table: pd.DataFrame) -> tuple[np.ndarray, list[float]]:
    """The HEALPix pixel under each point of the map, and the map's limits east and north in degrees."""
    ra_deg, dec_deg, _ = run.settings.field.pointing_deg
    centre = unit_vectors(ra_deg, dec_deg)
    east = unit_vectors(ra_deg + 90, 0.0)
    north = unit_vectors(ra_deg, dec_deg + 90)
    observed = table[table["n_targets"] > 0]
    nside = 2 ** int(table["order"][0])
    vectors = unit_vectors(observed["ra"].to_numpy(), observed["dec"].to_numpy())
    per_sine = np.degrees(1 / np.sinc(np.arccos(np.clip(vectors @ centre, -1, 1)) / np.pi))
    limits = []
    for axis in (east, north):
        offsets_deg = vectors @ axis * per_sine
        padding_deg = 1.2 * hpgeom.nside_to_resolution(nside)
        limits += [offsets_deg.min() - padding_deg, offsets_deg.max() + padding_deg]
    x, y = np.radians(np.meshgrid(*np.linspace(limits[0::2], limits[1::2], _RASTER).T))
    angle = np.hypot(x, y)[..., None]
    rays = centre * np.cos(angle) + (x[..., None] * east + y[..., None] * north) * np.sinc(angle / np.pi)
    return hpgeom.angle_to_pixel(nside, *sky_position_deg(rays.reshape(-1, 3))), limits


def sky_maps(run: Run) -> Figure:
    """Density, FP rate and the payload's coverage, in an equidistant projection about the pointing."""
    table = run.table("sky")
    pixels, limits = _raster(run, table)
    # A pixel on the catalogue's rim is only partly filled, so its density would mislead.
    around = hpgeom.neighbors(2 ** int(table["order"][0]), table["pixel"].to_numpy())
    is_inner = (np.isin(around, table["pixel"]) | (around < 0)).all(axis=1)
    if is_inner.mean() > 0.5:
        table.loc[~is_inner, "stars_per_deg2"] = np.nan
    raster = table.set_index("pixel").reindex(pixels)

    maps = {
        "log10 stars per square degree": np.log10(raster["stars_per_deg2"]),
        "Expected FPs per target": raster["expected_fp_per_target"],
    }
    if run.settings.field.view != "camera":
        maps["Cameras that see a target"] = raster["mean_cameras"]
    figure, panels = style.new_figure(1, len(maps), size_in=(3.9 * len(maps) + 0.8, 3.8), sharey=True)
    for axes, (title, values) in zip(panels, maps.items(), strict=True):
        image = axes.imshow(
            values.to_numpy().reshape(_RASTER, _RASTER),
            cmap="viridis",
            origin="lower",
            extent=limits,
            interpolation="none",
        )
        axes.set(title=title, xlabel="East of the pointing (deg)", xlim=limits[1::-1])
        figure.colorbar(image, ax=axes, shrink=0.85)
    panels[0].set_ylabel("North of the pointing (deg)")
    return figure
