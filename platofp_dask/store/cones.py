"""Parts of the sky as cones: a field's few, or thousands of small ones around listed targets."""

from collections.abc import Sequence

import hpgeom
import numpy as np

from platofp_dask.instrument.pointing import unit_vectors
from platofp_dask.store.healpix import INDEX_ORDER

Cone = tuple[float, float, float]  # RA, Dec and radius in degrees


def pixels_touching(order: int, cones: Sequence[Cone], *, by_centre: bool = False) -> np.ndarray:
    """The sorted nested pixels that may overlap a cone, or just those whose centres lie in one."""
    return np.unique(np.concatenate([_pixels_of(order, cone, by_centre) for cone in cones]))


def _pixels_of(order: int, cone: Cone, by_centre: bool) -> np.ndarray:
    # No point of a pixel is farther from its centre than max_pixel_radius, so none can be missed.
    slack_deg = 0 if by_centre else 1.001 * hpgeom.max_pixel_radius(2**order)
    ra_deg, dec_deg, radius_deg = cone
    return hpgeom.query_circle(2**order, ra_deg % 360, dec_deg, min(radius_deg + slack_deg, 180))


class Region:
    """The union of some cones."""

    def __init__(self, cones: Sequence[Cone]) -> None:
        self._cones = np.array(cones)
        firsts = []
        ends = []
        for cone in cones:
            # Pixels of about a sixteenth of the radius follow a cone closely, and are still few.
            order = int(np.clip(np.log2(16 * 58.6 / cone[2]), 0, 13))
            pixels = _pixels_of(order, cone, by_centre=False)
            shift = 2 * (INDEX_ORDER - order)
            firsts.append(pixels << shift)
            ends.append((pixels + 1) << shift)
        in_order = np.argsort(np.concatenate(firsts))
        self._firsts = np.concatenate(firsts)[in_order]
        self._farthest_ends = np.maximum.accumulate(np.concatenate(ends)[in_order])

    def touches(self, first: int, end: int) -> bool:
        """Whether any order-29 pixel from `first` up to `end` may lie in the region."""
        n_before_end = np.searchsorted(self._firsts, end)
        return bool(n_before_end and self._farthest_ends[n_before_end - 1] > first)

    def holds(self, ra_deg: np.ndarray, dec_deg: np.ndarray, *, inset_deg: float = 0) -> np.ndarray:
        """Whether each position lies in a cone, at least `inset_deg` from its edge."""
        from scipy.spatial import KDTree

        inside = np.zeros(len(ra_deg), bool)
        cones = self._cones[self._cones[:, 2] > inset_deg]
        centres = unit_vectors(cones[:, 0], cones[:, 1])
        positions = unit_vectors(ra_deg, dec_deg)
        chords = 2 * np.sin(np.radians(cones[:, 2] - inset_deg) / 2)
        if len(cones) <= 8:
            for centre, chord in zip(centres, chords, strict=True):
                inside |= np.linalg.norm(positions - centre, axis=1) <= chord
        else:
            for rows in KDTree(positions, balanced_tree=False).query_ball_point(centres, chords):
                inside[rows] = True
        return inside
