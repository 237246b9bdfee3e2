"""Where stars appear from a moving spacecraft that keeps its pointing on the stars."""

import datetime

import numpy as np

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
    turn_x, turn_y, turn_z = np.cross(pointing, b)
    # Written out, since a matrix product's last bits can depend on how many stars it is given.
    x, y, z = vectors
    kept = 1 - (b[0] * x + b[1] * y + b[2] * z)
    seen_x = kept * x + b[0] - (turn_y * z - turn_z * y)
    seen_y = kept * y + b[1] - (turn_z * x - turn_x * z)
    seen_z = kept * z + b[2] - (turn_x * y - turn_y * x)
    length = np.sqrt(seen_x * seen_x + seen_y * seen_y + seen_z * seen_z)
    return np.array([seen_x, seen_y, seen_z]) / length
