"""From a star's stamps and an ephemeris to the windows of the test.

The time series gives the difference image, which is each pixel's loss of light in transit, with its
covariance and the image out of transit. The scene is fitted to the latter, and gives each star's template.
The covariance then gains what noise alone does not cover: saturation, and the errors of that fit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from platofp_dask.localization.experiment import SignalWindow
from platofp_dask.measurement import Caveat, Measurement, Need
from platofp_dask.response import N_READOUTS
from platofp_dask.timeseries.measure import SignalMeasurement, WindowMeasurement, measure_signal, of_pixels
from platofp_dask.timeseries.transit import Ephemeris
from platofp_dask.tpf.registration import doubt_of_the_target, remarks_on_scenes, twin_of_the_target
from platofp_dask.tpf.roll import allowing_for_thrusters
from platofp_dask.tpf.scene import StampScene, fit_scenes
from platofp_dask.tpf.stamp import Stamp

# The error floor: however deep a transit, its image is no better known than this. The numbers were chosen
# while looking at the real files of docs/real-pixels.md. The package's docstring explains "x2".
# The image may be displaced by this much, as by a pointing that differs in transit.
_LEAST_ERROR_PX = 0.02  # x2: -0.23, -18 %
# A faint star may hide in the fitted PSF, with this share of the target's light in one pixel, and at most
# this share of that pixel's.
_HIDDEN_SHARE = 0.002  # x2: -0.39, -17 %
_MOST_HIDDEN_IN_PIXEL = 0.5  # x2: -0.04, 0 %
# Light that the fit misses, or takes for an unlisted star, may be a knot of the target's PSF, with up to this
# share of its light.
_MOST_IN_A_KNOT = 0.05  # x2: 0

_NO_LIGHT = "The target's mask holds no light above the sky's. Check the target's position."


class MeasuredStamps(NamedTuple):
    """The dicts are by each stamp's place, for those that have no problem."""

    signal: SignalMeasurement  # its `problems` include those of the scenes
    readouts: dict[int, Measurement]  # as measured, before the windows allow for what the scene misses
    windows: dict[int, SignalWindow]
    shifts_px: dict[int, np.ndarray]  # of the stars' light, from where the WCS puts them
    pixel_arcsec: float  # the finest of the stamps'
    remarks: list[str]  # on the catalogue. What was amiss in a stamp is among its window's caveats


def measure_stamps(
    stamps: Sequence[Stamp],
    stars: pd.DataFrame,
    ephemeris: Ephemeris,
    others: Sequence[Ephemeris] = (),
    *,
    with_curves: bool = False,
) -> MeasuredStamps:
    """Measure a signal in all stamps of a star, fit their scenes, and make a window of each.

    `stars` begins with the target, and `others` are its other signals. The stamps' series and the ephemerides
    are on one clock.
    """
    signal = measure_signal([stamp.series for stamp in stamps], ephemeris, others)
    problems = list(signal.problems)
    for place, stamp in enumerate(stamps):
        if problems[place] and (lost := stamp.lost_events(ephemeris)):
            # If these took all of the events, the series' own guess at the cause would mislead.
            problems[place] = " ".join([problems[place]] * lost[0].is_repaired + [its.text for its in lost])
    signal = signal._replace(problems=problems)
    if not any(signal.windows):
        return MeasuredStamps(signal, {}, {}, {}, np.nan, [])
    return as_windows(signal, stamps, stars, with_curves)


