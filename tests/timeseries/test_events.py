"""Ephemerides and events that do not suit the series, and channels that tell nothing. All on arrays."""

import numpy as np
import pytest

from platofp_dask.measurement import Need
from platofp_dask.timeseries.measure import measure_signal, of_masks, of_pixels
from platofp_dask.timeseries.series import WindowSeries, clean_series
from platofp_dask.timeseries.transit import Ephemeris

EPHEMERIS = Ephemeris(1.3, 2.1, 3.0)
TIME_D = np.arange(0, 12, 1 / 144)
LOSS = np.array([6.0, 4, 0.5, -1])
ROW, COLUMN = np.divmod(np.arange(30), 6)


def dip(ephemeris=EPHEMERIS, time_d=TIME_D):
    return ((1 - np.abs(ephemeris.from_middle_d(time_d)) / (ephemeris.duration_d / 2)) / 0.3).clip(0, 1)


def one_event(number):
    return dip(Ephemeris(EPHEMERIS.epoch_d + number * EPHEMERIS.period_d, np.nan, 3.0))


def readouts(lost=None, seed=0, time_d=TIME_D):
    """Four channels of level 1,000 with white noise of 1. `lost` is [time, channel]."""
    lost = np.outer(dip(), LOSS) if lost is None else lost
    noise = np.random.default_rng(seed).normal(size=(len(time_d), 4))
    return WindowSeries(time_d, 1000 + noise - lost, np.eye(4)[0])


def star(x_px, y_px):
    return np.exp(-((COLUMN - x_px) ** 2 + (ROW - y_px) ** 2) / 1.2)


def imagette(lost, seed=0):
    values = 1000 * star(1, 1) + 50 + np.random.default_rng(seed).normal(size=(len(TIME_D), 30)) - lost
    return WindowSeries(TIME_D, values, 1.0 * (star(1, 1) > 0.3), n_columns=6)


def told(measured):
    return [(caveat.need, caveat.is_repaired) for caveat in measured.caveats]


def test_sound_series_get_no_caveat_however_deep_or_long_their_events():
    for seed in range(20):
        ephemeris = EPHEMERIS._replace(duration_h=1 + seed / 3)
        lost = np.outer(dip(ephemeris), LOSS / 3 * 1.3**seed)
        assert measure_signal([readouts(lost, seed)], ephemeris).remark == ""


def test_noise_is_no_event_and_the_test_is_told():
    for seed in range(20):
        measured = measure_signal([readouts(0, seed), readouts(0, seed + 100)], EPHEMERIS)
        assert told(of_masks(measured.windows[1])) == [(Need.EVENT, False)]
        assert "no event" in measured.remark


def test_bursts_of_noise_in_the_events_are_no_event():
    """Their mean is 5 of the quiet times' sigma deep, but they are of either sign and in any channel."""
    frequent = EPHEMERIS._replace(period_d=0.7)
    bursts = np.random.default_rng(3).normal(size=(18, 4))
    bursts += [0.7, 0, 0, 0] - bursts.mean(axis=0)
    numbers = np.round((TIME_D - 1.3) / 0.7).astype(int) + 2
    measured = measure_signal([readouts(dip(frequent)[:, None] * bursts[numbers])], frequent)
    assert measured.significance > 4
    assert told(measured) == [(Need.EVENT, False)]


def test_a_faint_dip_is_not_trusted_where_a_fifth_of_the_rows_are_outliers():
    series = readouts(np.outer(dip(), [0.55, 0, 0, 0]))
    assert measure_signal([series], EPHEMERIS).caveats == ()
    series.values[dip() == 0, 3] += 30 * (np.arange(np.count_nonzero(dip() == 0)) % 5 == 0)
    assert told(measure_signal([series], EPHEMERIS)) == [(Need.EVENT, False)]


def test_a_change_in_only_two_neighbouring_events_is_no_event():
    lost = np.outer(one_event(2) + one_event(3), [0, 5, 0, 5])
    assert (Need.EVENT, False) in told(measure_signal([readouts(lost)], EPHEMERIS))


