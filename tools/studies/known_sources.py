"""The calibrated test on pixels whose source is known: python tools/studies/known_sources.py DATA

DATA holds the folders platosim and known_sources. For the real pixels of TESS and Kepler, a PSF of two
Gaussians is fitted to the image out of transit. Tolerances are the defaults.
"""

import json
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy.ndimage import binary_dilation, shift
from scipy.optimize import least_squares
from scipy.stats import chi2

from platofp_dask import Settings
from platofp_dask.catalog.eclipses import load_population
from platofp_dask.vetting import priors
from platofp_dask.window.calibrated.readouts import readout_noise, readout_weights
from platofp_dask.window.calibrated.source_fits import fit_sources
from platofp_dask.window.calibrated.tolerance import STEP_SIGMA, respond_in_variants

SETTINGS = Settings()
PRIORS = priors.make_priors(SETTINGS, load_population(SETTINGS.eclipses))
STEP_PX, WIDER = (
    STEP_SIGMA * SETTINGS.tolerance.position_px,
    np.exp(STEP_SIGMA * SETTINGS.tolerance.psf_width),
)
# Each variant's displacement in x and y, and its width, in the order of window.tolerance.
VARIANTS = [
    (0, 0, 1),
    (STEP_PX, 0, 1),
    (-STEP_PX, 0, 1),
    (0, STEP_PX, 1),
    (0, -STEP_PX, 1),
    (0, 0, WIDER),
    (0, 0, 1 / WIDER),
]
# Period in d, epoch in BKJD, duration in h, and the neighbours' RA, Dec and magnitude difference.
KEPLER = {
    "koi608": (25.3368592, 192.91552, 8.85, [(298.8710, 40.7202, 2.0)]),
    "kepler8": (3.522498, 121.119423, 3.198, []),
}


def measure(before, during, nominal):
    """The nominal depth and the extended centroid's shift, and the extended mask."""
    extended, (rows, columns) = (
        binary_dilation(nominal, np.ones((3, 3))) & (before != 0),
        np.indices(nominal.shape),
    )
    shifts = [
        np.average(axis, weights=during * extended) - np.average(axis, weights=before * extended)
        for axis in (columns, rows)
    ]
    return np.array([1 - during[nominal].sum() / before[nominal].sum(), np.nan, *shifts]), extended


def judge(images, before, during, variance, nominal):
    """From images [variant, star, y, x]: the target's p-value, the stars' probabilities, the significance."""
    readouts, extended = measure(before, during, nominal)
    masks = (nominal.ravel().astype(float), extended.ravel().astype(float), nominal.shape[1])
    images = images.reshape(*images.shape[:2], -1)
    # What the model misses out of transit is taken as light of no listed star.
    total = images.sum(axis=1) + (before.ravel() - images[0].sum(axis=0))
    noise = readout_noise(readout_weights(total[0], *masks), variance.ravel())
    responses = respond_in_variants(total, images, *masks)[:, None].copy()
    found = fit_sources(responses, len(responses), readouts[None], noise[None], SETTINGS.tolerance.flux)
    kind = np.where(np.arange(len(responses)), priors.NEIGHBOUR, priors.TARGET)
    depth = max(found.depth, found.depth_error)
    scatter = np.hypot(found.spr_scatter, found.depth_error / depth)
    evidence = priors.log_evidence(
        PRIORS,
        kind,
        depth / found.spr,
        scatter,
        found.chi_square,
        found.log_determinant,
        found.degrees_of_freedom,
    )
    weight = np.exp(evidence - evidence.max())
    return (
        chi2.sf(found.chi_square[0], found.degrees_of_freedom),
        weight / weight.sum(),
        found.depth / found.depth_error,
    )


