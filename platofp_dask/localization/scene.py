"""Whether a PLATO window looks like the catalogue's stars out of transit, and what would make it.

`calibration` takes up small errors. This module is for *slips*: a window that lies a pixel beside its place,
sky that was left in, other units, or columns that were mixed up. Pixels tell the shift, the sky and the scale
all at once (`register_pixels`). The two to four levels of masks cannot, so each slip is tried by itself, and
is repaired only if it alone explains them (`diagnose_masks`). Kepler's and TESS's stamps have a scene of
their own, in `tpf`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from platofp_dask.config import Settings
from platofp_dask.localization.calibration import MOST_CENTROID_MISS_PX, MOST_FLUX_FACTOR, SHIFTS, calibrate
from platofp_dask.localization.experiment import Experiment, SignalWindow, make_batch
from platofp_dask.measurement import Measurement
from platofp_dask.response import N_READOUTS, NOMINAL_DEPTH, SECOND_DEPTH

# Tuned constants.
# A shift is sought this far along each axis. Half a window: beyond that the target has left it. Doubled:
# nothing.
_REACH_PX = 3.0
# And on a grid of this step. Chosen so that what is left lies well within `calibration.position_px`. Doubled:
# 2 notes.
_GRID_PX = 0.25
# The search renders so many of the brightest stars. Chosen for speed. Doubled: nothing.
_N_RENDERED = 12
# In the search, a pixel or a flux may be off by this share. Assumed: the PSF's width is not yet fitted.
# Doubled: 2 notes.
_ROUGH_ERROR = 0.2
# A pixel may also be off by this share of the target's peak. Assumed. Doubled: nothing.
_ROUGH_FLOOR = 0.01
# A centroid may be off by this. Assumed: about half the grid's step. Doubled: 1 verdict, 2 notes.
_ROUGH_ERROR_PX = 0.15
# A miss is a slip beyond so many of these errors, or sigmas of its prior. Assumed. Doubled: nothing.
_SLIP_SIGMA = 2.5
# Pixels are understood if the stars explain all but this share of their light. Assumed. Doubled: nothing.
_MOST_UNEXPLAINED = 0.5
# So many of the worst pixels do not count in that, since they may be hot or dead. Assumed. Doubled: nothing.
_N_BAD_PIXELS = 3
# A slip explains the levels of masks if they then fit with this p-value. The usual convention. Doubled:
# nothing.
_FITS_P_VALUE = 0.05
# A shift of masks is known if any other, a pixel or more away, is worse by this chi-square. Two sigma. A
# larger one leaves more shifts unrepaired.
_DISTINCT_CHI_SQUARE = 4.0

_N_REWEIGHTINGS = 4
# Fluxes that were each divided by their median lie this close to 1, or in % or ppm to a power of ten.
_NORMALISED_WITHIN = 0.03
_FLUXES = slice(NOMINAL_DEPTH, SECOND_DEPTH + 1)
_STEPS_PX = np.arange(-_REACH_PX, _REACH_PX + _GRID_PX / 2, _GRID_PX)
_SHIFTS_PX = np.stack(np.meshgrid(_STEPS_PX, _STEPS_PX), axis=-1).reshape(-1, 2)
_OTHER_ORIGIN = "the centroid does not count from the window's corner"
_SWAPPED = "the two fluxes are swapped"


class Diagnosis(NamedTuple):
    """What is amiss in some windows."""

    repaired: list[SignalWindow] | None  # None if they are not understood
    slip: str  # a clause, such as "the two fluxes are swapped"; empty if none was found
    is_common: bool = True  # it concerns all the windows, and not only those that misfit


def register_pixels(window: SignalWindow, settings: Settings) -> Diagnosis:
    """Find the shift s, scale a and sky b that make the pixels a M(s) + b, where M is the catalogue's image.

    For each shift of a grid, a and b follow from least squares, iteratively reweighted for Cauchy's loss,
    sum ln(1 + r^2), so that a fixed pattern of hot or dead pixels leads nothing astray. The shift and the
    scale pay the same loss in sigmas of their priors, or any neighbour could pass for the target.
    """
    is_given = ~np.isnan(window.measured.levels[N_READOUTS:])
    image_e = window.measured.levels[N_READOUTS:][is_given]
    if len(image_e) <= 2 * _N_BAD_PIXELS or np.ptp(image_e) == 0:
        return Diagnosis(None, "next to no pixel shows a star")
    prior = settings.calibration
    position_px = max(prior.position_px, _GRID_PX / 2)
    flux_sigma = np.hypot(prior.target_flux, _ROUGH_ERROR / 2)
    models_e = _shifted_images_e(window, _SHIFTS_PX)[:, is_given]
    above_sky_e = _above_the_sky(image_e)
    floor_e = _ROUGH_FLOOR * np.sort(above_sky_e)[-_N_BAD_PIXELS] + 1e-30
    error_e = np.hypot(_ROUGH_ERROR * above_sky_e, floor_e)

    weights = np.broadcast_to(error_e**-2, models_e.shape)
    for _ in range(_N_REWEIGHTINGS):
        scales, skies_e = _straight_lines(models_e, image_e, weights)
        residuals_e = image_e - scales[:, None] * models_e - skies_e[:, None]
        weights = 1 / (error_e**2 + residuals_e**2)
    loss = np.log1p((residuals_e / error_e) ** 2).sum(axis=1)
    loss += np.log1p((_SHIFTS_PX**2).sum(axis=1) / position_px**2)
    loss += np.log1p((np.log(scales.clip(1e-30)) / flux_sigma) ** 2)
    best = np.where(scales > 0, loss, np.inf).argmin()

    unexplained_e = np.sort(np.abs(residuals_e[best]))[:-_N_BAD_PIXELS].sum()
    starlight_e = min(scales[best] * _above_the_sky(models_e[best]).sum(), np.sort(above_sky_e)[:-1].sum())
    if not unexplained_e < _MOST_UNEXPLAINED * starlight_e:
        return Diagnosis(
            None, "the pixels do not look like the catalogue's stars at any shift, sky and scale"
        )

    # A PSF of another width passes for another scale in the fit, and a missing star does so in the sum of all
    # pixels. So the scale is off only as far as both say.
    of_the_sum = max((image_e - skies_e[best]).sum() / models_e[best].sum(), 1e-30)
    factor = min(of_the_sum, scales[best], key=lambda scale: abs(np.log(scale)))
    slips = []
    sky_e = skies_e[best]
    if abs(np.log(factor)) > _SLIP_SIGMA * flux_sigma:
        slips.append(_scale_slip(factor))
        window = _light_times(window, 1 / factor)
        sky_e /= factor
    if abs(sky_e) > _SLIP_SIGMA * np.hypot(prior.background_e, _ROUGH_FLOOR * models_e[best].max()):
        slips.append(_sky_slip(sky_e))
        window = _less_sky(window, sky_e)
    if np.abs(_SHIFTS_PX[best]).max() > _SLIP_SIGMA * position_px:
        slips.append(_shift_slip(_SHIFTS_PX[best]))
        window = _shifted(window, _SHIFTS_PX[best])
    return Diagnosis([window], ", and ".join(slips))


def _above_the_sky(image_e: np.ndarray) -> np.ndarray:
    return (image_e - np.quantile(image_e, 0.25)).clip(0)


def _straight_lines(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes and intercepts [line] of weighted least squares, for x and weights [line, point]."""
    weights = weights / weights.sum(axis=1, keepdims=True)
    mean_x = (weights * x).sum(axis=1)
    apart = x - mean_x[:, None]
    slope = (weights * apart) @ y / ((weights * apart**2).sum(axis=1) + 1e-30)
    return slope, weights @ y - slope * mean_x


