"""What differs among the missions whose pixel files we read."""

from typing import NamedTuple


class Mission(NamedTuple):
    name: str
    period_name: str  # what it calls a quarter, and the keyword that numbers it
    zero_bjd: float
    pixel_arcsec: float
    zero_mag_e_s: float  # from a star of magnitude 0. It only starts the fit
    saturation_e_s: float  # a little below the shallowest wells
    bad_quality: int  # the flags of cadences that are left out


# Attitude tweak, safe mode, coarse point, Earth point and the wheels' desaturation.
_BAD_POINTING = 1 | 2 | 4 | 8 | 32
# Excluded by hand, detector anomaly, no data and thruster firing.
_BAD_IN_KEPLER = _BAD_POINTING | 2**8 | 2**14 | 2**16 | 2**20
# Argabrightening, excluded by hand, and bad calibration. The flag for outliers can mark an eclipse.
_BAD_IN_TESS = _BAD_POINTING | 2**4 | 2**7 | 2**14

KEPLER = Mission("Kepler", "quarter", 2_454_833.0, 3.98, 1.3e10, 150_000, _BAD_IN_KEPLER)
K2 = KEPLER._replace(name="K2", period_name="campaign")
TESS = Mission("TESS", "sector", 2_457_000.0, 21.0, 1.5e8, 80_000, _BAD_IN_TESS)
