"""`platofp simulate --series`: ephemerides with known sources, and one table of their time series."""

import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from platofp_dask.config import Settings
from platofp_dask.errors import PlatofpError
from platofp_dask.instrument.views import unit_column
from platofp_dask.simulation.events import Signal
from platofp_dask.simulation.job import draw_signals, tile_signals, windows_on_board
from platofp_dask.simulation.series import Eclipse, SeenWindow, longest_duration_h, simulate_series
from platofp_dask.simulation.true_windows import Frame, TrueWindow
from platofp_dask.survey.chosen_windows import TileWindows, in_batches
from platofp_dask.survey.kernel_inputs import Method
from platofp_dask.survey.revisit import Revisit

_TRUTH = ["true_source_id", "true_kind", "true_depth_ppm"]
_PLACE = ["window_x_px", "window_y_px"]


def series_path(given: Path, ephemerides: Path, settings: Settings) -> Path:
    """The file to write. A name with no suffix is that of a folder."""
    path = given / "series.parquet" if given.is_dir() or not given.suffix else given
    suffixes = (".parquet",) if settings.simulate.imagettes else (".parquet", ".csv")
    if path.suffix.lower() not in suffixes:
        raise PlatofpError(f"The series' name must end in {' or '.join(suffixes)}, but is {path}.")
    if path.resolve() == ephemerides.resolve():
        raise PlatofpError(f"The series and the ephemerides cannot both be {path}. Give each its own name.")
    return path


def simulate_with_series(revisit: Revisit, path: Path) -> pd.DataFrame:
    """Write the series to a .parquet or .csv file, and give the ephemerides."""
    settings = revisit.settings
    windows = windows_on_board(revisit)
    rows = draw_signals(revisit, windows, partial(_one_for_each_star, settings=settings))
    signals = rows.drop_duplicates("trial")
    # The chosen trials are made again, this time with their series, which wait on disk.
    trials = signals[["trial", "event", "source_id"]].merge(windows).sort_values(["trial", "unit"])
    done = revisit.map_tiles(
        "Making series", _series_of_tile, in_batches(trials, "trial"), folder=revisit.scratch
    )
    timings = pd.concat([part for _, part in done])
    _join((revisit.scratch / f"{trial}.arrow" for trial in signals.sort_values("source_id")["trial"]), path)

    columns = ["signal", "source_id", "period_d", "epoch_d", "duration_h", *_TRUTH]
    if settings.simulate.days_since_update:  # then each window has a row, to tell where its target lay
        return rows.merge(timings)[[*columns, unit_column(settings), *_PLACE]]
    return signals.merge(timings)[columns]


def _one_for_each_star(rows: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """A star has one series, so it gets one of its signals: any that a series can hold."""
    is_held = (rows["true_kind"] != "far") & (rows["duration_h"] <= longest_duration_h(settings))
    signals = rows.loc[is_held, ["source_id", "trial", "event"]].drop_duplicates()
    shuffled = signals.sample(frac=1, random_state=np.random.default_rng(settings.simulate.seed))
    return rows.merge(shuffled.sort_values("trial", kind="stable").drop_duplicates("source_id"))


def _series_of_tile(job: TileWindows, method: Method, folder: Path) -> pd.DataFrame:
    settings = method.settings
    columns = job.columns
    timings = []
    for rows, frames, signals in tile_signals(job, method):
        trial = columns["trial"][rows[0]]
        signal = signals[columns["event"][rows[0]]]
        truth = signal.rows[0]
        eclipse = Eclipse(
            source=int(signal.is_there[: signal.source].sum()),
            depth=1e-6 * truth["true_depth_ppm"],
            duration_h=truth["duration_h"],
            is_planet=truth["true_kind"] == "planet",
        )
        windows = [_seen(*window, signal) for window in zip(frames, signal.windows, strict=True)]
        random = np.random.default_rng([settings.simulate.seed, trial, 1])
        series = simulate_series(windows, eclipse, settings, random)
        timings.append({"trial": trial, "period_d": series.period_d, "epoch_d": series.epoch_d})

        tables = []
        for row, values in zip(rows, series.windows, strict=True):
            keys = ("source_id", unit_column(settings), "quarter")
            named = {key: np.full(len(values["time_d"]), columns[key][row]) for key in keys}
            tables.append(pa.table({name: _cells(its) for name, its in (named | values).items()}))
        with pa.ipc.new_file(folder / f"{trial}.arrow", tables[0].schema) as file:
            file.write_table(pa.concat_tables(tables))
    return pd.DataFrame(timings)


def _seen(frame: Frame, window: TrueWindow, signal: Signal) -> SeenWindow:
    def images_e(x_px: float, y_px: float) -> np.ndarray:
        return window.images_e(x_px, y_px)[signal.is_there]

    return SeenWindow(images_e, frame.metric, frame.mask_nom, frame.mask_second)


def _cells(values: np.ndarray) -> pa.Array:
    if values.ndim == 2:
        return pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])
    return pa.array(values, from_pandas=True)


def _join(parts: Iterator[Path], path: Path) -> None:
    """Star by star, each a row group of its own, so that a reader can pass over those it does not want."""
    tables = map(_taken, parts)
    first = next(tables)
    if path.suffix.lower() == ".csv":
        writer = pa.csv.CSVWriter(path, first.schema)
    else:
        writer = pq.ParquetWriter(path, first.schema, use_dictionary=first.column_names[:3])
    with writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)


def _taken(part: Path) -> pa.Table:
    with pa.OSFile(str(part)) as file:
        table = pa.ipc.open_file(file).read_all()
    part.unlink()
    return table
