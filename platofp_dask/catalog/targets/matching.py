"""Which star an entry means: by its id, else its name, else its position. All commands ask here."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from platofp_dask.catalog.known_layouts import RELEASE_EPOCHS
from platofp_dask.catalog.targets.names import SEPARATOR, NameIndex, joined
from platofp_dask.catalog.targets.star_search import find_ids, find_positions
from platofp_dask.catalog.targets.target_list import entry_of_word, make_entries, read_entries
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
    and `is_matched`; the star's `source_id` (blank if there is none), `ra`, `dec`, `p_mag`, `tile` and
    `separation_arcsec`; and `cause`, which says why it has no star, or why its star is in doubt.
    """

    entries: pd.DataFrame

    @property
    def targets(self) -> pd.DataFrame:
        """A row for each matched star, by id, with the names and the highest priority of its entries."""
        matched = self.entries[self.entries["is_matched"]].astype({"source_id": np.int64})
        names: dict[int, list[str]] = defaultdict(list)
        metrics: dict[int, str] = {}
        for entry in matched.itertuples():
            names[entry.source_id].append(entry.name)
            if not entry.metric:
                continue
            first_metric = metrics.setdefault(entry.source_id, entry.metric)
            if first_metric.lower() != entry.metric.lower():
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


def describe_problems(problems: pd.DataFrame, table_name: str = "targets.list") -> list[str]:
    """A sentence for each outcome and kind of cause. What follows a cause's colon is the entry's own."""
    kinds = problems["cause"].map(lambda cause: cause.partition(": ")[0])
    sentences = []
    for (outcome, kind), alike in problems.groupby([problems["outcome"], kinds], sort=False):
        what = "id(s)" if all(map(str.isdigit, alike["entry"])) else "row(s)"
        sentences.append(
            f"{len(alike):,} {what} of {table_name} are {kind}, such as {', '.join(alike['entry'][:3])}. "
            + ("They are left out." if outcome == "unused" else "They are used, but check them.")
        )
    return sentences


def _name_index(named: pd.DataFrame) -> NameIndex:
    return NameIndex(named["source_id"], named["name"].fillna("").astype(str))


def find_by_name(word: str, named: pd.DataFrame) -> int | None:
    """The id of the one star that goes by this name, in a frame with `source_id` and `name`."""
    return _name_index(named).find(word)


def find_star(
    word: str,
    store: Store | Stars,
    targets: TargetSettings,
    named: pd.DataFrame | None = None,
    field_epoch: float | None = None,
) -> pd.Series:
    """The row of `Matches.entries` for an id, 'Gaia DR3 123', a position or a name.

    Names are those of `named`, a frame with `source_id` and `name`, or else those of targets.list.
    """
    entry = entry_of_word(word)
    is_name = entry is None
    if is_name:
        entry = make_entries(1, name=word)
        if named is None and targets.list is not None:
            named = match_list(store, targets).targets
    matches = match_entries(entry, store, targets.match_radius_arcsec, named=named, field_epoch=field_epoch)
    star = matches.entries.iloc[0].copy()
    if is_name and not star["is_matched"]:
        raise PlatofpError(
            f"'{word}' is not an id, a position such as \"95.3 -47.9\", or the name of a star that "
            "targets.list matched. Give one of these."
        )
    if not star["is_matched"]:
        raise PlatofpError(f"{word} is {star['cause']}. Check it, and what the catalogue covers.")
    if named is not None:
        its_names = named["name"][named["source_id"] == star["source_id"]]
        star["name"] = joined(its_names.fillna("").astype(str))
    return star


def match_entries(
    entries: pd.DataFrame,
    store: Store | Stars,
    radius_arcsec: float,
    *,
    named: pd.DataFrame | None = None,
    field_epoch: float | None = None,
) -> Matches:
    """Find each entry's star. Of a store, only tiles that can hold one are read, one at a time.

    `named` has the `source_id` and `name` of the stars that can be found by name. `field_epoch` is one more
    year that a position may be for.
    """
    entries = entries.reset_index(drop=True).assign(field_epoch=field_epoch or np.nan)
    by_id = find_ids(entries, store).set_index("entry")
    left = entries.drop(by_id.index)
    by_name = find_ids(_with_ids_of_names(left, named), store).set_index("entry")
    left = left.drop(by_name.index)
    by_position = find_positions(left, store, radius_arcsec)
    is_rival = by_position.duplicated("entry")
    nearest = by_position[~is_rival].set_index("entry")
    rivals = by_position[is_rival].drop_duplicates("entry")
    stars = pd.concat([by_id, by_name, nearest]).astype({"source_id": "Int64"})  # a float would round them

    result = entries[["row", "name", "priority", "metric", "has_id"]].assign(
        entry=_labels(entries), listed_id=entries["source_id"], is_matched=entries.index.isin(stars.index)
    )
    result = result.join(stars)
    way = pd.Series("position", entries.index)
    way.loc[by_id.index] = "id"
    way.loc[by_name.index] = "name"
    result["cause"] = _causes(entries, result, way, rivals, radius_arcsec)
    return Matches(result)


def _with_ids_of_names(entries: pd.DataFrame, named: pd.DataFrame | None) -> pd.DataFrame:
    """The entries that bear a known name, each with that star's id."""
    if named is None or not entries["name"].any():
        return entries[:0]
    index = _name_index(named)
    ids = pd.array([index.find(names) for names in entries["name"]], "Int64")
    known = entries.assign(source_id=ids, has_id=True).dropna(subset="source_id")
    return known.astype({"source_id": np.int64})


def _labels(entries: pd.DataFrame) -> list[str]:
    labels = []
    for entry in entries.itertuples():
        if entry.name:
            labels.append(entry.name.partition(SEPARATOR)[0])
        elif entry.has_id:
            labels.append(str(entry.source_id))
        elif np.isfinite(entry.ra):
            labels.append(f"{entry.ra:.5f} {entry.dec:+.5f}")
        else:
            labels.append(f"row {entry.row}")
    return labels


def _causes(
    entries: pd.DataFrame, result: pd.DataFrame, way: pd.Series, rivals: pd.DataFrame, radius_arcsec: float
) -> np.ndarray:
    """`way` is what each entry was matched by, if it was. A later cause replaces an earlier one."""
    causes = np.full(len(entries), "", object)
    has_id = entries["has_id"]
    has_position = entries["ra"].notna()
    is_matched = result["is_matched"]
    is_lost_id = has_id & (way != "id")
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
    for entry in entries.index[is_matched & is_lost_id & could_be_gaias]:
        causes[entry] = f"matched by {way[entry]}, since the id is {NOT_IN_CATALOGUE}"
    apart_arcsec = result["separation_arcsec"]
    for entry in entries.index[apart_arcsec > radius_arcsec]:
        causes[entry] = (
            f"matched by {way[entry]}, far from the listed position: {apart_arcsec[entry]:.1f} arcsec"
        )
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
