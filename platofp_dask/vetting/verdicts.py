"""From the evidence to the two tables that a user reads: `sources`, and `signals` with the verdicts.

A sure verdict needs, in this order, an understood scene, an event, and events and windows that agree.
`objections` has the first need that a signal fails, and `_verdicts` the cases that decide among the others.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from platofp_dask.config.sections import VetSettings
from platofp_dask.instrument.pointing import unit_vectors
from platofp_dask.localization.significance import EVENT_SIGMA, Part
from platofp_dask.measurement import Caveat, Need
from platofp_dask.vetting.output import ON_TARGET, REJECTED
from platofp_dask.vetting.parents import PARENT_COLUMNS
from platofp_dask.vetting.provider import MOTION_COLUMNS, Observation, Problem

OFFSET_COLUMNS = [
    *("offset_east_arcsec", "offset_north_arcsec", "offset_east_error_arcsec", "offset_north_error_arcsec"),
    *("offset_major_arcsec", "offset_minor_arcsec", "offset_angle_deg"),
]

# The usual thresholds of a detection. A nominal depth of the first is enough for `on_target`, even if it
# falls short of EVENT_SIGMA, so doubling it leaves signals between the two undecided.
# Noise never makes a rise of the second, which only catches a wrong sign.
_LEAST_SIGMA = 3
_BRIGHTENING_SIGMA = 5
# A quarter is suspect if at least this share of its stars strain their windows, and chance would give so many
# this seldom at the usual share. That is assumed: 1 % of the signals of the trial in flight are strained, 5 %
# with a PSF that is 30 % too wide, and half in a wrong quarter. Doubled, the first would miss some of those.
_SUSPECT_SHARE = 0.2
_SUSPECT_P_VALUE = 0.01
_USUAL_STRAINED_SHARE = 0.03
# `sources` lists the paper's ten strongest neighbours, and any other that could make the signal with three
# times its light, which allows for the catalogue's errors. Both set only the table's length.
_ALWAYS_LISTED = 10
_DEEPEST_PPM = 3e6


def suspect_quarters(observations: Sequence[Observation], evidence: pd.DataFrame) -> dict[int, str]:
    """The quarters in which too many stars' windows misfit the catalogue, each with its warning."""
    strained_quarters = evidence["strained_quarters"][evidence["catalogue_p_value"].notna()].to_dict()
    tested = set()
    strained = set()
    for its in observations:
        if its.signal.number in strained_quarters:
            star = its.signal.target.source_id
            tested |= {(window.quarter, star) for window in its.windows if not window.is_left_out}
            strained |= {(quarter, star) for quarter in strained_quarters[its.signal.number]}
    n_tested = Counter(quarter for quarter, _ in tested)
    warnings = {}
    for quarter, n_strained in sorted(Counter(quarter for quarter, _ in strained).items()):
        n_stars = n_tested[quarter]
        chance = bdtrc(n_strained - 1, n_stars, _USUAL_STRAINED_SHARE)
        if n_strained >= _SUSPECT_SHARE * n_stars and chance < _SUSPECT_P_VALUE:
            warnings[quarter] = (
                f"{'Most' if n_strained > n_stars / 2 else 'Many'} windows of quarter {quarter} misfit the "
                f"catalogue out of transit: those of {n_strained:,} of {n_stars:,} stars. Were the data "
                "taken in another quarter or under another plan, or is their sky left in?"
            )
    return warnings


