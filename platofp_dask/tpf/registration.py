"""Registration: matching the catalogue to a stamp's image, and making sure of the target in it.

The test asks whether the light that is lost has the target's place. If the target is misplaced, its own
planet seems to come from beside it, at any significance. So before the test, and after the scene is fitted:

1. `with_target_first` settles which star the user means, by its position, motion and brightness.
2. `registered` finds the shift of the WCS, over a few pixels, and the unit of the fluxes.
3. `doubt_of_the_target` checks that the image holds the target's light, and not far more.
4. `twin_of_the_target` finds a second entry of the catalogue for the same star.

Each repairs what the data allow, and else names the cause: in a `Caveat`, or in a PlatofpError if the file is
of no use at all.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from platofp_dask.errors import PlatofpError
from platofp_dask.localization.experiment import SignalWindow
from platofp_dask.response import N_READOUTS
from platofp_dask.store.stars import separation_arcsec
from platofp_dask.tpf.scene import (
    StampScene,
    Stars,
    faint_level_e_s,
    fit_scene,
    flux_e_s_of,
    image_floor_e_s,
    magnitude_in,
    on_stamp,
    peaks_in,
    positions_deg,
    usual_psf,
)
from platofp_dask.tpf.stamp import Stamp, cadence_noise, cut_stamp

# The tuned numbers are all assumed, and were tried as a set on tools/studies/spoilt_stamps.py. The package's
# docstring explains "x2".

# Shifts are tried in these steps and this far, with the brightest stars. One step is left to the scene's fit.
_STEP_PX = 0.5  # x2: 2 stamps
_FARTHEST_SHIFT_PX = 3.5  # x2: 0 stamps
_N_MATCHED_STARS = 12  # x2: 0 stamps
# -2 ln of the prior odds of a position that is off by pixels, and of a plain star that the catalogue lacks.
_PRICE_OF_A_SHIFT = 15.0  # x2: 0 stamps
_PRICE_OF_A_STAR = 12.0  # x2: 0 stamps
# One account of the data is clearly the better if its -2 ln posterior is lower by this much.
_CLEAR_MARGIN = 7.0  # x2: 1 stamp
# Two entries may be one star if their magnitudes differ by less than this, as those of different bands do.
_SAME_STAR_MAG = 1.5  # x2: 1 stamp
# An entry of unknown magnitude is a listed star up to this far away, and a twin may lie twice as far.
_SAME_STAR_PX = 1.0  # x2: 1 stamp
# A twin is dropped only if it is too close for the image to resolve: less than the core's full width.
_UNRESOLVED_PX = 0.75  # if doubled, real pairs whose stars both dim would be merged
# And if the pair's sum leaves under this share of the event's chi-square. If doubled, a third star may pass.
_MOST_UNEXPLAINED = 0.25
# Of several stars within reach, the nearest is meant if the others are this many times as far.
_CLEARLY_NEARER = 2.0  # x2: 0 stamps
# The target may have this many times more or less light than its magnitude gives: with no remark, or at all.
_USUAL_FLUX_FACTOR = 4.0  # x2: 0 stamps
_MOST_FLUX_FACTOR = 25.0  # x2: 0 stamps
# Positions of one star and one epoch agree this well.
SAME_POSITION_ARCSEC = 1.0  # x2: 0 stamps
# A star is plain to see if it is this far above the image's floor.
_CLEAR_PEAK = 5.0  # x2: 0 stamps
# The model of a bright pixel is off by about this share.
_MODEL_ERROR = 0.15  # x2: 0 stamps
# A faint pixel's noise in one second, in electrons. Real files have 10 to 60, from the sky and the readout.
_POSSIBLE_NOISE_E = np.array([3.0, 400.0])  # x2: 0 stamps


class _Match(NamedTuple):
    """The shift and scale under which some stars look most like an image."""

    shift_px: np.ndarray
    scale: float  # the image's light over the stars'
    correlation: float


class _Account(NamedTuple):
    """One way to explain an image by the catalogue."""

    shift_px: np.ndarray  # as fitted
    misfit: float  # -2 ln posterior, with the prices of the shift and of each star that it has to add
    shows_the_target: bool  # on a peak, or with about its listed light


def with_target_first(stars: pd.DataFrame, meant: pd.DataFrame, stamp: Stamp) -> tuple[pd.DataFrame, str]:
    """The stars with the target in front, and a remark if it was in doubt.

    `meant` is one row with the stars' columns: what the user says of the target, with the id of the star that
    it matched, if any. If there is none, or that one's magnitude belies it, the target is the nearest listed
    star that is about as bright, unless the image shows both. So a target is added to the catalogue only
    where that has nothing like it. With no magnitude given, it has that of the light around its position.
    """
    given_mag = meant["p_mag"].iloc[0]
    is_matched = (stars["source_id"] == meant["source_id"].iloc[0]).to_numpy()
    if is_matched.any() and not abs(stars["p_mag"][is_matched].iloc[0] - given_mag) > _SAME_STAR_MAG:
        return _in_front(stars, is_matched.argmax(), meant), ""

    p_mag = magnitude_in(stamp) if np.isnan(given_mag) else given_mag
    added = pd.concat([meant.assign(p_mag=p_mag), stars], ignore_index=True)
    # A position with no epoch may be of any date from 2000 to the file's.
    apart_arcsec = np.minimum(*(_from_first_arcsec(added, year)[1:] for year in (2000, stamp.file.epoch_yr)))
    apart_px = apart_arcsec / stamp.file.mission.pixel_arcsec
    off_mag = np.abs(stars["p_mag"].to_numpy() - p_mag)
    is_alike = off_mag < _SAME_STAR_MAG
    # Only a magnitude can lead far from the position, and not if a star is listed right there.
    reach_px = _SAME_STAR_PX if np.isnan(given_mag) or is_matched.any() else _FARTHEST_SHIFT_PX
    could_be = is_alike & (apart_px < reach_px)
    if np.isnan(given_mag) and not could_be.any():  # the light may be a neighbour's, or in another unit
        could_be = apart_px < _STEP_PX / 2
    if could_be.any():
        nearest = int(np.where(could_be, apart_px, np.inf).argmin())
        listed = _in_front(stars, nearest, meant)
        if apart_px[nearest] < _STEP_PX or not _shows_both(stamp, listed, added):
            has_rival = np.count_nonzero(is_alike & (apart_px < _CLEARLY_NEARER * apart_px[nearest])) > 1
            if has_rival or (apart_px[nearest] > _SAME_STAR_PX and off_mag[nearest] > _SAME_STAR_MAG / 2):
                raise PlatofpError(
                    "No star of the target's brightness is listed at its position, and the one "
                    f"{apart_arcsec[nearest]:.1f} arcsec away need not be it. Check the position, or give a "
                    "source_id."
                )
            return listed, f"The target is taken to be a star {apart_arcsec[nearest]:.1f} arcsec away."
    if is_matched.any():
        return _in_front(stars, is_matched.argmax(), meant), ""
    is_plain = flux_e_s_of(np.array(p_mag), stamp) > _CLEAR_PEAK * image_floor_e_s(stamp.image_e_s)
    if np.isnan(given_mag) and not (is_plain and _has_light_of_its_own(stamp, added)):
        raise PlatofpError(
            f"No star is listed at the target's position, and {stamp.file.path.name} shows none of its own "
            "there. Check the position, and that the scale of FLUX is electrons a second. For a faint "
            "target, give its magnitude."
        )
    return added, "The catalogue lacks the target, which is put at the signal's position."


def _shows_both(stamp: Stamp, listed: pd.DataFrame, added: pd.DataFrame) -> bool:
    """Whether the image has a star at the given position beside the listed one, in light and in shape."""
    alone, both = (_best_match(stamp.image_e_s, on_stamp(stamp, its)[0]) for its in (listed, added))
    return both.correlation > alone.correlation and _has_light_of_its_own(stamp, added)


def _has_light_of_its_own(stamp: Stamp, stars: pd.DataFrame) -> bool:
    """Whether the mask holds half of the first star's light, beyond what the others give it."""
    placed, _ = on_stamp(stamp, stars)
    mask = stamp.nominal & np.isfinite(stamp.image_e_s)
    in_mask_e_s = placed.flux_e_s * (usual_psf(mask.shape)(placed.x_px, placed.y_px, 0.0) @ mask.ravel())
    return bool(stamp.image_e_s[mask].sum() - in_mask_e_s[1:].sum() > in_mask_e_s[0] / 2)


