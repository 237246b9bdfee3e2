"""What a folder's own records say that we wrote. This stands in for the ledger, which release 0.1 lacks.

Tiles and tables have checksums in run.json, store.json and the tiles' receipts. The other files have none,
so they are known by their fixed names and their content. A file that is in doubt is the user's.
The names are that release's, and must stay as they are when the writers' change.
"""

import base64
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from platofp_dask.support.files import Checksum, checksum_of, fingerprint, read_json

# The files that were written with a closing file, and the bytes that each starts with.
_STORE_FILES = {
    "collection.properties": b"obs_collection=",
    "stars/point_map.fits": b"SIMPLE",
    **{
        f"{catalog}/{name}": start
        for catalog in ("stars", "margin")
        for name, start in {
            "hats.properties": b"obs_collection=",
            "partition_info.csv": b"Norder,",
            "dataset/_metadata": b"PAR1",
            "dataset/_common_metadata": b"PAR1",
        }.items()
    },
}
_ASSIGNMENT_FILES = {
    "assignment.parquet": b"PAR1",
    "assignment.csv": b"source_id,group,metric,mask_nom,mask_second,expected_fp,expected_caught,",
    "assignment_curve.csv": b"strategy,budget_scale,share_caught",
    "assignment_strategies.csv": b"strategy,share_caught,",
    "mask_library.csv": b"mask,n_nominal,n_second,n_pixels,pixels",
}
_COMPARISON_FILES = {
    "settings.csv": b"setting,",
    "results.csv": b"result,",
    "counts.csv": b"change,",
    "targets.csv": b"run,source_id,group,",
    "efficiency.png": b"\x89PNG",
}
# A file that is newer than its closing file by more than this was edited. Copying a folder takes a while.
_EDITED_AFTER_S = 60
_CHANGED = Checksum(size=-1, mtime_ns=0, sha256="")


def tile_checksums(folder: Path) -> dict[str, Checksum]:
    """The checksums that the workers took of a run's or a store's tiles, by path within the folder."""
    checksums = {}
    for receipt in folder.glob("tallies/*.json"):
        for kind, checksum in _record(receipt, "files").get("files", {}).items():
            subfolder = "tallies" if kind == "tally" else kind
            checksums[f"{subfolder}/{receipt.stem}.parquet"] = checksum
    for tile in _record(folder / "store.json").get("tiles", []):
        leaf = f"Norder={tile['order']}/Dir={tile['pixel'] // 10_000 * 10_000}/Npix={tile['pixel']}.parquet"
        checksums |= {f"{catalog}/dataset/{leaf}": checksum for catalog, checksum in tile["files"].items()}
    return checksums


def recorded_files(folder: Path) -> dict[str, Checksum]:
    """The ledger that a folder would have, if one had been kept."""
    files: dict[str, Checksum] = {}
    paths: list[Path] = []
    if _record(folder / "store.json"):
        files = tile_checksums(folder)
        paths = [*_written_with(folder / "store.json", _STORE_FILES)]
    elif record := _record(folder / "run.json"):
        files = tile_checksums(folder) | _tables(folder, record) | _own_store(folder, record)
        paths = [folder / "run.json", folder / "summary.json", *_pictures(folder)]
        paths += [folder / "tallies" / f"{name}.json" for name in record["tiles"]["keys"]]
        if _record(folder / "assignment.json", "share_caught"):
            paths += _written_with(folder / "assignment.json", _ASSIGNMENT_FILES)
    elif isinstance(read_json(folder / "sweep.json"), list):
        paths = [folder / "sweep.json"]
    elif _is_figure(folder / "efficiency.pdf"):
        paths = [*_written_with(folder / "efficiency.pdf", _COMPARISON_FILES)]
    for path in paths:
        if path.is_file():
            files[path.relative_to(folder).as_posix()] = checksum_of(path)
    return files


def _record(path: Path, key: str = "platofp_version") -> dict[str, Any]:
    content = read_json(path)
    return content if isinstance(content, dict) and key in content else {}


def _written_with(closing_file: Path, starts: dict[str, bytes]) -> Iterator[Path]:
    yield closing_file
    latest_s = closing_file.stat().st_mtime + _EDITED_AFTER_S
    for name, start in starts.items():
        path = closing_file.parent / name
        if path.is_file() and path.stat().st_mtime <= latest_s and path.read_bytes().startswith(start):
            yield path


def _tables(folder: Path, record: dict[str, Any]) -> dict[str, Checksum]:
    tables = {}
    for name, sha256 in record["tables"].items():
        if (path := folder / "tables" / name).is_file():
            checksum = checksum_of(path)
            tables[f"tables/{name}"] = checksum if checksum["sha256"] == sha256 else _CHANGED
    return tables


def _own_store(folder: Path, record: dict[str, Any]) -> dict[str, Checksum]:
    """The files of the folder "store", if it is the very store that the run was made with."""
    tiles = _record(folder / "store" / "store.json").get("tiles", [])
    content = [fingerprint([checksum["sha256"] for checksum in tile["files"].values()]) for tile in tiles]
    if (record["store"]["path"], record["store"]["fingerprint"]) != ("store", fingerprint(content)):
        return {}
    return {f"store/{name}": checksum for name, checksum in recorded_files(folder / "store").items()}


def _pictures(folder: Path) -> Iterator[Path]:
    """The report, the figures that it embeds, and the pictures of windows."""
    report = folder / "report.html"
    page = report.read_bytes() if report.is_file() else b""
    if b"<title>PLATO false positives: " in page and page.rstrip().endswith(b"</html>"):
        yield report
        for png in filter(_is_figure, folder.glob("figures/*.png")):
            if base64.b64encode(png.read_bytes()) in page:
                yield from filter(_is_figure, [png, png.with_suffix(".pdf")])
    for png in folder.glob("windows/*.png"):
        is_named_by_id = png.stem.lstrip("-").isdigit()
        if is_named_by_id and _is_figure(png):
            yield png


def _is_figure(path: Path) -> bool:
    return path.is_file() and b"Matplotlib" in path.read_bytes()