def objections(
    observations: Sequence[Observation], evidence: pd.DataFrame, suspects: dict[int, str]
) -> np.ndarray:
    """Why each row of the evidence bears no sure verdict, or ''. The first case that holds decides."""
    nominal_sigma = evidence["depth"] / evidence["depth_error"]
    suspicions = {its.signal.number: _suspicion(its, suspects) for its in observations}
    suspicion = pd.Series(suspicions, evidence.index, object)
    cases = [
        _unrepaired(evidence, Need.SCENE),
        ((suspicion != "") & ~evidence["is_scene_confirmed"], suspicion),
        _unrepaired(evidence, Need.EVENT),
        (
            evidence["depth"].abs() > 1,
            "The depth exceeds 100 %, so the flux lacks light. Was its median, or too much sky, taken off?",
        ),
        (
            evidence["has_impossible_shift"],
            "No source can move the centroid so far at this depth. Are the shifts in px, and depths in ppm?",
        ),
        (nominal_sigma < -_BRIGHTENING_SIGMA, "The star brightens. A loss of light has a positive depth."),
        (
            (nominal_sigma < _LEAST_SIGMA) & (evidence["event_sigma"] < EVENT_SIGMA),
            f"There is no clear event: the nominal depth is below {_LEAST_SIGMA} sigma, and no other readout "
            "shows one.",
        ),
        _unrepaired(evidence, Need.AGREEMENT),
        (evidence["is_split"], "The windows disagree, and no majority decides."),
    ]
    conditions = [np.asarray(condition, bool) for condition, _ in cases]
    return np.select(conditions, [np.asarray(reason, object) for _, reason in cases], "")


def _suspicion(observation: Observation, suspects: dict[int, str]) -> str:
    """The warning on a suspect quarter, unless most of the signal's windows are of others."""
    warnings = [suspects[window.quarter] for window in observation.windows if window.quarter in suspects]
    return warnings[0] if warnings and len(warnings) >= len(observation.windows) / 2 else ""


def _unrepaired(evidence: pd.DataFrame, need: Need) -> tuple[pd.Series, pd.Series]:
    """Whether each signal has caveats of this need that stand in the way of a verdict, and their words."""
    texts = evidence["caveats"].map(
        lambda caveats: " ".join(its.text for its in caveats if its.need == need and not its.is_repaired)
    )
    return texts != "", texts


def _untold(caveats: tuple[Caveat, ...], reason: str) -> str:
    """The words of the caveats that the reason does not hold yet, in the order of the needs."""
    return "".join(f" {its.text}" for its in sorted(caveats) if its.text not in reason)


def source_table(evidence: pd.DataFrame, stars: pd.DataFrame, vet: VetSettings) -> pd.DataFrame:
    """Each signal's stars, the likeliest first, in the terms of an observer on the ground."""
    target = stars[stars["is_target"]].set_index("number").loc[stars["number"]]
    ra_deg = target["ra"].to_numpy()
    dec_deg = target["dec"].to_numpy()
    vectors = unit_vectors(stars["ra"].to_numpy(), stars["dec"].to_numpy())
    east = (vectors * unit_vectors(ra_deg + 90, 0 * dec_deg)).sum(axis=-1)
    north = (vectors * unit_vectors(ra_deg, dec_deg + 90)).sum(axis=-1)
    separation_arcsec = np.where(stars["is_target"], 0, 3600 * np.degrees(np.arcsin(np.hypot(east, north))))
    angle_deg = np.degrees(np.arctan2(east, north)) % 360

    is_rejected_by_noise = (evidence["p_value"] < vet.false_alarm_rate) & (
        evidence["event_sigma"] < EVENT_SIGMA
    )
    can_clear = ((evidence["objection"] == "") & ~is_rejected_by_noise).loc[stars["number"]].to_numpy()
    table = stars[["number", "source_id", "probability"]].assign(
        separation_arcsec=separation_arcsec,
        position_angle_deg=np.where(separation_arcsec > 1e-6, angle_deg, np.nan),
        delta_p_mag=stars["p_mag"] - target["p_mag"].to_numpy(),
        needed_depth_ppm=1e6 * stars["needed_depth"],
        **{name: stars[name] for name in ("ra", "dec", "p_mag", "p_value", "is_target")},
        is_cleared=can_clear & (stars["probability"] < (1 - vet.sure_probability) / 10),
        **{name: stars[name] for name in MOTION_COLUMNS},
        unmasking_power=stars["power"],
    )
    could_be = (table["needed_depth_ppm"].abs() < _DEEPEST_PPM) | (table["probability"] > 1e-6)
    is_strong = stars.groupby("number")["spr"].rank(ascending=False) <= 1 + _ALWAYS_LISTED
    listed = table[could_be | is_strong | table["is_target"]]
    return listed.sort_values(["number", "probability", "source_id"], ascending=[True, False, True])