def _in_front(stars: pd.DataFrame, row: int, meant: pd.DataFrame) -> pd.DataFrame:
    """A listed target that has no proper motion gets the user's, if both give the same position."""
    stars = stars.iloc[np.argsort(np.arange(len(stars)) != row, kind="stable")].reset_index(drop=True)
    given = meant.iloc[0]
    apart_arcsec = separation_arcsec(stars.at[0, "ra"], stars.at[0, "dec"], given["ra"], given["dec"])
    if np.isnan(stars.at[0, "pmra"]) and np.isfinite(given["pmra"]) and apart_arcsec < SAME_POSITION_ARCSEC:
        stars.loc[0, ["pmra", "pmdec", "ref_epoch"]] = given[["pmra", "pmdec", "ref_epoch"]]
    return stars


def _from_first_arcsec(stars: pd.DataFrame, epoch_yr: float) -> np.ndarray:
    ra_deg, dec_deg = positions_deg(stars, epoch_yr)
    return separation_arcsec(ra_deg, dec_deg, ra_deg[0], dec_deg[0])


def registered(stamp: Stamp, stars: pd.DataFrame) -> Stamp:
    """The stamp in electrons a second, with its stars where the image has them and its mask on the target.

    Fluxes are rescaled only if two witnesses agree that their unit is another: the stars' magnitudes, and the
    noise of the faint pixels.
    """
    name = stamp.file.path.name
    image_e_s = stamp.image_e_s
    target_deg = np.ravel(positions_deg(stars[:1], stamp.file.epoch_yr))
    listed, _ = on_stamp(stamp, stars)
    match = _best_match(image_e_s, listed)
    is_in_place = np.abs(match.shift_px).max() <= _STEP_PX
    noise_e = np.nanquantile(cadence_noise(stamp.series.values), 0.3) * np.sqrt(stamp.file.live_s)
    least_e, most_e = _POSSIBLE_NOISE_E
    is_in_other_unit = (noise_e < least_e and match.scale < 1 / _USUAL_FLUX_FACTOR) or (
        noise_e > most_e and match.scale > _USUAL_FLUX_FACTOR
    )
    on_scale = f"The pixels of {name} hold {match.scale:.2g} times the light of the catalogue's stars"
    if is_in_other_unit and is_in_place and least_e * match.scale < noise_e < most_e * match.scale:
        is_per_cadence = 1 / _USUAL_FLUX_FACTOR < match.scale / stamp.file.live_s < _USUAL_FLUX_FACTOR
        scale = stamp.file.live_s if is_per_cadence else match.scale
        file = dataclasses.replace(stamp.file, unit_e_s=stamp.file.unit_e_s / scale)
        rescaled = cut_stamp(file, *target_deg)
        text = f"{on_scale}, so their scale is not electrons a second, and they are rescaled."
        return rescaled.with_caveat(text, is_repaired=True)
    if is_in_other_unit or match.scale < 1 / _MOST_FLUX_FACTOR:
        raise PlatofpError(
            f"{on_scale}. Either no star is there, or the scale of FLUX is not electrons a second. Give "
            "the pixels as the archive has them, not normalised or less their median."
        )

    if not is_in_place and not stamp.is_too_saturated:
        stamp = _under_the_best_account(stamp, listed, match.shift_px)
    return stamp.aimed_at(*target_deg)


