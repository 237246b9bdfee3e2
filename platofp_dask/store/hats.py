"""The metadata files of the HATS layout, which let LSDB and other tools open a store."""

from pathlib import Path
from typing import Any

from platofp_dask import __version__
from platofp_dask.store.manifest import DensityMap, TileEntry
from platofp_dask.store.tiles import leaf_path, stored_tile
from platofp_dask.support.files import atomic, write_text


def write_metadata(store: Path, entries: list[TileEntry], margin_arcsec: float, schema: Any) -> None:
    """Describe the two catalogues, "stars" and "margin", and the collection that joins them."""
    _write_catalog(store, "stars", entries, schema, {"dataproduct_type": "object"})
    collection = {"obs_collection": "platofp_store", "hats_primary_table_url": "stars"}
    if with_margin := [entry for entry in entries if "margin" in entry.files]:
        properties = {
            "dataproduct_type": "margin",
            "hats_primary_table_url": "stars",
            "hats_margin_threshold": margin_arcsec,
        }
        _write_catalog(store, "margin", with_margin, schema, properties)
        collection |= {"all_margins": "margin", "default_margin": "margin"}
    _write_properties(store / "collection.properties", collection)


def write_point_map(store: Path, density: DensityMap) -> None:
    """Star counts by pixel. Without this optional file, LSDB 0.11 can cross-match a cone to nothing."""
    from astropy.io import fits

    columns = [
        fits.Column("PIXEL", "K", array=density.pixels),
        fits.Column("VALUE", "K", array=density.n_stars),
    ]
    cards = {"PIXTYPE": "HEALPIX", "INDXSCHM": "EXPLICIT", "ORDERING": "NESTED", "COORDSYS": "C"}
    header = fits.Header(cards | {"NSIDE": 2**density.order, "OBS_NPIX": len(density.pixels)})
    with atomic(store / "stars" / "point_map.fits") as partial:
        fits.BinTableHDU.from_columns(columns, header).writeto(partial)


def _write_catalog(
    store: Path, name: str, entries: list[TileEntry], schema: Any, properties: dict[str, Any]
) -> None:
    import pyarrow.parquet as pq

    dataset = store / name / "dataset"
    tiles = [stored_tile(store, entry).tile for entry in entries]
    footers = []
    for tile in tiles:
        path = leaf_path(store, name, tile)
        footers.append(pq.read_metadata(path))
        footers[-1].set_file_path(path.relative_to(dataset).as_posix())
    for file_name, collected in (("_common_metadata", None), ("_metadata", footers)):
        with atomic(dataset / file_name) as partial:
            pq.write_metadata(schema, partial, collected)
    listing = "".join(f"{tile.order},{tile.pixel}\n" for tile in tiles)
    write_text(store / name / "partition_info.csv", f"Norder,Npix\n{listing}")
    common = {
        "obs_collection": name,
        "hats_nrows": sum(footer.num_rows for footer in footers),
        "hats_col_ra": "ra",
        "hats_col_dec": "dec",
        "hats_col_healpix": "_healpix_29",
        "hats_col_healpix_order": 29,
        "hats_npix_suffix": ".parquet",
        "hats_order": max((tile.order for tile in tiles), default=0),
        "hats_builder": f"platofp-dask {__version__}",
        "hats_version": "v1.0",
    }
    _write_properties(store / name / "hats.properties", common | properties)


def _write_properties(path: Path, properties: dict[str, Any]) -> None:
    write_text(path, "".join(f"{key}={value}\n" for key, value in properties.items()))
