"""Which signals are another star's eclipse, and whose. Frames in, a frame out.

`find_parents` keeps the pairs whose chance (`chance.py`) is low enough, and names the star that loses most
light as the parent. The farther apart two stars are, the better their periods must agree, so k-d trees over
position and period find a few candidates for each row. `cautions` says what limits a comparison of tables.

The numbers below are assumed, unless their comment gives a reason. None was fitted to Kepler's flags.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from platofp_dask.config import MatchSettings
from platofp_dask.ephemerides.chance import (
    MAX_PERIOD_MISMATCH,
    MIN_PERIOD_DENSITY,
    MIN_PHASE_CHANCE,
    RATIOS,
    SAMPLE_SIZE,
    Crowding,
    Ratio,
    Timings,
    agreement,
    chance_curve,
    chord,
    measure_crowding,
    period_density,
    relative_period_error,
    separation_arcsec,
)
from platofp_dask.ephemerides.clocks import is_full_date
from platofp_dask.ephemerides.read import Ephemerides
from platofp_dask.errors import PlatofpError
from platofp_dask.instrument.pointing import unit_vectors
from platofp_dask.support.log import log

_NEEDED = ["ra", "dec", "period_d", "epoch_d"]
_OPTIONAL = [
    *("duration_h", "depth_ppm", "mag", "secondary_phase"),
    *("period_error_d", "epoch_error_d", "period_step_d", "epoch_step_d"),
]
MATCHED_COLUMNS = _NEEDED + _OPTIONAL
# A few round numbers do not show that a table was rounded.
MIN_ROWS_FOR_STEPS = 10
# Ids of two tables may be equal by accident, so they count only this near.
_SAME_ID_ARCSEC = 60.0
_MIN_ELIGIBLE_SHARE = 0.25  # a lower one would widen the search, for signals that are seldom echoes
# Two stars in one aperture are both given nearly all the light that either loses.
_SURE_LIGHT_RATIO = 3.0
_APERTURE_ARCSEC = 60.0
# What stands for a blank.
USUAL_DURATION_H = 3.0
_USUAL_SIGNAL_PPM = 1e3
_USUAL_BINARY_PPM = 1e5


def find_parents(
    signals: pd.DataFrame, known: Sequence[pd.DataFrame], settings: MatchSettings
) -> pd.DataFrame:
    """A row for each signal that shares its ephemeris with a star that loses more light.

    Each frame has `signal` (a name), `ra`, `dec`, `period_d` and `epoch_d`, and rows with a blank in these
    take no part. It may have `star` (any id), `mag`, `depth_ppm`, `duration_h` and the other columns of
    `Ephemerides.rows`. Epochs are full BJDs, or all others are taken to be on one clock.

    The result has the signals' index and order, and the columns that docs/matching.md lists.
    """
    rows = pooled(signals, known)
    pairs = _agreeing_pairs(rows, settings, settings.max_chance / _MIN_ELIGIBLE_SHARE)
    same_events = pairs[pairs["is_same_star"]]
    light = _light_lost(rows, same_events)
    # Of equals, a known binary goes before a signal, and else the earlier row.
    order = np.lexsort((-rows.index, rows["is_known"], light))
    rank = np.argsort(order)

    pairs["chance"] *= _eligible_share(rank, same_events)[pairs["signal"]]
    pairs["parent_rank"] = rank[pairs["parent"]]
    is_match = ~pairs["is_same_star"] & (pairs["chance"] <= settings.max_chance)
    is_match &= pairs["parent_rank"] > rank[pairs["signal"]]
    is_match &= ~rows["is_known"].to_numpy()[pairs["signal"]]
    best = pairs[is_match].sort_values(["signal", "parent_rank"]).drop_duplicates("signal", keep="last")
    matches = _described(best, rows)
    matches.index = signals.index[rows["place"].to_numpy()[best["signal"]]]
    return matches


def pooled(signals: pd.DataFrame, known: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The usable rows of all frames with all columns, the signals first. `place` is each in its frame."""
    parts = []
    for number, frame in enumerate([signals, *known]):
        part = frame.reindex(columns=MATCHED_COLUMNS).astype(float).reset_index(drop=True)
        part["signal"] = frame["signal"].astype(str).to_numpy()
        part["star"] = frame["star"].astype("string").fillna("").to_numpy() if "star" in frame else ""
        part["place"] = part.index
        part["is_known"] = number > 0
        part = part[np.isfinite(part[_NEEDED]).all(axis=1) & (part["period_d"] > 0)]
        if len(part) < MIN_ROWS_FOR_STEPS:
            part = part.assign(period_step_d=0.0, epoch_step_d=0.0)
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def timings_of(rows: pd.DataFrame) -> Timings:
    """Of rows from `pooled`."""
    return Timings(
        period_d=rows["period_d"].to_numpy(),
        epoch_d=rows["epoch_d"].to_numpy(),
        duration_d=rows["duration_h"].fillna(USUAL_DURATION_H).to_numpy() / 24,
        secondary_phase=rows["secondary_phase"].fillna(0.5).to_numpy(),
        period_error_d=rows["period_error_d"].to_numpy(),
        epoch_error_d=rows["epoch_error_d"].to_numpy(),
        period_step_d=rows["period_step_d"].fillna(0).to_numpy(),
        epoch_step_d=rows["epoch_step_d"].fillna(0).to_numpy(),
        is_bjd=is_full_date(rows["epoch_d"].to_numpy()),
        period_density=period_density(rows["period_d"].to_numpy()),
    )