def _best_match(image_e_s: np.ndarray, stars: Stars) -> _Match:
    """Cross-correlate an image [row, column] with the stars under the usual PSF, on a grid of shifts.

    Both are taken as the square root of the light above the faintest pixels. That removes the sky, and lets
    the fainter stars have a say. The scale is the squared slope of the one on the other. Shifts that would
    take the target off the stamp are not tried, and of equal matches the smallest shift wins.
    """
    psf = usual_psf(image_e_s.shape)
    light_e_s = stars.flux_e_s * psf(stars.x_px, stars.y_px, 0.0).sum(axis=1)
    chosen = np.argsort(-light_e_s)[:_N_MATCHED_STARS]
    steps_px = np.arange(-_FARTHEST_SHIFT_PX, _FARTHEST_SHIFT_PX + _STEP_PX / 2, _STEP_PX)
    shifts_px = np.array(list(itertools.product(steps_px, repeat=2)))
    shifts_px = shifts_px[np.argsort(np.hypot(*shifts_px.T), kind="stable")]
    target_px = np.array([stars.x_px[0], stars.y_px[0]]) + shifts_px
    is_on = ((target_px > 0) & (target_px < image_e_s.shape[::-1])).all(axis=1)
    shifts_px = shifts_px[is_on | ~shifts_px.any(axis=1)]
    models_e_s = np.zeros((len(shifts_px), image_e_s.size))
    for star in chosen:
        x_px, y_px = stars.x_px[star] + shifts_px[:, 0], stars.y_px[star] + shifts_px[:, 1]
        models_e_s += stars.flux_e_s[star] * psf(x_px, y_px, 0.0)

    is_filled = np.isfinite(image_e_s).ravel()
    seen = np.sqrt((image_e_s.ravel()[is_filled] - faint_level_e_s(image_e_s)).clip(0))
    seen -= seen.mean()
    models = np.sqrt(models_e_s[:, is_filled])
    models -= models.mean(axis=1, keepdims=True)
    squares = (models**2).sum(axis=1) + 1e-30
    correlations = models @ seen / np.sqrt(squares * (seen @ seen) + 1e-30)
    best = correlations.argmax()
    slope = max(models[best] @ seen / squares[best], 0)
    return _Match(shifts_px[best], float(slope**2), float(correlations[best]))