class _Trial(NamedTuple):
    """A slip that may explain the levels of masks."""

    slip: str
    undone: list[SignalWindow]
    n_fitted: int  # its parameters, each of which costs a degree of freedom
    n_needed: float  # so many degrees of freedom must be left to confirm a repair

    @property
    def is_scale_or_sky(self) -> bool:
        return self.n_fitted == 1


def diagnose_masks(windows: list[SignalWindow], settings: Settings) -> Diagnosis:
    """Seek one slip behind the levels of all these windows, which are a signal's in one quarter.

    Each slip is fitted and undone, and the windows are calibrated again. A slip explains them if they then
    fit, with enough levels to spare that they might not have. It is repaired if no other explains them too.

    A misfit that is not gross needs no slip to explain it. It comes of the PSF's shape, or of a faint star
    that the catalogue lacks, and the calibration widens the errors for it.
    """
    trials = _trials(windows)
    p_values, n_left = _fits(trials, settings)
    fitting = [
        (its, left) for its, p, left in zip(trials, p_values, n_left, strict=True) if p > _FITS_P_VALUE
    ]
    if _OTHER_ORIGIN in [its.slip for its, _ in fitting]:  # the fluxes fit, and need no scale or sky
        fitting = [(its, left) for its, left in fitting if not its.is_scale_or_sky]
    telling = [(its, left) for its, left in fitting if left >= min(its.n_needed, 1)]
    if len(telling) == 1:
        [(trial, left)] = telling
        if left >= trial.n_needed:
            return Diagnosis(trial.undone, trial.slip)
        if trial.slip == _SWAPPED:
            return Diagnosis(None, _SWAPPED)
    if not any(map(_misfits_grossly, windows)) and _SWAPPED not in [its.slip for its, _ in telling]:
        return Diagnosis(windows, "")
    guesses = ", or ".join(its.slip for its, _ in telling or fitting)
    return Diagnosis(None, guesses and f"perhaps {guesses}", is_common=bool(telling))


