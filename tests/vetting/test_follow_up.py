"""The rank, follow_up.csv and the observers' notes, for made-up windows among seven stars."""

import functools

import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from experiments import FLUX_E, NOTHING, OFFSETS_PX, GivenExperiments, experiment, window

import platofp_dask as platofp
from platofp_dask import PlatofpError
from platofp_dask.catalog.stars import derived_ids, is_derived_id
from platofp_dask.ephemerides import match
from platofp_dask.survey.results import write_csv
from platofp_dask.vetting.follow_up import read_notes
from platofp_dask.vetting.pipeline import vet_signals
from platofp_dask.vetting.signals import read_signals

IDS = 5_500_000_000_000_000_001 + 129 * np.arange(7)
TARGET, NEAR = IDS[:2]
STARS = pd.DataFrame(
    {
        "source_id": IDS,
        "ra": 95 + 15 * OFFSETS_PX[0] / 3600 / np.cos(np.radians(48)),
        "dec": -48 + 15 * OFFSETS_PX[1] / 3600,
        "p_mag": 11 - 2.5 * np.log10(FLUX_E / FLUX_E[0]),
    }
).assign(epoch_yr=2016.0, pmra=0.0, pmdec=0.0)
# In no order of merit. The open signals have a depth alone, which several stars could give.
WINDOWS = {
    "blend": window(1, 0.1),
    "42 %": window(0, 0.42),
    "=open": window(0, 4e-4, used=NOTHING),
    "hidden": window(np.array([-0.9, -0.8]), 0.9, n_exposures=1e5),
    "101.10": window(0, 0.003, used=NOTHING),
    "long": window(0, 0.01),
    str(TARGET): window(0, 0.01),
}
TIMING = {"period_d": 3.123456789, "epoch_d": 2_461_500.123456, "duration_h": 3.0}


class AmongStars(GivenExperiments):
    def observe(self, signals, stars):
        observations = super().observe(signals, stars)
        assumptions = observations[0].assumptions._replace(describe=lambda ids: STARS)
        return [its._replace(assumptions=assumptions) for its in observations]


def vetted(notes=None, windows=WINDOWS, **columns):
    table = pd.DataFrame({"signal": list(windows), "source_id": TARGET, "depth_ppm": 900} | TIMING | columns)
    table.loc[table["signal"] == "long", "duration_h"] = 11
    experiments = [experiment(its._replace(source_id=IDS)) for its in windows.values()]
    given = AmongStars(experiments, platofp.load_settings())
    found = vet_signals(read_signals(table), given, given, notes=None if notes is None else read_notes(notes))
    return found._replace(signals=found.signals.set_index("signal"))


@pytest.fixture(scope="module")
def first():
    return vetted()


def noted(*rows):
    return pd.DataFrame(rows, columns=["signal", "source_id", "eclipse_seen", "observed_depth_ppm"])


def probabilities(found, signal):
    return found.sources[found.sources["signal"] == signal].set_index("source_id")["probability"]


def test_what_a_night_could_settle_comes_first_and_what_is_rejected_last(first):
    signals = first.signals.sort_values("rank")
    assert signals["rank"].tolist() == list(range(1, 8))
    assert signals.index[0] == str(TARGET)
    assert not signals.at["long", "one_night_settles"]
    assert signals["nature"].iloc[:5].tolist() == ["unclear"] * 4 + ["binary"]
    assert signals["verdict"].iloc[4:].tolist() == ["on_target", "off_target", "off_target"]
    assert first.follow_up["rank"].is_monotonic_increasing


def test_a_shallow_signal_with_no_star_to_clear_needs_no_night():
    shallow = vetted(windows={"s": window(0, 7e-4, n_exposures=1e6)}).signals.iloc[0]
    assert (shallow["verdict"], shallow["n_uncleared"], shallow["one_night_settles"]) == (
        "on_target",
        0,
        False,
    )


def test_each_row_has_its_ephemeris_and_a_possible_depth(first, tmp_path):
    write_csv(tmp_path / "follow_up.csv", first.follow_up)
    rows = pd.read_csv(tmp_path / "follow_up.csv").query("signal != 'long'")
    np.testing.assert_allclose(rows[list(TIMING)], [list(TIMING.values())] * len(rows), rtol=0, atol=1e-7)
    assert first.sources["needed_depth_ppm"].max() > 1e6
    assert rows["needed_depth_ppm"].between(100, 1e6).all()


