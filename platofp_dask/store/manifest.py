"""store.json: what went into a store, what was kept, and where it is."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from platofp_dask.outputs.folders import require_format
from platofp_dask.outputs.records import Record
from platofp_dask.support.files import read_json, write_json

STORE_FORMAT = 1
MANIFEST = "store.json"
Origin = Literal["files", "synthetic", "archive"]


class RowCounts(Record):
    read: int
    kept: int
    dropped: dict[str, int]  # by cause


class FileRead(Record):
    file: str
    sha256: str
    rows: int
    format: str = ""
    columns: dict[str, str] = Field(default_factory=dict)  # names by role


class TileEntry(Record):
    order: int
    pixel: int
    n_stars: int
    files: dict[str, Any]  # a `Checksum` by catalogue


class DensityMap(Record):
    """The stars in each HEALPix pixel that has any."""

    order: int
    pixels: list[int]
    n_stars: list[int]


class Intake(Record):
    """What was read, and what became of it. A run keeps a copy of this part."""

    origin: Origin
    rows: RowCounts
    filled_in: dict[str, int]  # the rows that got a default, by its kind
    assumed_epochs: list[str] = Field(default_factory=list)
    inputs: list[FileRead]
    margin_arcsec: float


class Manifest(Intake):
    format_version: int
    platofp_version: str
    key: str  # the fingerprint of the source
    recipe: dict[str, Any]  # the settings that shaped the store, by dotted key
    pointing: str | list[float] | None  # that it was made for
    cones: list[tuple[float, float, float]]  # the sky that it covers; none for whole files
    around: dict[str, Any] | None = None  # the target list that it was made around
    mean_direction_deg: tuple[float, float]
    has_proper_motions: bool = True
    ids_give_positions: bool = False
    warnings: list[str]
    tiles: list[TileEntry]
    density: DensityMap


def read_manifest(store: Path) -> Manifest | None:
    """None unless the store is finished."""
    content = read_json(store / MANIFEST)
    if not isinstance(content, dict):
        return None
    require_format(content, store, STORE_FORMAT)
    return Manifest.from_content(content, store / MANIFEST)


def write_manifest(store: Path, manifest: Manifest) -> None:
    write_json(store / MANIFEST, manifest.as_dict())
