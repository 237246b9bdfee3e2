"""The picture of docs/matching.md: python tools/manual/matching_picture.py PICTURE.png

It draws the made-up signals of tests/data/ephemerides.csv, and what `match` says of them.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import platofp_dask as platofp
from platofp_dask.report.figures import style

TABLE = Path(__file__).parents[2] / "tests/data/ephemerides.csv"
COLOURS = {"binary": style.BLACK, "echo": style.VERMILION, "half": style.ORANGE, "lookalike": style.BLUE}
TIME_D = np.linspace(1501.5, 1512, 4000)


def draw_sky(axes, signals):
    binary = signals.loc["binary"]
    for name, colour in COLOURS.items():
        signal = signals.loc[name]
        east = 60 * (signal["ra"] - binary["ra"]) * np.cos(np.radians(binary["dec"]))
        north = 60 * (signal["dec"] - binary["dec"])
        axes.scatter(east, north, s=25 * (14 - signal["mag"]), color=colour)
        axes.annotate(name, (east, north), (8, -3), textcoords="offset points", color=colour)
    axes.set(xlim=(6, -12), ylim=(-10, 6), aspect=1, title="Four stars, arcminutes apart")
    axes.set(xlabel="East (arcmin)", ylabel="North (arcmin)")


def dips(signal, phase=0.0):
    cycles = (TIME_D - signal["epoch_btjd"]) / signal["period_d"] - phase
    hours = 24 * signal["period_d"] * np.abs(cycles - np.round(cycles))
    return np.clip(1 - 2 * hours / signal["duration_h"], 0, 1)


def draw_curves(axes, signals, matches):
    for place, (name, colour) in enumerate(COLOURS.items()):
        signal = signals.loc[name]
        loss = dips(signal)
        verdict = "the same period, but other times: no match"
        if name == "binary":
            loss += 0.7 * dips(signal, 0.5)
            verdict = "the parent"
            axes.fill_between(TIME_D, -3.7, 0, where=loss > 0, color=style.GREY, alpha=0.2, linewidth=0)
        elif name in matches.index:
            verdict = "period ratio {period_ratio:g}, chance {chance:.0e}".format(**matches.loc[name])
        axes.plot(TIME_D, -place - 0.55 * loss, color=colour)
        label = f"{name}, {signal['depth_ppm']:,.0f} ppm: {verdict}"
        axes.text(TIME_D[0], 0.08 - place, label, color=colour)
    axes.set(xlabel="Time (BTJD)", yticks=[], ylim=(-3.7, 0.4), title="Their dips, each on its own scale")
    axes.spines["left"].set_visible(False)


if __name__ == "__main__":
    signals = pd.read_csv(TABLE, index_col="signal")
    with style.house_style():
        figure, (sky, curves) = style.new_figure(1, 2, size_in=(8.4, 3.2), width_ratios=[1, 1.9])
        draw_sky(sky, signals)
        draw_curves(curves, signals, platofp.match_ephemerides(TABLE).set_index("signal"))
        style.save(figure, [Path(sys.argv[1])], is_synthetic=True)
