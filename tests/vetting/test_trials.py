"""Pixels that share nothing with our code: PlatoSim's, and windows that are not as planned."""

import json

import noisy_windows
import numpy as np
import pandas as pd
import pytest
import spoilt_windows
from platosim_trial import BUDGET, FAR_SOURCES, Trial, intervals, make_run, make_signals, scores

import platofp_dask as platofp

IN_FLIGHT = {"caught": 97, "named": 83, "sure": 95, "planets_cleared": 85}
AT_MOST = {"planets_rejected": 1, "fps_cleared": 0.3, "far_cleared": 2, "far_blamed": 4}


@pytest.fixture(scope="module")
def planned(shared, client, tmp_path_factory):
    def planned(tests="calibrated", settings=None, **options):
        run = make_run(shared / "data", tmp_path_factory.mktemp("trial") / "run", client=client, **options)
        settings = BUDGET | {"assign.tests": tests} | (settings or {})
        plan = platofp.assign(run, settings=settings, client=client, report=False)
        return run, 100 * plan["share_caught"]

    return planned


@pytest.fixture(scope="module")
def first_quarter(platosim_run):
    plan = json.loads((platosim_run.path / "assignment.json").read_text())
    return platosim_run, 100 * plan["share_caught"]


@pytest.fixture
def scored(shared, vet):
    def scored(runs, trial, least, most=AT_MOST, every=1):
        rows = make_signals(shared / "data", runs, trial)
        rows = rows[rows["source_id"].isin(rows["source_id"].unique()[::every])]
        found = scores(vet(rows, run=runs[0]).signals)
        assert all(found[name] >= value for name, value in least.items()), found
        assert all(found.get(name, 0) <= value for name, value in most.items()), found
        return found

    return scored


def test_the_first_trial_keeps_the_plans_claim(first_quarter, scored):
    run, claim = first_quarter
    found = scored([run], Trial(), {"caught": 98, "named": 87, "sure": 95, "planets_cleared": 90})
    assert claim == pytest.approx(found["caught"], abs=1)


def test_the_trial_in_flight(first_quarter, scored):
    scored([first_quarter[0]], Trial(in_flight=True, has_levels=True), IN_FLIGHT)


def test_the_trial_in_flight_over_two_quarters(first_quarter, planned, scored):
    runs = [first_quarter[0], planned(quarter=2)[0]]
    scored(runs, Trial(in_flight=True, has_levels=True), IN_FLIGHT, every=3)


def test_a_plan_for_jitter_keeps_its_claim_in_flight(planned, shared, vet):
    run, claim = planned(settings={"tolerance.jitter_px": 0.0009})
    rows = make_signals(shared / "data", [run], Trial(in_flight=True, has_levels=True, jitter_px=0.0009))
    found = scores(vet(rows[~rows["true_kind"].isin(FAR_SOURCES)], run=run).signals)
    assert found["caught"] >= 87
    assert found["planets_rejected"] <= 1
    assert claim == pytest.approx(found["caught"], abs=3)


def test_a_psf_that_is_far_too_wide_is_calibrated_away(planned, scored):
    run, _ = planned(with_true_psfs=False)
    scored([run], Trial(has_levels=True), {"caught": 97}, {"planets_rejected": 2}, every=3)


def test_platosims_noisy_windows(shared):
    is_named = noisy_windows.is_named(shared / "data", "clean")
    assert len(is_named) == 14
    assert is_named.sum() >= 12
    scatter = np.sqrt((noisy_windows.pulls(shared / "data", "clean") ** 2).mean(axis=0))
    assert (np.abs(scatter - 1) < 0.3).all()


def test_imagettes_that_lie_a_column_beside_their_windows(first_quarter, shared, client, tmp_path):
    folder = shared / "data" / "platosim" / "series"
    signals = pd.read_csv(folder / "ephemerides.csv").query("signal in ['open01', 'open16', 'open41']")
    tables = []
    for name in signals["signal"]:
        given = np.load(folder / f"{name}.npz")
        pixels_e = np.roll(given["pixels_e"][0] - given["sky_e"][0], 1, axis=2)
        pixels_e[:, :, 0] = np.random.default_rng(0).normal(20, 6, pixels_e.shape[:2])
        columns = {
            "source_id": int(given["source_id"]),
            "group": given["group"][0],
            "time_d": given["time_d"],
        }
        columns["motion_x_px"], columns["motion_y_px"] = given["motion_px"][0].T
        tables.append(pd.DataFrame(columns | {"pixels_e": list(pixels_e.reshape(-1, 36))}))
    options = {"series": pd.concat(tables), "out": tmp_path / "vetted", "client": client, "report": False}
    found = platofp.vet(first_quarter[0], signals, **options).signals
    assert found["verdict"].tolist() == ["on_target"] * 3
    assert found["reason"].str.contains(r"the stars lie \+1\.\d px in x").all()


def test_spoilt_windows_seldom_get_a_wrong_verdict(first_quarter, shared, vet):
    run, _ = first_quarter
    rows = [spoilt_windows.spoilt_signals(shared / "data", run, slip, 8) for slip in spoilt_windows.SLIPS]
    found = spoilt_windows.outcomes(vet(pd.concat(rows), run=run).signals)
    assert found["wrong"] <= 1
    assert found["right"] >= 10


def test_a_scores_interval_counts_targets_and_not_signals():
    """Ten signals of each of 100 targets, which are all caught or all missed: 80 +- 1.96 x 4 %."""
    target = np.repeat(np.arange(100), 10)
    signals = pd.DataFrame({"source_id": target, "verdict": np.where(target < 80, "off_target", "undecided")})
    signals = signals.assign(true_kind="neighbour", true_source_id=-1, best_source_id=-1, best_probability=1)
    assert intervals(signals, 200)["caught"] == pytest.approx((72.2, 87.8), abs=2)
