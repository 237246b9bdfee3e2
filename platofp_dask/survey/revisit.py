"""Going back into a finished run, for commands that need its pixels again."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from platofp_dask.catalog.eclipses import load_population
from platofp_dask.config import Settings
from platofp_dask.config.sources import METHOD_FILE_KEYS, all_keys
from platofp_dask.errors import PlatofpError
from platofp_dask.instrument.psf_library import prepare_library
from platofp_dask.store.tiles import Store, finished_store
from platofp_dask.support.files import file_fingerprint
from platofp_dask.survey.chosen_windows import TileWindows, read_windows
from platofp_dask.survey.kernel_inputs import Method
from platofp_dask.survey.results import Run

if TYPE_CHECKING:
    from platofp_dask.cluster.client import Cluster

_WINDOWS_UNDER_WAY = 150_000


def original_store(run: Run) -> Store:
    path = run.path / run.record["store"]["path"]
    store = finished_store(path)
    if store is None or store.fingerprint != run.record["store"]["fingerprint"]:
        raise PlatofpError(
            f"The store of {run.path}, {path}, has moved or changed since the run. "
            "Repeat the run on the store as it is now; unchanged tiles are reused."
        )
    return store


def original_method(run: Run, scratch: Path) -> Method:
    settings = run.settings
    values = all_keys(settings)
    for key in METHOD_FILE_KEYS:
        if not values[key]:
            continue
        path = Path(values[key])
        if not path.is_file() or file_fingerprint(path) != run.record["inputs"][key]:
            raise PlatofpError(
                f"{key}, {path}, has moved or changed since the run. Repeat the run with the file."
            )
    return Method(settings, prepare_library(settings, scratch), load_population(settings.eclipses))


@dataclass(frozen=True)
class Revisit:
    """A finished run with its inputs. Each is checked against the run's record when it is first used."""

    run: Run
    settings: Settings  # the run's, with those that the command applies
    scratch: Path  # for the PSFs, if the cache cannot hold them
    cluster: "Cluster | None" = None  # only `map_tiles` needs one

    @cached_property
    def store(self) -> Store:
        return original_store(self.run)

    @cached_property
    def method(self) -> Method:
        return replace(original_method(self.run, self.scratch), settings=self.settings)

    def read_windows(self, columns: list[str], is_wanted: Callable[[pa.Table], np.ndarray]) -> pd.DataFrame:
        """Wanted rows of the run's targets, each with its `unit` and the number of its `tile`."""
        return read_windows(self.run, self.store, columns, is_wanted)

    def windows_of(self, source_ids: np.ndarray, columns: list[str]) -> pd.DataFrame:
        """All windows of these stars, as `read_windows` gives them."""
        return self.read_windows(columns, lambda table: np.isin(table["source_id"], source_ids))

    def map_tiles(
        self, label: str, function: Callable[..., Any], windows: pd.DataFrame, **shared: Any
    ) -> Iterator[tuple[np.ndarray, Any]]:
        """Start `function(TileWindows, method, **shared)` for each tile, or each `batch` of one.

        Gives each task's places in `windows`, and its result.
        """
        assert self.cluster is not None
        if windows.empty:
            return iter(())
        self.cluster.client(self.store.path / "store.json", self.method.psfs.folder)
        tiles = self.store.tiles
        columns = {name: windows[name].to_numpy() for name in windows}
        tasks = windows.groupby(["tile", "batch"] if "batch" in windows else "tile")
        # The fullest go first, so that none is left running alone.
        places = sorted(tasks.indices.values(), key=len, reverse=True)

        def job_of(rows: np.ndarray) -> TileWindows:
            tile = tiles[columns["tile"][rows[0]]]
            return TileWindows(tile, {name: column[rows] for name, column in columns.items()})

        task = partial(function, method=self.method, **shared)
        n_ahead = len(places) * _WINDOWS_UNDER_WAY // len(windows)
        results = self.cluster.stream(label, task, (job_of(rows) for rows in places), len(places), n_ahead)
        return zip(places, results, strict=True)
