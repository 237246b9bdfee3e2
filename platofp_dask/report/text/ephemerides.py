"""What `match` prints."""

from pathlib import Path
from typing import TYPE_CHECKING

from platofp_dask.report.text.blocks import Block, TableBlock, show
from platofp_dask.report.text.labels import counted, number

if TYPE_CHECKING:
    import pandas as pd

_SHOWN_MATCHES = 20


def show_matches(matches: "pd.DataFrame", path: Path) -> None:
    n_signals = matches.attrs["n_signals"]
    n_by_chance = n_signals * matches.attrs["max_chance"]
    blocks: list[Block] = [
        f"Matched: {len(matches):,} of {counted(n_signals, 'signal')}. "
        f"Chance alone would match at most {number(n_by_chance, '.2g' if n_by_chance < 10 else ',.0f')} "
        "on average."
    ]
    if len(matches):
        blocks.append(_surest(matches))
    n_unsure = int((~matches["is_parent_sure"]).sum())
    if n_unsure:
        blocks.append(
            f"For {counted(n_unsure, 'matched signal')}, signal and parent may be the other way round: "
            "they lose about as much light, or a depth or magnitude is lacking."
        )
    show([*blocks, f"Results: {path}"])


def _surest(matches: "pd.DataFrame") -> TableBlock:
    rows = [
        [
            match["signal"],
            match["parent"],
            number(match["period_ratio"], ".3g"),
            number(match["separation_arcsec"]),
            number(match["chance"], ".1e"),
        ]
        for match in matches.nsmallest(_SHOWN_MATCHES, "chance").to_dict("records")
    ]
    caption = "Matches" if len(matches) <= _SHOWN_MATCHES else f"The {_SHOWN_MATCHES} surest matches"
    header = ["Signal", "Parent", "Period\nratio", "Separation\n(arcsec)", "Chance"]
    return TableBlock(caption, header, rows, n_labels=2)
