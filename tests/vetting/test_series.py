"""`simulate --series` and `vet --series`, from the files to the pages."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
import series_trial
import spoilt_series
from typer.testing import CliRunner

import platofp_dask as platofp
from platofp_dask import PlatofpError, cli
from platofp_dask.simulation.series import Eclipse, SeenWindow, simulate_series

SHORT = {"simulate.span_d": 9}


@pytest.fixture(scope="module")
def made(assigned_run, client, tmp_path_factory):
    """The ephemerides and the series of 40 signals."""
    folder = tmp_path_factory.mktemp("series")
    options = {"settings": SHORT | {"simulate.n_signals": 40}, "client": client}
    ephemerides = platofp.simulate(assigned_run, out=folder / "signals.csv", series=folder / "all", **options)
    return ephemerides, pd.read_parquet(folder / "all" / "series.parquet")


@pytest.fixture
def vet_series(assigned_run, client, tmp_path):
    def vet_series(signals, series, **options):
        options = {"report": False, "client": client} | options
        return platofp.vet(assigned_run, signals, series=series, out=tmp_path / "from-series", **options)

    return vet_series


@pytest.fixture
def deepest(made):
    """The deepest of the target's own eclipses, and its series."""
    ephemerides, series = made
    signal = ephemerides[ephemerides["true_kind"] == "target_binary"].nlargest(1, "true_depth_ppm")
    return signal.reset_index(drop=True), series[series["source_id"] == signal["source_id"].item()]


def measured(vetting):
    return pd.read_csv(vetting.path / "measured.csv")


def test_simulated_series_give_back_their_sources_and_depths(made, vet_series, vet):
    ephemerides, series = made
    assert ephemerides["source_id"].is_unique
    vetting = vet_series(ephemerides, series, report=True)
    score = {name: entry["share"] for name, entry in vetting.record["score"].items()}
    assert score["caught"] > 0.6
    assert score["planets_rejected"] == score["fps_cleared"] == 0

    needed = vetting.sources[vetting.sources["is_target"]].merge(ephemerides, on="signal")
    deep = needed[(needed["true_kind"] != "neighbour") & needed["true_depth_ppm"].between(5000, 300_000)]
    assert len(deep) > 5
    assert (deep["needed_depth_ppm"] / deep["true_depth_ppm"]).median() == pytest.approx(1, abs=0.05)

    again = vet(vetting.path / "measured.csv")
    assert again.signals["depth_ppm"].to_numpy() == pytest.approx(vetting.signals["depth_ppm"], rel=1e-6)
    assert (again.signals["verdict"] == vetting.signals["verdict"]).mean() > 0.8
    page = (vetting.path / "pages" / "1.html").read_text()
    n_times = (series["source_id"] == ephemerides["source_id"].iloc[0]).sum()
    assert f"Of {n_times:,} rows" in page
    assert "Nominal flux (ppm)" in page


