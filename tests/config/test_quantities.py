"""astropy's objects as settings."""

import datetime

import pandas as pd
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.time import Time, TimeDelta

from platofp_dask import PlatofpError, load_settings
from platofp_dask.config.sources import all_keys

PLACE = SkyCoord(95.3, -47.9, unit="deg")


@pytest.mark.parametrize(
    ("key", "value", "expected"),
    [
        ("eclipses.duration_h", 4 * u.hour, 4),
        ("eclipses.duration_h", TimeDelta(0.125, format="jd"), 3),
        ("eclipses.duration_h", datetime.timedelta(minutes=90), 1.5),
        ("eclipses.depth_ppm", 2 * u.percent, 20_000),
        ("targets.match_radius_arcsec", 0.1 * u.arcmin, 6),
        ("targets.range_p_mag", [9, 12] * u.mag, [9, 12]),
        ("tolerance.flux", 5 * u.percent, 0.05),
        ("simulate.planet", [1 * u.percent, 120 * u.min], [10_000, 2]),
        ("field.epoch", Time("J2027.5"), 2027.5),
        ("field.date", Time("2027-06-01"), "2027-06-01"),
        ("field.pointing", PLACE.galactic, [95.3, -47.9, 0]),
        ("fetch.cone", (PLACE, 30 * u.arcmin), [95.3, -47.9, 0.5]),
    ],
)
def test_values_are_converted_to_the_keys_unit(key, value, expected):
    settings = load_settings({"eclipses.depth_ppm": 5, "eclipses.duration_h": 1}, {key: value})
    assert all_keys(settings)[key] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("window.radius_px", 30 * u.arcsec, "cannot be converted to pix"),
        ("eclipses.n_transits", 3 * u.h, "a plain number"),
        ("eclipses.duration_h", Time("J2027"), "takes no date"),
        ("targets.list", pd.DataFrame({"source_id": [1]}), "path of one file, not a DataFrame"),
    ],
)
def test_other_values_are_refused(key, value, message):
    with pytest.raises(PlatofpError, match=message):
        load_settings({key: value})
