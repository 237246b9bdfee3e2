"""A signal that shares its ephemeris with another star's eclipse: finding that parent, and weighing it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from platofp_dask.config import MatchSettings
from platofp_dask.ephemerides.comparing import cautions, usable_rows
from platofp_dask.ephemerides.parents import find_parents
from platofp_dask.ephemerides.reading import Ephemerides
from platofp_dask.store.positions import separation_arcsec
from platofp_dask.support.log import log
from platofp_dask.vetting.judged import Judged

# What the table of signals says of a parent, by the name that `find_parents` has for it.
PARENT_COLUMNS = {
    "parent": "parent",
    "period_ratio": "parent_period_ratio",
    "separation_arcsec": "parent_separation_arcsec",
    "chance": "parent_chance",
    "is_parent_sure": "is_parent_sure",
}
TIMING_COLUMNS = [
    *("period_d", "epoch_d", "duration_h", "secondary_phase"),
    *("period_error_d", "epoch_error_d", "period_step_d", "epoch_step_d"),
]
# Ghosts and cross-talk can look like a star. This share of a parent's light is taken to pass for the target.
_MIMICKING_SHARE = 0.1
_LEAST_CHANCE = 1e-12


def parents_of(
    rows: pd.DataFrame,
    judged: Judged,
    own: Ephemerides,
    known: Sequence[Ephemerides],
    settings: MatchSettings,
) -> pd.DataFrame:
    """What `find_parents` gives, by the signal's number. `rows` have the `row` that each is in `own`."""
    for sentence in cautions(own, known):
        log.warning(sentence)
    timings = rows[["number", "row"]].merge(own.rows[["row", "depth_ppm", *TIMING_COLUMNS]], on="row")
    timings = timings.dropna(subset=["period_d", "epoch_d"]).drop_duplicates("number").set_index("number")
    targets = rows.drop_duplicates("number").set_index("number")
    signals = timings.assign(
        signal=targets["signal"],
        star=targets["source_id"],
        ra=targets["ra"],
        dec=targets["dec"],
        mag=targets["p_mag"],
        depth_ppm=(1e6 * judged.signals["depth"]).combine_first(timings["depth_ppm"]),
    )
    return find_parents(signals, [usable_rows(table) for table in known], settings)


def weighed_with(judged: Judged, parents: pd.DataFrame, settings: MatchSettings) -> Judged:
    """A match multiplies the odds of its parent by 1 / chance. That is a neighbour, or a far source.

    Where both stars lose about as much light, either could be the source, and the match changes nothing.
    """
    parents = parents[parents.index.isin(judged.signals.index) & parents["is_parent_sure"]]
    signals = judged.signals.copy()
    stars = judged.stars.copy()
    rows_of = stars.groupby("number").indices if len(parents) else {}
    for number, parent in parents.iterrows():
        rows = stars.index[rows_of[number]]
        its = stars.loc[rows]
        odds = np.array(
            [*its["probability"], *signals.loc[number, ["unknown_probability", "far_probability"]]]
        )
        apart_arcsec = separation_arcsec(
            its["ra"].to_numpy(), its["dec"].to_numpy(), parent["parent_ra"], parent["parent_dec"]
        )
        nearest = int(apart_arcsec.argmin())
        is_listed = nearest > 0 and apart_arcsec[nearest] <= settings.same_star_arcsec
        source = nearest if is_listed else -1
        mimicking = _MIMICKING_SHARE * signals.at[number, "far_prior_odds"] * odds[0]
        odds[source] = max(odds[source], mimicking) / max(parent["chance"], _LEAST_CHANCE)
        probability = odds / odds.sum()
        stars.loc[rows, "probability"] = probability[:-2]
        signals.loc[number, ["unknown_probability", "far_probability"]] = probability[-2:]
    return Judged(signals, stars, judged.shown)
