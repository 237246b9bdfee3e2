"""The parts of a star file that workers read, each on its own."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from platofp_dask.catalog.ingest.sources import InputFile
from platofp_dask.catalog.stars import epoch_assumptions, star_layout, to_stars
from platofp_dask.config import Settings
from platofp_dask.store.building import Reading
from platofp_dask.store.schema import Stars
from platofp_dask.tables.detect import is_parquet, open_table


@dataclass(frozen=True)
class FilePiece:
    file: InputFile
    number: int | None  # None for the whole file
    settings: Settings

    def stars(self, reading: Reading, scratch: Path) -> Iterator[tuple[Stars, str]]:
        layout = star_layout(self.settings.catalog)
        with open_table(self.file.path, layout, label=self.file.label, scratch=scratch) as table:
            for number in range(table.n_pieces) if self.number is None else [self.number]:
                for batch in table.batches(number):
                    stars, counts = to_stars(batch, table, self.settings)
                    reading.counts.update(counts)
                    if not reading.assumed_epochs:
                        reading.assumed_epochs = epoch_assumptions(batch, table, self.settings.catalog)
                    yield stars, f"{batch.label}, {batch.row_word}"
            reading.file = str(self.file.path)
            reading.format = table.format
            reading.columns = table.names
            reading.notes = table.notes


def file_pieces(file: InputFile, settings: Settings) -> list[FilePiece]:
    """Only plain Parquet is split, since only its pieces can be found without reading it."""
    changes: dict[str, Any] = {"columns": file.columns | settings.catalog.columns}
    if file.has_our_columns:
        changes = {"columns": {}, "ids": "read"}
    settings = settings.model_copy(update={"catalog": settings.catalog.model_copy(update=changes)})
    if not is_parquet(file.path):
        return [FilePiece(file, None, settings)]
    with open_table(file.path, star_layout(settings.catalog), label=file.label) as table:
        return [FilePiece(file, number, settings) for number in range(table.n_pieces)]
