"""From a signal's windows to the calibrated test: what every possible source would have given."""

import math
from typing import NamedTuple

import numpy as np

from platofp_dask.support.compiled import compiled
from platofp_dask.window.calibrated.readouts import (
    N_READOUTS,
    mask_pixels,
    match_stars,
    readout_noise,
    readout_weights,
)
from platofp_dask.window.calibrated.source_fits import fit_sources
from platofp_dask.window.calibrated.tolerance import (
    N_VARIANTS,
    Tolerance,
    render_variants,
    respond_in_variants,
    total_light,
)
from platofp_dask.window.pixels import N_PIXELS, Scene, expose_at, window_corner
from platofp_dask.window.records import Targets

# Of a window's stars, those with the most light in the nominal mask are tried as the source.
MAX_CANDIDATES = 48
# The columns that `fit_signals` gives for each source.
SOURCE_FITS = ("chi_square", "log_determinant", "spr", "spr_scatter")


class Given(NamedTuple):
    """What is known of each window of some signals."""

    mask_nom: np.ndarray
    mask_second: np.ndarray
    position_px: np.ndarray  # [window, x or y] of the target from the corner; NaN: as in the run
    sky_to_px: np.ndarray  # [window, x or y, east or north]


class Unknown(NamedTuple):
    """Where a source that the catalogue lacks is tried."""

    offsets_px: np.ndarray  # [point, east or north]
    blur_px: float  # the rms distance from a point of the sources that it stands for
    p_mag: float


class Exposed(NamedTuple):
    stars: np.ndarray  # [window, candidate]: the target and its neighbours, then -1
    positions_px: np.ndarray  # [window, candidate, x or y]
    responses: np.ndarray  # [window, candidate and then unknown point, variant, readout]
    noise: np.ndarray  # [window, readout, readout], of one exposure of one camera
    total_e: np.ndarray  # [window, pixel]


def unexposed(n_windows: int, unknown: Unknown) -> Exposed:
    return Exposed(
        np.full((n_windows, MAX_CANDIDATES), -1, np.int32),
        np.zeros((n_windows, MAX_CANDIDATES, 2), np.float32),
        np.zeros((n_windows, MAX_CANDIDATES + len(unknown.offsets_px), N_VARIANTS, N_READOUTS), np.float32),
        np.zeros((n_windows, N_READOUTS, N_READOUTS)),
        np.zeros((n_windows, N_PIXELS)),
    )


@compiled
def _keep(responses: np.ndarray, destination: np.ndarray) -> None:
    for variant in range(N_VARIANTS):
        for readout in range(N_READOUTS):
            destination[variant, readout] = responses[variant, readout]


