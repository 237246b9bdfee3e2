"""What of some tables can be matched, and what the user must know of their clocks and precisions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from platofp_dask.ephemerides.parents import MIN_ROWS_FOR_STEPS, pooled, timings_of
from platofp_dask.ephemerides.reading import Ephemerides
from platofp_dask.ephemerides.timing import relative_period_error
from platofp_dask.errors import PlatofpError
from platofp_dask.support.log import log

_COARSE_PERIOD_D = 1e-3
_COARSE_EPOCH_D = 0.1
# A table of signals may have a row for each window and quarter.
_ONE_EPHEMERIS = ["signal", "star", "period_d"]
_NAME_THE_CLOCK = "Give full BJDs, or name the column epoch_btjd, epoch_bkjd or 'epoch (BJD-2450000)'."


def usable_rows(table: Ephemerides) -> pd.DataFrame:
    """The rows that can be matched, one for each ephemeris of a signal. The others get a warning."""
    rows = table.rows
    problems = rows["problem"].mask((rows["problem"] == "") & rows["period_d"].isna(), "no period")
    problems = problems.mask((problems == "") & rows["ra"].isna(), "no possible position")
    counts = [
        f"{len(alike):,} with {problem}, such as {alike.iloc[0]}"
        for problem, alike in rows["signal"].groupby(problems, sort=False)
        if problem
    ]
    if (problems != "").all():
        raise PlatofpError(
            f"{table.label} has no row that can be matched: {'; '.join(counts)}. "
            "Each needs period_d, epoch_d, ra and dec, as numbers."
        )
    if counts:
        n_left_out = (problems != "").sum()
        log.warning(f"{table.label}: {n_left_out:,} of {len(rows):,} rows are left out: {'; '.join(counts)}.")
    return rows[problems == ""].drop_duplicates(_ONE_EPHEMERIS)


def cautions(signals: Ephemerides, known: Sequence[Ephemerides]) -> list[str]:
    """A sentence for each clock or precision that limits the matching."""
    sentences = []
    for table in [signals, *known]:
        sentences += _of_rounding(table)
        if table.clock.zero_bjd is None and table.rows["is_bjd"].any():
            sentences.append(
                f"{table.label} has full BJDs among epochs on another clock. Between the two, only periods "
                "are compared. Put all on one clock."
            )
    for table in known:
        sentences += _of_clocks(signals, table)
    return sentences


def _of_rounding(table: Ephemerides) -> list[str]:
    distinct = table.rows.drop_duplicates(_ONE_EPHEMERIS)
    sentences = []
    for what, coarse_d in (("period", _COARSE_PERIOD_D), ("epoch", _COARSE_EPOCH_D)):
        steps_d = distinct[f"{what}_step_d"].dropna()
        if steps_d.empty or steps_d.median() < coarse_d:
            continue
        effect = "That precision is too low for most matches"
        if len(steps_d) < MIN_ROWS_FOR_STEPS:
            effect = "The chances take them as exact, and are too low if they were rounded"
        sentences.append(
            f"{table.label} gives its {what}s to only {steps_d.median():g} d. {effect}. Give all the digits."
        )
    return sentences


def _of_clocks(signals: Ephemerides, known: Ephemerides) -> list[str]:
    both = f"{signals.label} and {known.label}"
    unknown = [table.label for table in (signals, known) if table.clock.zero_bjd is None]
    if len(unknown) == 1:
        return [
            f"The clocks of {both} cannot be compared, since {unknown[0]} does not state its own. Between "
            f"them only periods are compared, which finds fewer matches. {_NAME_THE_CLOCK}"
        ]
    sentences = []
    if unknown:
        sentences.append(
            f"{both} do not state their clocks, and are taken to share one. If they do not, matches are "
            f"missed. {_NAME_THE_CLOCK}"
        )
    first = timings_of(pooled(signals.rows, []))
    second = timings_of(pooled(known.rows, []))
    if not len(first.period_d) or not len(second.period_d):
        return sentences
    gap_d = abs(np.median(first.epoch_d) - np.median(second.epoch_d))
    errors = [np.median(relative_period_error(timings)) for timings in (first, second)]
    drift_d = gap_d * min(errors)
    if drift_d > np.median(first.duration_d):
        sentences.append(
            f"The epochs of {both} lie about {gap_d:,.0f} d apart. At the precision of their periods, the "
            f"events drift by {24 * drift_d:,.0f} h in that time, so the epochs cannot be compared, and "
            "matches rest on the periods. Give more precise periods, or nearer epochs."
        )
    return sentences
