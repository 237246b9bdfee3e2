"""The PSF, the stars' places and fluxes, and the sky, fitted to a stamp's image out of transit.

One image cannot fix so many numbers, so each has a prior. No smooth PSF fits a real one in every pixel, and
the catalogue may lack stars, so pixels that fit badly count less.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares

from platofp_dask.series.stamps.psf import GaussianPsf

# The usual PSF: two halves of a core, a shoulder and a wing. Both missions put about half of a star's light
# in one pixel, and a few percent beyond three.
_SHARES = np.array([0.3, 0.3, 0.3, 0.1])
_SIGMAS_PX = np.array([0.4, 0.4, 0.85, 2.0])
_HALVES_APART_PX = 0.1  # at the start; at 0 they could not part
# The priors' widths.
_LN_SHARE = 0.7
_LN_SIGMA = 0.3
_OFF_CENTRE_PX = np.array([0.25, 0.4, 0.8])  # of the core's halves, the shoulder and the wing
_WCS_PX = 0.5
_LN_ZERO_POINT = 0.5
_LN_FLUX = 0.3
_LN_UNKNOWN_FLUX = 2.0
_UNKNOWN_PLACE_PX = 0.5
_SKY_E_S = 10.0
_SKY_SHARE = 0.2  # of a sky that was still in the pixels
# How far a good fit is off in a pixel: by a share of its light, and by a share of the brightest pixel's.
_PIXEL_ERROR = 0.07
_FLOOR = 0.001
_LEAST_FLOOR_E_S = 1.0
_BAD_MISS = 4.0  # times that

_N_FITTED_FLUXES = 8
_N_REDRAWN = 20
_MOST_EVALUATIONS = 25
# A peak is another star if the listed ones give it less than this share, and it is this far above the floor.
_EXPLAINED_SHARE = 1 / 3
_LEAST_PEAK = 5.0


class Stars(NamedTuple):
    """The target comes first."""

    x_px: np.ndarray
    y_px: np.ndarray
    flux_e_s: np.ndarray
    is_listed: np.ndarray  # else its place and flux are only guesses

    def followed_by(self, others: "Stars") -> "Stars":
        return Stars(*map(np.concatenate, zip(self, others, strict=True)))


class Scene(NamedTuple):
    psf: GaussianPsf
    stars: Stars
    sky_e_s: float
    shift_px: np.ndarray  # of all stars, from where the WCS has them
    throughput: float  # the factor on all fluxes

    def starlight_e_s(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The flat image of some stars, or of all."""
        stars = self.stars
        return stars.flux_e_s[chosen] @ self.psf(stars.x_px[chosen], stars.y_px[chosen], 0.0)

    def badly_missed_e_s(self, light_e_s: np.ndarray) -> np.ndarray:
        """By how much the fit misses each pixel of a flat image with no sky, or 0 if that is as usual."""
        model_e_s = self.starlight_e_s()
        missed_e_s = np.abs(light_e_s - model_e_s)
        usual_e_s = np.hypot(_PIXEL_ERROR * model_e_s, _floor_e_s(model_e_s))
        return np.where(missed_e_s > _BAD_MISS * usual_e_s, missed_e_s, 0)


def usual_psf(shape: tuple[int, ...]) -> GaussianPsf:
    return GaussianPsf(shape, _SHARES, np.zeros((2, len(_SHARES))), np.array([_SIGMAS_PX, _SIGMAS_PX]))


def unlisted_peaks(image_e_s: np.ndarray, listed: Stars) -> Stars:
    """The peaks of an image that the listed stars do not explain, even if the WCS is off.

    They are sought before any fit, which would move a faint target onto a bright star that is not listed.
    """
    psf = usual_psf(image_e_s.shape)
    image_e_s = np.nan_to_num(image_e_s - max(0, np.nanquantile(image_e_s, 0.1)))
    shifts_px = itertools.product([-_WCS_PX, 0, _WCS_PX], repeat=2)
    shifted = [listed.flux_e_s @ psf(listed.x_px + dx, listed.y_px + dy, 0.0) for dx, dy in shifts_px]
    explained_e_s = np.max(shifted, axis=0).reshape(image_e_s.shape)
    is_peak = image_e_s == ndimage.grey_dilation(image_e_s, footprint=ndimage.generate_binary_structure(2, 1))
    is_peak &= explained_e_s < _EXPLAINED_SHARE * image_e_s
    is_peak &= image_e_s > _LEAST_PEAK * _floor_e_s(image_e_s)
    y_px, x_px = np.indices(image_e_s.shape) + 0.5
    # The target's own peak may be unexplained too, if its magnitude is wrong.
    is_peak &= np.hypot(x_px - listed.x_px[0], y_px - listed.y_px[0]) > 1
    share_in_peak = psf(np.array([0.5]), np.array([0.5]), 0.0)[0, 0]
    flux_e_s = (image_e_s - explained_e_s)[is_peak] / share_in_peak
    return Stars(x_px[is_peak], y_px[is_peak], flux_e_s, np.zeros(len(flux_e_s), bool))