def _under_the_best_account(stamp: Stamp, listed: Stars, best_shift_px: np.ndarray) -> Stamp:
    """Choose among the accounts of an image that matches the stars best at a shift.

    The stars are in place, and the image is dominated by one that is not listed. Or all are shifted: by that
    much, or so that the target lies on a peak of its brightness. Or the target alone is elsewhere, as a fast
    star is whose motion we lack. An account stands only if none that is about as good has another target.
    """
    peaks = peaks_in(stamp.image_e_s)
    is_target = np.arange(len(listed.x_px)) == 0
    shifts_px = _shifts_to_try(listed, peaks, best_shift_px)
    accounts = [_account(stamp, listed, peaks, shift_px, is_moved=True) for shift_px in shifts_px]
    # A target that has faded away fits any image well, since it can patch the PSF of the star beside it.
    accounts = [account for account in accounts if account.shows_the_target] or accounts
    best = min(accounts, key=lambda account: account.misfit)
    apart_px = np.hypot(*best.shift_px)
    name = stamp.file.path.name
    pixel_arcsec = stamp.file.mission.pixel_arcsec

    elsewhere_px = best.shift_px if apart_px > _STEP_PX else best_shift_px
    if len(is_target) > 1:
        alone = _account(stamp, listed, peaks, elsewhere_px, is_moved=is_target)
        if alone.misfit + _CLEAR_MARGIN < best.misfit:
            return stamp.with_caveat(
                f"No star is at the target's position in {name}, though its neighbours are in place. One "
                f"lies about {np.hypot(*elsewhere_px) * pixel_arcsec:.0f} arcsec away. Check the position, "
                "or give its motion and epoch.",
                is_repaired=False,
            )
    for rival in accounts:
        between_px = np.hypot(*(rival.shift_px - best.shift_px))
        if between_px > _SAME_STAR_PX and rival.misfit < best.misfit + _CLEAR_MARGIN:
            return stamp.with_caveat(
                f"The target may be at either of two places in {name}, {between_px * pixel_arcsec:.0f} "
                "arcsec apart. Check the WCS and the target's position, or give a fuller catalogue.",
                is_repaired=False,
            )
    if apart_px <= _STEP_PX:
        return stamp
    return stamp._replace(shift_px=best.shift_px).with_caveat(
        f"The stars of {name} lie {apart_px:.1f} px from where its WCS and their positions put them, and are "
        "shifted.",
        is_repaired=True,
    )


