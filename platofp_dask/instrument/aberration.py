"""Where stars appear from a moving spacecraft that keeps its pointing on the stars."""

import datetime

import numpy as np

from platofp_dask.support.compiled import compiled

_LIGHT_KM_S = 299_792.458
_AU_KM = 149_597_870.7
_JULIAN_DAY_OF_ORDINAL_0 = 1_721_424.5


def earth_velocity_km_s(date: datetime.date) -> np.ndarray:
    """Earth's barycentric velocity in ICRS axes at the start of a day, from ERFA's built-in ephemeris."""
    import erfa

    _, barycentric = erfa.epv00(_JULIAN_DAY_OF_ORDINAL_0, date.toordinal())
    return barycentric["v"] * _AU_KM / 86_400


def aberrated(vectors: np.ndarray, velocity_km_s: np.ndarray, pointing: np.ndarray) -> np.ndarray:
    """s + b - (b.s) s - (p x b) x s, for stars s (three rows), b = v / c and the pointing p.

    The last term turns the platform after the star that it points at, so only the difference across the
    field is left.
    """
    b = velocity_km_s / _LIGHT_KM_S
    return _aberrated(vectors, b, np.cross(pointing, b))


@compiled
def _aberrated(vectors: np.ndarray, b: np.ndarray, turn: np.ndarray) -> np.ndarray:
    b_x, b_y, b_z = b
    turn_x, turn_y, turn_z = turn
    seen = np.empty(vectors.shape)
    for star in range(vectors.shape[1]):
        x = vectors[0, star]
        y = vectors[1, star]
        z = vectors[2, star]
        kept = 1 - (b_x * x + b_y * y + b_z * z)
        seen_x = kept * x + b_x - (turn_y * z - turn_z * y)
        seen_y = kept * y + b_y - (turn_z * x - turn_x * z)
        seen_z = kept * z + b_z - (turn_x * y - turn_y * x)
        length = np.sqrt(seen_x * seen_x + seen_y * seen_y + seen_z * seen_z)
        seen[0, star] = seen_x / length
        seen[1, star] = seen_y / length
        seen[2, star] = seen_z / length
    return seen
