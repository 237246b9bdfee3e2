"""Going back into a finished run, for commands that need its pixels again."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from platofp_dask.catalog.eclipses import load_population
from platofp_dask.config import Settings
from platofp_dask.config.sources import METHOD_FILE_KEYS, all_keys
from platofp_dask.errors import PlatofpError
from platofp_dask.instrument.psf_library import prepare_library
from platofp_dask.instrument.views import unit_column
from platofp_dask.store.tiles import Store, finished_store
from platofp_dask.support.files import file_fingerprint
from platofp_dask.survey.chosen_windows import TileWindows
from platofp_dask.survey.kernel_inputs import Method
from platofp_dask.survey.receipts import holds_tile, result_paths
from platofp_dask.survey.results import Run

if TYPE_CHECKING:
    from platofp_dask.cluster.client import Cluster

_WINDOWS_UNDER_WAY = 150_000


def original_store(run: Run) -> Store:
    path = run.path / run.typed_record.store.path
    store = finished_store(path)
    if store is None or store.fingerprint != run.typed_record.store.fingerprint:
        raise PlatofpError(
            f"The store of {run.path}, {path}, has moved or changed since the run. "
            "Repeat the run on the store as it is now; unchanged tiles are reused."
        )
    return store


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
        settings = self.run.settings
        values = all_keys(settings)
        for key in METHOD_FILE_KEYS:
            if not values[key]:
                continue
            path = Path(values[key])
            if not path.is_file() or file_fingerprint(path) != self.run.typed_record.inputs[key]:
                raise PlatofpError(
                    f"{key}, {path}, has moved or changed since the run. Repeat the run with the file."
                )
        psfs = prepare_library(settings, self.scratch)
        return Method(self.settings, psfs, load_population(settings.eclipses))

    def read_windows(self, columns: list[str], is_wanted: Callable[[pa.Table], np.ndarray]) -> pd.DataFrame:
        """Wanted rows of the run's targets, each with its `unit` and the number of its `tile`."""
        unit = unit_column(self.run.settings)
        columns = list(dict.fromkeys(["source_id", "group", unit, "p_mag", *columns]))
        tile_keys = self.run.typed_record.tiles.keys
        names = [tile.name for tile in self.store.tiles] or list(tile_keys)
        parts = []
        for number, name in enumerate(names):
            if name not in tile_keys:  # a run with a list has only its tiles
                continue
            table = self._read_targets(name, tile_keys[name], columns)
            table = table.filter(is_wanted(table))
            parts.append(table.append_column("tile", pa.array(np.full(len(table), number, np.int32))))
        windows = pa.concat_tables(parts).to_pandas(use_threads=False)
        return windows.assign(unit=windows[unit].astype(np.int16))

    def windows_of(self, source_ids: np.ndarray, columns: list[str]) -> pd.DataFrame:
        """All windows of these stars, as `read_windows` gives them."""
        wanted = pd.Index(np.asarray(source_ids, np.int64)).unique()  # hashed once, for all tiles
        return self.read_windows(
            columns, lambda table: wanted.get_indexer(table["source_id"].to_numpy()) >= 0
        )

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

    def _read_targets(self, tile_name: str, key: str, columns: list[str]) -> pa.Table:
        folder = self.run.path
        if not holds_tile(folder, tile_name, key):
            raise PlatofpError(
                f"The files of {tile_name} in {folder} are damaged. Repeat the run to mend them."
            )
        path = result_paths(folder, tile_name)["targets"]
        with pq.ParquetFile(path, read_dictionary=["paper_metric"]) as file:
            present = [column for column in columns if column in file.schema_arrow.names]
            return file.read(present, use_threads=False)
