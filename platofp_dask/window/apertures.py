"""What a mask measures in one exposure: flux, centroid and their noise."""

import math
from typing import NamedTuple

import numpy as np

from platofp_dask.support.compiled import compiled
from platofp_dask.window.pixels import N_PIXELS, SIDE_PX, Window

_COLUMN = (np.arange(N_PIXELS) % SIDE_PX).astype(np.float64)
_ROW = (np.arange(N_PIXELS) // SIDE_PX).astype(np.float64)


class Aperture(NamedTuple):
    """A mask laid on a window."""

    mask: int
    flux_e: float
    target_e: float
    noise_e: float
    centroid_x_px: float
    centroid_y_px: float
    centroid_x_variance_px2: float
    centroid_y_variance_px2: float
    depth_noise: float


class Response(NamedTuple):
    """How an aperture answers to one star's eclipse."""

    spr: float
    shift_snr: float  # Gamma / sigma: the centroid's shift over its noise, for lambda = 1


@compiled
def noise_of_depth(variance_e2: float, flux_e: float) -> float:
    """The noise of a relative depth in one exposure, from a mask's sums: NSR (1 - SPR_tot), Eqs. 44, 45."""
    return math.sqrt(variance_e2) / flux_e


@compiled
def joint_noise(nominal_noise: float, second_noise: float) -> float:
    """The noise of the difference of two depths, taken as independent (Eq. 43)."""
    return math.sqrt(nominal_noise**2 + second_noise**2)


@compiled
def aperture(window: Window, mask: int) -> Aperture:
    """Flux (Eq. 6), noise (Eq. 2), centroid (Eq. 27) and the centroid's variance (Eq. 35)."""
    total_e = window.total_e
    variance_e2 = window.variance_e2
    target_image_e = window.target_e
    flux_e = target_e = noise_e2 = moment_x = moment_y = np.float64(0)  # so an empty mask gives NaN
    for n in range(N_PIXELS):
        if (mask >> n) & 1:
            flux_e += total_e[n]
            target_e += target_image_e[n]
            noise_e2 += variance_e2[n]
            moment_x += total_e[n] * _COLUMN[n]
            moment_y += total_e[n] * _ROW[n]
    x_px = moment_x / flux_e
    y_px = moment_y / flux_e
    spread_x = spread_y = 0.0
    for n in range(N_PIXELS):
        if (mask >> n) & 1:
            spread_x += variance_e2[n] * (_COLUMN[n] - x_px) ** 2
            spread_y += variance_e2[n] * (_ROW[n] - y_px) ** 2
    return Aperture(
        mask,
        flux_e,
        target_e,
        math.sqrt(noise_e2),
        x_px,
        y_px,
        spread_x / flux_e**2,
        spread_y / flux_e**2,
        noise_of_depth(noise_e2, flux_e),
    )


@compiled
def response(opening: Aperture, images_e: np.ndarray, slot: int) -> Response:
    """SPR (Eq. 4), and the centroid's lever Gamma (Eqs. 31, 33) over its noise (Eq. 36)."""
    star_e = lever_x = lever_y = 0.0
    for n in range(N_PIXELS):
        if (opening.mask >> n) & 1:
            inside_e = float(images_e[slot, n])
            star_e += inside_e
            lever_x += inside_e * (_COLUMN[n] - opening.centroid_x_px)
            lever_y += inside_e * (_ROW[n] - opening.centroid_y_px)
    spread = lever_x**2 * opening.centroid_x_variance_px2 + lever_y**2 * opening.centroid_y_variance_px2
    has_several_pixels = opening.mask & (opening.mask - 1) != 0
    has_centroid = spread > 0 and has_several_pixels
    shift_snr = (lever_x**2 + lever_y**2) / (opening.flux_e * math.sqrt(spread)) if has_centroid else 0.0
    return Response(star_e / opening.flux_e, shift_snr)


@compiled
def depth_noise(opening: Aperture) -> float:
    return opening.depth_noise


@compiled
def independent_noise(nominal: Aperture, second: Aperture) -> float:
    return joint_noise(nominal.depth_noise, second.depth_noise)


@compiled
def differential_noise(window: Window, nominal: Aperture, second: Aperture) -> float:
    """The noise of the difference of two depths, in which shared pixels partly cancel."""
    variance_e2 = window.variance_e2
    variance = 0.0
    for n in range(N_PIXELS):
        weight = ((second.mask >> n) & 1) / second.flux_e - ((nominal.mask >> n) & 1) / nominal.flux_e
        variance += variance_e2[n] * weight**2
    return math.sqrt(variance)
