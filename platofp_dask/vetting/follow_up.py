"""From verdicts to a night at the telescope, and back: the rank, follow_up.csv, and what the observers saw.

follow_up.csv has a row for each star that may still be a signal's source. The observers fill in two of its
columns, and hand it back. Their notes are a further likelihood of each source, which multiplies its odds.
"""

import math
import os
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from platofp_dask.config.sections import VetSettings
from platofp_dask.errors import PlatofpError
from platofp_dask.instrument.pointing import offset_position_deg
from platofp_dask.store.stars import separation_arcsec
from platofp_dask.support.log import log, warn_of_some
from platofp_dask.tables.columns import Number, NumberReader, names_of, note_unread_columns
from platofp_dask.tables.detect import read_table
from platofp_dask.tables.layout import Batch, Layout, Table, texts
from platofp_dask.tables.units import angles_deg
from platofp_dask.vetting.nature import BINARY, PLANET_LIKE, UNCLEAR

RANK_RULE = (
    "Planet-like signals come first, then unclear ones, suspect ones, binaries, and last those off target; "
    "within each kind, first those that one night could settle, then the likelier targets, then the clearer "
    "events."
)
DERIVED_ID = "Its id is made from its position, and is not Gaia's."

# All of these are assumed, and none moves a verdict unless observers' notes are given.
# What a telescope of a metre does in one night. They move signals only within their kind.
_GROUND_DEPTH_PPM = 1000
_GROUND_RESOLUTION_ARCSEC = 2
_NIGHT_H = 8
# A night settles a signal if the sources that it could not see are less likely. Doubled, more are settled.
_MOST_HIDDEN_PROBABILITY = 0.1
# An uncatalogued source that is this likely gets a row, if it is off the target. Doubled, fewer do.
_LOCATED_PROBABILITY = 0.1
# Observers miss an eclipse, as by a wrong time or star, or see one that is not there. Doubling either rate
# doubles the odds that such a note leaves to the sources that it speaks against.
_MISS_RATE = 1e-3
_FALSE_SIGHTING_RATE = 1e-4
# A seen eclipse beats the priors: the star's probability first rises to this. Doubled, it moves no verdict.
_LEAST_SEEN_PROBABILITY = 0.1
# The error of a needed depth in another band. A limit must be 0.66 of that depth to exclude a star, and 0.44
# if the error is doubled. The likelihood below which a star is called excluded is the usual 5 %.
_LN_DEPTH_ERROR = 0.25
_EXCLUDED_LIKELIHOOD = 0.05
# A seen eclipse below this share of the needed depth counts as a limit. Doubled, more do.
_LEAST_DEPTH_SHARE = 1 / 3

_LEAST_LIMIT_PPM = 30  # beyond any night on the ground, so a smaller number is in per cent or mmag
_SAME_STAR_ARCSEC = 1.0
_SPREADSHEET_ROUNDING = 1e-5  # it saves a long number with six digits

_UNLISTED = ["unknown_probability", "far_probability"]
_OF_THE_SIGNAL = ["rank", "verdict", "nature", "period_d", "epoch_d", "duration_h"]
_NOTED = ["eclipse_seen", "observed_depth_ppm"]
_DEPTH = Number("observed_depth_ppm", "ppm", 0, 1e6)
_ANSWERS = {
    **dict.fromkeys(["yes", "y", "true", "1", "1.0"], "yes"),
    **dict.fromkeys(["no", "n", "false", "0", "0.0"], "no"),
    "": "",
}
_LAYOUT = Layout(
    names={name: (name,) for name in ("signal", "source_id", "ra", "dec", "eclipse_seen")}
    | names_of([_DEPTH]),
    needs={
        "the signal": [{"signal"}],
        "the star": [{"source_id"}, {"ra", "dec"}],
        "what was seen": [{"eclipse_seen"}],
    },
    remedy="Hand back follow_up.csv, with eclipse_seen (yes or no) and observed_depth_ppm filled in.",
)