def test_an_event_counts_in_pixels_that_the_nominal_mask_does_not_hold():
    """No pixel reaches 5 sigma by itself."""
    measured = measure_signal(
        [imagette(np.outer(dip(), 0.4 * star(4.5, 3.5) / star(4.5, 3.5).max()))], EPHEMERIS
    )
    (found,) = measured.windows
    assert measured.significance < 3
    assert (found.loss / found.errors).max() < 5
    assert measured.caveats == ()


@pytest.mark.parametrize(("factor", "first"), [(2, 0), (2, 1), (3, 2), (4, 1)])
def test_a_fraction_of_the_period_is_mended(factor, first):
    period_d = EPHEMERIS.period_d / factor
    measured = measure_signal([readouts()], Ephemeris(1.3 - first * period_d, period_d, 3.0))
    assert measured.ephemeris == pytest.approx(EPHEMERIS)
    assert measured.mended(Ephemeris(101.3 - first * period_d, period_d, 3)) == pytest.approx((101.3, 2.1, 3))
    assert measured.windows[0].loss == pytest.approx(LOSS, abs=0.5)
    assert told(measured) == [(Need.EVENT, True)]
    assert "as long: 2.1 d" in measured.remark


def quarters(lost_in):
    """Four of 12 days each. `lost_in` gives the profile at their times."""
    times_d = [TIME_D + 12 * n for n in range(4)]
    return [readouts(np.outer(lost_in(its), LOSS), n, its) for n, its in enumerate(times_d)]


@pytest.mark.parametrize("period_d", [12, 24])
def test_half_a_long_period_is_mended_across_quarters(period_d):
    true = Ephemeris(2.0, period_d, 3.0)
    measured = measure_signal(
        quarters(lambda time_d: dip(true, time_d)), true._replace(period_d=period_d / 2)
    )
    assert measured.ephemeris == true
    assert told(measured) == [(Need.EVENT, True)]


def test_one_dip_in_four_quarters_of_one_event_each_is_no_event():
    windows = quarters(lambda time_d: 5 * dip(Ephemeris(14, np.nan, 3.0), time_d))
    assert told(measure_signal(windows, Ephemeris(2.0, 12, 3.0))) == [(Need.EVENT, False)]


def test_half_the_period_and_too_short_a_duration_are_mended_together():
    measured = measure_signal([readouts()], Ephemeris(1.3, 1.05, 1.0))
    assert tuple(measured.ephemeris) == pytest.approx((1.3, 2.1, 3.0), rel=0.25)


def test_a_binary_at_half_its_period_keeps_both_of_its_eclipses():
    secondary = dip(EPHEMERIS._replace(epoch_d=1.3 + 1.05))
    series = readouts(np.outer(dip() + 0.2 * secondary, 20 * LOSS))
    measured = measure_signal([series], EPHEMERIS._replace(period_d=1.05))
    assert measured.caveats == ()
    assert measured.windows[0].n_outliers < 5
    assert np.sort(measured.windows[0].events.depth)[[0, -1]] == pytest.approx([0.024, 0.12], rel=0.05)


def test_twice_the_period_is_named():
    measured = measure_signal([readouts()], EPHEMERIS._replace(period_d=4.2))
    assert "may be half as long: 2.1 d" in measured.remark
    assert measured.windows[0].loss == pytest.approx(LOSS, abs=0.7)


@pytest.mark.parametrize("duration_h", [3 / 24, 1, 12, 72])
def test_a_duration_that_does_not_suit_is_mended(duration_h):
    measured = measure_signal([readouts()], EPHEMERIS._replace(duration_h=duration_h))
    assert measured.ephemeris.duration_h == pytest.approx(3, rel=0.25)
    assert measured.windows[0].loss == pytest.approx(LOSS, abs=0.7)
    assert "Check the duration" in measured.remark


def test_variability_that_keeps_step_with_the_events_is_no_longer_dip():
    spots = np.outer(np.cos(2 * np.pi * (TIME_D - 1.3) / 1.05) * (1 + np.sin(TIME_D / 3) / 5), [5, 5, 0, 0])
    measured = measure_signal([readouts(spots)], EPHEMERIS._replace(period_d=4.2))
    assert measured.ephemeris.duration_h == 3
    assert (Need.EVENT, False) in told(measured)