def _shifts_to_try(listed: Stars, peaks: Stars, best_shift_px: np.ndarray) -> list[np.ndarray]:
    """None, the best match's, and those onto the two peaks that are most like the target in brightness."""
    shifts_px = [np.zeros(2), best_shift_px]
    off_mag = 2.5 * np.abs(np.log10(peaks.flux_e_s / listed.flux_e_s[0]))
    to_peaks_px = np.column_stack([peaks.x_px - listed.x_px[0], peaks.y_px - listed.y_px[0]])
    could_be = (off_mag < _SAME_STAR_MAG) & (np.abs(to_peaks_px).max(axis=1) < _FARTHEST_SHIFT_PX)
    for shift_px in to_peaks_px[could_be][np.argsort(off_mag[could_be])[:2]]:
        if np.abs(shift_px - shifts_px).max(axis=1).min() > _STEP_PX:
            shifts_px.append(shift_px)
    return shifts_px


def _account(
    stamp: Stamp, listed: Stars, peaks: Stars, shift_px: np.ndarray, is_moved: np.ndarray | bool
) -> _Account:
    """Fit the scene with some stars shifted, and with a further star at each peak that has none on it.

    So all accounts explain the same peaks, and differ in what they must assume for that.
    """
    moved = listed._replace(
        x_px=listed.x_px + shift_px[0] * is_moved, y_px=listed.y_px + shift_px[1] * is_moved
    )
    is_on_it = np.hypot(peaks.x_px[:, None] - moved.x_px, peaks.y_px[:, None] - moved.y_px) < _SAME_STAR_PX
    unlisted = peaks.chosen(is_on_it @ moved.flux_e_s < peaks.flux_e_s / _USUAL_FLUX_FACTOR)
    scene = fit_scene(stamp.image_e_s, moved.followed_by(unlisted), stamp.runs, stamp.sky_e_s)
    price = _PRICE_OF_A_STAR * len(unlisted.x_px) + _PRICE_OF_A_SHIFT * shift_px.any()
    shows_it = is_on_it[:, 0].any() or scene.stars.flux_e_s[0] > listed.flux_e_s[0] / _USUAL_FLUX_FACTOR
    return _Account(shift_px + scene.shift_px, scene.misfit + price, bool(shows_it))


def doubt_of_the_target(stamp: Stamp, scene: StampScene, image_e_s: np.ndarray, stars: pd.DataFrame) -> str:
    """Why the scene's target may be no real star, or not the one that is meant. Empty if all is well.

    The fit's priors hold the target's flux near its magnitude's. So it is estimated anew, by weighted least
    squares of its image p on what the sky and the other stars leave: f = sum(w p rest) / sum(w p^2). A target
    that is too faint to tell beside its neighbours passes. So does one that is far fainter than listed, as
    red dwarfs of the EPIC are, if it stands clear and no unlisted star could be meant instead.
    """
    if unrepaired := [caveat.text for caveat in stamp.caveats if not caveat.is_repaired]:
        return unrepaired[0]
    fitted = scene.stars
    is_known = np.isfinite(image_e_s).ravel() & (stamp.runs.ravel() == 0)
    profile = scene.psf(fitted.x_px[:1], fitted.y_px[:1], 0.0)[0] * is_known
    others_e_s = scene.starlight_e_s(slice(1, None))
    rest_e_s = np.nan_to_num(image_e_s.ravel() - scene.sky_e_s - others_e_s)
    errors_e_s = np.hypot(_MODEL_ERROR * others_e_s, scene.floor_e_s)
    error_e_s = 1 / np.sqrt(((profile / errors_e_s) ** 2).sum() + 1e-30)
    flux_e_s = (profile * rest_e_s / errors_e_s**2).sum() * error_e_s**2
    listed_e_s = flux_e_s_of(stars["p_mag"].iloc[0], stamp)

    name = stamp.file.path.name
    if flux_e_s - 3 * error_e_s > _MOST_FLUX_FACTOR * listed_e_s:
        return (
            f"In {name}, the target has {flux_e_s / listed_e_s:.0f} times the light that its magnitude "
            "gives. Check the magnitude, the position, and that the scale of FLUX is electrons a second."
        )
    is_faint = flux_e_s + 2 * error_e_s < listed_e_s / _USUAL_FLUX_FACTOR
    peak = profile.argmax()
    stands_clear = flux_e_s * profile[peak] > others_e_s[peak] + _CLEAR_PEAK * scene.floor_e_s
    has_rival = (fitted.flux_e_s[~fitted.is_listed] > listed_e_s / _USUAL_FLUX_FACTOR).any()
    if is_faint and (has_rival or not stands_clear or flux_e_s < listed_e_s / _MOST_FLUX_FACTOR):
        return (
            f"No star of the target's brightness is at its position in {name}. Check the position, the "
            "magnitude and the WCS, and give the proper motion with its epoch."
        )
    return ""


