"""A sure verdict needs an understood scene, an event, and agreement. The windows are made up, on arrays."""

import re

import numpy as np
import pandas as pd
import pytest
from experiments import FLUX, NOTHING, RING, crowded, experiment, imagette, psf, verdicts, window
from scipy.ndimage import shift

import platofp_dask as platofp
from platofp_dask.measurement import Caveat, Measurement, Need


def with_caveats(its, *caveats):
    return its._replace(measured=its.measured._replace(caveats=caveats))


def with_readouts(its, readouts):
    return its._replace(measured=its.measured._replace(readouts=np.array(readouts, float)))


def test_caveats_are_obeyed_in_the_order_of_the_needs():
    scene, event, agreement = (Caveat(need, f"{need.name}.") for need in Need)
    repaired = Caveat(Need.SCENE, "Mended.", is_repaired=True)
    blend = window(1, 0.1)
    found = verdicts(
        experiment(
            with_caveats(blend, agreement, event), with_caveats(window(1, 0.1, place=1), scene, event)
        ),
        experiment(with_caveats(window(), agreement, repaired, event)),
        experiment(with_caveats(blend, agreement)),
        experiment(with_caveats(blend, repaired)),
    )
    signals = found.signals
    assert signals["verdict"].tolist() == ["undecided"] * 3 + ["off_target"]
    assert signals["reason"][:3].tolist() == [
        "SCENE. EVENT. AGREEMENT.",
        "EVENT. Mended. AGREEMENT.",
        "AGREEMENT.",
    ]
    assert signals["reason"][3].endswith(" Mended.")
    assert signals["offset_east_arcsec"].notna().tolist() == [False] * 3 + [True]
    assert found.sources.groupby("number")["is_cleared"].any().tolist() == [False] * 3 + [True]


@pytest.mark.parametrize("understated", [1, 2])
def test_noise_gives_no_verdict_and_no_offset(understated):
    random = np.random.default_rng(1)
    experiments = []
    for _ in range(40):
        its = imagette(0, 0, random, moved_px=(0, 0), ln_width=0)
        measured = its.measured
        stated = {"covariance": measured.covariance / understated**2, "errors": measured.errors / understated}
        experiments.append(experiment(its._replace(measured=measured._replace(**stated))))
    signals = verdicts(*experiments).signals
    assert ((signals["p_value"] < 0.0027).mean() > 0.9) == (understated > 1)
    assert set(signals["verdict"]) == {"undecided"}
    assert signals["offset_east_arcsec"].isna().all()


def test_an_event_counts_though_the_nominal_mask_hardly_sees_it():
    random = np.random.default_rng(2)
    signals = verdicts(
        experiment(imagette(5, 0.05, random, moved_px=(0, 0), ln_width=0)),
        experiment(window(6, 0.1, used=FLUX, second=RING << 6)),
    ).signals
    assert (signals["depth_ppm"] < 3 * signals["depth_error_ppm"]).all()
    assert signals["verdict"].tolist() == ["off_target"] * 2
    assert signals["best_source_id"][0] == 105


def test_no_depth_exceeds_all_the_light():
    [row] = verdicts(
        experiment(with_readouts(window(used=NOTHING), [1.7, *[np.nan] * 3]))
    ).signals.itertuples()
    assert (row.verdict, np.isnan(row.depth_ppm)) == ("undecided", True)
    assert "exceeds 100 %" in row.reason


def test_a_faint_source_is_tried_among_150_brighter_stars():
    random = np.random.default_rng(3)
    its = crowded(imagette(5, 0.6, random, moved_px=(0, 0), ln_width=0), 150, 700.0, random)
    crowd_e = its.flux_e[7:] @ psf(its.x_px[7:], its.y_px[7:], 0)
    levels = its.measured.levels + np.r_[crowd_e @ its.nominal, 0, 0, 0, crowd_e]
    found = verdicts(experiment(its._replace(measured=its.measured._replace(levels=levels))))
    assert found.signals["verdict"].tolist() == ["off_target"]
    assert not found.sources.set_index("source_id").at[105, "is_cleared"]