def test_deep_events_may_differ_by_spots_and_by_drift():
    """Each differs from the others by tens of sigma."""
    three = EPHEMERIS._replace(period_d=4.2)
    spotted = one_event(0) + one_event(2) + 0.8 * one_event(4)
    assert measure_signal([readouts(np.outer(spotted, 50 * LOSS))], three).caveats == ()
    drifting = np.outer(dip(), 50 * LOSS) + np.outer(dip() * TIME_D**2, [0, 0.3, 0, 0])
    assert measure_signal([readouts(drifting)], EPHEMERIS).caveats == ()


def test_a_planets_occultation_does_not_pass_for_every_second_transit():
    occultation = dip(EPHEMERIS._replace(epoch_d=1.3 + 1.05))
    series = readouts(np.outer(dip() + 0.02 * occultation, 30 * LOSS))
    assert measure_signal([series], EPHEMERIS._replace(period_d=1.05)).ephemeris.period_d == 2.1


def test_a_period_of_under_three_cadences_is_measured():
    ephemeris = Ephemeris(0.01, 71 / 1440, 0.55)
    time_d = np.arange(0, 20, 0.0204)
    exposed = np.mean([dip(ephemeris, time_d + late_d) for late_d in np.linspace(-0.01, 0.01, 9)], axis=0)
    measured = measure_signal([readouts(np.outer(exposed, 50 * LOSS), time_d=time_d)], ephemeris)
    loss = measured.windows[0].loss
    assert loss / loss[0] == pytest.approx(LOSS / LOSS[0], abs=0.005)
    assert loss[0] == pytest.approx(300, rel=0.25)


@pytest.mark.parametrize("strength", [5, -30, 300])
@pytest.mark.parametrize("number", [0, 2])
def test_an_event_that_another_star_spoils_is_named_and_left_out(strength, number):
    lost = np.outer(dip(), 8 * star(1, 1)) + np.outer(one_event(number), strength * star(3, 2))
    measured = measure_signal([imagette(lost)], EPHEMERIS)
    assert told(measured) == [(Need.AGREEMENT, True)]
    assert f"day {1.3 + 2.1 * number:.2f} differs" in measured.remark
    (found,) = measured.windows
    assert found.n_events == 5
    assert np.abs((found.loss - found.loss[7] * star(1, 1)) / found.errors).max() < 4


def test_one_dip_among_empty_events_is_no_periodic_event():
    measured = measure_signal([readouts(np.outer(one_event(3), 10 * LOSS))], EPHEMERIS)
    assert told(measured) == [(Need.AGREEMENT, True), (Need.EVENT, False)]


def test_of_two_events_that_differ_neither_decides():
    pair = Ephemeris(1.3, 6.3, 3.0)
    other = np.array([6.0, 30, 20, 0])
    measured = measure_signal([readouts(np.outer(one_event(0), LOSS) + np.outer(one_event(3), other))], pair)
    assert "days 1.30 and 7.60 differ" in measured.remark
    (found,) = measured.windows
    precision = np.linalg.inv(found.covariance + found.common_modes.T @ found.common_modes)
    for image in (LOSS, other):
        best = image * (image @ precision @ found.loss) / (image @ precision @ image)
        assert (found.loss - best) @ precision @ (found.loss - best) < 12


def test_a_depth_that_is_cut_back_keeps_its_significance():
    [measured] = measure_signal([readouts(np.outer(dip(), [1900, 400, 0, 0]))], EPHEMERIS).windows
    found = of_masks(measured)
    assert found.readouts[0] == pytest.approx(0.99)
    assert np.abs(found.readouts) / found.errors == pytest.approx(np.abs(measured.loss) / measured.errors)


def test_no_depth_exceeds_the_whole():
    """An eclipse that is total, and lasts longer than stated, and one whose level is too low."""
    brief = Ephemeris(1.3, 2.1, 0.08)
    total = readouts(np.outer(dip(brief._replace(duration_h=0.12)), [900, 400, 0, 0]))
    found = of_masks(measure_signal([total], brief).windows[0])
    assert found.readouts[:2] == pytest.approx([0.99, 0.44], abs=0.005)
    assert told(found) == [(Need.EVENT, True)]

    second_below_zero = readouts(np.outer(dip(), [100, 1700, 0, 0]))
    assert told(of_masks(measure_signal([second_below_zero], EPHEMERIS).windows[0])) == [(Need.SCENE, False)]

    below_zero = imagette(np.outer(dip(), 1900 * star(1, 1)))
    found = of_pixels(measure_signal([below_zero], EPHEMERIS).windows[0], np.ones(30), 6)
    assert found.readouts[0] < 1
    assert told(found) == [(Need.SCENE, False)]