def test_a_located_source_has_a_row_at_its_true_place_and_no_id(first):
    row = first.follow_up.query("signal == 'hidden'").iloc[0]
    target = SkyCoord(95, -48, unit="deg")
    east, north = target.spherical_offsets_to(SkyCoord(row["ra"], row["dec"], unit="deg"))
    assert [east.arcsec, north.arcsec] == pytest.approx([-13.5, -12], abs=3 * row["position_error_arcsec"])
    assert row["position_error_arcsec"] < 3
    place = SkyCoord(row["ra"], row["dec"], unit="deg")
    assert row["position_angle_deg"] == pytest.approx(target.position_angle(place).deg, abs=0.01)
    assert row["separation_arcsec"] == pytest.approx(target.separation(place).arcsec, abs=0.01)
    assert row["source_id"] is pd.NA
    assert str(first.signals.at["hidden", "best_source_id"]) != str(TARGET)


def test_a_sure_binary_has_the_odds_that_it_would_have_if_there_were_no_planets():
    windows = {"s": window(0, 0.01, used=NOTHING)}
    of_dwarf = vetted(windows=windows, star_radius_rsun=1)
    of_giant = vetted(windows=windows, star_radius_rsun=5)
    settings = platofp.load_settings({"vet.planet_share": 1e-9})
    given = AmongStars([experiment(windows["s"]._replace(source_id=IDS))], settings)
    table = pd.DataFrame({"signal": ["s"], "source_id": TARGET, "depth_ppm": 900, "duration_h": 3})
    expected = probabilities(vet_signals(read_signals(table), given, given), "s")
    pd.testing.assert_series_equal(probabilities(of_giant, "s"), expected, rtol=0.02, atol=1e-6)
    assert probabilities(of_dwarf, "s")[TARGET] > expected[TARGET] + 0.05


def test_limits_divide_the_odds_of_those_stars_that_they_reach(first):
    before = probabilities(first, "101.10")
    needed_ppm = first.sources.query("signal == '101.10'").set_index("source_id")["needed_depth_ppm"]
    shares = dict(zip(IDS[1:4], [0.1, 1, 3], strict=True))
    notes = [("101.10", star, "no", min(share * needed_ppm[star], 1e6)) for star, share in shares.items()]
    found = vetted(noted(*notes, notes[1]))
    after = probabilities(found, "101.10")
    factors = (after / before / (after[TARGET] / before[TARGET]))[list(shares)]
    assert factors.iloc[:2].tolist() == pytest.approx([0.001, 0.5], rel=0.01)
    assert factors.iloc[2] > 0.5
    assert "on 1 neighbour" in found.signals.at["101.10", "reason"]
    pd.testing.assert_series_equal(probabilities(found, "=open"), probabilities(first, "=open"))


@pytest.mark.parametrize(
    ("notes", "verdict", "words"),
    [
        ([(TARGET, "yes", None)], "on_target", "saw the eclipse on the target"),
        ([(NEAR, "yes", 60_000)], "off_target", f"saw the eclipse on the star {NEAR}"),
        ([(NEAR, "yes", 500)], "undecided", "no eclipse that is deep enough"),
        ([(TARGET, "no", 500)], "off_target", "no eclipse on the target"),
        ([(TARGET, "no", 20_000)], "undecided", "rule out no star"),
        ([(TARGET, "yes", None), (NEAR, "yes", None)], "undecided", "contradict"),
        ([(TARGET, "yes", None), (TARGET, "no", 500)], "undecided", "contradict"),
    ],
)
def test_verdicts_and_ranks_follow_what_was_seen(first, notes, verdict, words):
    assert first.signals.at["101.10", "verdict"] == "undecided"
    signal = vetted(noted(*(("101.10", *note) for note in notes))).signals.loc["101.10"]
    assert signal["verdict"] == verdict
    assert words in signal["reason"]
    assert (signal["rank"] > 4) == (verdict == "off_target")
    assert (signal["target_probability"] > 0.99) == (verdict == "on_target") or verdict == "undecided"


def test_a_sighting_does_not_overrule_windows_that_reject_its_star():
    signal = vetted(noted(("blend", TARGET, "yes", None))).signals.loc["blend"]
    assert signal["verdict"] == "undecided"


def filled_in(first):
    rows = first.follow_up.copy()
    is_seen = rows["signal"].isin(["hidden", str(TARGET)]) & ~rows["signal"].duplicated()
    is_dark = rows["signal"].isin(["=open", "101.10"]) & ~rows["is_target"]
    rows.loc[is_seen, "eclipse_seen"] = "Yes"
    rows.loc[is_dark, ["eclipse_seen", "observed_depth_ppm"]] = ["no", 2000]
    return rows


