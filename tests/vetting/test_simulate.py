"""Simulated signals, and the promises that `vet` keeps on them."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import platofp_dask as platofp
from platofp_dask import PlatofpError, Settings
from platofp_dask.simulation import formula_check
from platofp_dask.vetting.signals import LEVELS


@pytest.fixture(scope="module", params=["within the tolerances", "calibrating themselves"])
def vetted(request, assigned_run, simulated, client, tmp_path_factory):
    """The windows are as far off as `vet` expects: by the tolerances, or with levels by its priors."""
    out = tmp_path_factory.mktemp("vetted")
    rows = simulated[1].drop(columns=list(LEVELS))
    if request.param == "calibrating themselves":
        off = {"position_px": 0.18, "psf_width": 0.15, "flux": 0.2, "gain": 0.02, "background_e": 80}
        settings = {"simulate": off | {"n_signals": 2800, "kinds": [*Settings().simulate.kinds, "far"]}}
        rows = platofp.simulate(assigned_run, out=out / "signals.csv", settings=settings, client=client)
    return platofp.vet(assigned_run, rows, out=out / "vetted", client=client, report=False)


def test_p_values_of_the_targets_own_signals_are_uniform_or_conservative(vetted):
    own = vetted.signals.query("true_kind in ('planet', 'target_binary') and degrees_of_freedom > 0")[
        "p_value"
    ]
    assert len(own) > 1500
    for level in (0.0027, 0.02, 0.1, 0.5):
        assert (own < level).sum() <= binom.isf(0.002, len(own), level)
    assert (own < 0.5).mean() > 0.35


def test_probabilities_come_true_as_often_as_they_claim(vetted):
    stars = vetted.sources.merge(vetted.signals[["signal", "true_source_id"]])
    stars["is_true"] = (stars["source_id"] == stars["true_source_id"]).fillna(False)
    ranges = pd.cut(stars["probability"], [0, 0.01, 0.1, 0.5, 0.9, 0.99, 1])
    for _, alike in stars.groupby(ranges, observed=True):
        claim = alike["probability"].mean()
        spread = np.sqrt(claim * (1 - claim) / len(alike))
        assert alike["is_true"].mean() == pytest.approx(
            claim, abs=3 * spread + 0.7 * claim * (1 - claim) * (1 - 3 * claim * (1 - claim))
        )
    unlisted = vetted.signals.set_index("signal")[["unknown_probability", "far_probability"]].sum(axis=1)
    total = stars.groupby("signal")["probability"].sum() + unlisted
    np.testing.assert_allclose(total, 1, atol=1e-4)


def test_the_score_counts_the_verdicts(vetted):
    signals, score = vetted.signals, vetted.record["score"]
    fps, planets = (signals[signals["true_kind"] == kind] for kind in ("neighbour", "planet"))
    caught = fps[fps["verdict"] == "off_target"]
    assert score["caught"] == {"share": len(caught) / len(fps), "n": len(fps)}
    assert score["named"]["share"] == (caught["best_source_id"] == caught["true_source_id"]).mean()
    assert score["planets_cleared"]["share"] == (planets["verdict"] == "on_target").mean()
    assert score["caught"]["share"] > 0.9
    assert score["fps_cleared"]["share"] < 0.003
    assert score["uncatalogued_caught"]["n"] == (signals["true_kind"] == "uncatalogued").sum() > 0
    assert vetted.record["error_check"]["factor"] == pytest.approx(1, abs=0.15)


def test_with_a_known_instrument_the_noise_is_the_stated_error(assigned_run, client, tmp_path):
    settings = {
        "tolerance": {"position_px": 0, "psf_width": 0, "flux": 0},
        "simulate": {"kinds": ["planet"], "planet": [3000, 5]},
    }
    rows = platofp.simulate(assigned_run, out=tmp_path / "planets.parquet", settings=settings, client=client)
    rows = rows.merge(assigned_run.targets(), on="source_id")
    np.testing.assert_allclose(
        rows["depth_error_ppm"], rows["nsr_nom_ppm"] * (1 - rows["spr_tot_nom"]) / 15**0.5, rtol=1e-3
    )
    pulls = (rows["depth_ppm"] - 3000 * (1 - rows["spr_tot_nom"])) / rows["depth_error_ppm"]
    assert (pulls.mean(), pulls.std()) == pytest.approx((0, 1), abs=0.1)


def test_signals_depend_on_the_seed_and_not_on_the_tiles(run, field, client, tmp_path, caplog):
    runs = [run(field, {"store.order": order}, out=str(order)) for order in (2, 8)]
    one, many, other = (
        platofp.simulate(
            result,
            out=tmp_path / "signals.csv",
            settings={"simulate": {"n_signals": 60, "seed": seed}},
            client=client,
        )
        for result, seed in zip([*runs, runs[0]], (0, 0, 1), strict=True)
    )
    pd.testing.assert_frame_equal(one, many)
    assert not one["source_id"].equals(other["source_id"])
    assert "nominal depths only" in caplog.text


def test_a_users_file_is_not_replaced(assigned_run, tmp_path):
    (tmp_path / "mine.csv").write_text("mine")
    for name, message in (("mine.csv", "not written by platofp"), ("signals.txt", "must end in")):
        with pytest.raises(PlatofpError, match=message):
            platofp.simulate(assigned_run, out=tmp_path / name)
    assert (tmp_path / "mine.csv").read_text() == "mine"


def test_noisy_pixels_agree_with_the_formulas(run, field, psf_file, client, tmp_path):
    result = run(field, {"field.pointing": "SPF", "psf.file": psf_file})
    rows = platofp.simulate(
        result, out=tmp_path / "check.csv", settings={"simulate.n_signals": 60}, check_formulas=True
    )
    agreement = formula_check.agreement(rows).filter(regex="^e", axis=0)
    assert len(agreement) == 9
    assert (agreement["mean_pull"].abs() < 4 / np.sqrt(agreement["n"])).all()
    assert agreement["pull_scatter"].between(0.5, 1.5).all()
    outcomes = formula_check.outcomes(rows)
    assert outcomes["agree"].min() > 0.9

    # The assignment's cost in planets is a formula too.
    listed = rows[["target_id"]].drop_duplicates()
    for metric in ("efx", "ncob", "ecob"):
        listed.assign(metric=metric).to_csv(tmp_path / "list.csv", index=False)
        record = platofp.assign(result, settings={"targets.list": tmp_path / "list.csv"}, client=client)
        assert record["share_planets_rejected"] == pytest.approx(
            outcomes["measured"][f"jupiter_{metric}"], abs=0.01
        )
    assert outcomes["measured"]["jupiter_ecob"] > 0.3


def test_stars_drift_in_their_windows_as_a_later_run_has_them(run, field, client, tmp_path):
    first, later = (
        run(field, {"field.pointing": "SPF", "field.date": date}, out=date)
        for date in ("2027-06-01", "2027-08-30")
    )
    settings = {"simulate": {"n_signals": 30, "days_since_update": 90}}
    rows = platofp.simulate(first, out=tmp_path / "signals.csv", settings=settings, client=client)
    before, after = (
        result.targets().set_index("source_id").loc[rows["source_id"], ["x_px", "y_px"]]
        for result in (first, later)
    )
    assert (after - before).abs().max(axis=None) > 0.03
    np.testing.assert_allclose(
        rows[["window_x_px", "window_y_px"]], after - np.floor(before - 2.5), atol=1e-6
    )
