"""The pictures that open docs/method.md and docs/instrument.md: python tools/manual/science_pictures.py"""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap

import platofp_dask as platofp
from platofp_dask.instrument.geometry import count_cameras, place
from platofp_dask.instrument.pointing import offset_position_deg
from platofp_dask.report.figures import style
from platofp_dask.report.figures.windows import draw_window

DOCS = Path(__file__).resolve().parents[2] / "docs"
MASKS = {
    "nom": ("Nominal", style.GREEN),
    "ext": ("Extended", style.BLUE),
    "sec": ("Secondary", style.VERMILION),
}
DEPTH_PPM = 1000
TARGET = 100


def two_stars(ra_deg, dec_deg):
    """A target, and a fainter neighbour 26 arcsec away."""
    ra = [ra_deg, ra_deg + 0.0069 / np.cos(np.radians(dec_deg))]
    dec = [dec_deg, dec_deg + 0.0025]
    return pd.DataFrame({"source_id": [TARGET, 1], "ra": ra, "dec": dec, "p_mag": [11, 14.5]})


def draw_masks(axes, window, kinds):
    masks = [(window.target[f"mask_{kind}"].item(), MASKS[kind][1]) for kind in kinds]
    draw_window(axes, window.image_e, window.stars, masks)


def centroid_px(image_e, mask):
    return np.average(np.argwhere(mask), axis=0, weights=image_e[mask])


def draw_method():
    window = platofp.measure_window(two_stars(95.3, -47.9), TARGET, settings={"field.pointing": "LOPS2"})
    figure, (pixels, depths, shifts) = style.new_figure(1, 3, size_in=(9, 3.2), width_ratios=[1.2, 1.3, 1])
    draw_masks(pixels, window, MASKS)
    pixels.set(title="A target and its neighbour", ylabel="Row (px)")

    before_e = window.image_e
    nominal = window.masks["nom"]
    sources = {"A planet of\nthe target": window.target_image_e}
    sources["An eclipse of\nthe neighbour"] = window.contaminant_images_e[0]
    for number, source_e in enumerate(sources.values()):
        loss_e = source_e * 1e-6 * DEPTH_PPM * before_e[nominal].sum() / source_e[nominal].sum()
        for step, (kind, (name, colour)) in enumerate(MASKS.items()):
            mask = window.masks[kind]
            depth_ppm = 1e6 * loss_e[mask].sum() / before_e[mask].sum()
            bar = depths.bar(number + 0.3 * (step - 1), depth_ppm, 0.28, color=colour)
            depths.bar_label(bar, fmt="{:,.0f}", fontsize=8)
            if number == 0:
                bar.set_label(f"{name} mask")
            if kind != "sec":  # one pixel has no centroid
                shift_px = np.linalg.norm(centroid_px(before_e - loss_e, mask) - centroid_px(before_e, mask))
                bar = shifts.bar(number + 0.3 * (step - 0.5), 1000 * shift_px, 0.28, color=colour)
                shifts.bar_label(bar, fmt="{:.2f}", fontsize=8)
    depths.set(title="The dip in each mask", ylabel="Depth (ppm)", yscale="log", ylim=(100, 2e5))
    depths.yaxis.set_major_formatter("{x:,.0f}")
    depths.legend(loc="upper left")
    shifts.set(title="The centroid's shift", ylabel="Thousandths of a pixel")
    for axes in (depths, shifts):
        axes.set_xticks([0, 1], list(sources))
    style.save(figure, [DOCS / "method.png"], is_synthetic=True)


def sky_position_deg(settings, east_deg, north_deg):
    """The position at these angles from the pointing."""
    stretch = np.sinc(np.hypot(east_deg, north_deg) / 180) / np.cos(np.radians(np.hypot(east_deg, north_deg)))
    ra_deg, dec_deg = (np.full(len(east_deg), angle) for angle in settings.field.pointing_deg[:2])
    return offset_position_deg(ra_deg, dec_deg, 3600 * stretch * east_deg, 3600 * stretch * north_deg)


def draw_instrument():
    settings = platofp.load_settings({"field.pointing": "LOPS2", "field.view": "payload"})
    figure = style.blank_figure((8.6, 4.4), "constrained")
    panels = figure.subplot_mosaic([["sky", 1, 2], ["sky", 3, 4]], width_ratios=[2.5, 1, 1])

    east_deg, north_deg = np.meshgrid(*[np.linspace(-29, 29, 700)] * 2)
    positions_deg = sky_position_deg(settings, east_deg.ravel(), north_deg.ravel())
    n_cameras = count_cameras(place(*positions_deg, settings), settings).reshape(east_deg.shape)
    colours = ListedColormap(["white", "#d5e8f5", "#96c6e6", "#4b9bcd", style.BLUE])
    sky = panels["sky"]
    shown = sky.pcolormesh(east_deg, north_deg, n_cameras, cmap=colours, vmin=-3, vmax=27)
    figure.colorbar(shown, ticks=[0, 6, 12, 18, 24], label="Cameras", shrink=0.7)
    sky.set(title="LOPS2", xlabel="East (deg)", ylabel="North (deg)", aspect=1, xlim=(29, -29))

    star_deg = np.array([[3.0], [2.0]])
    sky.scatter(*star_deg, 130, style.ORANGE, marker="*", edgecolors="black", linewidths=0.5)
    stars = two_stars(*np.ravel(sky_position_deg(settings, *star_deg)))
    for group in (1, 2, 3, 4):
        window = platofp.measure_window(stars, TARGET, settings=settings, group=group)
        draw_masks(panels[group], window, ["nom"])
        panels[group].set(title=f"Group {group}, CCD {window.target['ccd'].item()}", xlabel="")
        panels[group].set_axis_off()
    style.save(figure, [DOCS / "instrument.png"], is_synthetic=True)


if __name__ == "__main__":
    with style.house_style():
        draw_method()
        draw_instrument()
