"""The pieces in which the archive is asked for stars, and their ADQL.

A piece is some cones and a range of source_id, which the archive indexes. The ranges cover all ids and the
position alone decides what is in a cone, so a star whose id points at another HEALPix pixel is not missed.
"""

import itertools
from dataclasses import dataclass, replace

import hpgeom
import numpy as np

from platofp_dask.catalog.sky_model import cumulative_density
from platofp_dask.config import FetchSettings
from platofp_dask.store.cones import Cone, pixels_touching
from platofp_dask.store.healpix import pixel_area_deg2
from platofp_dask.support.files import fingerprint

COLUMNS = ("source_id", "ra", "dec", "phot_g_mean_mag", "bp_rp", "pmra", "pmdec", "ref_epoch")
COUNT_COLUMNS = ("n_rows", "first_id", "last_id")
_IDS_PER_QUERY = 2_000  # the lowest limit on an answer's rows that the archive is known for
_LAST_ID = 2**63 - 1
_ID_ORDER, _ID_SHIFT = 12, 35  # an id is its star's order-12 pixel, followed by 35 bits
_PLANNING_ORDER = 6
_PLANNED_FILL = 0.7
_MAX_FIELD_CONES = 4  # more cones than this are the surroundings of listed targets


@dataclass(frozen=True)
class Piece:
    cones: tuple[Cone, ...]
    first_id: int = 0
    last_id: int = _LAST_ID

    @property
    def name(self) -> str:
        return f"{fingerprint(self.cones)[:12]}-{self.first_id}-{self.last_id}"

    def count_query(self, fetch: FetchSettings) -> str:
        counts = "COUNT(*) AS n_rows, MIN(source_id) AS first_id, MAX(source_id) AS last_id"
        return f"SELECT {counts} {self._from_where(fetch)}"

    def star_query(self, fetch: FetchSettings) -> str:
        return f"SELECT {', '.join(COLUMNS)} {self._from_where(fetch)}"

    def halves(self, ids_found: tuple[int, int] | None) -> list["Piece"]:
        """Two pieces that hold the same stars. `ids_found` are the lowest and highest id, if known."""
        if len(self.cones) > _MAX_FIELD_CONES:
            half = len(self.cones) // 2
            return [replace(self, cones=self.cones[:half]), replace(self, cones=self.cones[half:])]
        middle = sum(ids_found) // 2 if ids_found else self._likely_middle_id()
        return [replace(self, last_id=middle), replace(self, first_id=middle + 1)]

    def _likely_middle_id(self) -> int:
        """The id that halves the piece's area, on the coarsest grid that has a few pixels in it."""
        for order in range(_PLANNING_ORDER, _ID_ORDER + 1):
            starts = _first_id_in(pixels_touching(order, self.cones), order)
            starts = starts[(starts > self.first_id) & (starts <= self.last_id)]
            if len(starts) >= 8:
                return int(starts[len(starts) // 2]) - 1
        return (self.first_id + self.last_id) // 2

    def _from_where(self, fetch: FetchSettings) -> str:
        circles = " OR ".join(
            f"1 = CONTAINS(POINT('ICRS', ra, dec), CIRCLE('ICRS', {ra_deg % 360:.8f}, {dec_deg:.8f}, "
            f"{radius_deg:.8f}))"
            for ra_deg, dec_deg, radius_deg in self.cones
        )
        has_all_ids = (self.first_id, self.last_id) == (0, _LAST_ID)
        in_range = "" if has_all_ids else f"source_id BETWEEN {self.first_id} AND {self.last_id} AND "
        return f"FROM {fetch.table} WHERE {in_range}phot_g_mean_mag <= {fetch.max_g_mag:g} AND ({circles})"


def planned_pieces(cones: list[Cone], fetch: FetchSettings) -> list[Piece]:
    """Pieces that should each fit in one job. One that does not is halved when it is counted."""
    if len(cones) > _MAX_FIELD_CONES:
        starts = range(0, len(cones), fetch.cones_per_job)
        return [Piece(tuple(cones[start : start + fetch.cones_per_job])) for start in starts]
    cells = pixels_touching(_PLANNING_ORDER, cones, by_centre=True)
    cuts = []
    if len(cells):
        stars_per_deg2 = cumulative_density(*hpgeom.pixel_to_angle(2**_PLANNING_ORDER, cells))[:, -1]
        n_stars_so_far = np.cumsum(stars_per_deg2 * pixel_area_deg2(_PLANNING_ORDER))
        piece_numbers = n_stars_so_far // (_PLANNED_FILL * fetch.rows_per_job)
        cuts = _first_id_in(cells[1:][np.diff(piece_numbers) > 0], _PLANNING_ORDER).tolist()
    bounds = [0, *cuts, _LAST_ID + 1]
    return [Piece(tuple(cones), first, end - 1) for first, end in itertools.pairwise(bounds)]


def position_queries(ids: np.ndarray, fetch: FetchSettings) -> list[str]:
    """The queries that find where the stars of these ids are."""
    groups = (ids[start : start + _IDS_PER_QUERY] for start in range(0, len(ids), _IDS_PER_QUERY))
    return [
        f"SELECT source_id, ra, dec FROM {fetch.table} WHERE source_id IN ({', '.join(map(str, group))})"
        for group in groups
    ]


def _first_id_in(pixels: np.ndarray, order: int) -> np.ndarray:
    return pixels << (_ID_SHIFT + 2 * (_ID_ORDER - order))