def star_images(parameters, stars, shape, variant=(0, 0, 1)):
    """Stars of (x, y, relative flux) under a PSF of two elliptical Gaussians, at 5 x 5 points a pixel."""
    log_flux, _, dx, dy, *gaussians = parameters
    y, x = (np.indices(np.multiply(shape, 5)) + 0.5) / 5 - 0.5
    x, y = x - stars[:, 0, None, None] - dx - variant[0], y - stars[:, 1, None, None] - dy - variant[1]
    share, light = 1 / (1 + np.exp(-gaussians[0])), 0
    for weight, (log_x, log_y, skew, x_0, y_0) in (
        (share, [*gaussians[1:4], 0, 0]),
        (1 - share, gaussians[4:]),
    ):
        u, v = (x / variant[2] - x_0) / np.exp(log_x), (y / variant[2] - y_0) / np.exp(log_y)
        light += (
            weight * np.exp(-(u**2 + (v + skew * u) ** 2) / 2 - log_x - log_y) / (2 * np.pi * variant[2] ** 2)
        )
    return (
        np.exp(log_flux)
        * stars[:, 2, None, None]
        * light.reshape(-1, shape[0], 5, shape[1], 5).mean(axis=(2, 4))
    )


def judge_real(stars, before, during, variance, nominal):
    def misfit(parameters):
        model = star_images(parameters, stars, before.shape).sum(axis=0) + parameters[1]
        return ((model - before) * (before != 0) / (0.05 * np.abs(before) + 0.002 * before.max())).ravel()

    start = [np.log(before[nominal].sum()), 0, 0, 0, 1.5, -0.6, -0.6, 0, 0.3, 0.3, 0, 0, 0]
    fitted = least_squares(misfit, start, loss="soft_l1", x_scale="jac").x
    images = np.array([star_images(fitted, stars, before.shape, variant) for variant in VARIANTS])
    before, during = (image - fitted[1] * (before != 0) for image in (before, during))
    # The model misses single pixels by up to half, so it only says how the stars share each pixel's light.
    return judge(images * before.clip(0) / images[0].sum(axis=0), before, during, variance, nominal)


def tess(path):
    """The results, and the place of the true source among the stars."""
    content = json.loads(path.read_text())
    before, difference, snr = (
        np.array(content[name], float) for name in ("out_of_transit", "difference", "difference_snr")
    )
    # The file gives the target's magnitude only through the depth that each neighbour would need.
    needed, g_mag = (np.array([star[column] for star in content["neighbours"]]) for column in (4, 3))
    nominal = np.array(content["aperture"], bool)
    target_g_mag = np.median(
        g_mag - 2.5 * np.log10(needed / (difference[nominal].sum() / before[nominal].sum()))
    )
    stars = [(content["target"]["x"], content["target"]["y"], 1)]
    stars += [(x, y, 10 ** (-0.4 * (mag - target_g_mag))) for _, x, y, mag, _ in content["neighbours"]]
    # Where the rounded ratio is too small to give the noise, it is that of the other faint pixels.
    is_clear = np.abs(snr) >= 0.5
    variance = (
        np.where(
            is_clear,
            difference / np.where(is_clear, snr, 1),
            np.median(np.abs(difference[is_clear] / snr[is_clear])),
        )
        ** 2
    )
    ids = [None, *(star[0] for star in content["neighbours"])]
    return *judge_real(np.array(stars), before, before - difference, variance, nominal), ids.index(
        content.get("true_source_gaia_dr3")
    )


def kepler(path, period_d, epoch_bkjd, duration_h, neighbours):
    with fits.open(path) as file:
        table, wcs, nominal = file[1].data, WCS(file[2].header, fix=False), file[2].data & 2 > 0
        sky = [(file[0].header["RA_OBJ"], file[0].header["DEC_OBJ"], 0), *neighbours]
        good = (table["QUALITY"] == 0) & np.isfinite(table["TIME"])
        time_d, flux = table["TIME"][good].astype(float), np.nan_to_num(table["FLUX"][good].astype(float))
    cycle = np.rint((time_d - epoch_bkjd) / period_d)
    phase = np.abs(time_d - epoch_bkjd - cycle * period_d) * 24 / duration_h
    losses, variances = [], []
    for number in np.unique(cycle[phase < 0.35]):
        inside, around = (cycle == number) & (phase < 0.35), (cycle == number) & (phase > 0.6) & (phase < 2)
        if around.sum() > 2 * inside.sum():  # each pixel's drift is a straight line through both sides
            design = np.vander(time_d - time_d[inside].mean(), 2)
            line, squares = np.linalg.lstsq(design[around], flux[around].reshape(around.sum(), -1))[:2]
            losses.append(line[1].reshape(nominal.shape) - flux[inside].mean(axis=0))
            variances.append(
                squares.reshape(nominal.shape) / (around.sum() - 2) * (1 / inside.sum() + 1 / around.sum())
            )
    before = flux[(phase > 0.6) & (phase < 2)].mean(axis=0)
    stars = np.array(
        [[*wcs.world_to_pixel_values(ra, dec), 10 ** (-0.4 * fainter)] for ra, dec, fainter in sky]
    )
    return *judge_real(
        stars, before, before - np.mean(losses, axis=0), np.mean(variances, axis=0) / len(losses), nominal
    ), len(neighbours)


