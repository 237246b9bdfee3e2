"""The calibrated test on arrays, against dense linear algebra and plain images."""

import numpy as np
import plain
import pytest
from helpers import reference_psf
from scipy.linalg import block_diag
from scipy.ndimage import affine_transform
from scipy.stats import chi2, kstest

from platofp_dask.instrument.psf_table import tabulate
from platofp_dask.window.calibrated.chi_square import (
    SOURCE,
    signature,
    strongest_neighbours,
    window_weights,
)
from platofp_dask.window.calibrated.readouts import mask_pixels, readout_noise, readout_weights
from platofp_dask.window.calibrated.source_fits import fit_sources, predict
from platofp_dask.window.calibrated.tolerance import (
    render_variants,
    respond_in_variants,
    tolerance_of,
    total_light,
    widened,
)
from platofp_dask.window.pixels import render

OPTICAL = reference_psf(128)
PSF = tabulate(OPTICAL, 0.2)
FLUX_E = np.array([2e5, 3e4, 8e3, 2e3, 1e3, 6e2, 5e2])
OFFSETS_PX = np.array([[0, 1.4, -1.1, 0.4, -2, 2.2, 0.3], [0, 0.6, 1.5, -1.7, -1, -2, 2.4]])
SQUARE, RING = 0b001100_001100 << 12, 0b011110_011110_011110_011110 << 6
FLUX, CENTROID, NOTHING = [1, 1, np.nan, np.nan], [1, np.nan, 1, 1], [1, np.nan, np.nan, np.nan]


def window(at_px, second, tolerance):
    """Responses [star, variant, readout], the noise of 5,000 exposures, and the stars' images."""
    images_e = render_variants(
        PSF, tolerance, tolerance.position_px, *(OFFSETS_PX + np.c_[list(at_px)]), FLUX_E
    )
    total_e, masks = total_light(images_e), (mask_pixels(SQUARE, 36), mask_pixels(second, 36))
    noise = readout_noise(readout_weights(total_e[0], *masks), total_e[0] + 3500) / 5000
    return respond_in_variants(total_e, images_e, *masks), noise, images_e[0].astype(float)


def star(tolerance, seconds=(RING, RING, 0)):
    windows = [
        window(*case, tolerance) for case in zip([(2.7, 3.1), (3.3, 2.8), (3.0, 3.4)], seconds, strict=False)
    ]
    responses, noise, images_e = map(np.array, zip(*windows, strict=True))
    return responses.transpose(1, 0, 2, 3).copy(), noise, images_e


def measured(before_e, during_e, second=RING):
    nominal, second = mask_pixels(SQUARE, 36), mask_pixels(second, 36)
    depths = [1 - during_e @ mask / (before_e @ mask) for mask in (nominal, second)]
    centroids = [
        [np.average(axis, weights=second * e) for axis in (plain.X_N, plain.Y_N)]
        for e in (before_e, during_e)
    ]
    return np.r_[depths, np.subtract(centroids[1], centroids[0])]


@pytest.mark.parametrize("factor", [0.85, 1.2])
def test_a_widened_table_equals_a_stretched_image(factor):
    table = tabulate(OPTICAL, 0.05)
    centre = np.array([table.star_y_px, table.star_x_px]) * 16 - 0.5
    stretched = affine_transform(OPTICAL, [1 / factor] * 2, centre * (1 - 1 / factor), order=3)
    expected = plain.Psf(stretched.clip(0), 0.05 * factor).pixels(2.8, 3.37)
    np.testing.assert_allclose(
        render(widened(table, factor), *np.c_[[2.8, 3.37, 1.0]])[0], expected, atol=3e-4
    )


def test_the_targets_fit_equals_dense_least_squares():
    source = 0
    responses, noise, _ = star(tolerance_of(PSF, 0.1, 0.05, 0.07))
    readouts = np.random.default_rng(1).normal(2e-3, 1e-4, (3, 4)) * [FLUX, CENTROID, NOTHING]
    fits, is_used = fit_sources(responses, 7, readouts, noise, 0.07), ~np.isnan(readouts.ravel())
    stars = responses[:, :, 0].transpose(1, 0, 2).copy()
    found = signature(
        responses[source], stars, strongest_neighbours(stars), window_weights(noise), fits.depth, 0.07
    )
    *shared, u = found.vectors.transpose(1, 0, 2).reshape(SOURCE + 1, -1)[:, is_used]
    own = block_diag(*(noise + fits.depth**2 * found.own_errors))[np.ix_(is_used, is_used)]
    inverse = np.linalg.inv(own + fits.depth**2 * np.transpose(shared) @ shared)
    y = readouts.ravel()[is_used]
    assert fits.degrees_of_freedom == 5
    assert fits.chi_square[source] == pytest.approx(
        y @ inverse @ y - (u @ inverse @ y) ** 2 / (u @ inverse @ u)
    )
    assert fits.log_determinant[source] == pytest.approx(
        np.log(u @ inverse @ u) - np.linalg.slogdet(inverse)[1]
    )