def _agreeing_pairs(rows: pd.DataFrame, settings: MatchSettings, max_chance: float) -> pd.DataFrame:
    """The pairs of rows whose chance is low enough, and those of one star that agree at all."""
    vectors = unit_vectors(rows["ra"].to_numpy(), rows["dec"].to_numpy())
    timings = timings_of(rows)
    stars = pd.factorize(rows["star"].replace("", None))[0]  # -1 for none
    n_signals = int((~rows["is_known"]).sum())
    max_arcsec = 3600 * settings.max_separation_deg
    if not n_signals:
        crowding = Crowding(np.array([max_arcsec]), np.ones(1))
    else:
        crowding = measure_crowding(vectors, n_signals, settings.same_star_arcsec, max_arcsec)
    curve = chance_curve(timings, n_signals, crowding)
    max_bound = curve.bound_of(max_chance)

    def judged(signal: np.ndarray, parent: np.ndarray, ratio: Ratio) -> pd.DataFrame:
        found = agreement(timings.take(signal), timings.take(parent), ratio)
        angle_arcsec = separation_arcsec(vectors[signal], vectors[parent])
        has_same_id = (stars[signal] == stars[parent]) & (stars[signal] >= 0)
        own_arcsec = np.where(has_same_id, _SAME_ID_ARCSEC, settings.same_star_arcsec)
        pairs = pd.DataFrame(found._asdict())
        pairs["signal"] = signal
        pairs["parent"] = parent
        pairs["period_ratio"] = ratio.value
        pairs["separation_arcsec"] = angle_arcsec
        pairs["is_same_star"] = angle_arcsec <= own_arcsec
        pairs["chance"] = curve.chance_of(found.chance * crowding.trials_at(angle_arcsec) / ratio.share)
        is_same_event = pairs["is_same_star"] & np.isfinite(found.chance)
        return pairs[is_same_event | (pairs["chance"] <= max_chance)]

    parts = []
    for stage in stages_of(crowding, _SAME_ID_ARCSEC):
        for ratio in RATIOS:
            if ratio.value < 1:
                continue  # these are the pairs of its inverse, the other way round
            longer, shorter = candidate_pairs(vectors, timings.period_d, ratio, stage, max_bound)
            parts.append(judged(longer, shorter, ratio))
            if ratio.value > 1:
                parts.append(judged(shorter, longer, Ratio(ratio.denominator, ratio.numerator, ratio.share)))
    return pd.concat(parts, ignore_index=True)


def _light_lost(rows: pd.DataFrame, same_events: pd.DataFrame) -> np.ndarray:
    """Depth times flux, in any unit. A blank counts as the median of its kind."""
    depth_ppm = rows["depth_ppm"].where(rows["depth_ppm"] > 0)
    depth_ppm = depth_ppm.fillna(depth_ppm.groupby(rows["is_known"]).transform("median"))
    depth_ppm = depth_ppm.fillna(rows["is_known"].map({True: _USUAL_BINARY_PPM, False: _USUAL_SIGNAL_PPM}))
    usual_mag = rows["mag"].median() if rows["mag"].notna().any() else 0
    own = (depth_ppm * 10 ** (-0.4 * rows["mag"].fillna(usual_mag))).to_numpy(float)
    # A star's secondary eclipse must not pass for the echo of its own primary on another star.
    light = own.copy()
    np.maximum.at(light, same_events["signal"], own[same_events["parent"]])
    return light


def _eligible_share(rank: np.ndarray, same_events: pd.DataFrame) -> np.ndarray:
    """For each row, the share of rows that were tries: they lose more light, and repeat no other.

    A binary that is both a signal and known is one try.
    """
    twins = same_events[same_events["period_ratio"] == 1]
    lower_ranks = np.minimum(rank[twins["signal"]], rank[twins["parent"]])
    is_try = np.ones(len(rank), bool)  # by rank
    is_try[lower_ranks] = False
    n_above = is_try.sum() - np.cumsum(is_try)
    return np.maximum(n_above[rank] / len(rank), _MIN_ELIGIBLE_SHARE)