@pytest.mark.parametrize(
    ("number_format", "options"), [(".5E", {}), (".14E", {}), (".5E", {"sep": ";", "decimal": ","})]
)
def test_a_spreadsheet_may_round_every_id_and_name(first, tmp_path, number_format, options):
    path = tmp_path / "notes.csv"
    write_csv(path, filled_in(first))
    expected = vetted(path)
    assert expected.signals["reason"].str.contains("Observers").sum() == 4

    def as_saved(text):
        if text.isdigit():
            text = format(float(text), number_format)
        return text.replace("101.10", "101.1").replace(".", options.get("decimal", "."))

    rows = pd.read_csv(path, converters=dict.fromkeys(["signal", "source_id"], as_saved))
    rows.sample(frac=1, random_state=1).to_csv(path, index=False, encoding="utf-8-sig", **options)
    pd.testing.assert_frame_equal(vetted(path).signals, expected.signals)


def test_the_notes_stay_in_the_list_and_count_once_when_it_goes_round_again(first, tmp_path):
    rows = filled_in(first)
    found = pd.DataFrame({"signal": ["101.10", "long"], "ra": 95.004, "dec": -48.004, "eclipse_seen": "yes"})
    second = vetted(pd.concat([rows, found]))
    # The second's windows put its source on the target.
    assert second.signals.loc[found["signal"], "verdict"].tolist() == ["off_target", "undecided"]
    assert (second.follow_up["eclipse_seen"] != "").sum() == (rows["eclipse_seen"] != "").sum() + 2
    write_csv(tmp_path / "again.csv", second.follow_up)
    pd.testing.assert_frame_equal(vetted(tmp_path / "again.csv").signals, second.signals)


@pytest.mark.parametrize(
    ("note", "message"),
    [
        ((NEAR, "maybe", 900), "neither yes nor no"),
        ((NEAR, "no", None), "least depth that would have shown"),
        ((NEAR, "", 900), "Say whether"),
        ((NEAR, "no", 1.5), "observed_depth_percent"),
        ((NEAR + 1, "no", 900), "is no star of"),
    ],
)
def test_a_note_that_could_be_misread_is_refused(note, message):
    with pytest.raises(PlatofpError, match=message):
        vetted(noted(("101.10", *note)))


@pytest.mark.parametrize(
    ("note", "words"), [(("gone", NEAR, "no", 900), "not used"), (("long", NEAR, "", None), "nothing")]
)
def test_notes_that_change_nothing_say_so(first, caplog, note, words):
    pd.testing.assert_frame_equal(vetted(noted(note)).signals, first.signals)
    assert words in caplog.text


def test_notes_are_never_overwritten(reference_run, client, tmp_path):
    signal = pd.DataFrame({"source_id": [5500000000000111973], "depth_ppm": 900, "duration_h": 3})
    vet = functools.partial(platofp.vet, reference_run, signal, client=client, report=False)
    path = vet(out=tmp_path / "first").path / "follow_up.csv"
    pd.read_csv(path, dtype=str).assign(eclipse_seen="no", observed_depth_ppm=300).to_csv(path, index=False)
    notes = path.read_bytes()
    for follow_up in (None, path):
        with pytest.raises(PlatofpError, match=r"follow_up\.csv"):
            vet(out=path.parent, follow_up=follow_up)
    assert "Observers" in vet(out=tmp_path / "second", follow_up=path).signals.at[0, "reason"]
    assert path.read_bytes() == notes


def test_too_many_signals_of_one_ephemeris_lose_only_their_matching(first, monkeypatch):
    monkeypatch.setattr(match, "_MOST_PAIRS", 0)
    monkeypatch.setattr(match, "_MORE_PAIRS_PER_ROW", 0)
    found = vetted(ra=95.0, dec=-48.0)
    assert "not matched" in found.record["notices"][0]
    pd.testing.assert_series_equal(found.signals["verdict"], first.signals["verdict"])


def test_derived_ids_are_told_from_gaias(shared):
    gaia = pd.read_parquet(shared / "data/gaia/dr3_ra45_dec0_r0.5.parquet").dropna(subset="phot_g_mean_mag")
    stars = {name: gaia[name].to_numpy() for name in ("source_id", "ra", "dec", "pmra", "pmdec")}
    stars["p_mag"] = gaia["phot_g_mean_mag"].to_numpy()
    assert not is_derived_id(stars).any()
    stars["source_id"] = derived_ids(stars)
    stars["dec"] = stars["dec"] + 11 * np.nan_to_num(stars["pmdec"]) / 3.6e6
    assert is_derived_id(stars).all()
