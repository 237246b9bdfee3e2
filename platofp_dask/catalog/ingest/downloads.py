"""What must be fetched before a store can be built: the archive's answers, and extracts of HATS tiles."""

from dataclasses import replace
from pathlib import Path

from platofp_dask.catalog.ingest.sources import InputFile, Source
from platofp_dask.catalog.targets.surroundings import listed_places, sky_around
from platofp_dask.support.files import file_fingerprint, fingerprint


def with_downloads(source: Source, folder: Path) -> Source:
    """The source with all its stars in local files. Its key stays the same."""
    if source.origin == "archive":
        return _from_archive(source, folder)
    if not source.hats:
        return source
    from platofp_dask.catalog.hats.extracts import extract

    extracts = [file for selection in source.hats for file in extract(selection, source.settings, folder)]
    return replace(source, files=[*source.files, *extracts])


def _from_archive(source: Source, folder: Path) -> Source:
    from platofp_dask.catalog.archive.download import open_archive

    fetch = source.settings.fetch
    request_key = fingerprint(fetch.url, fetch.table, fetch.max_g_mag, source.recipe["sky covered"])
    with open_archive(fetch, folder, request_key) as archive:
        if fetch.around and (sky := sky_around(fetch.around, source.settings, archive.positions)):
            source = source.covering(sky)
        paths = archive.stars(source.cones)
    files = [
        InputFile(path, path.name, file_fingerprint(path), False, has_our_columns=True, is_download=True)
        for path in paths
    ]
    return replace(source, files=files)


def planned_queries(source: Source) -> list[str]:
    """The ADQL of a fetch in which nothing needs halving."""
    from platofp_dask.catalog.archive.queries import planned_pieces, position_queries

    fetch = source.settings.fetch
    cones = source.cones
    if fetch.around:
        sky = sky_around(fetch.around, source.settings)
        if sky is None:  # the cones depend on these answers
            return position_queries(listed_places(fetch.around, source.settings).other_ids, fetch)
        cones = sky.cones
    queries = []
    for piece in planned_pieces(cones, fetch):
        queries += [piece.count_query(fetch), piece.star_query(fetch)]
    return queries
