"""`vet` on made-up cut-outs, whose truth is known, from the files to the pages."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from made_up_pixels import (
    BLEND,
    BLEND_ECLIPSE,
    HOST,
    HOST_TRANSIT,
    Camera,
    Eclipse,
    cut_out,
    field,
    toi_row,
    write_example,
)

import platofp_dask as platofp
from platofp_dask.errors import PlatofpError
from platofp_dask.report.text.vetting import show_vetting

OFFSET = ["offset_east_arcsec", "offset_north_arcsec"]
ONE_SECTOR = (Camera(),)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    write_example(folder)
    return folder


@pytest.fixture
def vet(client, tmp_path):
    """Vet one eclipse among some stars, of which the first is the target, and give its row."""

    def vet(stars, eclipse, cameras=ONE_SECTOR, listed=None, signal=None, change=lambda hdus: None):
        shutil.rmtree(tmp_path / "pixels", ignore_errors=True)
        (tmp_path / "pixels").mkdir()
        for n, camera in enumerate(cameras):
            hdus = cut_out(stars, eclipse, camera)
            change(hdus)
            hdus.writeto(tmp_path / "pixels" / f"{n}.fits")
        signals = pd.DataFrame([signal or toi_row("9001.01", stars.iloc[0], eclipse)])
        options = {"series": tmp_path / "pixels", "out": tmp_path / "out", "client": client}
        return platofp.vet(stars if listed is None else listed, signals, **options).signals.iloc[0]

    return vet


def test_a_toi_table_and_a_folder_give_verdicts_tables_and_pages(example, client, tmp_path, capsys, caplog):
    options = {"series": example / "pixels", "out": tmp_path / "out", "client": client}
    vetting = platofp.vet(example / "stars.csv", example / "toi.csv", **options)
    blend, host, unseen = vetting.signals.to_dict("records")
    assert (blend["verdict"], blend["best_source_id"]) == ("off_target", BLEND["source_id"][1])
    assert blend["best_probability"] > 0.95
    assert blend["n_windows"] == 2
    assert [blend[name] for name in OFFSET] == pytest.approx([-24, 14], abs=1.5)
    assert (host["verdict"], host["reason"]) == ("on_target", "No other source is likely.")
    # Its neighbour dilutes 4,000 ppm to this.
    assert host["depth_ppm"] == pytest.approx(3822, abs=2 * host["depth_error_ppm"])
    assert host["depth_error_ppm"] < 250
    assert "no levels" not in caplog.text
    assert (unseen["verdict"], vetting.record["n_without_pixels"]) == ("undecided", 1)

    measured = pd.read_csv(vetting.path / "measured.csv")
    assert measured["file"].tolist() == ["toi-9001-s06.fits", "toi-9001-s07.fits", "toi-9002-s06.fits"]
    follow_up = pd.read_csv(vetting.path / "follow_up.csv", dtype={"signal": str})
    assert follow_up[follow_up["signal"] == "9001.01"]["source_id"].iloc[0] == BLEND["source_id"][1]
    page = (vetting.path / "pages/1.html").read_text()
    assert "TESS sector 7" in page
    assert "The difference image" in page
    assert "Of 576 rows" in page
    np.testing.assert_allclose(
        measured[["off_wcs_x_px", "off_wcs_y_px"]][:2], [[0.2, -0.15], [-0.1, 0.2]], atol=0.1
    )
    show_vetting(vetting)
    assert "No pixel file shows the targets of 1 signal." in capsys.readouterr().out
    assert json.loads((vetting.path / "vetting.json").read_text())["stars"] == [str(example / "stars.csv")]


def test_a_store_serves_as_the_stars_and_they_move_to_the_files_date(vet, client, tmp_path):
    """In 2000, the source was where a faint star is in the images."""
    stars = field(95.3, -47.9, [(0, 0, 10.8), (-24, 14, 13.6), (-24, -14, 16)])
    listed = stars.assign(pmra=0.0, pmdec=0.0, ref_epoch=2000.0)
    listed.loc[1, ["dec", "pmdec"]] = stars["dec"][2], 28_000 / 18.97
    store = platofp.ingest(listed, out=tmp_path / "store", client=client)
    found = vet(stars, BLEND_ECLIPSE, listed=store)
    assert found["best_source_id"] == stars["source_id"][1]
    assert found["best_probability"] > 0.95


@pytest.mark.parametrize(("place_arcsec", "p_mag"), [((-24, 14), 15.5), ((62, -55), 13)])
@pytest.mark.parametrize("listed", [slice(1), slice(-1, None)], ids=["the target alone", "not even that"])
def test_a_source_is_located_with_no_neighbours_listed(vet, place_arcsec, p_mag, listed):
    stars = field(95.3, -47.9, [(0, 0, 11.5), (*place_arcsec, p_mag), (500, 500, 15)], n_faint=0)
    found = vet(stars, Eclipse(1, 0.3), [Camera(is_mirrored=listed.start is None)], listed=stars[listed])
    assert found["verdict"] == "off_target"
    assert found["unknown_probability"] > 0.99
    assert found[OFFSET].tolist() == pytest.approx(place_arcsec, abs=2.5)
    assert ("lacks the target" in found["reason"]) == (listed.start is not None)


def test_a_bright_star_that_is_not_listed_is_not_taken_for_the_faint_target(vet):
    stars = field(95.3, -47.9, [(0, 0, 14.5), (-20, 28, 10.5)], n_faint=0)
    found = vet(stars, Eclipse(1, 0.007), listed=stars[:1])
    assert found["verdict"] == "off_target"
    assert "show 1 star(s) that the catalogue lacks" in found["reason"]


def test_an_empty_catalogue_leaves_more_doubt_than_a_deep_one(vet):
    stars = field(280.0, -5.0, [(0, 0, 12.5)])  # in the Galactic plane
    shallow_transit = Eclipse(0, 0.0011)
    alone = vet(stars, shallow_transit, listed=stars[:1])
    among_all = vet(stars, shallow_transit)
    assert alone["p_value"] > 0.01
    assert alone["verdict"] == "undecided"
    assert alone["unknown_probability"] > 2 * among_all["unknown_probability"] > 0


def test_a_star_file_with_no_rows_will_do(vet, tmp_path):
    (tmp_path / "none.csv").write_text("source_id,ra,dec,p_mag\n")
    assert vet(BLEND, BLEND_ECLIPSE, listed=tmp_path / "none.csv")["verdict"] == "off_target"


def test_a_deep_transit_beside_stars_that_are_not_listed_is_not_rejected(vet):
    stars = field(95.3, -47.9, [(0, 0, 9.5), (35, 10, 14), (-30, -45, 13)])
    assert vet(stars, Eclipse(0, 0.02), listed=stars[:1])["verdict"] != "off_target"


def test_mild_saturation_is_tested_and_heavy_is_left_out(vet):
    def bright(p_mag):
        return field(95.3, -47.9, [(0, 0, p_mag), (-45, 30, 11)])

    assert vet(bright(6.6), Eclipse(0, 0.002))["verdict"] == "on_target"
    assert vet(bright(6.6), Eclipse(1, 0.2))["verdict"] == "off_target"
    found = vet(bright(4), Eclipse(0, 0.002))
    assert (found["verdict"], found["n_left_out"]) == ("undecided", 1)


def test_the_same_days_count_once(vet):
    once = vet(HOST, HOST_TRANSIT)
    twice = vet(HOST, HOST_TRANSIT, [Camera(), Camera()])
    assert twice["depth_error_ppm"] == once["depth_error_ppm"]
    assert "covers the same days" in twice["reason"]


def test_a_sector_with_no_event_is_named_and_stops_no_other(vet):
    found = vet(HOST, HOST_TRANSIT._replace(period_d=100), [Camera(), Camera(sector=7)])
    assert (found["verdict"], found["n_windows"]) == ("on_target", 1)
    assert "Left out: TESS sector 7. No event falls in the series" in found["reason"]


def test_a_tic_number_and_an_epoch_on_the_missions_clock_will_do(vet):
    signal = {"TIC ID": 77, "period_d": 3.41, "epoch_d": 1470.1, "duration_h": 3}
    found = vet(HOST, HOST_TRANSIT, signal=signal, change=lambda hdus: hdus[0].header.update(TICID=77))
    assert (found["verdict"], found["source_id"]) == ("on_target", HOST["source_id"][0])


def test_a_position_that_is_a_little_off_finds_its_star(vet):
    signal = toi_row("9002.01", HOST.iloc[0], HOST_TRANSIT) | {"Dec": HOST["dec"][0] + 4 / 3600}
    found = vet(HOST, HOST_TRANSIT, signal=signal)
    assert (found["verdict"], found["source_id"]) == ("on_target", HOST["source_id"][0])
    assert "a star 4.0 arcsec away" in found["reason"]


def test_a_position_between_two_like_stars_decides_for_neither(vet):
    stars = field(95.3, -47.9, [(0, 0, 11), (0, 30, 11.3)], n_faint=0)
    signal = toi_row("9002.01", stars.iloc[0], HOST_TRANSIT) | {"Dec": -47.9 + 17 / 3600}
    found = vet(stars, HOST_TRANSIT, signal=signal)
    assert found["verdict"] == "undecided"
    assert "13.0 arcsec away need not be it" in found["reason"]


def test_a_real_pair_is_not_merged_onto_a_source_between_them(vet):
    stars = field(95.3, -47.9, [(0, 0, 11), (16, 0, 15), (32, 0, 11.2)], n_faint=0)
    assert vet(stars, Eclipse(1, 0.3), listed=stars.drop(index=1))["verdict"] != "on_target"


def test_a_flag_that_takes_every_event_is_named_and_the_clock_is_not_blamed(vet):
    def flag(hdus):
        rows = hdus["PIXELS"].data
        rows["QUALITY"][HOST_TRANSIT._replace(duration_h=8).lost_share(rows["TIME"]) > 0] = 128

    reason = vet(HOST, HOST_TRANSIT, change=flag)["reason"]
    assert reason.startswith(
        "In 0.fits, 100% of the events' cadences are left out, since they have QUALITY 128"
    )


def test_a_header_gives_the_size_of_a_star_that_the_row_lacks(vet):
    """A transit of 4,000 ppm is a planet's on the Sun, but a star's on a giant."""
    for radius_rsun, nature in ((1.0, "planet_like"), (9.0, "binary")):
        found = vet(HOST, HOST_TRANSIT, change=lambda hdus, it=radius_rsun: hdus[0].header.update(RADIUS=it))
        assert found["nature"] == nature


def test_too_much_sky_taken_from_all_columns_is_no_fault_of_any(vet):
    def with_a_negative_sky(hdus):
        hdus["PIXELS"].header["BACKAPP"] = True
        hdus["PIXELS"].data["FLUX"] -= 30

    stars = field(95, -47, [(0, 0, 13.5), (10, 0, 15.5)])
    found = vet(stars, Eclipse(1, 0.15), [Camera(sky_e_s=0.0, days=14)], change=with_a_negative_sky)
    assert found["verdict"] == "off_target"
    assert "false level" not in found["reason"]


def test_blank_pixels_stop_nothing(vet):
    def blank(hdus):
        hdus["PIXELS"].data["FLUX"][:, :, 0] = np.nan
        hdus["PIXELS"].data["FLUX"][:, 4, 5] = np.nan

    assert vet(BLEND, BLEND_ECLIPSE, change=blank)["best_source_id"] == BLEND["source_id"][1]


def test_signals_of_which_none_has_pixels_are_no_error(vet):
    signal = toi_row("9003.01", BLEND.iloc[0], BLEND_ECLIPSE)
    assert vet(HOST, HOST_TRANSIT, signal=signal)["reason"] == "No pixel file shows the target."


def test_a_damaged_file_is_an_error_if_it_is_named_and_a_note_in_a_folder(example, client, tmp_path):
    folder = shutil.copytree(example / "pixels", tmp_path / "pixels")
    damaged = folder / "toi-9001-s07.fits"
    damaged.write_bytes(damaged.read_bytes()[:100_000])
    options = {"out": tmp_path / "out", "client": client, "report": False}
    vetting = platofp.vet(example / "stars.csv", example / "toi.csv", series=folder, **options)
    assert vetting.signals["n_windows"][0] == 1
    assert "toi-9001-s07.fits cannot be read" in vetting.record["series_notes"][0]
    with pytest.raises(PlatofpError, match=r"toi-9001-s07\.fits cannot be read"):
        platofp.vet(example / "stars.csv", example / "toi.csv", series=damaged, **options)


def test_stars_cannot_stand_for_a_run_with_other_series(example, tmp_path):
    with pytest.raises(PlatofpError, match="For PLATO's series, give the folder of a run"):
        platofp.vet(
            example / "stars.csv", example / "toi.csv", series=example / "toi.csv", out=tmp_path / "out"
        )


def test_one_name_for_two_targets_is_refused(example, client, tmp_path):
    rows = pd.DataFrame([toi_row("9001.01", BLEND.iloc[star], BLEND_ECLIPSE) for star in (0, 1)])
    with pytest.raises(PlatofpError, match="several targets"):
        platofp.vet(BLEND, rows, series=example / "pixels", out=tmp_path / "out", client=client)


def test_a_stars_other_signal_is_left_out_at_its_own_times(example, client, tmp_path):
    """This one is made up, and covers one of the three real transits."""
    other = HOST_TRANSIT._replace(period_d=50.123456, duration_h=5)
    rows = [toi_row(toi, HOST.iloc[0], its) for toi, its in (("9002.01", HOST_TRANSIT), ("9002.02", other))]
    options = {"series": example / "pixels", "out": tmp_path / "out", "client": client, "report": False}
    vetting = platofp.vet(HOST, pd.DataFrame(rows), **options)
    assert pd.read_csv(vetting.path / "measured.csv")["n_transits"][0] == 2
