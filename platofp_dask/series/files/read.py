"""Picking the rows of some stars out of tables of any size. Workers read them, and the driver holds none."""

import itertools
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from platofp_dask.cluster.client import Cluster
from platofp_dask.config import Settings
from platofp_dask.errors import PlatofpError
from platofp_dask.series.files.columns import WINDOW_NUMBERS, RowReader, series_layout
from platofp_dask.series.files.picked_rows import NOT_GIVEN, WindowKey, clear_rows, save_rows
from platofp_dask.support.log import warn_of_some
from platofp_dask.tables.cells import identifiers, numbers
from platofp_dask.tables.columns import NumberReader
from platofp_dask.tables.detect import is_parquet, open_table
from platofp_dask.tables.in_memory import held_table
from platofp_dask.tables.layout import Batch, Table

_MOST_TASKS = 256
_LEAST_TASKS = 16
_PIECES_PER_TASK = 4
_SPLIT_ABOVE_BYTES = 32 * 2**20
_IN_A_NAME = {"group": "group", "camera": "camera|cam", "quarter": "quarter|q"}
_WINDOW_FOLDER = re.compile(rf"source_id=\d+|({'|'.join(_IN_A_NAME.values())})[=_-]?\d{{1,3}}", re.IGNORECASE)


class SeriesFile(NamedTuple):
    path: Path
    name: str  # the end of its path, which may tell the star and the window
    is_in_folder: bool  # so it may be no series at all


class _Piece(NamedTuple):
    file: SeriesFile
    number: int | None  # None for the whole file


@dataclass
class Found:
    windows: set[WindowKey] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    n_tables: int = 0


def series_files(paths: Sequence[Path]) -> list[SeriesFile]:
    """The given files, and all in the given folders but for hidden ones."""
    files = {}
    for path in paths:
        if path.is_file():
            files[path.resolve()] = SeriesFile(
                path.absolute(), _window_folders(path.parent) + path.name, False
            )
        elif not path.is_dir():
            raise PlatofpError(f"There is no file or folder {path}. Check the path.")
        above = _window_folders(path)
        for inside in sorted(path.rglob("*")):
            name = inside.relative_to(path)
            if inside.is_file() and not any(part.startswith((".", "_")) for part in name.parts):
                files.setdefault(
                    inside.resolve(), SeriesFile(inside.absolute(), above + name.as_posix(), True)
                )
    if not files:
        raise PlatofpError(f"{paths[0]} holds no file. Check the path.")
    return list(files.values())


def _window_folders(folder: Path) -> str:
    """The last folders of a path, as far as each names a star or a window, as in camera=12/quarter=2/."""
    last_first = itertools.takewhile(_WINDOW_FOLDER.fullmatch, reversed(folder.absolute().parts))
    return "".join(f"{name}/" for name in reversed(list(last_first)))


