"""Do p-values and probabilities keep their word? python tools/manual/calibration_plot.py VETTED PICTURE.png

VETTED is the folder that `platofp vet` wrote for simulated signals.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from platofp_dask.report.figures import style

EDGES = np.array([1e-3, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999])


def draw_p_values(axes, signals):
    own = signals[
        (signals["source_id"] == signals["true_source_id"]).fillna(False)
        & (signals["degrees_of_freedom"] > 0)
    ]
    levels = np.geomspace(1e-3, 1, 30)
    for kind, name, colour in (
        ("planet", "Planets", style.BLUE),
        ("target_binary", "The target's own eclipses", style.ORANGE),
    ):
        p_values = own.loc[own["true_kind"] == kind, "p_value"].to_numpy()
        n_below = (p_values < levels[:, None]).sum(axis=1)
        axes.plot(levels, n_below / len(p_values), color=colour, label=f"{name} ({len(p_values):,})")
        axes.fill_between(
            levels,
            *((n_below + sign * np.sqrt(n_below)) / len(p_values) for sign in (-1, 1)),
            color=colour,
            alpha=0.2,
            linewidth=0,
        )
    axes.plot(levels, levels, color=style.GREY, linestyle="--", label="Uniform; below it is conservative")
    axes.set(
        xscale="log", yscale="log", xlabel="p-value", ylabel="Share of the target's own signals below it"
    )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")


def draw_probabilities(axes, signals, sources):
    stars = sources.merge(signals[["signal", "true_source_id"]])
    stars["is_true"] = (stars["source_id"] == stars["true_source_id"]).fillna(False)

    def unlisted(column, kind):
        return pd.DataFrame({"probability": signals[column], "is_true": signals["true_kind"] == kind})

    kinds = {
        "Target": stars[stars["is_target"]],
        "Neighbour": stars[~stars["is_target"]],
        "Uncatalogued": unlisted("unknown_probability", "uncatalogued"),
        "Far source": unlisted("far_probability", "far"),
    }
    for (name, rows), colour in zip(kinds.items(), style.PALETTE, strict=False):
        bins = rows.groupby(pd.cut(rows["probability"], EDGES), observed=True).agg(
            claim=("probability", "mean"), hits=("is_true", "sum"), n=("is_true", "size")
        )
        bins = bins[(bins["hits"] > 0) & (bins["hits"] < bins["n"])].astype(float)
        share = bins["hits"] / bins["n"]
        axes.errorbar(
            bins["claim"],
            share,
            0.999 * np.sqrt(share * (1 - share) / bins["n"]),
            fmt="o",
            color=colour,
            label=name,
        )
    axes.plot(EDGES, EDGES, color=style.GREY, linestyle="--")
    axes.set(
        xscale="logit",
        yscale="logit",
        xlabel="Probability that vet gives",
        ylabel="How often it is the source",
        ylim=(1e-4, 1 - 1e-4),
    )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(
            [0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999], ["0.001", "0.01", "0.1", "0.5", "0.9", "0.99", "0.999"]
        )
        axis.set_ticks([], minor=True)


if __name__ == "__main__":
    folder, picture = map(Path, sys.argv[1:])
    signals, sources = (pd.read_parquet(folder / f"{name}.parquet") for name in ("signals", "sources"))
    with style.house_style():
        figure, (left, right) = style.new_figure(1, 2, size_in=(8.6, 3.9))
        draw_p_values(left, signals)
        draw_probabilities(right, signals, sources)
        left.legend()
        right.legend()
        style.save(figure, [picture], is_synthetic=True)
