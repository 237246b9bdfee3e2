"""What `vet` and `simulate` print."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from platofp_dask.report.text.blocks import Block, Notice, TableBlock, show
from platofp_dask.report.text.labels import counted, number, percent
from platofp_dask.vetting.output import NO_PIXELS, ON_TARGET, REJECTED, SCORE_NAMES, Vetting

if TYPE_CHECKING:
    import pandas as pd

UNRESOLVED_NOTICE = (
    "A verdict says where a signal comes from, and its nature whether it looks like a binary. Neither "
    "validates a planet: a binary that is unresolved from the target can be on_target and planet_like."
)
_SHOWN_SIGNALS = 20


def score_blocks(record: dict[str, Any], *, is_folded: bool = False) -> list[Block]:
    """The score, if the signals' true sources are known."""
    if not record["score"]:
        return []
    rows = [
        [SCORE_NAMES[name], percent(found["share"], ".2f"), number(found["n"])]
        for name, found in record["score"].items()
    ]
    return [TableBlock("Score against the truth", ["", "%", "Out of"], rows, is_folded=is_folded)]


def questions_block(signal: dict[str, Any]) -> TableBlock:
    """What a scientist asks next of a row of `signals`, with the answers."""
    place = "These data do not locate it."
    if not math.isnan(signal["offset_east_arcsec"]):
        place = (
            "{offset_east_arcsec:+z.2f} ± {offset_east_error_arcsec:.2f} arcsec east of the target, and "
            "{offset_north_arcsec:+z.2f} ± {offset_north_error_arcsec:.2f} north."
        ).format(**signal)
    power = "No catalogued neighbour is bright enough to make it."
    if not math.isnan(signal["unmasking_power"]):
        share = percent(signal["unmasking_power"], ".0f")
        power = f"Had one made it, the target would be rejected about {share} % of the time."
    rows = [["Where is the source?", place], ["Could this have unmasked the neighbours?", power]]
    if not math.isnan(signal["agreement_p_value"]):
        answer = "Yes" if signal["odd_one_out"] is None else f"No: the odd one out is {signal['odd_one_out']}"
        rows.append(["Do the windows agree?", f"{answer} (p = {signal['agreement_p_value']:.2g})."])
    if signal["parent"] is not None:
        parent = (
            "{parent}, {parent_separation_arcsec:,.0f} arcsec away, with a period ratio of "
            "{parent_period_ratio:.3g}. The chance of a coincidence is {parent_chance:.1g}."
        ).format(**signal)
        rows.append(["Who shares its ephemeris?", parent])
    return TableBlock("What to ask next", ["", ""], rows, n_labels=2)


def show_vetting(vetting: Vetting) -> None:
    record = vetting.record
    counts = ", ".join(f"{count:,} {verdict}" for verdict, count in record["verdicts"].items())
    blocks: list[Block] = [Notice(notice) for notice in record["notices"]]
    blocks.append(f"{counted(len(vetting.signals), 'signal')}: {counts}")
    blocks.append("By nature: " + ", ".join(f"{count:,} {name}" for name, count in record["natures"].items()))
    if n_untested := record["n_untested"] - record["n_without_pixels"]:
        blocks.append(f"{counted(n_untested, 'signal')} could not be tested. Their reason gives the cause.")
    if record["n_without_pixels"]:
        blocks.append(f"No pixel file shows the targets of {counted(record['n_without_pixels'], 'signal')}.")
    shown = vetting.signals[~vetting.signals["reason"].str.startswith(NO_PIXELS)]
    if 0 < len(shown) <= _SHOWN_SIGNALS:
        blocks += _verdicts(shown, vetting.sources)
    if record["n_untrusted"]:
        blocks.append(f"Windows that saturate are left out of {counted(record['n_untrusted'], 'signal')}.")
    show([*blocks, *score_blocks(record), UNRESOLVED_NOTICE, _where_next(vetting)])