def fit_scene(
    image_e_s: np.ndarray,
    stars: Stars,
    runs: np.ndarray,
    removed_sky_e_s: float = 0.0,
    *,
    keep_flux_ratios: bool = False,
) -> Scene:
    """The image is [row, column], with NaN for blank pixels. Of each numbered run, only the sum counts."""
    is_filled = np.isfinite(image_e_s).ravel()
    own_number = runs.max() + 1 + np.arange(runs.size)
    group = np.unique(np.where(runs.ravel() > 0, runs.ravel(), own_number)[is_filled], return_inverse=True)[1]
    measured_e_s = np.bincount(group, image_e_s.ravel()[is_filled])
    # This scale is linear in faint pixels, and logarithmic in bright ones.
    knee_e_s = _floor_e_s(image_e_s) / _PIXEL_ERROR
    measured = np.arcsinh(measured_e_s / knee_e_s)
    model = _Model(image_e_s.shape, stars, np.hypot(_SKY_E_S, _SKY_SHARE * removed_sky_e_s), keep_flux_ratios)

    def misfit(parameters: np.ndarray) -> np.ndarray:
        model_e_s = np.bincount(group, model.image_e_s(parameters)[is_filled])
        off = (np.arcsinh(model_e_s / knee_e_s) - measured) / _PIXEL_ERROR
        # Squared, this is the misfit under Student's t with four degrees of freedom.
        return np.concatenate([np.sign(off) * np.sqrt(5 * np.log1p(off**2 / 4)), parameters])

    fitted = least_squares(misfit, model.start(), ftol=3e-3, max_nfev=_MOST_EVALUATIONS)
    return model.scene(fitted.x)


def _floor_e_s(image_e_s: np.ndarray) -> float:
    return max(_FLOOR * np.nanmax(image_e_s), _LEAST_FLOOR_E_S)


class _Model:
    """Makes scenes from parameters, each of which counts in widths of its prior."""

    def __init__(
        self, shape: tuple[int, ...], stars: Stars, sky_width_e_s: float, keep_flux_ratios: bool
    ) -> None:
        self._shape = shape
        self._stars = stars
        images = usual_psf(shape)(stars.x_px, stars.y_px, 0.0)
        light_e_s = stars.flux_e_s * images.sum(axis=1)
        by_light = np.argsort(-light_e_s)
        self._guessed = np.flatnonzero(~stars.is_listed)
        self._free = np.union1d(by_light[:_N_FITTED_FLUXES], self._guessed)
        if keep_flux_ratios:
            self._free = np.empty(0, int)
        # A crowded stamp has thousands of stars. The faint ones are drawn once, with the usual PSF.
        self._redrawn = np.union1d(by_light[:_N_REDRAWN], self._guessed)
        faint = np.setdiff1d(by_light, self._redrawn)
        self._faint_e_s = stars.flux_e_s[faint] @ images[faint]
        widths = {
            "halves": np.full(2, _OFF_CENTRE_PX[0]),
            "outer_centres": np.tile(_OFF_CENTRE_PX[1:], 2),
            "ln_shares": np.full(len(_SHARES), _LN_SHARE),
            "ln_sigmas": np.full(2 * len(_SHARES), _LN_SIGMA),
            "shift": np.full(2, _WCS_PX),
            "ln_throughput": np.array([_LN_ZERO_POINT]),
            "sky": np.array([sky_width_e_s]),
            "ln_fluxes": np.where(stars.is_listed[self._free], _LN_FLUX, _LN_UNKNOWN_FLUX),
            "moves": np.full(2 * len(self._guessed), _UNKNOWN_PLACE_PX),
        }
        self._widths = np.concatenate(list(widths.values()))
        ends = np.cumsum([len(its) for its in widths.values()])
        self._places = {
            name: slice(end - len(widths[name]), end) for name, end in zip(widths, ends, strict=True)
        }

    def start(self) -> np.ndarray:
        parameters = np.zeros(len(self._widths))
        parameters[0] = _HALVES_APART_PX / self._widths[0]
        return parameters

    def image_e_s(self, parameters: np.ndarray) -> np.ndarray:
        scene = self.scene(parameters)
        return scene.starlight_e_s(self._redrawn) + scene.throughput * self._faint_e_s + scene.sky_e_s

    def scene(self, parameters: np.ndarray) -> Scene:
        scaled = parameters * self._widths
        values = {name: scaled[place] for name, place in self._places.items()}
        shares = _SHARES * np.exp(values["ln_shares"])
        # The core's barycentre marks the star.
        halves_px = 2 * np.outer(values["halves"], [shares[1], -shares[0]]) / shares[:2].sum()
        centres_px = np.hstack([halves_px, values["outer_centres"].reshape(2, 2)])
        sigmas_px = _SIGMAS_PX * np.exp(values["ln_sigmas"].reshape(2, -1))
        psf = GaussianPsf(self._shape, shares / shares.sum(), centres_px, sigmas_px)

        places_px = np.array([self._stars.x_px, self._stars.y_px]) + values["shift"][:, None]
        places_px[:, self._guessed] += values["moves"].reshape(2, -1)
        throughput = np.exp(values["ln_throughput"][0])
        flux_e_s = throughput * self._stars.flux_e_s
        flux_e_s[self._free] *= np.exp(values["ln_fluxes"])
        stars = Stars(places_px[0], places_px[1], flux_e_s, self._stars.is_listed)
        return Scene(psf, stars, values["sky"][0], values["shift"], throughput)