def _rough_misses(window: SignalWindow, modelled: np.ndarray) -> np.ndarray:
    """The window's levels less those of each model [model, level], in rough errors."""
    levels = window.measured.levels
    of_fluxes = np.log(levels[_FLUXES].clip(1e-30) / modelled[:, _FLUXES]) / _ROUGH_ERROR
    return np.hstack([of_fluxes, (levels[SHIFTS] - modelled[:, SHIFTS]) / _ROUGH_ERROR_PX])


def _misfits_grossly(window: SignalWindow) -> bool:
    return bool((np.abs(_rough_misses(window, _catalogue_levels(window)[None])) > _SLIP_SIGMA).any())


def _trials(windows: list[SignalWindow]) -> list[_Trial]:
    levels = np.array([window.measured.levels for window in windows])
    catalogue = np.array([_catalogue_levels(window) for window in windows])
    # With its two parameters, a shift can explain any two levels.
    has_levels_to_spare = np.count_nonzero(~np.isnan(levels)) > 2
    trials = []
    if has_levels_to_spare and (shift_px := _shift_of_masks(windows)) is not None:
        trials.append(_Trial(_shift_slip(shift_px), [_shifted(its, shift_px) for its in windows], 2, 2))

    # Centroids that count from elsewhere are of no use as levels, but their shifts are right.
    # Only the fluxes can tell that from a shift.
    has_other_origin = (np.abs(levels - catalogue)[:, SHIFTS] > MOST_CENTROID_MISS_PX).any()
    if has_other_origin:
        windows = [_without_levels(window, SHIFTS) for window in windows]
        trials.append(_Trial(_OTHER_ORIGIN, windows, 0, 1))
    fluxes_e = levels[:, _FLUXES]
    is_given = fluxes_e > 0
    if not is_given.any():
        return trials
    if (np.abs(fluxes_e[is_given] - 1) < _NORMALISED_WITHIN).all():
        undone = [_without_levels(window, _FLUXES) for window in windows]
        return [] if has_other_origin else [_Trial("the fluxes are normalised", undone, 0, 0)]

    expected_e = catalogue[:, _FLUXES][is_given]
    factor = np.exp(np.log(fluxes_e[is_given] / expected_e).mean())
    # A sky or a shift seldom changes the fluxes as much as another unit does, so that needs no confirming.
    n_needed = 0 if abs(np.log(factor)) > 2 * np.log(MOST_FLUX_FACTOR) else 1
    trials.append(
        _Trial(_scale_slip(factor), [_light_times(its, 1 / factor) for its in windows], 1, n_needed)
    )

    # Least squares, with the same relative error for each flux.
    per_sky = np.array([[its.nominal.sum(), its.second.sum()] for its in windows])[is_given] / expected_e
    sky_e = per_sky @ (fluxes_e[is_given] / expected_e - 1) / (per_sky @ per_sky + 1e-300)
    # A mask that lies beside its star lacks light too, and would pass for a sky below 0.
    if sky_e > 0 or has_levels_to_spare:
        undone = [_less_sky(window, sky_e) for window in windows]
        trials.append(_Trial(_sky_slip(sky_e), undone, 1, 1 if sky_e > 0 else 3))

    # Whether the depths were swapped along with the levels cannot be known, so a swap is never repaired.
    if is_given.all(axis=1).any():
        trials.append(_Trial(_SWAPPED, list(map(_with_fluxes_swapped, windows)), 0, np.inf))
    return trials


