"""Which star of a store each entry of a list means: by its id, else by its position."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from platofp_dask.catalog.known_layouts import RELEASE_EPOCHS
from platofp_dask.catalog.targets.names import SEPARATOR, goes_by, joined
from platofp_dask.catalog.targets.star_search import find_ids, find_positions
from platofp_dask.catalog.targets.target_list import entry_of_word, read_entries
from platofp_dask.config import TargetSettings
from platofp_dask.errors import PlatofpError
from platofp_dask.store.positions import id_position_deg
from platofp_dask.store.schema import Stars
from platofp_dask.store.tiles import Store

NOT_IN_CATALOGUE = "not in the catalogue"


@dataclass(frozen=True)
class Matches:
    """`entries` has a row for each entry, in their order.

    Its columns are `row`, `entry` (what to call it), `name`, `priority`, `metric`, `listed_id`, `has_id`
    and `is_matched`; the star's `source_id` (0 if there is none), `ra`, `dec`, `p_mag`, `tile` and
    `separation_arcsec`; and `cause`, which says why it has no star, or why its star is in doubt.
    """

    entries: pd.DataFrame

    @property
    def targets(self) -> pd.DataFrame:
        """A row for each matched star, by id, with the names and the highest priority of its entries."""
        matched = self.entries[self.entries["is_matched"]]
        names: dict[int, list[str]] = defaultdict(list)
        metrics: dict[int, str] = {}
        for entry in matched.itertuples():
            names[entry.source_id].append(entry.name)
            if (
                entry.metric
                and metrics.setdefault(entry.source_id, entry.metric).lower() != entry.metric.lower()
            ):
                raise PlatofpError(
                    f"The list gives the star {entry.source_id} the metric {metrics[entry.source_id]}, but "
                    f"{entry.metric} in row {entry.row}. Give it one."
                )
        by_star = matched.groupby("source_id")
        stars = by_star[["ra", "dec", "p_mag", "separation_arcsec", "tile"]].first()
        listed = {
            "name": [joined(names[source_id]) for source_id in stars.index],
            "priority": by_star["priority"].max(),
            "metric": [metrics.get(source_id, "") for source_id in stars.index],
        }
        return pd.DataFrame(listed, index=stars.index).join(stars).reset_index()

    @property
    def problems(self) -> pd.DataFrame:
        """The entries that are `unused` or `doubtful`: `row`, `entry`, `outcome` and `cause`."""
        entries = self.entries[self.entries["cause"] != ""]
        outcome = np.where(entries["is_matched"], "doubtful", "unused")
        return entries.assign(outcome=outcome)[["row", "entry", "outcome", "cause"]]


def match_list(store: Store | Stars, targets: TargetSettings) -> Matches:
    """Match targets.list. It is an error if no entry has a star."""
    assert targets.list is not None
    matches = match_entries(read_entries(targets.list, targets.columns), store, targets.match_radius_arcsec)
    if not matches.entries["is_matched"].any():
        raise PlatofpError(
            f"No entry of {targets.list} matches a star of the catalogue. "
            f"{' '.join(describe_problems(matches.problems))} Check that the catalogue covers these stars, "
            "and that the list has Gaia DR3 ids, or positions in degrees."
        )
    return matches


def describe_problems(problems: pd.DataFrame) -> list[str]:
    """A sentence for each outcome and kind of cause. What follows a cause's colon is the entry's own."""
    kinds = problems["cause"].map(lambda cause: cause.partition(": ")[0])
    sentences = []
    for (outcome, kind), alike in problems.groupby([problems["outcome"], kinds], sort=False):
        what = "id(s)" if all(map(str.isdigit, alike["entry"])) else "row(s)"
        sentences.append(
            f"{len(alike):,} {what} of targets.list are {kind}, such as {', '.join(alike['entry'][:3])}. "
            + ("They are left out." if outcome == "unused" else "They are used, but check them.")
        )
    return sentences


def find_by_name(word: str, targets: pd.DataFrame) -> int | None:
    """The id of the one star that goes by this name, in a frame with `source_id` and `name`."""
    ids = targets["source_id"][[goes_by(names, word) for names in targets["name"].fillna("").astype(str)]]
    if ids.nunique() > 1:
        raise PlatofpError(f"'{word}' names several stars: {', '.join(map(str, ids[:5]))}. Give one's id.")
    return int(ids.iloc[0]) if len(ids) else None


def find_star(
    word: str, store: Store | Stars, targets: TargetSettings, named: pd.DataFrame | None = None
) -> pd.Series:
    """The row of `Matches.entries` for an id, 'Gaia DR3 123', a position or a name.

    Names are those of `named`, a frame with `source_id` and `name`, or else those of targets.list.
    """
    entry = entry_of_word(word)
    if entry is None:
        if named is None and targets.list is not None:
            named = match_list(store, targets).targets
        source_id = None if named is None else find_by_name(word, named)
        if source_id is None:
            raise PlatofpError(
                f"'{word}' is not an id, a position such as \"95.3 -47.9\", or the name of a star that "
                "targets.list matched. Give one of these."
            )
        entry = entry_of_word(str(source_id))
    star = match_entries(entry, store, targets.match_radius_arcsec).entries.iloc[0].copy()
    if not star["is_matched"]:
        raise PlatofpError(f"{word} is {star['cause']}. Check it, and what the catalogue covers.")
    if named is not None:
        star["name"] = joined(named["name"][named["source_id"] == star["source_id"]].fillna("").astype(str))
    return star


def match_entries(entries: pd.DataFrame, store: Store | Stars, radius_arcsec: float) -> Matches:
    """Find each entry's star. Of a store, only tiles that can hold one are read, one at a time."""
    entries = entries.reset_index(drop=True)
    by_id = find_ids(entries, store).set_index("entry")
    by_position = find_positions(entries[~entries.index.isin(by_id.index)], store, radius_arcsec)
    is_rival = by_position.duplicated("entry")
    nearest, rivals = by_position[~is_rival], by_position[is_rival].drop_duplicates("entry")
    stars = pd.concat([by_id, nearest.set_index("entry")])

    result = entries[["row", "name", "priority", "metric", "has_id"]].assign(
        entry=_labels(entries),
        listed_id=entries["source_id"],
        is_matched=entries.index.isin(stars.index),
        # Filled with 0, since a blank would turn the ids into floats.
        source_id=stars["source_id"].reindex(entries.index, fill_value=0),
    )
    result = result.join(stars.drop(columns="source_id"))
    result["cause"] = _causes(entries, result, rivals, radius_arcsec)
    return Matches(result)