def with_pixels(its, change, factor=1.0):
    """The imagette with its image changed, and its loss of light changed alike but for an added sky."""
    measured = its.measured
    image_e = factor * change(measured.levels[4:])
    loss_e = factor * (change(measured.readouts[4:]) - change(np.zeros(36)))
    variance_e2 = factor**2 * np.maximum(change(measured.errors[4:] ** 2) - change(np.zeros(36)), 0.05)
    flux_e = image_e @ its.nominal
    blank = np.full(3, np.nan)
    variances = np.r_[variance_e2 @ its.nominal / flux_e**2, blank, variance_e2]
    readouts = np.r_[loss_e @ its.nominal / flux_e, blank, loss_e]
    levels = np.r_[flux_e, blank, image_e]
    return its._replace(measured=Measurement(readouts, variances**0.5, levels, covariance=np.diag(variances)))


def test_spoilt_imagettes_are_repaired_and_keep_their_verdicts():
    random = np.random.default_rng(4)
    experiments = []
    slips = []
    for n in range(24):
        rows, columns = random.integers(-2, 3, 2) * (n % 4 > 0)
        sky_e = random.choice([0, 3000.0])
        factor = random.choice([1, 1 / 21, 6])

        def change(image, step=(rows, columns), sky_e=sky_e):
            return shift(image.reshape(6, 6), step, order=0).ravel() + sky_e

        event = [(0, 0.01), (1, 0.05)][n % 2]
        its = imagette(*event, random, moved_px=random.normal(0, 0.05, 2), ln_width=random.normal(0, 0.05))
        experiments.append(experiment(with_pixels(its, change, factor)))
        slips.append((columns, rows, sky_e, factor))
    signals = verdicts(*experiments).signals
    assert signals["verdict"].tolist() == ["on_target", "off_target"] * 12
    assert signals["best_source_id"].tolist() == [100, 101] * 12
    for reason, (columns, rows, sky_e, factor) in zip(signals["reason"], slips, strict=True):
        named = re.search(r"lie (\S+) px in x and (\S+) px", reason)
        assert np.float64(named.groups() if named else [0, 0]) == pytest.approx([columns, rows], abs=0.31)
        assert ("a sky of" in reason, "times the catalogue's" in reason) == (sky_e > 0, factor != 1)


def test_pixels_that_show_no_star_give_no_verdict():
    random = np.random.default_rng(5)
    its = imagette(0, 0.01, random, moved_px=(0, 0), ln_width=0)
    normalised = with_pixels(its, lambda image: image / its.measured.levels[4:])
    [row] = verdicts(experiment(normalised)).signals.itertuples()
    assert row.verdict == "undecided"
    assert "does not fit the catalogue" in row.reason


def changed(its, levels=lambda its: its, readouts=lambda its: its, **more):
    measured = its.measured
    more |= {"levels": levels(measured.levels), "readouts": readouts(measured.readouts)}
    return its._replace(measured=measured._replace(**more))


def swapped(values):
    return values[[1, 0, 2, 3]]


def test_slips_of_masks_are_repaired_if_the_levels_confirm_them_and_else_named():
    def planet(n_windows=1, **options):
        return [window(place=n, has_levels=True, **options) for n in range(n_windows)]

    [two_fluxes] = planet(used=FLUX)
    unscaled = tuple(swapped(two_fluxes.measured.levels)[:2] / 21)
    sharp = changed(*planet(used=FLUX, ln_width=-0.4), swapped, swapped)
    cases = [
        (planet(2, moved_px=(1, -1)), "on_target", "+1.0 px in x and -1.0 px in y"),
        (planet(used=FLUX, moved_px=(1.5, 0)), "undecided", "does not fit the catalogue"),
        (planet(more_e=8000), "on_target", "a sky of 8,000 e-"),
        ([changed(*planet(), lambda levels: levels * [24, 24, 1, 1])], "on_target", "24 times"),
        ([changed(*planet(), lambda levels: np.r_[1, 1, levels[2:]])], "on_target", "normalised"),
        ([changed(*planet(), lambda levels: levels - [0, 0, 3, 3])], "on_target", "window's corner"),
        ([changed(two_fluxes, swapped, swapped)], "undecided", "swapped"),
        (
            [changed(*planet(moved_px=(2, 0), second=2**36 - 1), lambda its: np.r_[1, 1, its[2:]])],
            "undecided",
            "not fit",
        ),
        ([sharp], "undecided", "the larger mask holds less light"),
        (
            [changed(two_fluxes, lambda its: np.nan * its, swapped, unscaled_fluxes=unscaled)],
            "undecided",
            "swapped",
        ),
        ([changed(two_fluxes, lambda its: np.nan * its, unscaled_fluxes=(100.01, 99.99))], "on_target", ""),
        ([*planet(3)[1:], *planet(used=FLUX, moved_px=(1.5, 0))], "on_target", "group 1 of quarter 1"),
    ]
    signals = verdicts(*(experiment(*windows) for windows, _, _ in cases)).signals
    for row, (_, verdict, told) in zip(signals.itertuples(), cases, strict=True):
        assert (row.verdict, told in row.reason) == (verdict, True), row.reason
    assert signals["depth_ppm"][2] == pytest.approx(signals["depth_ppm"][3], rel=1e-3)


