"""run.json and summary.json: how a run was made, and its headline numbers."""

from pathlib import Path
from typing import Any

from platofp_dask.outputs.folders import require_format
from platofp_dask.outputs.records import Record
from platofp_dask.store.manifest import Intake
from platofp_dask.summary.record import RunSummary
from platofp_dask.support.files import read_json, write_json

RUN_FORMAT = 1
RECORD_FILE = "run.json"
SUMMARY_FILE = "summary.json"


class StoreUsed(Intake):
    path: str  # relative to the run, if it is the run's own
    is_built_in: bool  # no catalogue was given
    fingerprint: str


class TilesMade(Record):
    computed: int
    reused: int
    keys: dict[str, str]  # the fingerprint of each tile's inputs, by its name


class RunRecord(Record):
    format_version: int
    platofp_version: str
    finished_utc: str
    key: str  # the fingerprint of all that the results depend on
    settings: dict[str, Any]
    pointing_deg: tuple[float, float, float]
    pointing_from: str
    is_epoch_from_store: bool = False
    store: StoreUsed
    inputs: dict[str, str]  # the checksum of each file that a setting names, by its key
    code: str
    versions: dict[str, str]
    rows: dict[str, int]
    timings_s: dict[str, float]
    tables: dict[str, str]  # checksums, by file name
    tiles: TilesMade


def read_content(folder: Path, name: str) -> dict[str, Any] | None:
    """One of the two files, as users get it. None if it is missing or cut short."""
    content = read_json(folder / name)
    if not isinstance(content, dict):
        return None
    require_format(content, folder, RUN_FORMAT)
    return content


def write_records(folder: Path, record: RunRecord, summary: RunSummary) -> None:
    write_json(folder / RECORD_FILE, record.as_dict())
    write_json(folder / SUMMARY_FILE, {"format_version": RUN_FORMAT} | summary.as_dict())