@compiled
def expose_windows(
    exposed: Exposed,
    rows: np.ndarray,
    scene: Scene,
    targets: Targets,
    given: Given,
    unknown: Unknown,
    tolerance: Tolerance,
) -> None:
    """Fill these rows of `exposed`."""
    for index in range(len(rows)):
        row, target = rows[index], targets.star[index]
        left_px, bottom_px = (
            float(window_corner(scene.x_px[target])),
            float(window_corner(scene.y_px[target])),
        )
        if not math.isnan(given.position_px[row, 0]):
            left_px, bottom_px = (
                scene.x_px[target] - given.position_px[row, 0],
                scene.y_px[target] - given.position_px[row, 1],
            )
        window = expose_at(scene, target, targets.zero_mag_e[index], left_px, bottom_px)
        images_e = render_variants(
            scene.psf, tolerance, tolerance.position_px, window.x_px, window.y_px, window.flux_e
        )
        total_e = total_light(images_e)
        nominal, second = (
            mask_pixels(given.mask_nom[row], N_PIXELS),
            mask_pixels(given.mask_second[row], N_PIXELS),
        )
        noise = readout_noise(readout_weights(total_e[0], nominal, second), window.variance_e2)
        for readout in range(N_READOUTS):
            for other in range(N_READOUTS):
                exposed.noise[row, readout, other] = noise[readout, other]
        for n in range(N_PIXELS):
            exposed.total_e[row, n] = total_e[0, n]

        responses = respond_in_variants(total_e, images_e, nominal, second)
        shares = np.zeros(len(responses))
        for star in range(len(shares)):
            for variant in range(N_VARIANTS):
                shares[star] += responses[star, variant, 0]
        shares[0] = np.inf
        for slot in range(MAX_CANDIDATES):
            star = int(shares.argmax())
            if not shares[star] > 0:
                break
            shares[star] = 0.0
            exposed.stars[row, slot] = window.stars[star - 1] if star else target
            exposed.positions_px[row, slot, 0], exposed.positions_px[row, slot, 1] = (
                window.x_px[star],
                window.y_px[star],
            )
            _keep(responses[star], exposed.responses[row, slot])

        points = np.empty((3, len(unknown.offsets_px)))
        for point in range(points.shape[1]):
            east_px, north_px, to_px = (
                unknown.offsets_px[point, 0],
                unknown.offsets_px[point, 1],
                given.sky_to_px[row],
            )
            points[0, point] = window.x_px[0] + to_px[0, 0] * east_px + to_px[0, 1] * north_px
            points[1, point] = window.y_px[0] + to_px[1, 0] * east_px + to_px[1, 1] * north_px
            points[2, point] = targets.zero_mag_e[index] * 10 ** (-0.4 * unknown.p_mag)
        position_px = math.hypot(tolerance.position_px, unknown.blur_px)
        images_e = render_variants(scene.psf, tolerance, position_px, points[0], points[1], points[2])
        responses = respond_in_variants(total_e, images_e, nominal, second)
        for point in range(len(responses)):
            _keep(responses[point], exposed.responses[row, MAX_CANDIDATES + point])


@compiled
def signal_responses(exposed: Exposed, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    """The catalogued stars of a signal's windows, and all sources' responses as `fit_sources` takes them."""
    stars, places = match_stars(exposed.stars[first:last])
    n_points = exposed.responses.shape[1] - MAX_CANDIDATES
    responses = np.zeros((len(stars) + n_points, last - first, N_VARIANTS, N_READOUTS))
    for window in range(last - first):
        for slot in range(MAX_CANDIDATES + n_points):
            place = places[window, slot] if slot < MAX_CANDIDATES else len(stars) + slot - MAX_CANDIDATES
            if place >= 0:
                _keep(exposed.responses[first + window, slot], responses[place, window])
    return stars, responses


@compiled
def fit_signals(
    exposed: Exposed, first: np.ndarray, readouts: np.ndarray, noise: np.ndarray, flux_tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Test every source of signals whose windows start at `first`.

    Gives each signal's depth, its error and its degrees of freedom. For each source it gives the signal
    and the star (-1 for an unknown point), and SOURCE_FITS.
    """
    n_points = exposed.responses.shape[1] - MAX_CANDIDATES
    most = len(exposed.stars) * MAX_CANDIDATES + (len(first) - 1) * n_points
    signals, sources, fits = np.empty((len(first) - 1, 3)), np.empty((2, most), np.int64), np.empty((4, most))
    n_sources = 0
    for signal in range(len(signals)):
        start, stop = first[signal], first[signal + 1]
        stars, responses = signal_responses(exposed, start, stop)
        found = fit_sources(responses, len(stars), readouts[start:stop], noise[start:stop], flux_tolerance)
        signals[signal, 0], signals[signal, 1], signals[signal, 2] = (
            found.depth,
            found.depth_error,
            found.degrees_of_freedom,
        )
        for k in range(len(responses)):
            sources[0, n_sources], sources[1, n_sources] = signal, stars[k] if k < len(stars) else -1
            fits[0, n_sources], fits[1, n_sources] = found.chi_square[k], found.log_determinant[k]
            fits[2, n_sources], fits[3, n_sources] = found.spr[k], found.spr_scatter[k]
            n_sources += 1
    return signals, sources[:, :n_sources], fits[:, :n_sources]