def rank_signals(signals: pd.DataFrame, sources: pd.DataFrame, is_sound: pd.Series) -> pd.DataFrame:
    """`signals` with `one_night_settles` and `rank`, by RANK_RULE.

    The event must fit into the night. That settles a signal if it would show the eclipse on the target, with
    no rival too near to tell apart, or on nearly any rival, so that seeing none leaves the target. A shallow
    signal with no star left to clear gains nothing from a night.
    """
    is_deep = sources["needed_depth_ppm"] >= _GROUND_DEPTH_PPM
    is_apart = sources["separation_arcsec"] >= _GROUND_RESOLUTION_ARCSEC

    def probability_of(is_counted: pd.Series) -> pd.Series:
        counted = sources["probability"].where(is_counted & ~sources["is_target"], 0)
        return counted.groupby(sources["number"]).sum().reindex(signals.index)

    shows_the_target = signals.index.isin(sources.loc[is_deep & sources["is_target"], "number"])
    hidden = probability_of(~(is_deep & is_apart)) + signals[_UNLISTED].sum(axis=1)
    hidden = hidden.mask(shows_the_target, probability_of(~is_apart))
    significance = signals["depth_ppm"] / signals["depth_error_ppm"]
    has_event = (significance > 3) & is_sound.reindex(signals.index, fill_value=False)
    has_a_task = shows_the_target | (signals["n_uncleared"].fillna(0) > 0).to_numpy(bool)
    fits_a_night = ~(signals["duration_h"] > _NIGHT_H)
    settles = has_event & has_a_task & fits_a_night & (hidden < _MOST_HIDDEN_PROBABILITY)

    tier = (
        signals["nature"]
        .map({PLANET_LIKE: 0, UNCLEAR: 1, BINARY: 3})
        .mask(signals["is_suspect"], 2)
        .mask(signals["verdict"] == "off_target", 4)
    )
    # To a per cent, or digits that mean nothing would decide.
    likelihood = signals["target_probability"].round(2).where(has_event).fillna(-1)
    order = np.lexsort((-significance.fillna(-np.inf), -likelihood, ~settles, tier))
    return signals.assign(one_night_settles=settles, rank=np.argsort(order) + 1)


def located_sources(signals: pd.DataFrame, sources: pd.DataFrame) -> pd.DataFrame:
    """Rows like those of `sources`, for the uncatalogued sources whose place is known.

    Their brightness is unknown, so the needed depth is that of the blend with the target.
    """
    east, north = signals["offset_east_arcsec"], signals["offset_north_arcsec"]
    is_rejected = signals["p_value"] < _EXCLUDED_LIKELIHOOD
    is_apart = is_rejected | (np.hypot(east, north) > 3 * signals["offset_major_arcsec"])
    located = signals[is_apart & east.notna() & (signals["unknown_probability"] > _LOCATED_PROBABILITY)]
    target = sources[sources["is_target"]].set_index("number").loc[located.index]
    east, north = east[located.index].to_numpy(float), north[located.index].to_numpy(float)
    ra_deg, dec_deg = offset_position_deg(target["ra"].to_numpy(), target["dec"].to_numpy(), east, north)
    return target[["signal", "epoch_yr", "needed_depth_ppm"]].assign(
        number=located.index,
        probability=located["unknown_probability"],
        separation_arcsec=np.hypot(east, north),
        position_angle_deg=np.degrees(np.arctan2(east, north)) % 360,
        ra=ra_deg,
        dec=dec_deg,
        position_error_arcsec=located["offset_major_arcsec"],
        is_target=False,
        is_cleared=False,
        is_id_derived=False,
        note="No catalogue lists it. The depth is that of its blend with the target.",
    )


