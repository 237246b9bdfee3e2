"""`vet` on signals that are made by hand from the plain NumPy version."""

import numpy as np
import pandas as pd
import plain
import pytest
from astropy.coordinates import SkyCoord
from helpers import reference_psf
from typer.testing import CliRunner

import platofp_dask as platofp
from platofp_dask import PlatofpError, cli
from platofp_dask.config import POINTINGS_DEG

TARGET, NEAR, FAR, BRIGHT, BESIDE_BRIGHT = 5_500_000_000_000_000_001 + 129 * np.arange(5)
STARS = pd.DataFrame(
    {
        "source_id": [TARGET, NEAR, FAR, BRIGHT, BESIDE_BRIGHT],
        "ra": 90 + np.array([0, 24, -36, 900, 935]) / 3600,
        "dec": -44 + np.array([0, 12, -20, 0, 0]) / 3600,
        "p_mag": [11, 14, 15, 6.5, 11],
    }
)
PSF, SQUARE = plain.Psf(reference_psf(128)), 0b011100_011100_011100 << 12
X_PX, Y_PX, THETA = plain.project(STARS["ra"], STARS["dec"], POINTINGS_DEG["SPF"])
AT_PX = np.array([X_PX[0] - np.floor(X_PX[0] - 2.5), Y_PX[0] - np.floor(Y_PX[0] - 2.5)])


@pytest.fixture(scope="module")
def few(client, psf_file, tmp_path_factory):
    folder = tmp_path_factory.mktemp("few")
    pd.DataFrame({"source_id": [TARGET, BESIDE_BRIGHT], "TOI": [700.01, 701.01]}).to_csv(
        folder / "list.csv", index=False
    )
    settings = {"field.pointing": "SPF", "psf.file": psf_file, "targets.list": folder / "list.csv"}
    return platofp.run(STARS, out=folder / "out", settings=settings, client=client, report=False)


def signal(source, depth, *, at_px=AT_PX, hidden_px=(-1.1, 1.3), **more):
    """A noiseless signal in given masks. Source 3 is a star that the catalogue lacks."""
    offsets_px = [*zip(X_PX[:3] - X_PX[0], Y_PX[:3] - Y_PX[0], strict=True), hidden_px]
    images = np.array(
        [
            10 ** (-0.4 * p_mag) * PSF.pixels(*(at_px + offset))
            for p_mag, offset in zip([11, 14, 15, 17], offsets_px, strict=True)
        ]
    )
    before, nominal = images[: max(3, source + 1)].sum(axis=0), SQUARE >> np.arange(36) & 1
    during = before - depth * images[source]
    shifts = [
        np.average(axis, weights=during) - np.average(axis, weights=before) for axis in (plain.X_N, plain.Y_N)
    ]
    row = {
        "source_id": TARGET,
        "metric": "tcob",
        "mask_nom": SQUARE,
        "mask_second": 2**36 - 1,
        "duration_h": 6.0,
    }
    return (
        row
        | {
            "depth_ppm": 1e6 * (1 - during @ nominal / (before @ nominal)),
            "shift_x_px": shifts[0],
            "shift_y_px": shifts[1],
        }
        | more
    )


def test_each_source_is_told_with_what_an_observer_needs(vet, few):
    sources = {"planet": (0, 0.01), "near": (1, 0.2), "far": (2, 0.5), "hidden": (3, 0.6)}
    found = vet(pd.DataFrame(signal(*event, signal=name) for name, event in sources.items()), run=few)
    signals = found.signals.set_index("signal")
    assert signals["verdict"].tolist() == ["on_target", "off_target", "off_target", "off_target"]
    assert signals["best_source_id"].tolist()[:3] == [TARGET, NEAR, FAR]
    assert (signals["best_probability"][:3] > 0.9).all()
    assert signals["unknown_probability"]["hidden"] > 0.9
    assert set(signals["name"]) == {"TOI-700.01"}

    near = found.sources.query("signal == 'near'").iloc[0]
    target, star = SkyCoord(STARS["ra"][:2], STARS["dec"][:2], unit="deg")
    expected = [target.separation(star).arcsec, target.position_angle(star).deg, 3, 200_000]
    assert near[
        ["separation_arcsec", "position_angle_deg", "delta_p_mag", "needed_depth_ppm"]
    ].tolist() == pytest.approx(expected, rel=2e-3)
    follow_up = pd.read_csv(found.path / "follow_up.csv").groupby("signal")["source_id"].apply(list)
    assert (follow_up["planet"], follow_up["near"]) == ([TARGET], [NEAR])
    for name, table in (("signals", found.signals), ("sources", found.sources)):
        pd.testing.assert_frame_equal(
            pd.read_parquet(found.path / f"{name}.parquet"), table, check_dtype=False
        )
        assert pd.read_csv(found.path / f"{name}.csv")["source_id"].tolist() == table["source_id"].tolist()