def real_pixels(data):
    """By name: what `judge` gives, and the true source's place among the stars."""
    folder = data / "known_sources"
    found = {name: tess(folder / f"{name}_pixels.json") for name in ("toi4257_s62", "wasp18_s105")}
    return found | {name: kepler(folder / f"{name}_pixels.fits.gz", *known) for name, known in KEPLER.items()}


def noisy_windows(data, kind):
    """For PlatoSim's `clean` or `flight` means: what `judge` takes, window by window."""
    given, ours = dict(np.load(data / "platosim" / "noisy_windows.npz")), np.s_[..., 1:7, 1:7]
    for n, stars in enumerate(given["star_images"].astype(float)):
        # Only images are given, so they are moved by interpolation, and widened by their Laplacian.
        rounded = sum(np.roll(stars, step, axis) for step in (1, -1) for axis in (1, 2)) - 4 * stars
        images = [
            shift(stars, (0, dy, dx), order=1) + 0.1 * (width**2 - 1) * rounded for dx, dy, width in VARIANTS
        ]
        before, during = (given[f"{kind}_mean_{when}"][n] - given["sky_e"][n] for when in ("out", "in"))
        variance = sum(given[f"{kind}_var_{when}"][n] / given[f"n_{when}"][n] for when in ("out", "in"))
        yield (
            np.array(images)[ours].clip(0),
            before[ours],
            during[ours],
            variance[ours].astype(float),
            given["mask"][n][ours] > 0,
        )


def pulls(data, kind):
    """For each window: the pulls of the depth and both shifts, the predicted sigma, and the depths' ratio."""
    found, depths = [], np.load(data / "platosim" / "noisy_windows.npz")["depth"]
    for depth, (images, before, during, variance, nominal) in zip(
        depths, noisy_windows(data, kind), strict=True
    ):
        (readouts, extended), stars = measure(before, during, nominal), images[0].reshape(-1, 36)
        weights = readout_weights(
            stars.sum(axis=0), nominal.ravel().astype(float), extended.ravel().astype(float)
        )
        predicted = depth * weights @ stars[1]
        predicted[2:] /= 1 - predicted[1]
        errors = np.sqrt(np.diag(readout_noise(weights, variance.ravel())))
        found.append(
            [
                *((readouts - predicted) / errors)[[0, 2, 3]],
                predicted[0] / errors[0],
                readouts[0] / predicted[0],
            ]
        )
    return np.array(found)


def named_in_noisy_windows(data, kind):
    """For each window whose eclipse should exceed 7.1 sigma, whether the true star is the likeliest."""
    is_named = np.array([judge(*window)[1].argmax() == 1 for window in noisy_windows(data, kind)])
    return is_named[pulls(data, "clean")[:, 3] > 7.1]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for means in ("clean", "flight"):
        named, found = named_in_noisy_windows(folder, means), pulls(folder, means)
        rms, ratio = np.sqrt((found[:, :3] ** 2).mean(axis=0)), np.median(found[found[:, 3] > 7.1, 4])
        print(f"{means}: {named.sum()} of {len(named)} named; rms pulls {rms.round(2)}; depths x {ratio:.3f}")
    for name, (p_value, probability, sigma, truth) in real_pixels(folder).items():
        print(f"{name}: {sigma:.0f} sigma, p = {p_value:.2g}; the true source gets {probability[truth]:.3f}")