def test_imagettes_name_the_source_from_the_command_line(assigned_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    asked = ["simulate.span_d=9", "simulate.imagettes=true", 'simulate.kinds=["neighbour"]']
    for command in (
        ["simulate", assigned_run.path, "-n", 4, "-o", "signals.csv", *(f"--set={word}" for word in asked)],
        ["vet", assigned_run.path, "signals.csv", "-o", "vetted"],
    ):
        result = CliRunner().invoke(cli.app, [*map(str, command), "--series", "pixels.parquet"])
        assert result.exit_code == 0, result.output
    signals = pd.read_parquet("vetted/signals.parquet")
    assert signals["best_source_id"].tolist() == signals["true_source_id"].tolist()
    assert (signals["degrees_of_freedom"] == 35).all()
    assert "The difference image" in (tmp_path / "vetted" / "pages" / "1.html").read_text()


def test_each_signal_that_cannot_be_measured_says_why_and_stops_no_other(made, deepest, vet_series):
    signal, series = deepest
    good = signal.iloc[0].to_dict()
    unseen = next(star for star in made[0]["source_id"] if star != good["source_id"])
    cases = {
        "good": ({}, ""),
        "clock": ({"epoch_d": 2_462_000.5}, "another clock"),
        "outside": ({"epoch_d": 50, "period_d": np.nan}, "No event falls in the series"),
        "brief": ({"duration_h": np.nan}, "no possible duration_h"),
        "unseen": ({"source_id": unseen}, "no row of this star"),
        "timeless": ({"epoch_d": np.nan}, "no possible epoch"),
    }
    rows = pd.DataFrame([good | change | {"signal": name} for name, (change, _) in cases.items()])
    rows.loc[len(rows)] = good | {"signal": "single", "period_d": np.nan}
    vetting = vet_series(rows, series, report=True)
    reasons = vetting.signals.set_index("signal")["reason"]
    for name, (_, told) in cases.items():
        assert told in reasons[name]
    found = measured(vetting).set_index("signal")
    assert found.index.tolist() == ["good", "single"]
    assert found.loc["single", "n_transits"] == 1
    assert found.loc["single", "depth_ppm"] == pytest.approx(found.loc["good", "depth_ppm"], rel=0.1)


def test_a_wrong_epoch_is_named_in_the_reason(deepest, vet_series):
    signal, series = deepest
    (verdict,) = vet_series(signal.assign(epoch_d=signal["epoch_d"] + 0.7), series).signals.itertuples()
    assert verdict.verdict == "undecided"
    assert "no event at this ephemeris" in verdict.reason
    assert "Check the epoch and its clock" in verdict.reason


def test_no_signal_with_a_series_is_no_error(made, deepest, vet_series):
    signal, series = deepest
    others = made[0][made[0]["signal"] != signal["signal"].item()].head(2)
    vetting = vet_series(others, series, report=True)
    assert vetting.signals["verdict"].tolist() == ["undecided"] * 2
    assert measured(vetting).empty


def test_clocks_and_units_change_nothing(deepest, vet_series):
    signal, series = deepest
    depth_ppm = measured(vet_series(signal, series))["depth_ppm"].item()
    in_btjd = series.rename(columns={"time_d": "btjd"})
    relative = series.rename(columns={"flux_e": "flux"}).assign(flux=series["flux_e"] / 2**16)
    for its_signal, its_series in (
        (signal, in_btjd),
        (signal.assign(epoch_d=signal["epoch_d"] + 2_457_000), in_btjd),
        (signal.rename(columns={"epoch_d": "epoch_btjd"}), series),
        (signal, relative),
    ):
        found = measured(vet_series(its_signal, its_series))
        assert found["depth_ppm"].item() == pytest.approx(depth_ppm, rel=1e-3)
    assert "flux_e" not in found


def test_a_window_that_no_run_knows_is_left_out_by_name(deepest, vet_series):
    signal, series = deepest
    later = series.assign(quarter=2, time_d=series["time_d"] + 30 * signal["period_d"].item())
    both = pd.concat([series, later])
    (verdict,) = vet_series(signal, both).signals.itertuples()
    assert verdict.n_windows == 1
    assert "quarter 2 is left out" in verdict.reason

    masks = measured(vet_series(signal, series))[["metric", "mask_nom", "mask_second"]]
    with_masks = pd.concat([signal, signal.join(masks).assign(quarter=2)])
    assert measured(vet_series(with_masks, both))["quarter"].tolist() == [1, 2]


def test_rows_for_each_quarter_are_one_signal_and_a_quarter_0_is_left_out(deepest, vet_series):
    signal, series = deepest
    unnamed = pd.concat([signal.assign(quarter=1), signal.assign(quarter=2)]).drop(columns="signal")
    earlier = series.assign(quarter=0, time_d=series["time_d"] - 30 * signal["period_d"].item())
    (verdict,) = vet_series(unnamed, pd.concat([earlier, series])).signals.itertuples()
    assert (verdict.verdict, verdict.n_windows) == ("on_target", 1)
    assert "quarter 0 is left out. PLATO's quarters count from 1" in verdict.reason


@pytest.mark.parametrize("lack", [{"duration_h": np.nan}, {"source_id": pd.NA, "ra": 10.0, "dec": 10.0}])
def test_a_series_with_no_id_is_not_given_to_the_only_usable_star(lack, made, deepest, vet_series):
    signal, series = deepest
    other = made[0][made[0]["signal"] != signal["signal"].item()].head(1)
    both = pd.concat([signal.assign(**lack).astype({"source_id": "Int64"}), other])
    with pytest.raises(PlatofpError, match="does not say whose series it is"):
        vet_series(both, series.drop(columns="source_id"))


def test_simulate_keeps_off_files_that_are_not_its_own(assigned_run, client, tmp_path):
    (tmp_path / "mine.csv").write_text("mine")
    for name, told in (
        ("mine.csv", "Move it away"),
        ("signals.csv", "cannot both be"),
        ("a.txt", "must end in"),
    ):
        with pytest.raises(PlatofpError, match=told):
            platofp.simulate(
                assigned_run, out=tmp_path / "signals.csv", series=tmp_path / name, client=client
            )
    assert [path.name for path in tmp_path.iterdir()] == ["mine.csv"]


def test_series_for_more_than_the_disk_holds_are_refused_at_once(assigned_run, client, tmp_path, monkeypatch):
    """The need that is told is what the same series take when there is room."""
    settings = SHORT | {"simulate.n_signals": 3, "simulate.imagettes": True}
    options = {"out": tmp_path / "signals.csv", "series": tmp_path / "series.parquet", "client": client}
    platofp.simulate(assigned_run, settings=settings, **options)
    written_mb = options["series"].stat().st_size / 1e6

    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=10**6))
    monkeypatch.setattr("platofp_dask.simulation.job.draw_signals", lambda *_: pytest.fail("It began."))
    with pytest.raises(PlatofpError, match=r"simulate.n_signals.* of disk") as refusal:
        platofp.simulate(assigned_run, settings=settings | {"simulate.n_signals": 300}, **options)
    told_mb = float(re.search(r"about ([\d.]+) MB", str(refusal.value))[1])
    assert told_mb == pytest.approx(100 * written_mb, rel=0.4)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["series.parquet", "signals.csv"]