def test_a_signal_may_say_where_its_target_lay(vet, few):
    moved = signal(0, 0.05, at_px=AT_PX + np.array([1.2, 0.9]))
    placed = moved | {"signal": "placed", "window_x_px": AT_PX[0] + 1.2, "window_y_px": AT_PX[1] + 0.9}
    p_values = vet(pd.DataFrame([moved, placed]), run=few).signals["p_value"]
    assert p_values[0] < 0.0027
    assert p_values[1] > 0.99


def test_errors_come_from_the_row_or_from_the_noise_model(vet, few):
    target = few.targets().query("source_id == @TARGET").iloc[0]
    row = {"source_id": TARGET, "metric": "efx", "depth_ppm": 300, "second_depth_ppm": 330}
    errors_ppm = np.array([target["nsr_nom_ppm"] * (1 - target["spr_tot_nom"])]) / np.sqrt([12, 3])
    cases = [
        {"duration_h": 4},
        {"duration_h": 1, "n_transits": 12},
        {"depth_error_ppm": errors_ppm[0]},
        {"duration_h": 1},
    ]
    cases.append({"duration_h": 4, "second_depth_error_ppm": 500})
    signals = vet(
        pd.DataFrame(row | case | {"signal": f"case {n}"} for n, case in enumerate(cases)), run=few
    ).signals
    np.testing.assert_allclose(signals["depth_error_ppm"], errors_ppm[[0, 0, 0, 1, 0]], rtol=1e-3)
    np.testing.assert_allclose(signals["p_value"][:3], signals["p_value"][0], rtol=1e-2)
    assert signals["p_value"][0] < signals["p_value"][3] < signals["p_value"][4]


def test_the_false_alarm_rate_and_the_priors_are_settings(vet, few):
    rows = pd.DataFrame(
        [{"source_id": TARGET, "metric": "efx", "depth_ppm": 300, "second_depth_ppm": 330, "duration_h": 4}]
    )
    first = vet(rows, run=few).signals.iloc[0]
    for factor in (0.9, 1.1):
        found = vet(rows, {"vet.false_alarm_rate": factor * first["p_value"]}, run=few).signals.iloc[0]
        assert found["reason"].startswith("The target does not fit") == (factor > 1)
        assert (found["target_probability"] > 0.5, found["verdict"] == "off_target") == (True, False)
    rarer = vet(rows, {"vet.planet_share": 0.002}, run=few).signals.iloc[0]
    assert 5 < (1 / rarer["target_probability"] - 1) / (1 / first["target_probability"] - 1) < 10


def test_what_cannot_be_judged_is_told_and_stops_nothing(vet, few, caplog):
    rows = [
        ({"source_id": TARGET, "depth_ppm": 900}, "A single depth"),
        ({"source_id": TARGET, "depth_ppm": -20}, "below 3 sigma"),
        ({"source_id": NEAR}, "no target of this run"),
        ({"source_id": TARGET, "group": 2}, "no window of this target in group 2"),
        ({"ra": 91.0, "dec": -44.0}, "no star within 2 arcsec"),
        ({"source_id": "TOI-999"}, "has this name"),
        ({"source_id": BESIDE_BRIGHT}, "Every window saturates"),
        ({"ra": 90.0002, "dec": -44.0}, "A single depth"),
        ({"source_id": "toi 700"}, "A single depth"),
    ]
    table = pd.DataFrame(
        [
            {"signal": f"s{n}", "depth_ppm": 900, "duration_h": 3}
            | row
            | {"source_id": str(row.get("source_id", ""))}
            for n, (row, _) in enumerate(rows)
        ]
    )
    signals = vet(table, run=few, report=True).signals
    assert set(signals["verdict"]) == {"undecided"}
    for reason, (_, expected) in zip(signals["reason"], rows, strict=True):
        assert expected in reason
    assert signals["source_id"].tolist()[-2:] == [TARGET, TARGET]
    assert signals["is_trusted"].tolist() == [True] * 6 + [False, True, True]
    assert "'s2', stay undecided" in caplog.text
    assert vet(table[2:3], run=few, report=True).sources.empty


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"depth_ppm": ""}, "line 3, column 'depth_ppm'.*is no depth"),
        ({"depth_ppm": "deep"}, "line 3, column 'depth_ppm'.*not a number"),
        ({"duration_h": ""}, "line 3: give a depth_error_ppm"),
        ({"duration_h": -1}, "line 3, column 'duration_h'"),
        ({"depth_error_ppm": 0}, "line 3: give a depth_error_ppm above 0"),
        ({"metric": "cob"}, "line 3, column 'metric'.*none of"),
        ({"metric": "tfx", "second_depth_ppm": 5}, "line 3: the mask of second_depth_ppm is not known"),
        ({"shift_x_px": 0.01}, "line 3: the mask of shift_x_px is not known"),
        (
            {"metric": "ncob", "shift_x_px": 0.01, "shift_x_error_px": 0},
            "line 3: shift_x_px has an error of 0",
        ),
        ({"mask_nom": 2**36}, "line 3, column 'mask_nom'.*not a mask"),
        ({"mask_nom": 0}, "line 3: mask_nom has no pixel"),
        ({"window_x_px": 3}, "line 3: give both"),
        ({"group": 1.5}, "line 3, column 'group'.*whole number"),
        ({"camera": 3}, "line 3: the run has no single cameras"),
        ({"signal": "first"}, "line 3: the signal 'first' has a second row"),
        ({"signal": "first", "source_id": BESIDE_BRIGHT}, "line 3: the signal 'first' has another target"),
        ({"source_id": ""}, "line 3: it names no target"),
        ({"source_id": "5.5E+18"}, "line 3, column 'source_id'.*rounded"),
    ],
)
def test_a_bad_row_is_named(vet, few, tmp_path, change, message):
    good = {"signal": "first", "source_id": TARGET, "depth_ppm": 900, "duration_h": 3}
    pd.DataFrame([good, good | {"signal": "second"} | change], dtype=object).to_csv(
        tmp_path / "signals.csv", index=False
    )
    with pytest.raises(PlatofpError, match=message):
        vet(tmp_path / "signals.csv", run=few)
    assert not (tmp_path / "vetted").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("depth_ppm (%),duration_h\n1.2,3", "is in percent"),
        ("depth_ppm,duration_h (d)\n900,0.1", "is in d"),
        ("depth_ppm,duration_h\n0.001,3", "fractions"),
    ],
)
def test_other_units_are_not_misread(vet, few, tmp_path, content, message):
    (tmp_path / "signals.csv").write_text("source_id," + content.replace("\n", f"\n{TARGET},") + "\n")
    with pytest.raises(PlatofpError, match=message):
        vet(tmp_path / "signals.csv", run=few)