def verdict_table(
    outcomes: Sequence[Observation | Problem],
    evidence: pd.DataFrame,
    sources: pd.DataFrame,
    parents: pd.DataFrame,
    vet: VetSettings,
    words: tuple[str, str],
) -> pd.DataFrame:
    """A row for each signal, by its number. `words` name a unit and a quarter."""
    given = _outcome_table(outcomes)
    target = sources[sources["is_target"]].set_index("number")
    best = sources.drop_duplicates("number").set_index("number")
    is_uncleared = ~sources["is_cleared"] & ~sources["is_target"]
    table = given[["signal", "source_id"]]
    evidence = evidence.reindex(table.index)
    n_left_out = given["n_left_out"]
    has_event = evidence["event_sigma"] >= EVENT_SIGMA
    is_placed = has_event & (evidence["objection"] == "")
    disagrees = evidence["agreement_p_value"] < vet.false_alarm_rate
    table = table.assign(
        verdict="undecided",
        p_value=target["p_value"],
        target_probability=target["probability"],
        unknown_probability=evidence["unknown_probability"],
        best_source_id=best["source_id"].astype("Int64"),
        best_probability=best["probability"],
        reason=given["problem"],
        depth_ppm=1e6 * evidence["depth"].where(evidence["depth"].abs() <= 1),
        depth_error_ppm=1e6 * evidence["depth_error"],
        degrees_of_freedom=evidence["degrees_of_freedom"].astype("Int64"),
        n_windows=given["n_windows"],
        n_uncleared=is_uncleared.groupby(sources["number"]).sum().astype("Int64"),
        is_trusted=n_left_out == 0,
        n_left_out=n_left_out,
        far_probability=evidence["far_probability"],
        **{ours: parents.get(theirs, np.nan) for theirs, ours in PARENT_COLUMNS.items()},
        **{name: evidence[name].where(is_placed) for name in OFFSET_COLUMNS},
        agreement_p_value=evidence["agreement_p_value"],
        odd_one_out=evidence["odd_parts"][disagrees].map(lambda parts: _named(parts, words)),
        catalogue_p_value=evidence["catalogue_p_value"],
        unmasking_power=evidence["neighbour_power"],
        plans=given["plans"].mask(given["plans"] == ""),
    )
    for name in ("parent", "odd_one_out", "plans"):
        table[name] = table[name].astype("string")
    table["is_parent_sure"] = table["is_parent_sure"].astype("boolean")
    compared = parents.reindex(index=table.index, columns=["epoch_offset_h", "light_ratio"]).notna()
    objection = evidence["objection"].fillna("")
    table["verdict"], table["reason"] = _verdicts(
        table, objection, has_event, compared["epoch_offset_h"], vet
    )
    table["rests_on_priors"] = (table["verdict"] == "on_target") & (evidence["power"] < 0.5)
    table["reason"] += _remarks(table, evidence, compared["light_ratio"])
    table["reason"] = (table["reason"] + " " + given["remarks"]).str.strip()
    return table


def _outcome_table(outcomes: Sequence[Observation | Problem]) -> pd.DataFrame:
    rows = []
    for its in outcomes:
        if isinstance(its, Problem):
            rows.append((its.cause, its.n_windows, 0, "", ""))
        else:
            n_left_out = sum(window.is_left_out for window in its.windows)
            plans = dict.fromkeys(window.columns.get("plan", "") for window in its.windows)
            rows.append(("", len(its.windows), n_left_out, " ".join(its.remarks), " ".join(plans)))
    numbers = pd.Index([its.signal.number for its in outcomes], name="number")
    return pd.DataFrame(rows, numbers, ["problem", "n_windows", "n_left_out", "remarks", "plans"]).assign(
        signal=[its.signal.name for its in outcomes],
        source_id=pd.array([its.signal.target.source_id for its in outcomes], "Int64"),
    )


