"""What `compare` and `sweep` print."""

from pathlib import Path

import numpy as np
import pandas as pd

from platofp_dask.report.text.blocks import Block, Notice, TableBlock, show
from platofp_dask.report.text.labels import number, percent
from platofp_dask.survey.comparison import Comparison, star_counts
from platofp_dask.survey.results import SYNTHETIC_NOTICE
from platofp_dask.window.records import mask_grid

_EXAMPLES_PER_CHANGE = 3
_LEAST_SHIFT = 0.0005  # of a share; less would be printed as 0.0


def show_comparison(comparison: Comparison, folder: Path | None) -> None:
    runs = list(comparison.results.columns)
    counts = [[change, *map(number, values)] for change, *values in comparison.counts.itertuples()]
    stars = star_counts(comparison.stars)
    star_rows = [[fate, *map(number, values)] for fate, *values in stars.itertuples()]
    blocks: list[Block] = [
        *_results(comparison.results, runs),
        _settings(comparison.settings, runs),
        TableBlock(f"Stars since {runs[0]}", ["Stars that", *stars.columns], star_rows),
        TableBlock(f"Windows that came, went or changed since {runs[0]}", ["", *runs[1:]], counts),
    ]
    if not comparison.targets.empty:
        blocks.append(_examples(comparison.targets))
        blocks.append("Only changes named assigned_* are a plan's. The others are of the run's own results.")
    blocks += map(Notice, comparison.notices)
    if comparison.is_synthetic:
        blocks.append(Notice(SYNTHETIC_NOTICE))
    if folder:
        blocks.append(f"Full lists and the figure: {folder}")
    else:
        blocks.append("For the full lists and a figure, add -o FOLDER.")
    show(blocks)


def _settings(settings: pd.DataFrame, runs: list[str]) -> Block:
    if settings.empty:
        return "The settings and inputs are the same."
    rows = list(settings.itertuples())
    return TableBlock("Settings and inputs that differ", ["", *runs], rows, n_labels=len(runs) + 1)


def _results(results: pd.DataFrame, runs: list[str]) -> list[Block]:
    """What moved, the most first, and then what did not."""
    is_count = results.index.str.startswith("n_")
    first = results.iloc[:, 0]
    # A share moves in points, and a count in per cent of the first run's. A result that one run lacks leads.
    shifts = results.sub(first, axis=0).abs().div(first.clip(lower=1).where(is_count, 1), axis=0)
    is_partial = results.isna().any(axis=1) & results.notna().any(axis=1)
    largest = shifts.max(axis=1).mask(is_partial, np.inf)
    has_moved = largest.ge(_LEAST_SHIFT) | (is_count & largest.gt(0))

    moved = []
    for name in largest[has_moved].sort_values(ascending=False, kind="stable").index:
        in_first, *others = results.loc[name]
        cells = [f"{_shown(name, value)} ({_shown(name, value - in_first, '+')})" for value in others]
        moved.append([name, _shown(name, in_first), *cells])
    same = [[name, _shown(name, value)] for name, value in first[~has_moved].items()]
    caption = f"What moved, the most first, with shares and efficiencies in % and their shift from {runs[0]}"
    blocks: list[Block] = [TableBlock(caption, ["", *runs], moved) if moved else "No result moved."]
    if same:
        blocks.append(TableBlock("The same in all runs", ["", "all"], same))
    return blocks


def _shown(name: str, value: float, sign: str = "") -> str:
    return number(value, f"{sign},.0f") if name.startswith("n_") else percent(value, f"{sign}.1f")


def _examples(changes: pd.DataFrame) -> TableBlock:
    rows = []
    for change in changes.groupby("change", sort=False).head(_EXAMPLES_PER_CHANGE).to_dict("records"):
        if "mask" in change["change"]:
            for when in ("before", "after"):
                change[when] = mask_grid(int(change[when])) + "\n"
        rows.append([str(cell) for cell in change.values()])
    return TableBlock("Examples of each change", list(changes.columns), rows)
