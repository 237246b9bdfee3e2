"""The figure of an assignment."""

from typing import Any

from matplotlib.figure import Figure

from platofp_dask.report import style
from platofp_dask.report.labels import STRATEGY_NAMES

_LOOKS = {
    "rule": (style.GREY, "x"),
    "rule_cut": (style.ORANGE, "s"),
    "optimum": (style.BLUE, "^"),
    "tailored": (style.GREEN, "o"),
}


def strategies(record: dict[str, Any]) -> Figure:
    figure, (left, right) = style.new_figure(1, 2, size_in=(8.6, 3.9), sharey=True)
    for place, (name, plan) in enumerate(record["strategies"].items()):
        colour, marker = _LOOKS[name]
        bars = left.bar(place, 100 * plan["share_caught"], color=colour, label=STRATEGY_NAMES[name])
        left.bar_label(bars, fmt="%.1f")
        points = [
            (100 * row["budget_scale"], 100 * row["share_caught"])
            for row in record["curve"]
            if row["strategy"] == name
        ]
        if points:
            right.plot(*zip((0, 0), *points, strict=True), marker=marker, color=colour)
    left.set(title="At the full budgets", ylabel="FPs caught in expectation (%)", xticks=[], ylim=(0, 104))
    right.axvline(100, color=style.GREY, linestyle="--")
    right.set(
        title="Against the budget", xlabel="Flux and centroid budgets (% of the full ones)", xlim=(0, None)
    )
    figure.legend(loc="outside lower center", ncols=2)
    return figure