def _verdicts(
    table: pd.DataFrame,
    objection: pd.Series,
    has_event: pd.Series,
    are_epochs_compared: pd.Series,
    vet: VetSettings,
) -> tuple[np.ndarray, ...]:
    is_rejected = table["p_value"] < vet.false_alarm_rate
    is_likely = table["target_probability"] > 0.5
    has_parent = table["is_parent_sure"].fillna(False)
    shared = are_epochs_compared.map({True: "ephemeris", False: "period"})
    match = "It shares its " + shared + " with " + table["parent"].fillna("")
    half_of_the_doubt = (1 - table["target_probability"]) / 2
    # The first case that holds decides.
    cases = [
        (table["reason"] != "", "undecided", table["reason"]),
        (
            table["n_left_out"] == table["n_windows"],
            "undecided",
            "Every window saturates or a bleed trail crosses it, so nothing can be tested.",
        ),
        (objection != "", "undecided", objection),
        (
            table["target_probability"].isna() | table["p_value"].isna(),
            "undecided",
            "No source can give this signal in these masks. Check them, and the depths.",
        ),
        (
            (is_rejected | has_parent) & ~has_event,
            "undecided",
            "The target is in doubt, but no source shows a clear event. The signal is weak, or its errors "
            "are too small.",
        ),
        (has_parent & is_likely, "undecided", match + ", but the windows point to the target."),
        (has_parent, "off_target", match + "."),
        (
            is_rejected & is_likely,
            "undecided",
            "The target does not fit, but no other source is likely. Check the errors, masks and tolerances.",
        ),
        (
            is_rejected & (table["far_probability"] > 0.5),
            "off_target",
            "The target does not fit. The light is lost as to a source far beyond the window.",
        ),
        (
            is_rejected & (table["unknown_probability"] > 0.5),
            "off_target",
            "The target does not fit, and no catalogued star is likely.",
        ),
        (is_rejected, "off_target", REJECTED),
        (table["target_probability"] > vet.sure_probability, "on_target", ON_TARGET),
        (
            table["degrees_of_freedom"].fillna(0) == 0,
            "undecided",
            "A single depth cannot tell the target from other sources that are bright enough.",
        ),
        (
            table["far_probability"] > half_of_the_doubt,
            "undecided",
            "A source beyond the window would fit too.",
        ),
        (
            table["unknown_probability"] > half_of_the_doubt,
            "undecided",
            "A source that is not in the catalogue would fit too.",
        ),
    ]
    conditions = [np.asarray(condition, bool) for condition, _, _ in cases]
    verdicts = np.select(conditions, [verdict for _, verdict, _ in cases], "undecided")
    reasons = [np.asarray(reason, object) for _, _, reason in cases]
    return verdicts, np.select(conditions, reasons, "A neighbour would fit too.")


def _remarks(table: pd.DataFrame, evidence: pd.DataFrame, is_light_compared: pd.Series) -> pd.Series:
    has_rival = (~table["is_parent_sure"]).fillna(False).astype(bool)
    same_event = " " + table["parent"].fillna("") + " shows the same event"
    n_left_out = table["n_left_out"]
    caveats = [its if isinstance(its, tuple) else () for its in evidence["caveats"]]
    untold = np.array(list(map(_untold, caveats, table["reason"])), object)
    remarks = [
        (has_rival & is_light_compared, same_event + ", with about as much light lost."),
        (
            has_rival & ~is_light_compared,
            same_event + ". Give its depth and magnitude to tell which is the source.",
        ),
        (
            table["rests_on_priors"],
            " That rests on the priors: this measurement could hardly have shown one.",
        ),
        (
            (n_left_out > 0) & (n_left_out < table["n_windows"]),
            " "
            + n_left_out.astype(str)
            + " window(s) saturate or lie under a bleed trail, and are left out.",
        ),
        (table["odd_one_out"].notna(), " The odd one out is " + table["odd_one_out"].fillna("") + "."),
        (evidence["is_odd_left_out"].eq(True), " It is left out, and the others decide."),
        (untold != "", untold),
    ]
    text = pd.Series("", table.index, object)
    for holds, remark in remarks:
        text += np.where(holds, remark, "")
    return text


def _named(parts: list[Part], words: tuple[str, str]) -> str:
    """Such as 'quarter 2', or 'group 1 in quarter 2 or group 3 in quarter 1'."""
    names = []
    for part in parts:
        given = [f"{word} {number}" for word, number in zip(words, part, strict=True) if number is not None]
        names.append(" in ".join(given))
    return " or ".join(names)
