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
from platofp_dask.store.positions import ID_ORDER, ID_SHIFT
from platofp_dask.support.files import fingerprint

COLUMNS = ("source_id", "ra", "dec", "phot_g_mean_mag", "bp_rp", "pmra", "pmdec", "ref_epoch")
COUNT_COLUMNS = ("n_rows", "first_id", "last_id")
_IDS_PER_QUERY = 2_000  # the lowest limit on an answer's rows that the archive is known for
_LAST_ID = 2**63 - 1
_PLANNING_ORDER = 6
_PLANNED_FILL = 0.7
_MAX_FIELD_CONES = 4  # more cones than this are the surroundings of listed targets


@dataclass(frozen=True)
class ArchivePiece:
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

    def halves(self, ids_found: tuple[int, int] | None) -> list["ArchivePiece"]:
        """Two pieces that hold the same stars. `ids_found` are the lowest and highest id, if known."""
        if len(self.cones) > _MAX_FIELD_CONES:
            half = len(self.cones) // 2
            return [replace(self, cones=self.cones[:half]), replace(self, cones=self.cones[half:])]
        middle = sum(ids_found) // 2 if ids_found else self._likely_middle_id()
        return [replace(self, last_id=middle), replace(self, first_id=middle + 1)]

    def _likely_middle_id(self) -> int:
        """The id that halves the piece's area, on the coarsest grid that has a few pixels in it."""
        for order in range(_PLANNING_ORDER, ID_ORDER + 1):
            starts = _first_id_in(pixels_touching(order, self.cones), order)
            starts = starts[(starts > self.first_id) & (starts <= self.last_id)]
            if len(starts) >= 8:
                return int(starts[len(starts) // 2]) - 1
        return (self.first_id + self.last_id) // 2

    def _from_where(self, fetch: FetchSettings) -> str:
        conditions = []
        if (self.first_id, self.last_id) != (0, _LAST_ID):
            conditions.append(f"source_id BETWEEN {self.first_id} AND {self.last_id}")
        conditions.append(f"phot_g_mean_mag <= {fetch.max_g_mag:g}")
        in_any_cone = " OR ".join(_in_cone(cone) for cone in self.cones)
        conditions.append(f"({in_any_cone})")
        return f"FROM {fetch.table} WHERE {' AND '.join(conditions)}"


def _in_cone(cone: Cone) -> str:
    """ESA's examples put the constant in POINT and the columns in CIRCLE. The reverse can be far slower."""
    ra_deg, dec_deg, radius_deg = cone
    centre = f"POINT('ICRS', {ra_deg % 360:.8f}, {dec_deg:.8f})"
    return f"1 = CONTAINS({centre}, CIRCLE('ICRS', ra, dec, {radius_deg:.8f}))"


def planned_pieces(cones: list[Cone], fetch: FetchSettings) -> list[ArchivePiece]:
    """Pieces that should each fit in one job. One that does not is halved when it is counted."""
    if len(cones) > _MAX_FIELD_CONES:
        starts = range(0, len(cones), fetch.cones_per_job)
        return [ArchivePiece(tuple(cones[start : start + fetch.cones_per_job])) for start in starts]
    cells = pixels_touching(_PLANNING_ORDER, cones, by_centre=True)
    cuts = []
    if len(cells):
        stars_per_deg2 = cumulative_density(*hpgeom.pixel_to_angle(2**_PLANNING_ORDER, cells))[:, -1]
        n_stars_so_far = np.cumsum(stars_per_deg2 * pixel_area_deg2(_PLANNING_ORDER))
        piece_numbers = n_stars_so_far // (_PLANNED_FILL * fetch.rows_per_job)
        starts_a_piece = np.diff(piece_numbers) > 0
        cuts = _first_id_in(cells[1:][starts_a_piece], _PLANNING_ORDER).tolist()
    bounds = [0, *cuts, _LAST_ID + 1]
    return [ArchivePiece(tuple(cones), first, end - 1) for first, end in itertools.pairwise(bounds)]


def position_queries(ids: np.ndarray, fetch: FetchSettings) -> list[str]:
    """The queries that find where the stars of these ids are."""
    queries = []
    for start in range(0, len(ids), _IDS_PER_QUERY):
        listed = ", ".join(map(str, ids[start : start + _IDS_PER_QUERY]))
        queries.append(f"SELECT source_id, ra, dec FROM {fetch.table} WHERE source_id IN ({listed})")
    return queries


def _first_id_in(pixels: np.ndarray, order: int) -> np.ndarray:
    return pixels << (ID_SHIFT + 2 * (ID_ORDER - order))
