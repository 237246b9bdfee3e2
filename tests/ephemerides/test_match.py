"""The matching, against cases made by hand, brute force, scrambled ephemerides and the real tables."""

import ephemeris_matches as study
import numpy as np
import pandas as pd
import pytest
from helpers import DATA
from typer.testing import CliRunner

import platofp_dask as platofp
from platofp_dask import cli
from platofp_dask.config import MatchSettings
from platofp_dask.ephemerides import match
from platofp_dask.ephemerides.match import find_parents

PERIOD_D = 3.2174406
EPOCH_D = 2458502.41872
BINARY = {"signal": "binary", "ra": 95.3, "dec": -47.9, "period_d": PERIOD_D, "epoch_d": EPOCH_D}
BINARY |= {"duration_h": 3, "depth_ppm": 2e5, "mag": 10}
ECHO = BINARY | {"signal": "echo", "dec": -47.88, "depth_ppm": 400, "mag": 12}


def parents(signals, known=()):
    tables = [pd.DataFrame(known)] if known else []
    matches = find_parents(pd.DataFrame(signals), tables, MatchSettings())
    return dict(zip(matches["signal"], matches["parent"], strict=True))


def unrelated(n_rows, seed, size_deg=5):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({"signal": np.arange(n_rows), "duration_h": 3.0, "mag": 12.0})
    rows["ra"] = random.uniform(-size_deg, size_deg, n_rows) % 360
    rows["dec"] = random.uniform(-size_deg, size_deg, n_rows)
    rows["period_d"] = random.lognormal(1.5, 1, n_rows)
    rows["epoch_d"] = 2459000 + rows["period_d"] * random.random(n_rows)
    rows["depth_ppm"] = random.lognormal(7, 1, n_rows)
    return rows


@pytest.mark.parametrize(
    ("ratio", "cycles", "is_match"),
    [
        *((ratio, 7, True) for ratio in (1, 2, 3, 4, 1 / 2, 1 / 3, 1 / 4, 2 / 3, 3 / 2, 3 / 4, 4 / 3)),
        (1, 7.5, True),
        (1, 7.25, False),
        (1 / 2, 7.25, False),
        (5, 7, False),
        (1.01, 0, False),
    ],
)
def test_ratios_and_phases(ratio, cycles, is_match):
    echo = ECHO | {"period_d": ratio * PERIOD_D * (1 + 1e-6), "epoch_d": EPOCH_D + cycles * PERIOD_D}
    matches = find_parents(pd.DataFrame([BINARY, echo], index=[8, 5]), [], MatchSettings())
    assert len(matches) == is_match
    if is_match:
        match = matches.loc[5]
        assert match[["parent", "parent_dec", "is_secondary"]].tolist() == ["binary", -47.9, cycles == 7.5]
        assert match[["period_ratio", "separation_arcsec"]].tolist() == pytest.approx([ratio, 72])


def test_an_eccentric_secondary_needs_its_phase():
    echo = ECHO | {"epoch_d": EPOCH_D + 0.31 * PERIOD_D}
    assert parents([echo], [BINARY]) == {}
    assert parents([echo], [BINARY | {"secondary_phase": 0.31}]) == {"echo": "binary"}


def test_one_star_never_matches_itself():
    assert parents([BINARY, ECHO | {"dec": -47.9005}]) == {}
    assert parents([ECHO | {"dec": -47.897, "star": 7}], [BINARY | {"star": "7"}]) == {}
    assert parents([ECHO | {"dec": -47.897, "star": 8}], [BINARY | {"star": "7"}]) == {"echo": "binary"}


def test_the_parent_loses_most_light():
    assert parents([BINARY | {"mag": 20}, ECHO]) == {"binary": "echo"}
    assert parents([ECHO], [BINARY | {"mag": 20}]) == {}
    assert parents([ECHO], [BINARY | {"mag": np.nan, "depth_ppm": np.nan}]) == {"echo": "binary"}
    fainter = ECHO | {"signal": "fainter", "dec": -47.879, "mag": 13}
    assert parents([fainter, ECHO, BINARY]) == {"fainter": "binary", "echo": "binary"}


def test_a_secondary_is_no_echo_of_its_own_echo():
    secondary = BINARY | {"signal": "secondary", "epoch_d": EPOCH_D + PERIOD_D / 2, "depth_ppm": 10}
    assert parents([BINARY, secondary, ECHO]) == {"echo": "binary"}


def test_no_usable_signal_gives_no_row():
    assert parents([ECHO | {"period_d": np.nan}], [BINARY]) == {}
    assert parents([ECHO | {"period_d": np.nan}]) == {}


def test_the_search_finds_what_brute_force_does(monkeypatch):
    random = np.random.default_rng(1)
    rows = unrelated(300, 2, size_deg=1)
    echoes = unrelated(300, 3, size_deg=1).assign(signal=np.arange(300, 600), epoch_d=rows["epoch_d"])
    mismatch = 10 ** random.uniform(-7, -2.5, 300)
    echoes["period_d"] = rows["period_d"] * random.choice([1, 2, 0.5, 0.75], 300) * (1 + mismatch)
    rows = pd.concat([rows, echoes], ignore_index=True)
    settings = MatchSettings(max_chance=1e-4)
    monkeypatch.setattr(match, "_NEIGHBOURS_PER_STAGE", 5)  # so that there are several stages
    fast = find_parents(rows, [], settings)

    def all_pairs(vectors, period_d, ratio, stage, max_bound):
        return np.nonzero(~np.eye(len(period_d), dtype=bool))

    monkeypatch.setattr(match, "candidate_pairs", all_pairs)
    monkeypatch.setattr(match, "stages_of", lambda *_: [None])
    assert 30 < len(fast) < 250
    pd.testing.assert_frame_equal(fast, find_parents(rows, [], settings))