def test_with_a_known_instrument_the_chi_square_follows_its_law():
    responses, noise, images_e = star(tolerance_of(PSF, 0, 0, 0))
    random, found = np.random.default_rng(2), []
    for _ in range(400):
        before_e = images_e.sum(axis=1)
        during_e = random.normal(before_e - 0.01 * images_e[:, 0], np.sqrt((before_e + 3500) / 5000))
        readouts = np.array(list(map(measured, before_e, during_e))) * [FLUX, CENTROID, NOTHING]
        found.append(fit_sources(responses, 7, readouts, noise, 0.0).chi_square[0])
    assert kstest(found, chi2(5).cdf).pvalue > 0.01


@pytest.mark.parametrize("source", [0, 1, 2])
def test_a_deep_eclipse_fits_its_source_exactly(source):
    responses, noise, images_e = star(tolerance_of(PSF, 0, 0, 0), [RING])
    before_e = images_e[0].sum(axis=0)
    readouts = measured(before_e, before_e - 0.6 * images_e[0, source])[None]
    fits = fit_sources(responses, 7, readouts, noise, 0.0)
    assert fits.chi_square[source] < 0.01
    assert np.delete(fits.chi_square, source).min() > 1000
    assert fits.depth / fits.spr[source] == pytest.approx(0.6)


@pytest.mark.parametrize("errors", [(0.05, 0, 0), (0, 0.03, 0), (0, 0, 0.07)])
def test_each_tolerance_gives_the_scatter_of_its_error(errors):
    responses, noise, _ = star(tolerance_of(PSF, *errors), [RING])
    random, trials = np.random.default_rng(3), []
    for _ in range(300):
        at_px = OFFSETS_PX + np.c_[[2.7, 3.1]] + random.normal(0, errors[0], (2, 1))
        flux_e = FLUX_E * np.r_[1, random.lognormal(0, errors[2], 6)]
        true_e = render(widened(PSF, random.lognormal(0, errors[1])), *at_px, flux_e).astype(float)
        readouts = measured(true_e.sum(axis=0), true_e.sum(axis=0) - 0.01 * true_e[0])
        trials.append(0.01 * readouts / readouts[0])
    expected, allowed = predict(responses, 7, 0, np.full((1, 4), 0.01), noise, errors[2])
    assert (np.abs(np.mean(trials, axis=0) - expected[0])[1:] < 0.5 * allowed[0, 1:]).all()
    ratio = allowed[0, 1:] / np.std(trials, axis=0)[1:]
    assert (ratio > 1).all()
    assert np.median(ratio) < 1.35  # it is more where an error has no effect to first order


@pytest.mark.parametrize(
    ("second", "used", "degrees"),
    [
        (SQUARE, FLUX, 0),
        (1 << 14, CENTROID, 0),
        (0b111 << 13, CENTROID, 1),
        (0b1_000000_1 << 14, CENTROID, 1),
        (RING, [1] * 4, 3),
    ],
)
def test_readouts_that_tell_nothing_new_are_left_out(second, used, degrees):
    responses, noise, _ = star(tolerance_of(PSF, 0.1, 0.05, 0.07), [second])
    fits = fit_sources(responses, 7, 1e-3 * responses[0, :, 0] * used, noise, 0.07)
    assert fits.degrees_of_freedom == degrees
    assert fits.chi_square[0] < 1e-3


def test_a_neighbour_fits_its_own_signals_but_not_a_far_shallower_second_depth():
    responses, noise, _ = star(tolerance_of(PSF, 0.1, 0.05, 0.07), [RING])
    random, found = np.random.default_rng(4), []
    for _ in range(400):
        at_px = OFFSETS_PX + np.c_[[2.7, 3.1]] + random.normal(0, 0.1, (2, 1))
        true_e = render(widened(PSF, random.lognormal(0, 0.05)), *at_px, FLUX_E).astype(float)
        readouts = measured(true_e.sum(axis=0), true_e.sum(axis=0) - 0.5 * true_e[4]) * FLUX
        found.append(fit_sources(responses, 7, readouts[None], 1e-4 * noise, 0.07).chi_square[4])
    assert 0.3 < np.mean(found) < 1
    assert np.mean(np.array(found) > 9) < 0.005
    like_the_target = fit_sources(responses, 7, 3e-4 * np.array([FLUX]), 1e-4 * noise, 0.07)
    assert like_the_target.chi_square[4] > 30
