"""A run's second step: the keys that say what its results depend on, and so what is stale."""

from dataclasses import dataclass
from functools import cached_property

from platofp_dask.store.tiles import StoredTile
from platofp_dask.support.code import RESULT_CODE, logic_fingerprint
from platofp_dask.support.files import file_fingerprint, fingerprint
from platofp_dask.survey.receipts import holds_tile
from platofp_dask.survey.results import Run
from platofp_dask.survey.run_inputs import RunInputs
from platofp_dask.survey.run_settings import result_keys

# These act on the store or on the reduced tables, so they reach a tile through its stars or not at all.
_NOT_TILE_KEYS = ("budget.", "catalog.", "synth.")


@dataclass(frozen=True)
class Plan:
    inputs: RunInputs
    earlier_runs: list[Run]  # their tiles are taken over where the keys agree

    def tile_keys(self, tiles: list[StoredTile], census_key: str | None = None) -> dict[str, str]:
        """For each tile, a fingerprint of all that its results depend on.

        `census_key` stands for what other tiles decide of its targets: a list's matches, a sample's limits.
        """
        settings, store = self.inputs.settings, self.inputs.store
        values = result_keys(settings, self.inputs.checksums)
        shared = fingerprint(
            {key: value for key, value in values.items() if not key.startswith(_NOT_TILE_KEYS)},
            logic_fingerprint(*RESULT_CODE),
            store.manifest["density"]["order"],  # that of the sky map in the tallies
            census_key,
            store.fingerprint if settings.camera.full_well_e else None,  # bleed trails cross tiles
        )
        keys = {tile.name: fingerprint(shared, tile.fingerprint) for tile in tiles}
        return keys or {"no-stars": shared}

    @cached_property
    def key(self) -> str:
        """A fingerprint of all that the whole run depends on."""
        values, store = result_keys(self.inputs.settings, self.inputs.checksums), self.inputs.store
        return fingerprint(values, self.tile_keys(store.tiles), store.manifest["key"])

    def identical_run(self) -> Run | None:
        """An earlier run with the same key, whose files are all still whole."""
        return next(
            (run for run in self.earlier_runs if run.record["key"] == self.key and _is_whole(run)), None
        )


def _is_whole(run: Run) -> bool:
    tables = {run.path / "tables" / name: checksum for name, checksum in run.record["tables"].items()}
    has_tables = all(path.is_file() and file_fingerprint(path) == tables[path] for path in tables)
    return has_tables and all(holds_tile(run.path, *tile) for tile in run.record["tiles"]["keys"].items())