def gather_series(
    sources: Sequence[Any], source_ids: np.ndarray, settings: Settings, folder: Path, cluster: Cluster
) -> Found:
    """Save the rows of these stars into a folder, and tell which windows they have.

    The sources are files, folders, or tables in memory.
    """
    paths = [Path(source).expanduser() for source in sources if isinstance(source, str | os.PathLike)]
    files = series_files(paths) if paths else []
    pieces = [piece for file in files for piece in _pieces(file, settings)]
    n_tasks = min(max(len(pieces) // _PIECES_PER_TASK, _LEAST_TASKS), _MOST_TASKS, len(pieces))
    ends = np.linspace(0, len(pieces), n_tasks + 1).astype(int)
    tasks = [(writer, pieces[ends[writer] : ends[writer + 1]]) for writer in range(n_tasks)]
    folder.mkdir(parents=True, exist_ok=True)
    cluster.client(*(path.absolute() for path in paths), folder)
    scan = _Scan(np.unique(source_ids), settings, folder)

    held = [source for source in sources if not isinstance(source, str | os.PathLike)]
    from_files = cluster.stream("Reading series", scan, tasks, n_tasks, n_ahead=0)
    found = Found()
    for part in itertools.chain(map(scan.held, held, itertools.count(n_tasks)), from_files):
        found.windows |= part.windows
        found.notes += part.notes
        found.n_tables += part.n_tables
    found.notes = list(dict.fromkeys(found.notes))
    if not found.n_tables:
        raise PlatofpError(found.notes[0].removeprefix("Passed over: "))
    warn_of_some(found.notes, "more notes on the series' files are in vetting.json.")
    return found


def _pieces(file: SeriesFile, settings: Settings) -> list[_Piece]:
    """Only plain Parquet is split, since only its pieces can be found without reading it."""
    if file.path.stat().st_size < _SPLIT_ABOVE_BYTES or not is_parquet(file.path):
        return [_Piece(file, None)]
    try:
        with open_table(file.path, series_layout(settings.series.columns)) as table:
            return [_Piece(file, number) for number in range(table.n_pieces)]
    except PlatofpError:  # the task meets it again, and knows what to do
        return [_Piece(file, None)]


@dataclass(frozen=True)
class _Scan:
    wanted: np.ndarray
    settings: Settings
    folder: Path

    def __call__(self, task: tuple[int, list[_Piece]]) -> Found:
        writer, pieces = task
        clear_rows(self.folder, writer)
        found = Found()
        layout = series_layout(self.settings.series.columns)
        for file, its_pieces in itertools.groupby(pieces, lambda piece: piece.file):
            with ExitStack() as stack:
                try:
                    table = stack.enter_context(open_table(file.path, layout, scratch=self.folder))
                except PlatofpError as error:
                    if not file.is_in_folder:
                        raise
                    found.notes.append(f"Passed over: {error}")
                    continue
                for piece in its_pieces:
                    found.windows.update(self._pick_from(table, file.name, piece.number, writer))
            found.notes += table.notes
            found.n_tables += 1
        pa.default_memory_pool().release_unused()  # the measuring has no use for Arrow's buffers
        return found

    def held(self, source: Any, writer: int) -> Found:
        table = held_table(source, series_layout(self.settings.series.columns), "the table of series")
        return Found(set(self._pick_from(table, "", None, writer)), table.notes, 1)

    def _pick_from(self, table: Table, name: str, number: int | None, writer: int) -> Iterator[WindowKey]:
        named = _named_window(name, table, self.wanted)
        if named.quarter == NOT_GIVEN:
            named = named._replace(quarter=self.settings.field.quarter)
        if "source_id" in table.names:
            table.narrow_to("source_id", self.wanted)
        elif named.source_id == NOT_GIVEN:
            return
        reader = RowReader(table, self.settings.camera.exposure_s)
        window_reader = NumberReader(
            table, [column for column in WINDOW_NUMBERS if column.name in table.names]
        )
        for whole in table.all_batches() if number is None else table.batches(number):
            batch, source_id = self._wanted_rows(whole, table, named)
            if not len(source_id):
                continue
            given = window_reader.read(batch) | {"source_id": source_id}
            is_flagged = np.zeros(len(source_id), bool)
            if "flag" in batch.cells:
                is_flagged = _flags(batch)
            kinds = reader.read(batch, is_flagged)
            for key, rows in _by_window(given, named):
                parts = [kind.at(rows) for kind in kinds]
                filled = [part for part in parts if not np.isnan(part.values).all()]
                save_rows(self.folder, writer, key, (filled or parts[-1:])[0])
                yield key
        reader.numbers.finish()

    def _wanted_rows(self, batch: Batch, table: Table, named: WindowKey) -> tuple[Batch, np.ndarray]:
        if "source_id" not in batch.cells:
            return batch, np.full(len(batch.rows), named.source_id)
        source_id, is_blank = identifiers(batch, "source_id", "Save ids as text or integers.")
        if is_blank.any():
            table.note(f"{table.label} has rows with no source_id, which are left out.")
        nearest = self.wanted[self.wanted.searchsorted(source_id).clip(max=len(self.wanted) - 1)]
        is_wanted = (nearest == source_id) & ~is_blank
        if is_wanted.all():
            return batch, source_id
        kept = np.flatnonzero(is_wanted)
        cells = {role: column.take(kept) for role, column in batch.cells.items()}
        return replace(batch, cells=cells, rows=batch.rows[kept]), source_id[kept]


def _flags(batch: Batch) -> np.ndarray:
    cells = batch.cells["flag"]
    if cells.type == "bool":
        return cells.fill_null(False).to_numpy(zero_copy_only=False)
    return np.nan_to_num(numbers(batch, "flag")) != 0


def _named_window(name: str, table: Table, wanted: np.ndarray) -> WindowKey:
    """What a file's name says, as in 5500000000000111973_group2_q1.csv, for the columns that it lacks."""
    found = {}
    for role, words in _IN_A_NAME.items():
        named = re.findall(rf"(?<![a-z])(?:{words})[=_-]?(\d{{1,3}})(?!\d)", name.lower())
        found[role] = int(named[-1]) if named else NOT_GIVEN
    if "source_id" in table.names:
        return WindowKey(NOT_GIVEN, **found)
    ids = [int(digits) for digits in re.findall(r"(?<!\d)\d{4,18}(?!\d)|(?<!\d)[1-8]\d{18}(?!\d)", name)]
    ours = [source_id for source_id in ids if source_id in wanted]
    if not ids and len(wanted) == 1:
        ours = [int(wanted[0])]
    elif not ids:
        raise PlatofpError(
            f"{table.label} does not say whose series it is. Give it a column source_id, or put the id into "
            "its name. If the column has another name, say so: --set series.columns.source_id=NAME."
        )
    return WindowKey(ours[0] if ours else NOT_GIVEN, **found)


def _by_window(given: dict[str, np.ndarray], named: WindowKey) -> Iterator[tuple[WindowKey, np.ndarray]]:
    """Each window with its rows."""
    source_id = given["source_id"]
    columns = [source_id]
    for role in WindowKey._fields[1:]:
        values = given.get(role, np.full(len(source_id), np.nan))
        columns.append(np.where(np.isnan(values), getattr(named, role), values).astype(np.int16))
    order = np.lexsort(columns[::-1])
    is_new = np.any([np.diff(column[order]) != 0 for column in columns], axis=0)
    for rows in np.split(order, 1 + np.flatnonzero(is_new)):
        yield WindowKey(*(int(column[rows[0]]) for column in columns)), rows
