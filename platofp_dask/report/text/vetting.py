"""What `vet` and `simulate` print."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from platofp_dask.report.text.console import print_table, say
from platofp_dask.report.text.labels import counted, number, percent
from platofp_dask.vetting.results import REJECTED, SCORE_NAMES, Vetting

if TYPE_CHECKING:
    import pandas as pd

UNRESOLVED_NOTICE = (
    "A verdict says where a signal comes from, not what makes it. An eclipsing binary that is the "
    "target, or is unresolved from it, is on_target too."
)
_SHOWN_SIGNALS = 20


def score_rows(record: dict[str, Any]) -> list[list[str]]:
    return [
        [SCORE_NAMES[name], percent(found["share"], ".2f"), number(found["n"])]
        for name, found in (record["score"] or {}).items()
    ]


def show_vetting(vetting: Vetting) -> None:
    record, signals = vetting.record, vetting.signals
    for notice in record["notices"]:
        say(notice)
    counts = ", ".join(f"{count:,} {verdict}" for verdict, count in record["verdicts"].items())
    say(f"{counted(len(signals), 'signal')}: {counts}")
    if len(signals) <= _SHOWN_SIGNALS:
        rows = [
            [
                row["signal"],
                row["verdict"],
                row["best_source_id"] or "-",
                *(number(row[name], ".3g") for name in ("best_probability", "target_probability", "p_value")),
            ]
            for row in signals.to_dict("records")
        ]
        print_table(
            "Verdicts",
            ["Signal", "Verdict", "Likeliest star", "Its\nprobability", "Target's\nprobability", "p-value"],
            rows,
            n_labels=3,
        )
        is_plain = (signals["verdict"] == "on_target") | (signals["reason"] == REJECTED)
        for row in signals[~is_plain | ~signals["is_trusted"]].to_dict("records"):
            say(f"{row['signal']}: {row['reason']}")
    if record["n_untrusted"]:
        say(f"The test cannot be trusted for {counted(record['n_untrusted'], 'signal')} near saturation.")
    if rows := score_rows(record):
        print_table("Score against the truth", ["", "%", "Out of"], rows)
    say(f"\n{UNRESOLVED_NOTICE}\nResults: {vetting.path}, in signals.csv, sources.csv and follow_up.csv")
    if (vetting.path / "index.html").exists():
        say(f"Pages: {vetting.path / 'index.html'}")
        if len(signals) > record["settings"]["vet"]["max_pages"]:
            say("With so many signals, each gets its own page only on request: --page NAME.")


def show_simulation(rows: "pd.DataFrame", run_path: Path, path: Path) -> None:
    kinds = rows.drop_duplicates("signal")["true_kind"].value_counts()
    print_table(
        "Simulated signals, by their true source",
        ["", "Signals"],
        [[kind, number(n)] for kind, n in kinds.items()],
    )
    say(f"\nSignals: {path}\nJudge them with: platofp vet {run_path} {path} -o vetted")


def show_formula_check(rows: "pd.DataFrame", path: Path) -> None:
    from platofp_dask.simulation.formula_check import agreement, outcomes

    found = [
        [name, number(n), *(number(value, ".3f") for value in rest)]
        for name, n, *rest in agreement(rows).itertuples()
    ]
    print_table(
        "Significances above 3, against the run's",
        ["", "Number", "Median ratio", "Mean pull", "Pull scatter"],
        found,
    )
    found = [[name, number(n), *map(percent, rest)] for name, n, *rest in outcomes(rows).itertuples()]
    print_table(
        "Verdicts, and Jupiters that are rejected (%)",
        ["", "Number", "Measured", "Predicted", "Agree"],
        found,
    )
    say(f"\nEvery comparison: {path}")