def follow_up_table(signals: pd.DataFrame, sources: pd.DataFrame, notes: pd.DataFrame | None) -> pd.DataFrame:
    """follow_up.csv, in the order of the ranks. The observers' notes stay in it, so it can go round again."""
    rows = sources.astype({"source_id": "Int64"}).assign(note="")
    rows.loc[rows["is_id_derived"], "note"] = DERIVED_ID
    is_impossible = rows["needed_depth_ppm"] > 1e6
    rows.loc[is_impossible, "note"] += " Only if it gives more light than the catalogue says, and loses all."
    rows["note"] = rows["note"].str.strip()
    rows = pd.concat([rows, located_sources(signals, sources)], ignore_index=True)
    rows["needed_depth_ppm"] = rows["needed_depth_ppm"].where(rows["needed_depth_ppm"] > 0).clip(upper=1e6)
    rows = rows.assign(eclipse_seen="", observed_depth_ppm=np.nan)
    if notes is not None:
        rows = _with_notes(rows, notes)
    # Without an event no star is cleared, but most could still not be the source.
    is_hopeless = (rows["needed_depth_ppm"] == 1e6) & (rows["probability"] < _MISS_RATE)
    rows = rows[~(rows["is_cleared"] | is_hopeless) | (rows["eclipse_seen"] != "")]
    rows = rows.drop(columns="signal").join(signals[["signal", *_OF_THE_SIGNAL]], on="number")
    rows = rows.sort_values(["rank", "probability"], ascending=[True, False], kind="stable")
    released = [name for name in sources if name not in ("number", "is_cleared", "is_id_derived")]
    more = ["position_error_arcsec", "is_id_derived", "is_cleared", "note"]
    return rows[[*released, *_OF_THE_SIGNAL, *more, *_NOTED]].reset_index(drop=True)


def _with_notes(rows: pd.DataFrame, notes: pd.DataFrame) -> pd.DataFrame:
    """A note on a source that has no row, such as one that the observers found, becomes a row."""
    ids = rows["source_id"].astype("string").fillna("")
    place_of = {key: place for place, key in enumerate(zip(rows["number"], ids, strict=True))}
    added = []
    for note in notes.itertuples():
        place = place_of.get((note.number, note.star_id))
        if place is not None and (
            note.star_id or _apart_arcsec(note, rows.loc[[place]]).item() < _SAME_STAR_ARCSEC
        ):
            rows.loc[place, _NOTED] = [note.eclipse_seen, note.observed_depth_ppm]
            del place_of[note.number, note.star_id]
        else:
            added.append(note.Index)
    new = notes.loc[added, ["number", "ra", "dec", *_NOTED]].assign(
        source_id=pd.array([int(text) if text else None for text in notes.loc[added, "star_id"]], "Int64"),
        **dict.fromkeys(["is_target", "is_cleared", "is_id_derived"], False),
    )
    return pd.concat([rows, new], ignore_index=True) if added else rows


def read_notes(source: Any) -> pd.DataFrame | None:
    """The rows of a follow_up.csv that are filled in, if any. Ids stay text, since they may be rounded."""
    label = str(source) if isinstance(source, str | os.PathLike) else "the table of follow-up"
    with read_table(source, _LAYOUT, label) as table:
        reader = NumberReader(table, [_DEPTH])
        parts = [_read_batch(batch, table, reader) for batch in table.batches_to_hold()]
        reader.finish()
        note_unread_columns(table, "observed|seen|limit", "Only eclipse_seen and observed_depth_ppm count.")
    if not any(map(len, parts)):
        log.warning(f"{label} has no row with eclipse_seen filled in, so it changes nothing.")
        return None
    return pd.concat(parts, ignore_index=True)


def _read_batch(batch: Batch, table: Table, reader: NumberReader) -> pd.DataFrame:
    rows = pd.DataFrame(reader.read(batch))
    rows["eclipse_seen"] = [_ANSWERS.get(word.lower()) for word in texts(batch, "eclipse_seen")]
    has_depth = rows["observed_depth_ppm"] > 0
    faults = {
        "is neither yes nor no. Leave it blank if the star was not observed.": rows["eclipse_seen"].isna(),
        "stands beside a depth. Say whether an eclipse was seen: yes or no.": has_depth
        & (rows["eclipse_seen"] == ""),
        "needs the least depth that would have shown, in observed_depth_ppm.": ~has_depth
        & (rows["eclipse_seen"] == "no"),
    }
    for problem, is_bad in faults.items():
        if is_bad.any():
            raise batch.fault("eclipse_seen", int(is_bad.argmax()), problem)
    is_too_fine = has_depth & (rows["observed_depth_ppm"] < _LEAST_LIMIT_PPM)
    if is_too_fine.any():
        problem = f"is below {_LEAST_LIMIT_PPM} ppm. For per cent, name the column observed_depth_percent."
        raise batch.fault("observed_depth_ppm", int(is_too_fine.argmax()), problem)
    has_positions = {"ra", "dec"} <= batch.cells.keys()
    rows = rows.assign(
        place=[f"{batch.label}, {batch.row_word} {row}" for row in batch.rows],
        signal=texts(batch, "signal"),
        given_id=texts(batch, "source_id"),
        ra=angles_deg(batch, table, "ra", counts_hours=True) if has_positions else np.nan,
        dec=angles_deg(batch, table, "dec") if has_positions else np.nan,
    )
    return rows[rows["eclipse_seen"] != ""]


