"""The ids of signals that give their target by position or by name."""

import numpy as np
import pandas as pd

from platofp_dask.catalog.targets.matching import find_by_name, match_entries
from platofp_dask.catalog.targets.target_list import make_entries
from platofp_dask.config import Settings
from platofp_dask.store.tiles import Store
from platofp_dask.support.log import log
from platofp_dask.survey.listed import listed_targets
from platofp_dask.survey.results import Run
from platofp_dask.vetting.signals import refuse


def with_target_ids(rows: pd.DataFrame, run: Run, store: Store, settings: Settings) -> pd.DataFrame:
    """Fill in `source_id`, and the names of the run's target list. `problem` says why an id is lacking."""
    has_position = rows["ra"].notna() & rows["dec"].notna()
    refuse(
        rows,
        rows["source_id"].isna() & ~has_position & (rows["name"] == ""),
        "it names no target. Give an id or a position.",
    )
    rows, named = rows.assign(problem=""), listed_targets(run)
    if named is None:
        named = pd.DataFrame({"source_id": np.empty(0, np.int64), "name": np.empty(0, object)})
    for name in rows.loc[rows["source_id"].isna() & (rows["name"] != ""), "name"].unique():
        if (source_id := find_by_name(name, named)) is not None:
            rows.loc[rows["source_id"].isna() & (rows["name"] == name), "source_id"] = source_id

    if (by_position := rows["source_id"].isna() & has_position).any():
        given = rows.loc[by_position, ["ra", "dec"]]
        places, which = np.unique(given.to_numpy(), axis=0, return_inverse=True)
        entries = make_entries(len(places), ra=places[:, 0], dec=places[:, 1])
        found = match_entries(entries, store, settings.targets.match_radius_arcsec).entries
        for doubtful in found[found["is_matched"] & (found["cause"] != "")].head(5).itertuples():
            log.warning(
                f"The signal at {doubtful.entry} is taken to be on {doubtful.source_id}, {doubtful.cause}."
            )
        found = found.iloc[which.ravel()]
        rows.loc[by_position, "source_id"] = pd.arrays.IntegerArray(
            found["source_id"].to_numpy(), ~found["is_matched"].to_numpy()
        )
    radius_arcsec = settings.targets.match_radius_arcsec
    rows.loc[rows["source_id"].isna(), "problem"] = "No star of the run's target list has this name."
    rows.loc[rows["source_id"].isna() & has_position, "problem"] = (
        f"The catalogue has no star within {radius_arcsec:g} arcsec."
    )
    listed = named.set_index("source_id")["name"].reindex(rows["source_id"].fillna(0).to_numpy(np.int64))
    return rows.assign(name=rows["name"].where(rows["name"] != "", listed.fillna("").to_numpy()))