def star_names(stars: "pd.DataFrame") -> "pd.Series":
    """Each star's id, as text. An id that we derived would pass for Gaia's, so its position stands for it."""
    names = stars["source_id"].astype("string")
    derived = stars[stars["is_id_derived"]]
    names[stars["is_id_derived"]] = [f"at {star.ra:.5f} {star.dec:+.5f}" for star in derived.itertuples()]
    return names


def likeliest_sources(signals: "pd.DataFrame", sources: "pd.DataFrame") -> "pd.DataFrame":
    """Each tested signal's likeliest `source` in words, catalogued or not, and its `source_probability`."""
    best = sources.drop_duplicates("signal")
    best = best.assign(source=star_names(best).mask(best["is_target"], "the target")).set_index("signal")
    found = signals[["signal"]].join(best[["source", "probability"]], on="signal")
    for name, words in (("unknown_probability", "uncatalogued"), ("far_probability", "beyond the window")):
        is_likelier = signals[name] > found["probability"]
        found["source"] = found["source"].mask(is_likelier, words)
        found["probability"] = found["probability"].mask(is_likelier, signals[name])
    return found[["source"]].assign(source_probability=found["probability"])


def _verdicts(signals: "pd.DataFrame", sources: "pd.DataFrame") -> list[Block]:
    """The table in the order of the ranks, and each reason that it does not make plain."""
    rows = []
    reasons = []
    table = signals.join(likeliest_sources(signals, sources)).fillna({"source": "-"})
    for signal in table.sort_values("rank").to_dict("records"):
        words = [str(signal[name]) for name in ("rank", "signal", "verdict", "nature", "source")]
        rows.append([*words, number(signal["source_probability"], ".3g"), number(signal["p_value"], ".2g")])
        told = [signal["reason"]] * (signal["reason"] not in (ON_TARGET, REJECTED))
        told += [signal["nature_reason"]] * (signal["nature"] == "binary" or signal["is_suspect"])
        if told:
            reasons.append(f"{signal['signal']}: {' '.join(told)}")
    header = ["Rank", "Signal", "Verdict", "Nature", "Likeliest source", "Its\nprobability", "p-value"]
    block = TableBlock("Verdicts", header, rows, n_labels=5)
    return [block, "\n".join(reasons)] if reasons else [block]


def _where_next(vetting: Vetting) -> str:
    lines = [f"Results: {vetting.path}, in signals.csv, sources.csv and follow_up.csv"]
    if (vetting.path / "index.html").exists():
        lines.append(f"Pages: {vetting.path / 'index.html'}")
        if vetting.signals["p_value"].count() > vetting.record["settings"]["vet"]["max_pages"]:
            lines.append("With so many signals, each gets its own page only on request: --page NAME.")
    return "\n".join(lines)


def show_simulation(rows: "pd.DataFrame", run_path: Path, path: Path, series: Path | None = None) -> None:
    kinds = rows.drop_duplicates("signal")["true_kind"].value_counts()
    counts = [[kind, number(n)] for kind, n in kinds.items()]
    table = TableBlock("Simulated signals, by their true source", ["", "Signals"], counts)
    inputs = path if series is None else f"{path} --series {series}"
    show([table, f"Signals: {path}\nJudge them with: platofp vet {run_path} {inputs} -o vetted"])


def show_formula_check(rows: "pd.DataFrame", path: Path) -> None:
    from platofp_dask.simulation.formula_check import agreement, outcomes

    ratios = []
    for name, n, *values in agreement(rows).itertuples():
        ratios.append([name, number(n), *(number(value, ".3f") for value in values)])
    shares = [[name, number(n), *map(percent, values)] for name, n, *values in outcomes(rows).itertuples()]
    ratio_header = ["", "Number", "Median ratio", "Mean pull", "Pull scatter"]
    share_header = ["", "Number", "Measured", "Predicted", "Agree"]
    show(
        [
            TableBlock("Significances above 3, against the run's", ratio_header, ratios),
            TableBlock("Verdicts, and Jupiters that are rejected (%)", share_header, shares),
            f"Every comparison: {path}",
        ]
    )