def test_a_sky_that_passes_for_a_wider_psf_rejects_no_planet():
    [row] = verdicts(
        experiment(window(used=FLUX, has_levels=True, more_e=1800, n_exposures=1e5))
    ).signals.itertuples()
    assert row.p_value < 0.0027 < row.catalogue_p_value
    assert (row.verdict, "Was the sky taken off?" in row.reason) == ("undecided", True)


def test_no_single_quarter_decides_against_the_rest():
    def quarters(*sources):
        """A planet, and in some quarters a neighbour's eclipse in its place."""
        events = [(source, 0.3 if source else 0.002) for source in sources]
        return experiment(*(window(*event, place=n, quarter=n + 1) for n, event in enumerate(events)))

    ghost = experiment(*(window(np.ones(36), 30.0 * (n == 0), place=n) for n in range(3)))
    signals = verdicts(quarters(0, 1, 0), quarters(1, 1, 0), quarters(0, 1), quarters(1, 2), ghost).signals
    assert signals["verdict"].tolist() == ["on_target", "off_target", "undecided", "off_target", "off_target"]
    assert "The odd one out is quarter 2. It is left out" in signals["reason"][0]
    assert "The odd one out is quarter 3. It is left out" in signals["reason"][1]
    assert "no majority decides" in signals["reason"][2]
    assert signals["depth_ppm"][0] < 2000


def test_a_burst_in_one_quarter_does_not_decide_against_three_silent_ones():
    silent = [window(0, 1e-6, place=n, quarter=n + 2) for n in range(3)]
    [row] = verdicts(experiment(window(1, 0.3), *silent)).signals.itertuples()
    assert (row.verdict, "no majority decides" in row.reason) == ("undecided", True)


def test_no_star_is_cleared_if_only_noise_rejects_the_target():
    its = window(0, 1e-4, used=FLUX)
    measured = its.measured._replace(errors=np.array([3e-5, 3e-5, np.nan, np.nan]))
    found = verdicts(experiment(with_readouts(its._replace(measured=measured), [1e-4, 2e-5, np.nan, np.nan])))
    assert found.signals["reason"][0].startswith("The target is in doubt")
    assert not found.sources["is_cleared"].any()


def test_series_whose_fluxes_are_swapped(shared, run, client, tmp_path):
    cases = shared / "cases"
    signals = pd.read_csv(cases / "series_signals.csv").query("signal == 'fluxes_swapped'")
    stars = run(shared / "reference" / "stars.csv", {"field.pointing": "SPF"})
    series = pd.read_parquet(cases / "series_fluxes_swapped.parquet")
    for given in (series, series.rename(columns={"flux_e": "flux", "second_flux_e": "second_flux"})):
        found = platofp.vet(stars, signals, series=given, out=tmp_path / "v", client=client, report=False)
        assert found.signals["verdict"].tolist() == ["undecided"]
        assert "the two fluxes are swapped" in found.signals["reason"][0]


def test_series_of_another_quarter_reject_no_planet(assigned_run, client, tmp_path, caplog):
    settings = {"simulate": {"n_signals": 12, "span_d": 9, "kinds": ["planet"], "planet": [5000, 3]}}
    options = {"client": client, "series": tmp_path / "series.parquet"}
    signals = platofp.simulate(assigned_run, out=tmp_path / "signals.csv", settings=settings, **options)
    plan = pd.read_parquet(assigned_run.path / "assignment.parquet")
    masks = plan[["source_id", "metric", "mask_nom", "mask_second"]]
    signals = signals[["signal", "source_id", "period_d", "epoch_d", "duration_h"]].merge(masks)
    options["series"] = (
        pd.read_parquet(options["series"]).assign(quarter=2).drop(columns="plan", errors="ignore")
    )
    found = platofp.vet(assigned_run, signals.assign(quarter=2), out=tmp_path / "v", report=False, **options)
    assert found.signals["p_value"].notna().all()
    assert "off_target" not in found.signals["verdict"].tolist()
    assert "windows of quarter 2 misfit the catalogue" in caplog.text
    assert "windows of quarter 2 misfit the catalogue" in found.record["notices"][-1]