def _described(pairs: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    pairs = pairs.reset_index(drop=True)
    signal = rows.iloc[pairs["signal"]].reset_index(drop=True)
    parent = rows.iloc[pairs["parent"]].reset_index(drop=True)
    flux_ratio = 10 ** (-0.4 * (parent["mag"] - signal["mag"]))
    light_ratio = flux_ratio * parent["depth_ppm"] / signal["depth_ppm"]
    is_far_binary = parent["is_known"] & (pairs["separation_arcsec"] > _APERTURE_ARCSEC)
    is_parent_sure = (light_ratio >= _SURE_LIGHT_RATIO) | (light_ratio.isna() & is_far_binary)
    columns = {
        "signal": signal["signal"],
        "parent": parent["signal"],
        "period_ratio": pairs["period_ratio"],
        "separation_arcsec": pairs["separation_arcsec"],
        "chance": pairs["chance"],
        "period_mismatch": pairs["period_mismatch"],
        "epoch_offset_h": 24 * pairs["offset_d"],
        "is_secondary": pairs["is_secondary"],
        "light_ratio": light_ratio,
        "is_parent_sure": is_parent_sure,
        "parent_is_known": parent["is_known"],
        "parent_star": parent["star"],
        "parent_ra": parent["ra"],
        "parent_dec": parent["dec"],
        "parent_period_d": parent["period_d"],
        "parent_depth_ppm": parent["depth_ppm"],
        "parent_mag": parent["mag"],
    }
    return pd.DataFrame(columns)


# A pair takes about 230 bytes. The benchmark's 400,000 rows have 8 each, and one ephemeris in n rows has n^2.
_MOST_PAIRS = 1_000_000
_MORE_PAIRS_PER_ROW = 25
# These two change the search's time, and never its result.
_NEIGHBOURS_PER_STAGE = 30
_FIRST_STAGE_NEIGHBOURS = 10


class Stage(NamedTuple):
    """Pairs out to `radius_arcsec`, of which those beyond the stage before stand for at least `trials`."""

    inner_arcsec: float
    radius_arcsec: float
    trials: float


def stages_of(crowding: Crowding, first_arcsec: float) -> list[Stage]:
    """The first stage reaches at least `first_arcsec`, and takes all periods that agree."""
    radii_arcsec = crowding.radii_arcsec
    stages: list[Stage] = []
    inner_arcsec = -1.0
    trials = 0.0
    n_neighbours = _FIRST_STAGE_NEIGHBOURS
    while True:
        is_beyond = (crowding.n_within > n_neighbours) & (radii_arcsec >= first_arcsec)
        is_beyond &= radii_arcsec > inner_arcsec
        if not is_beyond[:-1].any():
            return [*stages, Stage(inner_arcsec, radii_arcsec[-1], trials)]
        ring = int(is_beyond.argmax())
        stages.append(Stage(inner_arcsec, radii_arcsec[ring], trials))
        inner_arcsec = radii_arcsec[ring]
        trials = crowding.trials[ring + 1]
        n_neighbours = _NEIGHBOURS_PER_STAGE * crowding.n_within[ring]


def candidate_pairs(
    vectors: np.ndarray, period_d: np.ndarray, ratio: Ratio, stage: Stage, max_bound: float
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of all pairs of a stage that could have so low a bound, with the first's period at `ratio`.

    The more tries a separation stands for, the better the periods must agree. So each stage finds a few
    pairs for each row, however many rows there are.
    """
    tolerance = MAX_PERIOD_MISMATCH
    if stage.trials:
        least_bound_per_mismatch = 2 * MIN_PERIOD_DENSITY * MIN_PHASE_CHANCE * stage.trials / ratio.share
        tolerance = min(tolerance, max_bound / least_bound_per_mismatch)
    # In these units, a pair is at most 1 apart along each of the four axes.
    places = vectors / chord(stage.radius_arcsec)
    parents = _tree(np.column_stack([places, np.log(period_d * ratio.value) / tolerance]))
    signals = _tree(np.column_stack([places, np.log(period_d) / tolerance]))
    _require_few_pairs(signals, parents)
    pairs = signals.sparse_distance_matrix(parents, 1.000001, p=np.inf, output_type="ndarray")
    angle_arcsec = separation_arcsec(vectors[pairs["i"]], vectors[pairs["j"]])
    is_kept = (angle_arcsec > stage.inner_arcsec) & (angle_arcsec <= stage.radius_arcsec)
    is_kept &= pairs["i"] != pairs["j"]
    return pairs["i"][is_kept], pairs["j"][is_kept]


def _tree(points: np.ndarray) -> cKDTree:
    return cKDTree(points, balanced_tree=False)


def _require_few_pairs(signals: cKDTree, parents: cKDTree) -> None:
    sample = signals.data[:: max(signals.n // SAMPLE_SIZE, 1)]
    n_each = parents.query_ball_point(sample, 1, p=np.inf, return_length=True)
    most_pairs = _MOST_PAIRS + _MORE_PAIRS_PER_ROW * signals.n
    if n_each.sum() * signals.n > most_pairs * len(sample):
        raise PlatofpError(
            f"Over {most_pairs:,} pairs of rows have the same period. Give all the periods' digits, "
            "remove rows that repeat others or only stand for a blank, or lower match.max_separation_deg."
        )


# Tables rounded this much earn a warning.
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