def place_notes(
    notes: pd.DataFrame, names: pd.Series, evidence: pd.DataFrame, stars: pd.DataFrame
) -> pd.DataFrame:
    """Give each note its signal's `number`, and its star's row `star` and `star_id`, or -1 and ''.

    `names` has the tested signals' names by their numbers. A spreadsheet rounds an id of 19 digits and drops
    the last 0 of 101.10, so a star is also found by its position, and a signal by its name as a number.
    """
    rows_of = stars.groupby("number").indices
    # Our files put an apostrophe before a name that a spreadsheet would take for a formula.
    numbers = {name.strip().lstrip("'"): number for number, name in names.items()}
    values = pd.to_numeric(names, errors="coerce").astype(float)

    def sources_of(number: int) -> pd.DataFrame:
        return _sources_by_place(stars.iloc[rows_of[number]], evidence.loc[number])

    placed = []
    strays = []
    for note in notes.itertuples():
        name = note.signal.lstrip("'")
        fitting = [numbers[name]] if name in numbers else _spelt_as(name, values)
        if len(fitting) > 1:
            fitting = [n for n in fitting if _apart_arcsec(note, sources_of(n)).min() < _SAME_STAR_ARCSEC]
            if len(fitting) != 1:
                raise PlatofpError(
                    f"{note.place}: '{name}' could be several signals, since a spreadsheet has rounded it. "
                    "Give the name with all its digits, as text."
                )
        if not fitting:
            strays.append(f"{note.place}: '{name}' is no signal that was tested, so the note is not used.")
            continue
        star = _star_of(note, sources_of(fitting[0]))
        placed.append((note.Index, fitting[0], star, "" if star < 0 else str(stars.at[star, "source_id"])))
    warn_of_some(strays, "more notes are on such signals.")
    found = pd.DataFrame(placed, columns=["index", "number", "star", "star_id"]).set_index("index")
    return notes.join(found, how="inner")


def _spelt_as(name: str, values: pd.Series) -> list[int]:
    """The signals whose names are numbers, and which a spreadsheet could have saved under this name."""
    value = float(pd.to_numeric(name.replace(",", "."), errors="coerce"))
    is_rounded = "e" in name.lower() or (len(name) > 15 and name.endswith("0"))
    return values.index[(values - value).abs() <= is_rounded * _SPREADSHEET_ROUNDING * abs(value)].tolist()


def _sources_by_place(stars: pd.DataFrame, evidence: pd.Series) -> pd.DataFrame:
    """One signal's stars with their ids as text, and in the row -1 any source that it has located."""
    sources = stars[["source_id", "ra", "dec"]].astype({"source_id": str})
    if evidence["unknown_probability"] > _LOCATED_PROBABILITY:
        sources = pd.concat([sources, _located(stars, evidence).dropna()])
    return sources


def _located(stars: pd.DataFrame, evidence: pd.Series) -> pd.DataFrame:
    """The place at which one signal's windows put its source, or NaN."""
    target = stars[stars["is_target"]]
    east, north = (np.array([evidence[f"offset_{axis}_arcsec"]], float) for axis in ("east", "north"))
    ra_deg, dec_deg = offset_position_deg(target["ra"].to_numpy(), target["dec"].to_numpy(), east, north)
    return pd.DataFrame({"source_id": "", "ra": ra_deg, "dec": dec_deg}, [-1])