@pytest.mark.parametrize("step_d", [0, 1e-3])
def test_the_chance_keeps_its_word(step_d):
    """Unrelated signals match about as often as stated. With rounded periods, they may do so less often."""
    rows = unrelated(20_000, 4).assign(period_step_d=step_d)
    if step_d:
        rows["period_d"] = rows["period_d"].round(3)
    chances = find_parents(rows, [], MatchSettings(max_chance=0.01))["chance"]
    for level in (1e-3, 1e-2):
        n_stated = level * len(rows)
        assert (chances <= level).sum() <= n_stated + 3 * np.sqrt(n_stated)
    assert step_d or len(chances) > 0.7 * 0.01 * len(rows)


def test_the_chance_is_the_same_for_any_order_of_the_rows():
    rows = unrelated(3000, 7)
    settings = MatchSettings(max_chance=0.01)
    chances = find_parents(rows, [], settings)["chance"]
    assert len(chances) > 10
    pd.testing.assert_series_equal(chances, find_parents(rows[::-1], [], settings)["chance"].sort_index())


def test_a_long_table_may_have_ten_pairs_for_each_row(monkeypatch):
    monkeypatch.setattr("platofp_dask.ephemerides.match._MOST_PAIRS", 0)
    rows = unrelated(10, 5, size_deg=0.005).assign(period_d=10.0, epoch_d=1.0)
    assert len(find_parents(rows, [], MatchSettings())) > 0


def test_one_period_for_all_is_refused_at_once():
    with pytest.raises(platofp.PlatofpError, match="have the same period"):
        find_parents(unrelated(4000, 5, size_deg=0.005).assign(period_d=10.0), [], MatchSettings())


def test_clocks_that_cannot_be_compared(caplog):
    echo = pd.DataFrame([ECHO | {"epoch_d": 17.123}])
    matches = platofp.match_ephemerides(echo, known=pd.DataFrame([BINARY]))
    assert "cannot be compared" in caplog.text
    assert matches["epoch_offset_h"].isna().tolist() == [True]


def test_precisions_that_cannot_be_compared(caplog):
    error = {"period_error_d": 1e-3}
    echo = pd.DataFrame([ECHO | error | {"epoch_d": EPOCH_D + 3000}])
    assert len(platofp.match_ephemerides(echo, known=pd.DataFrame([BINARY | error]))) == 1
    assert "the epochs cannot be compared" in caplog.text
    platofp.match_ephemerides(unrelated(20, 6).round({"period_d": 2}))
    assert "gives its periods to only 0.01 d" in caplog.text


def test_the_command(tmp_path):
    def match(*words):
        words = ["match", *words, "-o", tmp_path / "m.csv"]
        result = CliRunner().invoke(cli.app, list(map(str, words)), catch_exceptions=False)
        return result.output, pd.read_csv(tmp_path / "m.csv")

    rows = pd.read_csv(DATA / "ephemerides.csv")
    rows[1:].to_csv(tmp_path / "signals.csv", index=False)
    rows[:1].to_csv(tmp_path / "known.csv", index=False)
    printed, matches = match(tmp_path / "signals.csv", "--known", tmp_path / "known.csv")
    assert "Matched: 2 of 5 signals" in printed
    assert matches[["signal", "parent"]].to_numpy().tolist() == [["echo", "binary"], ["half", "binary"]]
    page = (DATA.parents[1] / "docs" / "matching.md").read_text()
    assert [name for name in matches if f"`{name}`" not in page] == []

    _, none = match(tmp_path / "signals.csv", "--set", "match.max_chance=1e-12")
    assert none.empty
    assert list(none) == list(matches)
    with pytest.raises(platofp.PlatofpError):
        platofp.match_ephemerides(tmp_path / "signals.csv", out=tmp_path / "signals.csv", overwrite=True)


def test_keplers_flags(shared):
    kois, binaries, labels = study.kepler_tables(shared / "data")
    for settings, n_documented in ((MatchSettings(), 1060), (MatchSettings(max_chance=1e-3), 1080)):
        found = labels.loc[find_parents(kois, [binaries], settings).index].sum()
        assert found["is_flagged"] >= n_documented
        assert found["is_confirmed"] <= 3
    assert study.matched_with_scaled_periods(kois, binaries, labels["is_confirmed"], 1.03) <= 3
    n_stated = 2 * 0.01 * len(kois)
    assert 0.7 * n_stated < study.n_matched_by_chance(kois, binaries, 0.01, [0, 1]) < 1.2 * n_stated


def test_tois(shared):
    matches = study.tess_matches(shared / "data")[2].set_index("signal")
    assert matches.at["335.01", "parent"] == "TIC 41896812"
    sure = matches[matches["is_parent_sure"]]
    assert sure.loc[sure["chance"] < 1e-4, "disposition"].tolist() == ["FP"] * 4
    assert sure.index[sure["chance"] >= 1e-4].tolist() == ["6044.01", "6260.01"]  # as the docs tell
