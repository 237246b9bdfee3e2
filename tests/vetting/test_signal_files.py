"""`vet` on tables of signals that could be misread."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA

import platofp_dask as platofp

CASES = DATA / "cases"
SETTINGS = {"field.pointing": "LOPS2", "targets.list": CASES / "hosts.csv"}
HOST, NEIGHBOUR, FAST = 5553744901046400128, 5553744935406143232, 5553945080882165248


@pytest.fixture(scope="module")
def hosts(client, tmp_path_factory):
    out = tmp_path_factory.mktemp("hosts") / "out"
    return platofp.run(CASES / "sky.csv", out=out, settings=SETTINGS, client=client, report=False)


@pytest.fixture
def vet(client, hosts, tmp_path):
    def vet(signals, run=hosts):
        return platofp.vet(run, signals, out=tmp_path / "vetted", client=client, report=False)

    return vet


def test_an_unread_second_depth_clears_nothing(vet):
    path = CASES / "signals_unread_second.csv"
    signal = vet(path).signals.iloc[0]
    assert signal["verdict"] == "undecided"
    assert "has no measurement, and efx_ppm is not read" in signal["reason"]
    renamed = pd.read_csv(path).rename(columns={"efx_ppm": "second_depth_ppm"})
    assert vet(renamed).signals["verdict"].tolist() == ["off_target"]


def test_two_planets_are_two_signals(run, vet):
    payload = run(CASES / "sky.csv", SETTINGS | {"field.view": "payload"})
    signals = vet(CASES / "signals_two_planets.csv", payload).signals
    assert signals["signal"].tolist() == ["TOI-9001.01", "TOI-9001.02"]
    assert "off_target" not in set(signals["verdict"])


def test_a_fraction_and_a_fill_value_reject_no_planet(vet, caplog):
    with pytest.raises(platofp.PlatofpError, match="fractions"):
        vet(CASES / "signals_fraction.csv")
    assert vet(CASES / "signals_fill_value.csv").signals["verdict"][0] != "off_target"
    assert "fill value" in caplog.text


def test_a_shift_that_no_source_can_give_clears_nobody(vet):
    rows = pd.read_csv(CASES / "signals_shift_arcsec.csv")
    found = vet(rows)
    assert found.signals["verdict"][0] == "undecided"
    assert "Are the shifts in px" in found.signals["reason"][0]
    assert not found.sources["is_cleared"].any()
    rows[["shift_x_px", "shift_y_px"]] /= 15
    assert vet(rows).signals.loc[0, ["verdict", "best_source_id"]].tolist() == ["off_target", NEIGHBOUR]


def test_a_brightening_clears_nobody(vet):
    row = {"source_id": HOST, "metric": "efx", "duration_h": 3, "depth_ppm": -1950, "second_depth_ppm": -5000}
    found = vet(pd.DataFrame([row]))
    assert "brightens" in found.signals["reason"][0]
    assert not found.sources["is_cleared"].any()


def test_stars_are_cleared_below_one_in_a_thousand(vet):
    rows = pd.DataFrame({"second_depth_ppm": range(200, 500, 4)})
    rows = rows.assign(signal=rows.index, source_id=HOST, metric="efx", duration_h=3, depth_ppm=300)
    sources = vet(rows).sources
    assert sources["probability"].between(0.001, 0.01).any()
    assert sources["is_cleared"].tolist() == (sources["probability"] < 0.001).tolist()


def test_observers_get_the_epoch_and_the_motions(run, vet, caplog):
    follow_up = pd.read_csv(
        vet(CASES / "signals_fast_star.csv").path / "follow_up.csv", index_col="source_id"
    )
    assert follow_up.loc[FAST, ["epoch_yr", "pmra", "pmdec"]].tolist() == [2016, 700, -1000]
    assert "13.2 arcsec away at the epoch 2016, but 0.43 in 2027" in caplog.text

    caplog.clear()
    moved = run(CASES / "sky.csv", SETTINGS | {"field.epoch": 2027})
    own_position = moved.targets().query("source_id == @FAST")[["ra", "dec"]]
    found = vet(own_position.assign(depth_ppm=300, duration_h=3), moved)
    assert found.signals["source_id"].tolist() == [FAST]
    assert set(found.sources["epoch_yr"]) == {2027}
    assert "proper motion moves" not in caplog.text


def test_a_trail_from_outside_the_window_is_not_trusted(run, vet):
    # Targets on a ring around a very bright star: its trail crosses some of their windows.
    angle = np.radians(np.arange(0, 360, 2))
    ring = pd.DataFrame({"ra": 95.3 + 0.15 * np.cos(angle), "dec": -47.9 + 0.1 * np.sin(angle)})
    ring = ring.assign(source_id=ring.index + 1, p_mag=12.0)
    bright = pd.DataFrame({"source_id": [999], "p_mag": 2.0, "ra": 95.3, "dec": -47.9})
    trailed = run(pd.concat([ring, bright]), {"field.pointing": "SPF", "camera.full_well_e": 900_000})
    targets = trailed.targets()
    signals = vet(targets[["source_id"]].assign(depth_ppm=900, duration_h=3), trailed).signals
    assert 0 < targets["has_bleed_trail"].sum() < len(targets)
    assert signals["is_trusted"].tolist() == (~targets["has_bleed_trail"]).tolist()


def test_true_shifts_are_never_called_impossible(vet, assigned_run, simulated):
    rows = simulated[1]
    assert rows["shift_x_px"].notna().sum() > 300
    assert not vet(rows, assigned_run).signals["reason"].str.contains("shifts in px").any()