def _apart_arcsec(note: Any, sources: pd.DataFrame) -> pd.Series:
    place_deg = (np.array([note.ra]), np.array([note.dec]))
    apart_arcsec = separation_arcsec(sources["ra"].to_numpy(), sources["dec"].to_numpy(), *place_deg)
    return pd.Series(apart_arcsec, sources.index)


def _star_of(note: Any, sources: pd.DataFrame) -> int:
    has_the_id = sources["source_id"] == note.given_id
    if note.given_id and has_the_id.any():
        return int(has_the_id.idxmax())
    if math.isnan(note.ra + note.dec):
        raise PlatofpError(
            f"{note.place}: '{note.given_id}' is no star of {note.signal}. Give its ra and dec too."
        )
    apart_arcsec = _apart_arcsec(note, sources[sources.index >= 0] if note.given_id else sources)
    nearest, second = np.append(np.sort(apart_arcsec), np.inf)[:2]
    if nearest < _SAME_STAR_ARCSEC and second - nearest < 0.01:
        raise PlatofpError(
            f"{note.place}: two stars lie there. Give the source_id with all its digits, as text."
        )
    if nearest < _SAME_STAR_ARCSEC:
        return int(apart_arcsec.idxmin())
    if note.given_id:
        raise PlatofpError(
            f"{note.place}: no star of {note.signal} has that id or position. For a star that the catalogue "
            "lacks, leave source_id blank."
        )
    return -1


class Sighting(NamedTuple):
    """What the notes on one signal come to."""

    verdict: str  # '' leaves it to the probabilities
    text: str
    excludes_the_target: bool = False


def weigh_notes(
    notes: pd.DataFrame, evidence: pd.DataFrame, stars: pd.DataFrame, vet: VetSettings
) -> tuple[pd.DataFrame, pd.DataFrame, dict[int, Sighting]]:
    """Update the posterior by placed notes. The frames are those of `Findings`.

    A star that needs the depth d shows no eclipse down to the limit L with the likelihood
    m + (1 - m) Phi(ln(L / d) / s), where m is the rate of misses and s the error of ln d. Any other source
    does so for certain. If a star did show it, every other source has the likelihood of a false sighting. An
    uncatalogued source may be of any faintness, so not seeing it tells nothing.
    """
    evidence = evidence.copy()
    stars = stars.assign(is_excluded=False)
    rows_of = stars.groupby("number").indices
    sightings = {}
    for number, its_notes in notes.groupby("number"):
        its = stars.iloc[rows_of[number]]
        odds = pd.concat([its["probability"], evidence.loc[number, _UNLISTED].astype(float)])
        needed_ppm = 1e6 * its["needed_depth"].clip(1e-9, 1).reindex(its_notes["star"]).to_numpy()
        is_shallow = its_notes["observed_depth_ppm"].between(0, _LEAST_DEPTH_SHARE * needed_ppm, "neither")
        is_seen = (its_notes["eclipse_seen"] == "yes") & ~is_shallow
        seen = set(its_notes.loc[is_seen, "star"])
        # Several nights share the error of the needed depth, so only a star's best limit counts.
        ratios = (its_notes["observed_depth_ppm"] / needed_ppm)[~is_seen]
        ratios = ratios.groupby(its_notes["star"]).min().dropna()
        likelihoods = _MISS_RATE + (1 - _MISS_RATE) * ndtr(np.log(ratios) / _LN_DEPTH_ERROR)
        odds.loc[likelihoods.index] *= likelihoods
        stars.loc[likelihoods.index, "is_excluded"] = likelihoods < _EXCLUDED_LIKELIHOOD
        unlisted = its_notes[is_seen & (its_notes["star"] < 0)]
        fits_unlisted = all(
            _lies_at_the_source(note, its, evidence.loc[number]) for note in unlisted.itertuples()
        )
        sightings[number] = _sighting(seen, stars.loc[its.index], fits_unlisted, vet)
        if sightings[number].verdict in ("on_target", "off_target"):
            source = "unknown_probability" if -1 in seen else seen.pop()
            odds.loc[source] = max(odds.loc[source], _LEAST_SEEN_PROBABILITY) / _FALSE_SIGHTING_RATE
        probability = odds / odds.sum()
        stars.loc[its.index, "probability"] = probability.loc[its.index]
        evidence.loc[number, _UNLISTED] = probability.loc[_UNLISTED]
    return evidence, stars.drop(columns="is_excluded"), sightings


