"""A run's third step: the keys that say what its results depend on, and so what is stale."""

from dataclasses import dataclass
from functools import cached_property

from platofp_dask.config import Settings
from platofp_dask.store.tiles import Store, StoredTile
from platofp_dask.support.code import RESULT_CODE, logic_fingerprint
from platofp_dask.support.files import file_fingerprint, fingerprint
from platofp_dask.survey.receipts import holds_tile
from platofp_dask.survey.results import Run
from platofp_dask.survey.run_settings import result_keys

# These act on the store or on the reduced tables, so they reach a tile through its stars or not at all.
_NOT_TILE_KEYS = ("budget.", "catalog.", "synth.")


@dataclass(frozen=True)
class Fingerprints:
    """Results with the same fingerprint are the same, so an earlier run's can be taken over."""

    settings: Settings
    checksums: dict[str, str]  # of the files that the settings name
    store: Store

    def of_tiles(self, tiles: list[StoredTile], census_key: str | None = None) -> dict[str, str]:
        """For each tile, a fingerprint of all that its results depend on.

        `census_key` stands for what other tiles decide of its targets: a list's matches, a sample's limits.
        """
        values = result_keys(self.settings, self.checksums)
        shared = fingerprint(
            {key: value for key, value in values.items() if not key.startswith(_NOT_TILE_KEYS)},
            logic_fingerprint(*RESULT_CODE),
            self.store.manifest.density.order,  # that of the sky map in the tallies
            census_key,
            self.store.fingerprint if self.settings.camera.full_well_e else None,  # bleed trails cross tiles
        )
        keys = {tile.name: fingerprint(shared, tile.fingerprint) for tile in tiles}
        return keys or {"no-stars": shared}

    @cached_property
    def of_run(self) -> str:
        """A fingerprint of all that the whole run depends on."""
        values = result_keys(self.settings, self.checksums)
        return fingerprint(values, self.of_tiles(self.store.tiles), self.store.manifest.key)

    def identical_run(self, earlier_runs: list[Run]) -> Run | None:
        """An earlier run with the same fingerprint, whose files are all still whole."""
        for run in earlier_runs:
            if run.typed_record.key == self.of_run and _is_whole(run):
                return run
        return None


def _is_whole(run: Run) -> bool:
    for name, checksum in run.typed_record.tables.items():
        path = run.path / "tables" / name
        if not path.is_file() or file_fingerprint(path) != checksum:
            return False
    return all(holds_tile(run.path, name, key) for name, key in run.typed_record.tiles.keys.items())