def test_masks_default_to_the_assignments_and_a_spreadsheet_changes_nothing(vet, simulated, tmp_path, caplog):
    rows = simulated[1][:200]
    expected = vet(rows).signals
    bare = rows.drop(columns=["metric", "mask_nom", "mask_second", "group"]).sample(frac=1, random_state=0)
    bare.rename(columns=str.upper).to_csv(
        tmp_path / "saved.csv", sep=";", decimal=",", encoding="utf-16", index=False
    )
    found = vet(tmp_path / "saved.csv").signals.set_index("signal").loc[expected["signal"]].reset_index()
    pd.testing.assert_frame_equal(found, expected)
    assert (
        vet(bare.assign(second_depth_ppm=bare["second_depth_ppm"].fillna(1))).record["verdicts"]
        == vet(bare).record["verdicts"]
    )
    assert "does not measure second_depth_ppm" in caplog.text


def test_several_groups_need_naming_and_tell_by_their_depths_alone(run, vet, psf_file):
    payload = run(STARS, {"field.pointing": "LOPS2", "field.view": "payload", "psf.file": psf_file})
    windows = payload.contaminants().query("target_id == @TARGET and source_id == @NEAR")
    rows = pd.DataFrame(
        {
            "source_id": TARGET,
            "group": windows["group"],
            "depth_ppm": 5e5 * windows["spr_nom"],
            "duration_h": 5,
        }
    )
    found = vet(rows, run=payload).signals.iloc[0]
    assert (found["verdict"], found["best_source_id"], found["degrees_of_freedom"]) == (
        "off_target",
        NEAR,
        len(rows) - 1,
    )
    with pytest.raises(PlatofpError, match="Say which in the column group"):
        vet(rows.drop(columns="group"), run=payload)


def test_the_commands_print_the_score(assigned_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for words, expected in (
        (["simulate", assigned_run.path, "-n", 15, "-o", "signals.csv"], "platofp vet"),
        (
            ["vet", assigned_run.path, "signals.csv", "-o", "vetted", "--no-report"],
            "Planets wrongly rejected",
        ),
    ):
        assert expected in CliRunner().invoke(cli.app, list(map(str, words)), catch_exceptions=False).output
    assert not (tmp_path / "vetted" / "index.html").exists()


def test_a_column_with_nearly_our_name_is_not_dropped_silently(vet, few, caplog):
    row = {
        "RAdeg": 90.0,
        "DEdeg": -44.0,
        "depth_ppm": 900,
        "duration_h": 3,
        "depth_err_ppm": 50,
        "period_d": 4,
    }
    assert vet(pd.DataFrame([row]), run=few).signals["source_id"].tolist() == [TARGET]
    assert "depth_err_ppm is not read" in caplog.text


def test_odd_measurements_get_a_reason_of_their_own(vet, few):
    cases = [
        ({"depth_ppm": -900, "second_depth_ppm": -2500}, "undecided", "brightens"),
        ({"second_depth_ppm": -998}, "off_target", "no catalogued star is likely"),
        ({"second_depth_ppm": 5000, "second_depth_error_ppm": 1e9}, "undecided", "A single depth"),
        ({}, "undecided", "A single depth"),
    ]
    base = {"target": TARGET, "metric": "efx", "depth_ppm": 900, "duration_h": 3}
    signals = vet(
        pd.DataFrame(base | case[0] | {"signal": f"s{n}"} for n, case in enumerate(cases)), run=few
    ).signals
    for row, (_, verdict, reason) in zip(signals.itertuples(), cases, strict=True):
        assert (row.verdict, reason in row.reason) == (verdict, True)
    assert signals["target_probability"][2] == signals["target_probability"][3]