def _fits(trials: list[_Trial], settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """Each trial's p-value, from the sum of its windows' chi-squares, and its degrees of freedom."""
    if not trials:
        return np.zeros(0), np.zeros(0)
    batch = make_batch([Experiment(trial.undone, 0.0) for trial in trials])
    calibration = calibrate(batch, settings)
    n_levels = calibration.levels.is_fitted.sum(axis=1)
    chi_square = np.where(n_levels > 0, chdtri(n_levels.clip(1), calibration.p_value), 0)
    chi_square[calibration.levels.is_absurd] = np.inf
    n_left = batch.by_signal(n_levels) - [trial.n_fitted for trial in trials]
    return chdtrc(n_left.clip(1), batch.by_signal(chi_square)), n_left.clip(0)


def diagnose_ratio(window: SignalWindow, settings: Settings) -> Diagnosis:
    """Look for a swap of the two fluxes where the calibration would not show it.

    A bright star gives two masks nearly the same light, so that they fit either way round. But a mask that
    contains the other must hold more. And fluxes of an unknown unit are not calibrated at all.
    """
    given = window.measured.unscaled_fluxes
    first, second = window.measured.levels[_FLUXES].tolist() if given is None else given
    if not (first > 0 and second > 0) or min(abs(first - 1), abs(second - 1)) < _NORMALISED_WITHIN:
        return Diagnosis([window], "")
    ratio = second / first
    if given is not None:
        unit = 10 ** np.rint(np.log10(first))
        if max(abs(first / unit - 1), abs(second / unit - 1)) < _NORMALISED_WITHIN:
            return Diagnosis([window], "")
    if ratio < 1 and (window.second >= window.nominal).all() and (window.second > window.nominal).any():
        return Diagnosis(None, f"the larger mask holds less light, as if {_SWAPPED}")
    if given is None:
        return Diagnosis([window], "")
    nominal_e, second_e = _catalogue_levels(window)[_FLUXES]
    if (ratio - 1) * (second_e - nominal_e) < 0:
        trials = [
            _Trial("", [_with_levels(window, nominal_e * np.array([1, its, np.nan, np.nan]))], 1, 1)
            for its in (ratio, 1 / ratio)
        ]
        (as_given, swapped), _ = _fits(trials, settings)
        if swapped > _FITS_P_VALUE > as_given:
            return Diagnosis(None, _SWAPPED)
    return Diagnosis([window], "")


def _shift_of_masks(windows: list[SignalWindow]) -> np.ndarray | None:
    """The common shift that fits the levels best, or None if quite another does about as well."""
    chi_square = np.zeros(len(_SHIFTS_PX))
    for window in windows:
        modelled = _mask_levels(window, _shifted_images_e(window, _SHIFTS_PX))
        chi_square += np.nansum(_rough_misses(window, modelled) ** 2, axis=1)
    best_px = _SHIFTS_PX[chi_square.argmin()]
    is_elsewhere = np.hypot(*(_SHIFTS_PX - best_px).T) >= 1
    return best_px if chi_square[is_elsewhere].min() > chi_square.min() + _DISTINCT_CHI_SQUARE else None


def _shifted_images_e(window: SignalWindow, shifts_px: np.ndarray) -> np.ndarray:
    """[shift, pixel]: the catalogue's light, if all stars lay so much farther along x and y."""
    size_px = np.array([window.n_columns, len(window.nominal) // window.n_columns])
    beyond_px = (np.abs(np.c_[window.x_px, window.y_px] - size_px / 2) - size_px / 2).max(axis=1)
    stars = np.argsort(-window.flux_e * (beyond_px < np.abs(shifts_px).max() + 2))[:_N_RENDERED]
    x_px = window.x_px[stars] + shifts_px[:, [0]]
    y_px = window.y_px[stars] + shifts_px[:, [1]]
    return window.flux_e[stars] @ window.psf(x_px.ravel(), y_px.ravel(), 0.0).reshape(*x_px.shape, -1)


def _catalogue_levels(window: SignalWindow) -> np.ndarray:
    return _mask_levels(window, window.flux_e[None] @ window.psf(window.x_px, window.y_px, 0.0))[0]


def _mask_levels(window: SignalWindow, images_e: np.ndarray) -> np.ndarray:
    """[image, level]: both masks' fluxes and the centroid."""
    row, column = np.divmod(np.arange(len(window.nominal)), window.n_columns)
    fluxes_e = (images_e @ np.c_[window.nominal, window.second]).clip(1e-30)
    moments = (images_e * window.second) @ np.c_[column + 0.5, row + 0.5]
    return np.hstack([fluxes_e, moments / fluxes_e[:, [SECOND_DEPTH]]])


def _shift_slip(shift_px: np.ndarray) -> str:
    return f"the stars lie {shift_px[0]:+z.1f} px in x and {shift_px[1]:+z.1f} px in y from their places"


def _scale_slip(factor: float) -> str:
    return f"the light is {factor:.3g} times the catalogue's"


def _sky_slip(sky_e: float) -> str:
    return f"a sky of {sky_e:,.0f} e- a pixel is left in"


def _shifted(window: SignalWindow, shift_px: np.ndarray) -> SignalWindow:
    return window._replace(x_px=window.x_px + shift_px[0], y_px=window.y_px + shift_px[1])


def _with_levels(window: SignalWindow, levels: np.ndarray) -> SignalWindow:
    return window._replace(measured=window.measured._replace(levels=levels))


def _without_levels(window: SignalWindow, which: slice) -> SignalWindow:
    levels = window.measured.levels.copy()
    levels[which] = np.nan
    return _with_levels(window, levels)


def _with_fluxes_swapped(window: SignalWindow) -> SignalWindow:
    levels = window.measured.levels.copy()
    if not np.isnan(levels[_FLUXES]).any():
        levels[_FLUXES] = levels[_FLUXES][::-1]
    return _with_levels(window, levels)


def _light_times(window: SignalWindow, factor: float) -> SignalWindow:
    """Fluxes and pixels scale. Depths, centroids and their shifts do not."""
    of_readouts = np.full(len(window.measured.readouts), factor)
    of_readouts[:N_READOUTS] = 1
    of_levels = np.full(len(of_readouts), factor)
    of_levels[SHIFTS] = 1
    levels = of_levels * window.measured.levels
    return window._replace(measured=_mapped(window.measured, np.diag(of_readouts), levels))


def _less_sky(window: SignalWindow, sky_e: float) -> SignalWindow:
    """Take off a sky that had diluted each depth and shift by the gain g = F / (F - the sky in the mask).

    It had also pulled the centroid c towards the mask's middle m, so c moves by (g - 1)(c - m). The shifts
    then count from there, which adds that move times the new second depth.
    """
    levels = window.measured.levels.copy()
    of_sky = _mask_levels(window, np.ones((1, len(window.nominal))))[0]
    fluxes_e = levels[_FLUXES].copy()
    has_one_mask = np.array_equal(window.nominal, window.second)
    if has_one_mask:
        fluxes_e[SECOND_DEPTH] = fluxes_e[NOMINAL_DEPTH]
    left_e = np.maximum(fluxes_e - sky_e * of_sky[_FLUXES], 1e-3 * np.abs(fluxes_e) + 1e-30)
    nominal_gain, second_gain = np.nan_to_num(fluxes_e / left_e, nan=1)
    move_px = np.nan_to_num((second_gain - 1) * (levels[SHIFTS] - of_sky[SHIFTS]))
    matrix = np.diag(np.r_[nominal_gain, np.full(3, second_gain), np.ones(len(levels) - N_READOUTS)])
    matrix[SHIFTS, NOMINAL_DEPTH if has_one_mask else SECOND_DEPTH] = second_gain * move_px
    levels[_FLUXES] = np.where(np.isnan(levels[_FLUXES]), np.nan, left_e)
    levels[SHIFTS] += move_px
    levels[N_READOUTS:] -= sky_e
    return window._replace(measured=_mapped(window.measured, matrix, levels))


def _mapped(measured: Measurement, matrix: np.ndarray, levels: np.ndarray) -> Measurement:
    """The measurement whose readouts are matrix @ readouts. What was not measured stays so."""
    readouts = matrix @ np.nan_to_num(measured.readouts)
    errors = np.sqrt(matrix**2 @ np.nan_to_num(measured.errors) ** 2)
    covariance = measured.covariance
    modes = measured.common_modes
    return measured._replace(
        readouts=np.where(np.isnan(measured.readouts), np.nan, readouts),
        errors=np.where(np.isnan(measured.errors), np.nan, errors),
        levels=levels,
        covariance=None if covariance is None else matrix @ np.nan_to_num(covariance) @ matrix.T,
        common_modes=None if modes is None else np.nan_to_num(modes) @ matrix.T,
    )
