"""Tables that a Python caller holds. For a store they are saved as Parquet, and read as any other file."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from platofp_dask.config import CatalogSettings, Settings
from platofp_dask.errors import PlatofpError
from platofp_dask.support.files import atomic, remove
from platofp_dask.support.log import log

if TYPE_CHECKING:
    from platofp_dask.store.schema import Stars


def read_stars(source: Any, settings: Settings) -> "Stars":
    """All stars of one file, or of a pandas, astropy or Arrow table, with no store and no cluster.

    They come in the table's order, with the `row` of each. Repeated ids are still among them.
    """
    import numpy as np

    from platofp_dask.catalog.stars import star_layout, to_stars
    from platofp_dask.tables.detect import open_table
    from platofp_dask.tables.in_memory import held_table

    layout = star_layout(settings.catalog)
    with ExitStack() as stack:
        if isinstance(source, str | os.PathLike):
            table = stack.enter_context(open_table(Path(source).expanduser(), layout))
        else:
            table = held_table(source, layout, "the table")
        parts = [to_stars(batch, table, settings)[0] for batch in table.all_batches()]
    for note in table.notes:
        log.warning(note)
    if not parts:
        raise PlatofpError(f"{table.label} holds no star. Check the file.")
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def save_tables(
    catalogs: list[Any], folder: Path, catalog: CatalogSettings, get_client: Callable[[], Any]
) -> tuple[list[str | Path], dict[Path, str]]:
    """Paths in place of the tables among `catalogs`, and a label for each saved file."""
    remove(folder)
    paths: list[str | Path] = []
    labels: dict[Path, str] = {}
    for number, table in enumerate(catalogs, 1):
        if isinstance(table, str | os.PathLike):
            paths.append(os.fspath(table))
            continue
        if hasattr(table, "to_delayed") and hasattr(table, "columns"):
            import dask

            partitions = table.to_delayed()
            saved = {
                folder / f"{number}-{n}": f"table {number}, partition {n}" for n in range(len(partitions))
            }
            tasks = [
                dask.delayed(_save_stars)(partition, path, label, catalog)
                for partition, (path, label) in zip(partitions, saved.items(), strict=True)
            ]
            get_client().compute(tasks, sync=True)
        else:
            saved = {folder / str(number): f"table {number}"}
            _save_stars(table, folder / str(number), f"table {number}", catalog)
        paths += saved
        labels |= saved
    return paths, labels


def _save_stars(table: Any, path: Path, label: str, catalog: CatalogSettings) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    from platofp_dask.catalog.stars import star_layout
    from platofp_dask.tables.in_memory import held_table
    from platofp_dask.tables.layout import BATCH_ROWS

    held = held_table(table, star_layout(catalog), label)
    columns = {name: held.column(role) for role, name in held.names.items()}
    units = {name: held.units[role] for role, name in held.names.items()}
    # The other columns are kept by name alone, since they tell which service the table is from.
    blank = pa.nulls(len(columns[held.names["ra"]]))
    columns = {name: columns.get(name, blank) for name in held.columns}
    fields = [
        pa.field(name, cells.type, metadata={"unit": units.get(name, "")}) for name, cells in columns.items()
    ]
    with atomic(path) as partial:
        saved = pa.table(list(columns.values()), schema=pa.schema(fields))
        pq.write_table(saved, partial, BATCH_ROWS, use_dictionary=False)
