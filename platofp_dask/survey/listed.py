"""What a run makes of its target list, and the names that a finished run knows."""

import math

import numpy as np
import pandas as pd

from platofp_dask.catalog.targets.matching import NOT_IN_CATALOGUE, Matches, describe_problems, match_list
from platofp_dask.config import Settings
from platofp_dask.errors import PlatofpError
from platofp_dask.instrument.geometry import count_cameras, place
from platofp_dask.store.tiles import Store
from platofp_dask.survey.results import Run

_OUT_OF_RANGE = "outside targets.range_p_mag"
_OUT_OF_FIELD = "outside the field"
_SAVED_COLUMNS = {"source_id": "int64", "name": "str", "priority": "float64", "metric": "str"}


def is_in_range(p_mag: np.ndarray, settings: Settings) -> np.ndarray:
    low, high = settings.targets.range_p_mag
    return (p_mag >= low) & (p_mag <= high)


def is_seen(ra_deg: np.ndarray, dec_deg: np.ndarray, settings: Settings) -> np.ndarray:
    return count_cameras(place(ra_deg, dec_deg, settings), settings) > 0


def list_outcome(store: Store, settings: Settings) -> tuple[pd.DataFrame, dict[str, pd.DataFrame], list[str]]:
    """The listed stars that are targets, the run's tables on the list, and warnings."""
    entries = match_list(store, settings.targets).entries.copy()
    found = entries[entries["is_matched"]]
    in_range = is_in_range(found["p_mag"].to_numpy(), settings)
    seen = is_seen(found["ra"].to_numpy(), found["dec"].to_numpy(), settings)
    is_absent = entries["has_id"] & ~entries["is_matched"]
    reason = pd.Series(np.where(is_absent, NOT_IN_CATALOGUE, ""), dtype=object)
    reason[found.index[~seen]] = _OUT_OF_FIELD
    reason[found.index[~in_range]] = _OUT_OF_RANGE
    ids = entries["source_id"].where(entries["is_matched"], entries["listed_id"])
    unused_ids = pd.DataFrame({"source_id": ids, "reason": reason})[reason != ""].drop_duplicates("source_id")

    no_targets = found.index[~(seen & in_range)]
    entries.loc[no_targets, "is_matched"] = False
    entries.loc[no_targets, "cause"] = reason[no_targets]
    for entry, p_mag in found["p_mag"][~in_range].items():
        entries.at[entry, "cause"] = f"{_OUT_OF_RANGE}: P = {p_mag:.2f}"
    matches = Matches(entries)
    sentences = describe_problems(matches.problems)
    advice = _how_to_admit(found["p_mag"][seen & ~in_range], settings)
    if not entries["is_matched"].any():
        raise PlatofpError(
            f"No star of {settings.targets.list} is a target. {' '.join(sentences)} "
            + " ".join(advice or ["Check field.pointing."])
        )
    targets = matches.targets
    tables = {
        "target_list": targets[[*_SAVED_COLUMNS, "p_mag", "separation_arcsec"]],
        "list_problems": matches.problems,
        "unused_ids": unused_ids.sort_values(["reason", "source_id"]),
    }
    warnings = [f"{sentence} All are in tables/list_problems.csv." for sentence in sentences]
    return targets, tables, warnings + advice


def _how_to_admit(p_mag: pd.Series, settings: Settings) -> list[str]:
    if not len(p_mag):
        return []
    low, high = settings.targets.range_p_mag
    low = min(low, math.floor(4 * p_mag.min()) / 4)
    high = max(high, math.ceil(4 * p_mag.max()) / 4)
    return [
        f"To admit the listed stars that are too bright or faint, add --set 'targets.range_p_mag=[{low:g},"
        f"{high:g}]'. The assignment serves every listed star that is admitted."
    ]


def listed_targets(run: Run) -> pd.DataFrame | None:
    """The `source_id`, `name`, `priority` and `metric` of a run's listed targets; None if it kept none."""
    path = run.path / "tables" / "target_list.csv"
    if run.settings.targets.list is None or not path.is_file():
        return None
    targets = pd.read_csv(path, usecols=list(_SAVED_COLUMNS), dtype=_SAVED_COLUMNS, keep_default_na=False)
    # The apostrophe is what keeps a spreadsheet from running a name such as -12 345.
    return targets.assign(name=targets["name"].str.removeprefix("'"))
