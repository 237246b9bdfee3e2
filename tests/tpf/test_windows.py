"""A stamp as a window of the test: its geometry, and the errors that it adds to the noise."""

import numpy as np
import pytest
from made_up_pixels import HOST, HOST_TRANSIT, Camera, cut_out

from platofp_dask.measurement import Caveat, Measurement, Need
from platofp_dask.response import N_READOUTS
from platofp_dask.timeseries.transit import Ephemeris
from platofp_dask.tpf.files import read_pixel_file
from platofp_dask.tpf.registration import registered
from platofp_dask.tpf.scene import StampScene, Stars, usual_psf
from platofp_dask.tpf.stamp import cut_stamp
from platofp_dask.tpf.windows import measure_stamps, stamp_window

STILL = {"pmra": np.nan, "pmdec": np.nan, "ref_epoch": np.nan}


def test_a_step_on_the_sky_leads_from_the_target_to_its_neighbour(tmp_path):
    """The image is not mirrored, so the transposed matrix would lead elsewhere."""
    cut_out(HOST, HOST_TRANSIT, Camera(is_mirrored=False, days=5)).writeto(tmp_path / "cut.fits")
    stamp = cut_stamp(read_pixel_file(tmp_path / "cut.fits"), HOST["ra"][0], HOST["dec"][0])
    (window,) = measure_stamps([stamp], HOST.assign(**STILL), Ephemeris(*HOST_TRANSIT[2:])).windows.values()
    to_neighbour_px = [window.x_px[1] - window.x_px[0], window.y_px[1] - window.y_px[0]]
    assert window.sky_to_px @ [30 / 21, -12 / 21] == pytest.approx(to_neighbour_px, abs=0.005)


@pytest.mark.parametrize(("moved_px", "chi_square"), [(0.02, (0.3, 1.1)), (0.2, (30, 200))])
def test_a_deep_transit_may_be_off_by_the_error_floor_but_no_more(moved_px, chi_square):
    psf = usual_psf((5, 6))
    target = Stars(np.array([3.2]), np.array([2.4]), np.array([1e4]), np.array([True]))
    scene = StampScene(psf, target, 0.0, np.zeros(2), 1.0)
    light_e_s = scene.starlight_e_s()
    loss_e_s = 0.1 * 1e4 * psf(target.x_px + moved_px, target.y_px, 0.0)[0]
    of_masks = np.full(N_READOUTS, np.nan)
    errors = np.full(N_READOUTS + 30, 1e-3)
    measured = Measurement(
        np.r_[of_masks, loss_e_s], errors, np.r_[of_masks, light_e_s], covariance=np.diag(errors**2)
    )
    window = stamp_window(scene, np.array([1]), measured, np.ones((5, 6), bool), 1e8, np.eye(2))
    off_e_s = loss_e_s - 0.1 * light_e_s
    covariance = window.measured.covariance[N_READOUTS:, N_READOUTS:]
    assert chi_square[0] < off_e_s @ np.linalg.solve(covariance, off_e_s) < chi_square[1]


def test_stamps_that_are_doubted_one_after_another_stay_a_minority(tmp_path, monkeypatch):
    stamps = []
    for n in range(3):
        cut_out(HOST, HOST_TRANSIT, Camera(side_px=7, days=5, seed=n)).writeto(tmp_path / f"{n}.fits")
        stamps.append(cut_stamp(read_pixel_file(tmp_path / f"{n}.fits"), HOST["ra"][0], HOST["dec"][0]))
    doubts = iter(["", "", "", "No star.", "No star.", "", "", "No star."])
    monkeypatch.setattr("platofp_dask.tpf.windows.doubt_of_the_target", lambda *_: next(doubts, ""))
    found = measure_stamps([*stamps, *stamps[:2]], HOST.assign(**STILL), Ephemeris(*HOST_TRANSIT[2:]))
    assert list(found.windows) == [0, 1, 2]
    assert Caveat(Need.SCENE, "No star.") in found.windows[2].measured.caveats


def test_a_wrong_wcs_is_mended_to_less_than_a_step_of_the_search(tmp_path):
    cut_out(HOST, HOST_TRANSIT, Camera(wcs_error_px=(1.7, -1.2), days=1)).writeto(tmp_path / "cut.fits")
    stamp = cut_stamp(read_pixel_file(tmp_path / "cut.fits"), HOST["ra"][0], HOST["dec"][0])
    assert registered(stamp, HOST.assign(**STILL)).shift_px == pytest.approx([1.7, -1.2], abs=0.1)