def _labels(entries: pd.DataFrame) -> list[str]:
    return [
        entry.name.partition(SEPARATOR)[0]
        or (str(entry.source_id) if entry.has_id else "")
        or (f"{entry.ra:.5f} {entry.dec:+.5f}" if np.isfinite(entry.ra) else f"row {entry.row}")
        for entry in entries.itertuples()
    ]


def _causes(
    entries: pd.DataFrame, result: pd.DataFrame, rivals: pd.DataFrame, radius_arcsec: float
) -> np.ndarray:
    causes = np.full(len(entries), "", object)
    has_id, has_position = entries["has_id"], entries["ra"].notna()
    is_matched, is_lost_id = result["is_matched"], has_id & (result["source_id"] != entries["source_id"])
    causes[~has_id & ~has_position] = "neither a Gaia id nor a position"
    causes[~is_matched & has_position] = f"not within {radius_arcsec:g} arcsec of any star"
    causes[~is_matched & has_id] = NOT_IN_CATALOGUE
    if _look_rounded(entries["source_id"][is_lost_id]):
        causes[~is_matched & has_id] = f"{NOT_IN_CATALOGUE}, and look rounded by a spreadsheet or a float"
    for release in set(RELEASE_EPOCHS) - {"dr3"}:
        cause = f"{NOT_IN_CATALOGUE}, and from Gaia {release.upper()} (whose ids can differ from DR3's)"
        causes[~is_matched & has_id & (entries["release"] == release)] = cause
    # A row number or a TIC number in a column "id" was never meant to be found.
    could_be_gaias = np.isfinite(id_position_deg(entries["source_id"].to_numpy())[0])
    causes[is_matched & is_lost_id & could_be_gaias] = (
        f"matched by position, since the id is {NOT_IN_CATALOGUE}"
    )
    for entry, apart_arcsec in result["separation_arcsec"].loc[lambda apart: apart > radius_arcsec].items():
        causes[entry] = f"matched by id, far from the listed position: {apart_arcsec:.1f} arcsec"
    for rival in rivals.itertuples():
        causes[rival.entry] = (
            f"matched to the nearest of several stars within {radius_arcsec:g} arcsec: the next is "
            f"{rival.source_id}, of P = {rival.p_mag:.1f}, at {rival.separation_arcsec:.2f} arcsec"
        )
    return causes


def _look_rounded(ids: pd.Series) -> bool:
    """Whether all are floats, or end in zeros. One true id in eight is a float, so one is no evidence."""
    long = [int(source_id) for source_id in ids if source_id >= 10**17]
    are_floats = len(long) > 1 and all(source_id == float(source_id) for source_id in long)
    return are_floats or (bool(long) and all(source_id % 1000 == 0 for source_id in long))
