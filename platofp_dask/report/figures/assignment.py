"""The figures and the page's sections of an assignment."""

from functools import partial

from matplotlib.figure import Figure

from platofp_dask.report.figures import style
from platofp_dask.report.pages.parts import Section
from platofp_dask.report.text import assignment as text
from platofp_dask.report.text.assignment import STRATEGY_NAMES, Record
from platofp_dask.report.text.labels import number, percent

_LOOKS = {
    "rule": (style.GREY, "x"),
    "rule_cut": (style.SKY, "v"),
    "rule_fair": (style.ORANGE, "s"),
    "optimum": (style.BLUE, "^"),
    "tailored": (style.PURPLE, "D"),
    "calibrated": (style.GREEN, "o"),
}


def strategies(record: Record) -> Figure:
    figure, (caught, rejected, curve) = style.new_figure(1, 3, size_in=(9.4, 3.9), width_ratios=(1, 1, 1.3))
    for place, (name, plan) in enumerate(record["strategies"].items()):
        colour, marker = _LOOKS[name]
        bars = caught.bar(place, 100 * plan["share_caught"], color=colour, label=STRATEGY_NAMES[name])
        caught.bar_label(bars, fmt="%.1f")
        if "share_planets_rejected" in plan:
            bars = rejected.bar(place, 100 * plan["share_planets_rejected"], color=colour)
            rejected.bar_label(bars, fmt="%.1f\n(set)" if name == "calibrated" else "%.1f")
        if points := [row for row in record["curve"] if row["strategy"] == name]:
            scales, shares = ([100 * row[key] for row in points] for key in ("budget_scale", "share_caught"))
            curve.plot(scales, shares, marker=marker, color=colour)
    caught.set(title="FPs caught (%)", xticks=[], ylim=(0, 106))
    rejected.set(title="Real Jupiters rejected (%)", xticks=[])
    rejected.margins(y=0.1)
    curve.axvline(100, color=style.GREY, linestyle="--")
    curve.set(title="FPs caught (%) against the budget", xlabel="Budgets (% of the full ones)")
    curve.set(xlim=(0, None), ylim=(0, 106))
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def remainder(record: Record) -> Figure:
    figure, axes = style.new_figure(size_in=(7.4, 2.4))
    escapes = record["escapes"]
    shares = {
        "No budget": escapes["no_budget"],
        "Too faint a signal": escapes["too_faint"],
        "Too close to the target": escapes["too_close"],
        "Even imagettes would miss": 1 - record["limits"]["imagettes"],
    }
    colours = [style.GREEN] * 3 + [style.GREY]
    axes.bar_label(
        axes.barh(list(shares), [100 * max(share, 0) for share in shares.values()], color=colours),
        fmt=" %.2f",
    )
    axes.set(xlabel="FPs that escape (% of all)")
    axes.margins(x=0.12)
    axes.invert_yaxis()
    return figure


def assignment_sections(record: Record) -> list[Section]:
    words = (
        f"All rows are for the same {record['n_targets']:,} targets and their "
        f"{number(record['expected_fp'])} expected FPs. The paper's rule catches "
        f"{percent(record['rule_on_its_own_draw'])} % of the FPs of the "
        "draw that it was chosen on, but nobody knows that draw before observing, so the table averages over "
        "all eclipses. At its best, the rule decides on the mean eclipse, gives scarce metrics to those who "
        "need them most, and sends the others to idle ones. A tailored mask is any set of the window's "
        f"pixels. {text.planets_line(record)} {text.realistic_line(record)}"
    )
    draw = partial(strategies, record)
    sections = [
        Section("assignment", "The best use of the budgets", words, draw, [text.strategies_table(record)])
    ]
    if tables := text.remainder_tables(record):
        words = f"{text.bound_line(record)} A slot's worth is in FPs if every neighbour eclipses."
        sections.append(
            Section("assignment_remainder", "What is left", words, partial(remainder, record), tables)
        )
    return sections
