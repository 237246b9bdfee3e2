"""A calibrated plan counts only on the windows that `vet` uses."""

import numpy as np
import pandas as pd
import pytest

import platofp_dask as platofp

ANY_MAGNITUDE = {"targets.range_p_mag": [3, 13], "targets.onboard_range_p_mag": [3, 13]}
ARCSEC = 1 / 3600


def pairs(p_mags):
    """Targets a tenth of a degree apart, each with a neighbour 4 mag fainter and 2 px away."""
    n = len(p_mags)
    return pd.DataFrame(
        {
            "source_id": np.arange(1, 2 * n + 1),
            "ra": np.tile(97 + 0.15 * np.arange(n), 2),
            "dec": np.repeat([-46, -46 + 30 * ARCSEC], n),
            "p_mag": np.r_[p_mags, np.maximum(np.add(p_mags, 4), 13.1)],
        }
    )


@pytest.mark.parametrize("full_well", [{}, {"camera.full_well_e": 900_000}], ids=["model pixels", "flags"])
def test_the_fps_of_a_saturated_star_count_but_are_not_caught(run, client, tmp_path, full_well):
    settings = {"field.pointing": "LOPS2", "field.view": "cameras"} | ANY_MAGNITUDE | full_well
    result = run(pairs([6.0, 11.0]), settings)
    record = platofp.assign(result, settings={"assign.tests": "calibrated"}, client=client, report=False)
    rows = pd.read_parquet(result.path / "assignment.parquet")
    saturated = rows[rows["source_id"] == 1]
    other = rows[rows["source_id"] == 2]
    assert saturated["expected_fp"].sum() > 0.3
    assert saturated["expected_caught"].sum() == 0
    assert set(saturated["metric"]) == {"none"}
    assert other["expected_caught"].sum() > 0.95 * other["expected_fp"].sum() > 0

    kinds = {"simulate.n_signals": 100, "simulate.kinds": ["neighbour"]}
    signals = platofp.simulate(result, out=tmp_path / "signals.parquet", settings=kinds, client=client)
    vetted = platofp.vet(result, signals, out=tmp_path / "vetted", client=client, report=False)
    assert vetted.record["score"]["caught"]["share"] == pytest.approx(record["share_caught"], abs=0.15)


def test_a_window_under_a_trail_gets_no_slot(run, client):
    settings = {"field.pointing": "LOPS2", "field.view": "cameras", "camera.full_well_e": 900_000}
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    ring = pd.DataFrame({"ra": 97 + 0.08 * np.cos(angles) / np.cos(0.8), "dec": -46 + 0.08 * np.sin(angles)})
    stars = pd.concat(
        [
            ring.assign(p_mag=11.0),
            ring.assign(p_mag=14.0, dec=ring["dec"] + 20 * ARCSEC),
            pd.DataFrame({"ra": [97.0], "dec": [-46.0], "p_mag": [3.0]}),
        ]
    )
    result = run(stars.assign(source_id=np.arange(1, len(stars) + 1)), settings)
    platofp.assign(result, settings={"assign.tests": "calibrated"}, client=client, report=False)
    flags = result.targets(columns=["source_id", "camera", "has_bleed_trail"])
    rows = pd.read_parquet(result.path / "assignment.parquet").merge(flags)
    assert rows["has_bleed_trail"].sum() > 10
    assert set(rows.query("has_bleed_trail")["metric"]) == {"none"}
    assert (rows.query("not has_bleed_trail")["metric"] != "none").any()


def test_a_spare_flux_goes_to_no_saturated_window(run, client):
    result = run(pairs([6.0, 11.0])[:2], {"field.pointing": "LOPS2"} | ANY_MAGNITUDE)
    platofp.assign(result, settings={"assign.tests": "calibrated"}, client=client, report=False)
    rows = pd.read_parquet(result.path / "assignment.parquet").sort_values("source_id")
    assert rows["metric"].tolist() == ["none", "efx"]