def as_windows(
    signal: SignalMeasurement,
    stamps: Sequence[Stamp],
    stars: pd.DataFrame,
    with_curves: bool,
    n_doubted: int = 0,
) -> MeasuredStamps:
    """Fit the scenes to a measured signal's levels, judge them, and make the windows.

    `n_doubted` stamps have been left out for their scenes already.
    """
    ephemeris = signal.ephemeris
    found = {place: window for place, window in enumerate(signal.windows) if window is not None}
    images_e_s = {place: window.levels.reshape(stamps[place].runs.shape) for place, window in found.items()}
    fitted = fit_scenes([stamps[place] for place in found], list(images_e_s.values()), stars)
    scenes = dict(zip(found, fitted.fitted, strict=True))
    pixel_arcsec = min(stamps[place].file.mission.pixel_arcsec for place in found)
    quarters = [stamp.file.quarter for stamp in stamps]
    problems = list(signal.problems)
    doubts = {
        place: doubt_of_the_target(stamps[place], scenes[place], images_e_s[place], stars) for place in found
    }
    # As everywhere, a minority of the windows may be left out, and the rest decide. They share
    # their stars, so they are fitted again.
    doubted = [place for place, doubt in doubts.items() if doubt]
    if doubted and n_doubted + len(doubted) < len(doubts) - len(doubted):
        kept = list(signal.windows)
        for place in doubted:
            kept[place] = None
            problems[place] = doubts[place]
        others = signal._replace(windows=kept, problems=problems)
        return as_windows(others, stamps, stars, with_curves, n_doubted + len(doubted))

    readouts = {}
    windows = {}
    for (place, scene), source_id in zip(scenes.items(), fitted.source_ids, strict=True):
        stamp = stamps[place]
        its = stamp_readouts(found[place], scene, stamp.nominal, with_curves)
        if not its.levels[0] > 0:
            problems[place] = doubts[place] or _NO_LIGHT
            continue
        caveats = [Caveat(Need.SCENE, doubts[place])] if doubts[place] else []
        caveats += [caveat for caveat in stamp.caveats if caveat.is_repaired]
        caveats += [caveat._replace(is_repaired=True) for caveat in stamp.lost_events(ephemeris)]
        its = allowing_for_thrusters(its._replace(caveats=(*its.caveats, *caveats)), stamp, ephemeris)
        window = stamp_window(
            scene._replace(offsets_e_s=stamp.offsets_e_s.ravel()),
            source_id,
            allowing_for_saturation(its, stamp.runs),
            stamp.nominal,
            stamp.file.mission.zero_mag_e_s,
            pixel_arcsec * stamp.file.px_per_arcsec(stars["ra"].iloc[0], stars["dec"].iloc[0]),
        )
        # A quarter's files are numbered only if it has several, as Kepler's short cadence has.
        quarter = quarters[place]
        unit = quarters[: place + 1].count(quarter) if quarters.count(quarter) > 1 else 0
        readouts[place] = its
        windows[place] = window._replace(unit=unit, quarter=quarter)

    twin_id, is_sure = twin_of_the_target(list(windows.values()), stars, pixel_arcsec)
    if twin_id is not None and not is_sure:
        doubt = Caveat(Need.SCENE, f"The catalogue may list the target twice. Check the star {twin_id}.")
        for place, window in windows.items():
            caveats_with_it = (doubt, *window.measured.caveats)
            windows[place] = window._replace(measured=window.measured._replace(caveats=caveats_with_it))
    if is_sure:
        moved = list(stamps)
        for place, window in windows.items():
            moved[place] = _centred_between(stamps[place], scenes[place], window.source_id == twin_id)
        merged = as_windows(signal, moved, stars[stars["source_id"] != twin_id], with_curves, n_doubted)
        on_twin = f"The catalogue seems to list the target twice, and its twin {twin_id} is left out."
        return merged._replace(remarks=[on_twin, *merged.remarks])

    remarks = remarks_on_scenes(
        [stamps[place] for place in windows], [scenes[place] for place in windows], stars
    )
    shifts_px = {
        place: stamps[place].shift_px + scenes[place].shift_px + scenes[place].psf.centroid_px
        for place in windows
    }
    return MeasuredStamps(
        signal._replace(problems=problems), readouts, windows, shifts_px, pixel_arcsec, remarks
    )


def _centred_between(stamp: Stamp, scene: StampScene, is_twin: np.ndarray) -> Stamp:
    """Shift a stamp's stars so that the target lies where the light of it and its twin is."""
    stars = scene.stars
    if not is_twin.any():
        return stamp
    twin = is_twin.argmax()
    to_twin_px = np.array([stars.x_px[twin] - stars.x_px[0], stars.y_px[twin] - stars.y_px[0]])
    share = stars.flux_e_s[twin] / (stars.flux_e_s[twin] + stars.flux_e_s[0])
    return stamp._replace(shift_px=stamp.shift_px + scene.shift_px + share * to_twin_px)


def second_mask(nominal: np.ndarray) -> np.ndarray:
    """The extended mask. It only gives the page and measured.csv a second depth and a centroid."""
    return ndimage.binary_dilation(nominal, np.ones((3, 3)))


def stamp_readouts(
    found: WindowMeasurement, scene: StampScene, nominal: np.ndarray, with_curves: bool
) -> Measurement:
    """The masks' depths, the centroid's shift and the difference image.

    A pixel far below zero has a bad offset. Its loss is sound, but its level is taken from the scene.
    """
    light_e_s = found.levels - scene.sky_e_s
    is_bad = (light_e_s < 0) & (scene.badly_missed_e_s(light_e_s) > 0)
    without_sky = found._replace(levels=np.where(is_bad, scene.starlight_e_s(), light_e_s))
    return of_pixels(
        without_sky, second_mask(nominal).ravel().astype(float), nominal.shape[1], with_curves=with_curves
    )


def allowing_for_saturation(measured: Measurement, runs: np.ndarray) -> Measurement:
    """Marginalise over how a saturated run's loss is shared among its pixels, since charge moves there.

    The covariance of its n pixels gains a^2 (I - 1 1' / n), where a is as large as the whole loss. That
    matrix is 0 along their sum, which alone is still tested.
    """
    assert measured.covariance is not None
    covariance = measured.covariance.copy()
    levels = measured.levels.copy()
    is_measured = ~np.isnan(measured.readouts[N_READOUTS:])
    for run in np.setdiff1d(runs.ravel()[is_measured], 0):
        places = N_READOUTS + np.flatnonzero(is_measured & (runs.ravel() == run))
        movable = np.abs(measured.readouts[places]).sum() + measured.errors[places].sum()
        covariance[np.ix_(places, places)] += movable**2 * (np.eye(len(places)) - 1 / len(places))
        levels[places] = np.nan
    return measured._replace(covariance=covariance, levels=levels)


