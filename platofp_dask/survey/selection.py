"""Which stars are targets: the magnitude range, the user's list, and the sample per bin."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from platofp_dask.cluster.client import Cluster
from platofp_dask.config import Settings
from platofp_dask.store.schema import Stars
from platofp_dask.store.tiles import Store, StoredTile
from platofp_dask.summary.bins import magnitude_bin, n_bins
from platofp_dask.support.files import atomic, fingerprint
from platofp_dask.support.hashing import Purpose, lottery_number
from platofp_dask.survey.listed import is_in_range, is_seen, list_outcome


@dataclass(frozen=True)
class Selection:
    settings: Settings
    list_file: Path | None = None  # the listed targets' ids, sorted, and their names, for workers to read
    last_number: tuple[int, ...] | None = None  # the highest lottery number in each bin's sample

    def candidates(self, stars: Stars) -> np.ndarray:
        """The tile's own stars that are targets if a camera sees them."""
        chosen = np.flatnonzero(stars["is_own"] & is_in_range(stars["p_mag"], self.settings))
        if self.list_file is not None:
            with np.load(self.list_file) as listed:
                chosen = chosen[np.isin(stars["source_id"][chosen], listed["source_id"])]
        if self.last_number is not None:
            bins, numbers = self.lottery(stars, chosen)
            chosen = chosen[(bins >= 0) & (numbers <= np.array(self.last_number)[bins])]
        return chosen

    def lottery(self, stars: Stars, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each chosen star's bin and lottery number. A bin's sample is its lowest numbers."""
        targets = self.settings.targets
        numbers = lottery_number(stars["source_id"][chosen], targets.seed, Purpose.BIN_SAMPLE)
        return magnitude_bin(stars["p_mag"][chosen], targets), numbers

    def name_column(self, target_id: np.ndarray) -> dict[str, np.ndarray]:
        """The column `name` of these targets, or nothing if no list names them."""
        if self.list_file is None:
            return {}
        with np.load(self.list_file) as listed:
            if "name" not in listed:
                return {}
            names = listed["name"][listed["source_id"].searchsorted(target_id)]
        return {"name": np.char.decode(names).astype(str)}


@dataclass(frozen=True)
class Census:
    """What is known of the targets before any window is computed."""

    selection: Selection
    tiles: list[StoredTile]  # those that can hold a target
    list_fingerprint: str | None = None  # of the matched stars, which a change in any tile can alter
    field_per_bin: list[int] | None = None  # the targets that the sample was drawn from
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # what became of the list
    warnings: list[str] = field(default_factory=list)

    @property
    def key(self) -> str:
        """What a tile's results depend on, beyond its own stars and the settings."""
        return fingerprint(self.list_fingerprint, self.selection.last_number)


def take_census(store: Store, settings: Settings, scratch: Path, cluster: Cluster) -> Census:
    census = Census(Selection(settings), store.tiles)
    if settings.targets.list is not None:
        census = _census_of_list(store, settings, scratch / "target_list.npz")
    if settings.targets.per_bin is not None:
        parts = cluster.map("Choosing targets", _lowest_numbers, census.tiles, selection=census.selection)
        census = _with_sample(census, parts)
    return census


def _census_of_list(store: Store, settings: Settings, list_file: Path) -> Census:
    targets, tables, warnings = list_outcome(store, settings)
    columns = {"source_id": targets["source_id"].to_numpy()}
    if (targets["name"] != "").any():
        columns["name"] = np.array([name.encode() for name in targets["name"]])
    with atomic(list_file) as partial, partial.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **columns)
    needed = set(targets["tile"])
    return Census(
        Selection(settings, list_file),
        [tile for tile in store.tiles if tile.name in needed],
        fingerprint(targets["source_id"].tolist(), targets["name"].tolist()),
        tables=tables,
        warnings=warnings,
    )


def _lowest_numbers(tile: StoredTile, selection: Selection) -> list[tuple[int, np.ndarray]]:
    """For each bin, the tile's count of targets, and the lottery numbers of those that may be sampled."""
    stars = tile.read()
    settings = selection.settings
    chosen = selection.candidates(stars)
    seen = chosen[is_seen(stars["ra"][chosen], stars["dec"][chosen], settings)]
    bins, numbers = selection.lottery(stars, seen)
    by_bin = [np.sort(numbers[bins == n]) for n in range(n_bins(settings.targets))]
    return [(len(of_bin), of_bin[: settings.targets.per_bin]) for of_bin in by_bin]


def _with_sample(census: Census, by_tile: list[list[tuple[int, np.ndarray]]]) -> Census:
    targets = census.selection.settings.targets
    field_per_bin = []
    last_number = []
    for n in range(n_bins(targets)):
        field_per_bin.append(sum(tile[n][0] for tile in by_tile))
        numbers = np.concatenate([np.empty(0, np.int64), *(tile[n][1] for tile in by_tile)])
        last_number.append(int(np.sort(numbers)[: targets.per_bin].max(initial=-1)))
    selection = replace(census.selection, last_number=tuple(last_number))
    return replace(census, selection=selection, field_per_bin=field_per_bin)
