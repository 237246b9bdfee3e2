"""What the verdict repairs or leaves out must not make a planet a binary. The series are made up."""

import numpy as np
from experiments import RING, experiment, levels_of, psf, verdicts, window

from platofp_dask.timeseries.measure import measure_signal, of_masks, of_pixels
from platofp_dask.timeseries.series import WindowSeries
from platofp_dask.timeseries.transit import Ephemeris

TIME_D = np.arange(0, 40, 1 / 72)
TRANSIT = Ephemeris(2.0, 12.0, 4.0)
SUN = {"star_radius_rsun": 1.0, "star_teff_k": 5770.0, "star_logg": 4.44}


def dip(ephemeris):
    return ((1 - np.abs(ephemeris.from_middle_d(TIME_D)) / (ephemeris.duration_d / 2)) / 0.22).clip(0, 1)


def pixels_e(its, lost, more_e=0):
    """[time, pixel] of a window whose target loses these shares of its light."""
    stars_e = its.flux_e[:, None] * psf(its.x_px, its.y_px, 0)
    total_e = stars_e.sum(axis=0)
    noise_e = np.random.default_rng(its.unit).normal(0, np.sqrt((total_e + 3500) / 150), (len(TIME_D), 36))
    return total_e - np.outer(lost, stars_e[0]) + more_e + noise_e


def of_three_groups(lost, in_the_third_e):
    windows = [window(place=place) for place in range(3)]
    series = []
    for its, more_e in zip(windows, [0, 0, in_the_third_e], strict=True):
        levels = [levels_of(image_e, RING) for image_e in pixels_e(its, lost, more_e)]
        series.append(WindowSeries(TIME_D, np.array(levels), np.eye(4)[0]))
    found = measure_signal(series, TRANSIT).windows
    return experiment(
        *(its._replace(measured=of_masks(one)) for its, one in zip(windows, found, strict=True))
    )


def of_an_imagette(depth, sky_e):
    its = window()
    series = WindowSeries(TIME_D, pixels_e(its, depth * dip(TRANSIT), sky_e), its.nominal, n_columns=6)
    [found] = measure_signal([series], TRANSIT).windows
    return experiment(its._replace(measured=of_pixels(found, its.second, 6)))


def test_a_binary_in_a_window_that_is_left_out_is_not_the_targets():
    stranger_e = 3e5 * np.outer(1 - 0.05 * dip(Ephemeris(0.9, 3.0, 3.0)), psf(np.r_[3.6], np.r_[2.4], 0))
    with_secondary = 0.005 * dip(TRANSIT) + 0.002 * dip(TRANSIT._replace(epoch_d=8))
    signals = verdicts(
        of_three_groups(0.005 * dip(TRANSIT), stranger_e),
        of_three_groups(0.08 * dip(TRANSIT), stranger_e),
        of_three_groups(with_secondary, 0),
        period_d=TRANSIT.period_d,
        epoch_d=TRANSIT.epoch_d,
        **SUN,
    ).signals
    assert signals["reason"].str.contains("That is left out").tolist() == [True, True, False]
    assert signals["nature"].tolist() == ["unclear", "binary", "binary"]
    assert "not all windows are trusted" in signals["nature_reason"][0]


def test_the_companions_size_is_that_of_the_depth_once_the_sky_is_repaired():
    signals = verdicts(of_an_imagette(0.018, -22_000), of_an_imagette(0.05, 40_000), **SUN).signals
    assert signals["reason"].str.contains("a sky of").all()
    assert signals["nature"].tolist() == ["planet_like", "binary"]


def test_a_depth_that_is_suspect_ranks_behind_one_that_tells_nothing():
    signals = verdicts(*(experiment(window(depth=depth)) for depth in (0.08, 0.005, 0.3))).signals
    assert signals["nature"].tolist() == ["unclear", "unclear", "binary"]
    assert signals["is_suspect"].tolist() == [True, False, False]
    assert signals["rank"].tolist() == [2, 1, 3]