def test_series_that_are_spoilt_at_random_get_no_wrong_verdict(shared, platosim_run, client, tmp_path):
    """Nine rounds of PlatoSim's 30 planets and 30 FPs, each with one fault or two."""
    signals, series = spoilt_series.of_platosim(shared / "data")
    found = pd.concat(
        spoilt_series.one_round(platosim_run, signals, series, seed, tmp_path / "vetted", client=client)
        for seed in range(9)
    )
    assert len(found) == 540
    assert not found["has_raised"].any()
    assert found["is_wrong"].mean() <= 0.01, found[found["is_wrong"]].to_string()
    assert found.loc[found["faults"] == "shifted_window", "is_right"].mean() >= 0.5
    # Refusing to decide is no way to pass where the fault can be mended.
    mendable = ["one_event_spoilt", "stray_light", "wrong_period", "wrong_duration", "time_of_zero"]
    assert found.loc[found["faults"].isin(mendable), "is_right"].mean() >= 0.75


def test_the_trial_on_the_series_of_platosim(shared, platosim_run, client, tmp_path):
    """Of 30 FPs and 30 planets."""
    run = platosim_run
    series_trial.write_series(shared / "data", run, tmp_path)
    least = {("readouts", True): (28, 25), ("imagettes", True): (28, 25), ("readouts", False): (17, 0)}
    for case, (caught, cleared) in least.items():
        found = series_trial.counts(shared / "data", run, tmp_path, *case, client=client, report=False)
        print(case, found)
        assert found["caught"] >= caught
        assert found["planets_cleared"] >= cleared
        assert found["fps_cleared"] == found["planets_called_binaries"] == 0
        assert found["planets_rejected"] <= 1
        assert found["said_to_lack_a_star"] <= 3


def test_the_jitter_that_the_pointing_series_misses_has_its_size_in_an_hour():
    def images_e(x_px, y_px):
        return np.full((1, 36), 1e8 * (1 + x_px))

    quiet = {"variability": 0, "drift_px_per_d": 0, "known_jitter_px": 0, "span_d": 30}
    settings = platofp.load_settings({"simulate": quiet, "tolerance.jitter_px": 0.001})
    window = SeenWindow(images_e, "none", 1, 0)
    (rows,) = simulate_series([window], Eclipse(0, 0, 3, False), settings, np.random.default_rng(0)).windows
    assert not rows["motion_x_px"].any()
    assert np.std(rows["flux_e"][:3000].reshape(-1, 6).mean(axis=1)) / 1e8 == pytest.approx(0.001, rel=0.12)