def test_a_second_flux_that_stays_above_0_is_not_said_to_fall_below():
    """A neighbour's eclipse is hardly longer than an exposure, and is stated too short."""
    time_d = np.arange(0, 40, 1 / 48)
    true = Ephemeris(1.3, 1.713, 0.6)
    from_middle_d = true.from_middle_d(time_d[:, None] + np.linspace(-0.5, 0.5, 21) / 48)
    profile = (2 - 4 * np.abs(from_middle_d) / true.duration_d).clip(0, 1).mean(axis=1)
    series = readouts(np.outer(profile, [200, 900, 0, 0]), time_d=time_d)
    found = of_masks(measure_signal([series], true._replace(duration_h=0.35)).windows[0])
    assert series.values[:, 1].min() > 0
    assert found.readouts[1] - 3 * found.errors[1] > 1
    assert (Need.SCENE, False) not in told(found)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda values: values[:, 0], "is a copy of the nominal flux"),
        (lambda values: np.float32(0.37 * values[:, 0] + 5), "is a copy of the nominal flux"),
        (lambda values: 4 * np.round(values[:, 1] / 4), "rounded or dead"),
        (lambda values: 50.0 * (np.arange(len(values)) == 500), "rounded or dead"),
        (lambda values: values[:, 1] - 1000, "about 0"),
    ],
)
def test_a_channel_that_tells_nothing_is_named_and_left_out(spoil, words):
    series = readouts()
    series.values[:, 1] = spoil(series.values)
    measured = measure_signal([series], EPHEMERIS)
    assert measured.windows[0].loss == pytest.approx([6, np.nan, 0.5, -1], abs=0.5, nan_ok=True)
    assert np.isnan(measured.windows[0].levels[1])
    assert measured.remark.startswith("The second flux")
    assert words in measured.remark


def test_a_star_that_varies_strongly_does_not_make_its_masks_copies():
    series = readouts(np.outer(np.sin(TIME_D * 2 * np.pi / 0.17), [2000, 2000, 0, 0]) - 2e4)
    assert clean_series(series, 1.3).remarks == []


def test_rounding_that_is_finer_than_the_noise_costs_no_channel():
    series = readouts()
    measured = measure_signal([series._replace(values=series.values.round())], EPHEMERIS)
    assert measured.caveats == ()


@pytest.mark.parametrize("stray_d", [0, -999, 1e30, 2028.2])
def test_a_stray_time_among_bjds_is_named_and_left_out(stray_d):
    time_d = TIME_D + 2_462_000
    time_d[[0, 700]] = stray_d
    measured = measure_signal([readouts(time_d=time_d)], EPHEMERIS._replace(epoch_d=2_462_001.3))
    assert measured.windows[0].loss == pytest.approx(LOSS, abs=0.5)
    assert f"2 row(s) are left out, since their times, such as {stray_d:.10g}" in measured.remark


def test_flags_that_took_the_events_are_named_before_the_clock():
    measured = measure_signal([readouts(time_d=np.where(TIME_D < 0.5, TIME_D, np.nan))], EPHEMERIS)
    assert measured.problems[0].startswith("1,656 of 1,728 rows are left out, since they have a flag")


def test_the_pointing_stays_with_its_rows_when_they_are_sorted():
    time_d = np.random.default_rng(1).permutation(TIME_D)
    series = readouts(0, time_d=time_d)._replace(motion_px=np.outer(time_d, [0.01, -0.02]))
    series.values[5] = np.nan
    cleaned = clean_series(series, EPHEMERIS.epoch_d)
    np.testing.assert_array_equal(cleaned.time_d, np.sort(np.delete(time_d, 5)))
    np.testing.assert_allclose(cleaned.motion_px, np.outer([0.01, -0.02], cleaned.time_d))