def _lies_at_the_source(note: Any, stars: pd.DataFrame, evidence: pd.Series) -> bool:
    """Within five sigma, or the windows do not locate it."""
    reach_arcsec = _SAME_STAR_ARCSEC + 5 * evidence["offset_major_arcsec"]
    return not _apart_arcsec(note, _located(stars, evidence)).item() > reach_arcsec


def _sighting(seen: set[int], stars: pd.DataFrame, fits_unlisted: bool, vet: VetSettings) -> Sighting:
    """`seen` has the rows of the stars that showed the eclipse, and -1 for an uncatalogued one."""
    target = stars["is_target"].idxmax()
    fits = (~(stars["p_value"] < vet.false_alarm_rate)).to_dict() | {-1: fits_unlisted}
    if not seen:
        if stars.at[target, "is_excluded"]:
            return Sighting("", "Observers saw no eclipse on the target that is deep enough.", True)
        if n_excluded := stars["is_excluded"].sum():
            return Sighting("", f"Observers saw no eclipse that is deep enough on {n_excluded} neighbour(s).")
        return Sighting("", "The observers' limits rule out no star.")
    if len(seen) > 1 or any(star >= 0 and stars.at[star, "is_excluded"] for star in seen):
        return Sighting(
            "undecided", "The observers' notes contradict each other. Are two stars in one aperture?"
        )
    (star,) = seen
    if star == target:
        if fits[target]:
            return Sighting("on_target", "Observers saw the eclipse on the target.")
        return Sighting(
            "undecided", "Observers saw the eclipse on the target, which does not fit. Is it a blend?"
        )
    named = "a star that the catalogue lacks" if star < 0 else f"the star {stars.at[star, 'source_id']}"
    found = f"Observers saw the eclipse on {named}"
    if fits[target] and not fits[star]:
        return Sighting(
            "undecided", f"{found}, but only the target fits the windows. Check that star's aperture."
        )
    return Sighting("off_target", f"{found}.")


def with_sightings(signals: pd.DataFrame, sightings: dict[int, Sighting]) -> pd.DataFrame:
    """The verdicts that follow from the observers' notes, beyond what the new probabilities have done."""
    signals = signals.copy()
    for number, (verdict, text, excludes_the_target) in sightings.items():
        if excludes_the_target and signals.at[number, "verdict"] != "off_target":
            verdict = "off_target" if signals.at[number, "target_probability"] < 0.5 else "undecided"
            text += " Yet it is still the likeliest: check the ephemeris." * (verdict == "undecided")
        if verdict in ("", signals.at[number, "verdict"]):
            text += " " + signals.at[number, "reason"]
        signals.at[number, "reason"] = text
        if verdict:
            signals.loc[number, ["verdict", "rests_on_priors"]] = [verdict, False]
    return signals


def with_named_sources(signals: pd.DataFrame, sources: pd.DataFrame) -> pd.DataFrame:
    """A rejected target is not the likeliest star, and a derived id is said to be one."""
    signals = signals.copy()
    is_the_target = (signals["best_source_id"] == signals["source_id"]).fillna(False).astype(bool)
    is_rejected = is_the_target & (signals["verdict"] == "off_target")
    signals.loc[is_rejected, "best_source_id"] = pd.NA
    signals.loc[is_rejected, "best_probability"] = np.nan
    of_derived_targets = sources.loc[sources["is_target"] & sources["is_id_derived"], "number"]
    signals["is_id_derived"] = signals.index.isin(of_derived_targets)
    best = sources.drop_duplicates("number").set_index("number")
    is_named = ~best["is_target"] & (best["probability"] > 0.5)
    for star in best[best["is_id_derived"] & is_named].itertuples():
        place = f" The likeliest star is at {star.ra:.5f} {star.dec:+.5f}."
        signals.loc[star.Index, "reason"] += f"{place} {DERIVED_ID}"
    return signals