def stamp_window(
    scene: StampScene,
    source_id: np.ndarray,
    measured: Measurement,
    nominal: np.ndarray,
    zero_mag_e_s: float,
    sky_to_px: np.ndarray,
) -> SignalWindow:
    """A measured stamp as the test takes it, with its error floor."""
    stars = scene.stars
    is_measured = ~np.isnan(measured.readouts[N_READOUTS:])
    measured = _with_error_floor(measured, scene, nominal.ravel() & is_measured)
    return SignalWindow(
        scene.psf,
        nominal.shape[1],
        source_id,
        stars.x_px,
        stars.y_px,
        stars.flux_e_s,
        zero_mag_e_s * scene.throughput,
        sky_to_px,
        empty_variance_e2=1.0,  # of no account, since the noise is measured
        nominal=1.0 * (nominal.ravel() & is_measured),
        second=1.0 * (second_mask(nominal).ravel() & is_measured),
        measured=_without_missed_levels(measured, scene),
    )


def _with_error_floor(measured: Measurement, scene: StampScene, nominal: np.ndarray) -> Measurement:
    """Add the errors that grow with the loss. Without them, deep transits would reject their own star.

    If the target is the source, the difference image is L p, where p [pixel] is its image of unit flux, and L
    the light that it loses. Each way in which p may be wrong is a vector e [pixel] of one sigma: a
    displacement in x, one in y, a knot at each unlisted star, wings that were taken for sky, and an error in
    each pixel by itself. These are marginalised as Gaussian nuisance parameters, so the covariance gains L^2
    times the sum of e e'.
    """
    assert measured.covariance is not None
    stars = scene.stars
    x_px = stars.x_px[0] + _LEAST_ERROR_PX * np.array([0, 1, 0])
    y_px = stars.y_px[0] + _LEAST_ERROR_PX * np.array([0, 0, 1])
    image, *moved = scene.psf(x_px, y_px, 0.0)
    # All stars share the PSF, so it is known as well as the brightest of them shows it.
    on_stamp_e_s = stars.flux_e_s * scene.psf(stars.x_px, stars.y_px, 0.0).sum(axis=1)
    brightest_e_s = max(stars.flux_e_s[0], on_stamp_e_s.max())
    fixed_pattern_share = scene.pattern_e_s / brightest_e_s
    displacements = np.array(moved) - image
    # A displacement by one sigma changes the image by at least as much as the pattern does along it.
    displacements *= np.maximum(1, fixed_pattern_share / np.linalg.norm(displacements, axis=1, keepdims=True))
    is_unlisted = ~stars.is_listed
    knot_shares = (stars.flux_e_s[is_unlisted] / stars.flux_e_s[0]).clip(max=_MOST_IN_A_KNOT)
    knots = knot_shares[:, None] * scene.psf(stars.x_px[is_unlisted], stars.y_px[is_unlisted], 0.0)
    wings = np.full(len(image), max(scene.sky_e_s, 0) / brightest_e_s)
    # A fixed pattern hides the PSF's wings too, so there the fitted ones set no bound.
    hidden = np.minimum(_HIDDEN_SHARE, _MOST_HIDDEN_IN_PIXEL * image).clip(fixed_pattern_share)
    light_e_s = measured.levels[N_READOUTS:]
    missed = _unexplained_e_s(light_e_s, scene) / stars.flux_e_s[0]
    # What was taken for a column's false level may have been the target's light, and dim with it.
    missed = np.hypot(missed.clip(max=_MOST_IN_A_KNOT), scene.offsets_e_s / stars.flux_e_s[0])
    in_pixels = np.diag(np.hypot(hidden, missed))
    loss_e_s = measured.readouts[N_READOUTS:][nominal].sum() / image[nominal].sum()
    errors_e_s = loss_e_s * np.vstack([displacements, knots, wings, in_pixels])
    covariance = measured.covariance.copy()
    covariance[N_READOUTS:, N_READOUTS:] += errors_e_s.T @ errors_e_s
    return measured._replace(covariance=covariance)


def _unexplained_e_s(light_e_s: np.ndarray, scene: StampScene) -> np.ndarray:
    """What the test's own errors cannot cover in each pixel, since they are shares of the model's light."""
    model_e_s = scene.starlight_e_s()
    excess_e_s = light_e_s - model_e_s
    return np.where(excess_e_s > model_e_s, excess_e_s, scene.badly_missed_e_s(light_e_s))


def _without_missed_levels(measured: Measurement, scene: StampScene) -> Measurement:
    """The test fits the levels again, and pixels that the scene misses badly would lead it astray."""
    levels = measured.levels.copy()
    levels[N_READOUTS:][scene.badly_missed_e_s(levels[N_READOUTS:]) > 0] = np.nan
    return measured._replace(levels=levels)
