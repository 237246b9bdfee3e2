"""The Dask graph of a run: a partition per tile, the kernel on each, and a tree reduction of the tallies."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd
from distributed import futures_of

from platofp_dask.cluster.client import Cluster
from platofp_dask.store.tiles import StoredTile
from platofp_dask.summary.tally import empty_tally, merge_tallies
from platofp_dask.survey.tiles import STAR_FRAME, TileJob, process_partition, read_partition, read_tally

_TALLIES_PER_MERGE = 8


def _partitions(read: Callable[[Any], pd.DataFrame], items: list[Any], meta: pd.DataFrame) -> Any:
    # There are no strings, so converting them would only add a task to each partition.
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(read, items, meta=meta, enforce_metadata=False)


def _process(
    frame: pd.DataFrame, labels: list[tuple[str, str]], job: TileJob, partition_info: Any = None
) -> pd.DataFrame:
    return process_partition(frame, labels[partition_info["number"]], job)


def compute_tally(
    stale: list[tuple[StoredTile, str]], finished_tallies: list[Path], job: TileJob, cluster: Cluster
) -> pd.DataFrame:
    """Compute the stale tiles, each given with its key, and add the tallies of the finished ones."""
    parts = []
    if stale:
        tiles = [tile for tile, _ in stale]
        stars = _partitions(read_partition, tiles, STAR_FRAME)
        labels = [(tile.name, key) for tile, key in stale]
        parts.append(stars.map_partitions(_process, labels, job, meta=empty_tally(), enforce_metadata=False))
    if finished_tallies:
        parts.append(_partitions(read_tally, finished_tallies, empty_tally()))
    client = cluster.client()
    tallies = client.persist(dd.concat(parts) if len(parts) > 1 else parts[0])
    per_tile = futures_of(tallies)
    total = client.compute(
        tallies.reduction(
            _unchanged, merge_tallies, merge_tallies, meta=empty_tally(), split_every=_TALLIES_PER_MERGE
        )
    )
    del tallies  # so that each tile's tally is freed once it is merged
    with cluster.cancelling([total]), cluster.cancelling(per_tile):
        cluster.watch("Computing tiles", per_tile)
        return cluster.result(total)


def _unchanged(tally: pd.DataFrame) -> pd.DataFrame:
    return tally