def remarks_on_scenes(
    stamps: Sequence[Stamp], scenes: Sequence[StampScene], stars: pd.DataFrame
) -> list[str]:
    """What the images say of the catalogue, which a user may want to check."""
    if not scenes:
        return []
    remarks = []
    if n_unlisted := np.count_nonzero(~scenes[0].stars.is_listed):
        remarks.append(f"The images show {n_unlisted} star(s) that the catalogue lacks.")
    listed_e_s = [flux_e_s_of(stars["p_mag"].iloc[0], stamp) for stamp in stamps]
    factor = np.median(np.array([scene.stars.flux_e_s[0] for scene in scenes]) / listed_e_s)
    if max(factor, 1 / factor) > _USUAL_FLUX_FACTOR:
        remarks.append(
            f"The target has {factor:.2g} times the light that its magnitude gives. Check that it is the "
            "right star, and that the catalogue lacks no bright one."
        )
    return remarks


def twin_of_the_target(
    windows: Sequence[SignalWindow], stars: pd.DataFrame, pixel_arcsec: float
) -> tuple[int | None, bool]:
    """The id of a listed star that is the target again, as when two catalogues were joined, and if surely so.

    The image out of transit can hardly tell one star from a close pair, and the scene then lays the pair
    across it. The difference image can. Of a real pair one star dims, but one star in two entries seems to
    dim in both alike. So three templates are fitted to it by generalised least squares: the target's image,
    the twin's, and their sum. The sum must explain three quarters of the chi-square, since a third star would
    favour it too. If its chi-square is clearly the lowest, and the image could not resolve the pair, they are
    one star. If it is the lowest, but clearly so only beside the target's, or the pair is wider, they may be.
    """
    apart_px = _from_first_arcsec(stars, 2016) / pixel_arcsec
    is_alike = np.abs(stars["p_mag"] - stars["p_mag"].iloc[0]).to_numpy() < _SAME_STAR_MAG
    is_alike[0] = False
    for row in np.flatnonzero(is_alike & (apart_px < 2 * _SAME_STAR_PX)):
        twin_id = int(stars["source_id"].iloc[row])
        showing = [window for window in windows if twin_id in window.source_id]
        of_none, of_target, of_twin, of_both = sum(
            (_chi_squares(its, twin_id) for its in showing), np.zeros(4)
        )
        is_explained = of_both < _MOST_UNEXPLAINED * of_none + sum(window.nominal.size for window in showing)
        if is_explained and of_both + _CLEAR_MARGIN < of_target and of_both < of_twin:
            is_unresolved = apart_px[row] < _UNRESOLVED_PX
            return twin_id, bool(is_unresolved and of_both + _CLEAR_MARGIN < of_twin)
    return None, False


def _chi_squares(window: SignalWindow, twin_id: int) -> np.ndarray:
    """Of the difference image y by itself, y' C^-1 y, and less (t' C^-1 y)^2 / (t' C^-1 t) for each t."""
    measured = window.measured
    assert measured.covariance is not None
    pixels = np.flatnonzero(~np.isnan(measured.readouts[N_READOUTS:]))
    loss_e_s = measured.readouts[N_READOUTS + pixels]
    covariance = measured.covariance[np.ix_(N_READOUTS + pixels, N_READOUTS + pixels)]
    covariance = covariance + np.diag((_MODEL_ERROR / 3 * loss_e_s) ** 2)
    pair = np.array([0, np.argmax(window.source_id == twin_id)])
    images_e_s = window.flux_e[pair, None] * window.psf(window.x_px[pair], window.y_px[pair], 0.0)[:, pixels]
    templates = np.vstack([images_e_s, images_e_s.sum(axis=0)])
    weighted = np.linalg.solve(covariance, np.vstack([templates, loss_e_s]).T).T
    explained = (weighted[:3] @ loss_e_s) ** 2 / (weighted[:3] * templates).sum(axis=1)
    return weighted[3] @ loss_e_s - np.r_[0, explained]
