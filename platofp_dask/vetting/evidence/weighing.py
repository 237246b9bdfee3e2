"""From experiments to the evidence: each source's probability, the test of the target, and what follows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from platofp_dask.config import Settings
from platofp_dask.vetting.evidence import sources
from platofp_dask.vetting.evidence.agreement import agreement
from platofp_dask.vetting.evidence.batch import Batch, batches
from platofp_dask.vetting.evidence.calibration import Calibration, calibrate
from platofp_dask.vetting.evidence.directions import NOMINAL, SECOND, SHIFTS
from platofp_dask.vetting.evidence.experiment import Experiment
from platofp_dask.vetting.evidence.fits import Fits, equations, fit
from platofp_dask.vetting.evidence.location import locate
from platofp_dask.vetting.evidence.noise import Data, read_data
from platofp_dask.vetting.evidence.predictions import Signatures, predict
from platofp_dask.vetting.evidence.priors import (
    FAR,
    NEIGHBOUR,
    TARGET,
    UNCATALOGUED,
    UNCATALOGUED_STEP_PX,
    Priors,
)
from platofp_dask.vetting.evidence.shown import Shown, show
from platofp_dask.vetting.evidence.target_test import aimed_test, tail

# Student's t in place of the Gaussian, so that one poor readout cannot make a source all but impossible.
_T_DEGREES = 20
# In this share of windows, the instrument's errors are taken to be larger by this factor.
_MISLED_SHARE = 0.05
_MISLED_FACTOR = 4.0
# Points are fitted this many numbers at a time, counted as windows x points x readouts squared.
_CHUNK_SIZE = 1_000_000
# With no source's eclipse could the centroid move this share of the way, less this many sigma.
_SHIFT_SHARE = 0.4
_SHIFT_SIGMA = 5

SIGNAL_COLUMNS: dict[str, type] = {
    "depth": float,  # the mean nominal one
    "depth_error": float,
    "degrees_of_freedom": int,
    "p_value": float,  # of the target
    "chi_square": float,  # of the target, in all directions
    "noise_chi_square": float,  # the same, if the instrument were known exactly
    "unknown_probability": float,
    "far_probability": float,
    "far_prior_odds": float,  # against the target
    "neighbour_power": float,  # how often the target would be rejected if a catalogued neighbour made it
    "power": float,  # the same for any rival
    "agreement_p_value": float,
    "odd_parts": object,
    "catalogue_p_value": float,
    "has_impossible_shift": bool,
}
STAR_COLUMNS: dict[str, type] = {"number": int, "source_id": int, "is_target": bool}
STAR_COLUMNS |= dict.fromkeys(["probability", "p_value", "needed_depth", "spr", "power"], float)


class Evidence(NamedTuple):
    """Signals are numbered by their place among the experiments."""

    signals: pd.DataFrame  # SIGNAL_COLUMNS
    stars: pd.DataFrame  # STAR_COLUMNS for each signal's catalogued stars, the target first
    offset_px: np.ndarray  # of the source, as `locate` gives it
    covariance_px2: np.ndarray
    shown: dict[int, Shown]


class _Hypotheses(NamedTuple):
    """All possible sources: the target, its neighbours, the points and the far sources."""

    kind: np.ndarray  # [source]
    share: np.ndarray  # [signal, source]: the factor on its kind's prior
    fits: Fits
    target: Signatures
    neighbours: Signatures


def weigh(
    experiments: list[Experiment], priors: Priors, settings: Settings, shown: frozenset[int] = frozenset()
) -> Evidence:
    """Weigh at least one experiment. Those whose numbers are in `shown` also get what a page shows."""
    parts = []
    start = 0
    for batch in batches(experiments):
        numbers = start + np.arange(len(batch.experiments))
        parts.append(_weigh_batch(batch, numbers, priors, settings, shown))
        start += len(numbers)
    return Evidence(
        pd.concat([part.signals for part in parts]),
        pd.concat([part.stars for part in parts], ignore_index=True),
        np.concatenate([part.offset_px for part in parts]),
        np.concatenate([part.covariance_px2 for part in parts]),
        {number: its for part in parts for number, its in part.shown.items()},
    )


def _weigh_batch(
    batch: Batch, numbers: np.ndarray, priors: Priors, settings: Settings, shown: frozenset[int]
) -> Evidence:
    calibration = calibrate(batch, settings)
    data = read_data(batch, calibration, settings)
    found = _fit_all(batch, calibration, data, priors)
    kind = found.kind
    fits = found.fits
    log_evidence = _log_evidence(fits, kind, found.share, data, priors, settings)
    log_evidence[:, 0] = np.logaddexp(
        log_evidence[:, 0], _misled_target(batch, data, found, priors, settings)
    )
    with np.errstate(invalid="ignore"):  # no source can give the signal
        probability = np.exp(log_evidence - log_evidence.max(axis=1, keepdims=True))
    probability /= probability.sum(axis=1, keepdims=True)

    # The rivals are taken at the measured depth, whatever else was measured.
    needed_depth = np.maximum(data.depth, data.depth_error)[:, None] / np.maximum(fits.spr, 1e-12)
    prior = found.share * priors.at(kind, np.log(needed_depth), fits.ln_depth_error)
    rivals = (fits.mean * needed_depth[batch.signal, :, None])[:, 1:]
    target = equations(batch, data, found.target, is_target=True)
    test = aimed_test(batch, data, target, rivals, prior[:, 1:], settings.vet.false_alarm_rate)
    power = np.column_stack([np.full(len(numbers), np.nan), test.power])

    likeliest_star = log_evidence[:, kind != FAR].argmax(axis=1)
    offset_px, covariance_px2 = locate(batch, calibration, data, _offsets_px(batch, priors, likeliest_star))
    of_likeliest = fits.products[np.arange(len(batch.windows)), likeliest_star[batch.signal]]
    agreements = [
        agreement(experiment, of_likeliest[start:stop], data.is_used[start:stop].sum(axis=1))
        for experiment, start, stop in zip(batch.experiments, batch.first, batch.first[1:], strict=False)
    ]
    exact = found.target.with_errors_times(0)
    is_unlikely = prior[:, kind == NEIGHBOUR].sum(axis=1) < 1e-6 * prior[:, 0]
    signals = {
        "depth": data.depth,
        "depth_error": data.depth_error,
        "degrees_of_freedom": data.degrees_of_freedom,
        "p_value": test.p_value,
        "chi_square": fits.chi_square[:, 0],
        "noise_chi_square": fit(batch, data, exact, is_target=True).chi_square[:, 0],
        "unknown_probability": probability[:, kind == UNCATALOGUED].sum(axis=1),
        "far_probability": probability[:, kind == FAR].sum(axis=1),
        "far_prior_odds": priors.at(FAR, np.log(needed_depth[:, 0] * fits.spr[:, 0]), np.array(0.3))
        / np.maximum(prior[:, 0], 1e-30),
        "neighbour_power": np.where(is_unlikely, np.nan, _mean(power, prior, kind == NEIGHBOUR)),
        "power": _mean(power, prior, kind != TARGET),
        "agreement_p_value": [p_value for p_value, _ in agreements],
        "odd_parts": [parts for _, parts in agreements],
        "catalogue_p_value": _least(batch, calibration.p_value),
        "has_impossible_shift": batch.by_signal(1 * _exceeds_any_shift(data, fits.mean[:, kind != FAR])) > 0,
    }

    signal, star = np.nonzero(np.arange(batch.source_id.shape[1]) < batch.n_stars[:, None])
    p_value = tail(
        fits.chi_square[signal, star], data.degrees_of_freedom[signal], batch.n_noise_epochs[signal]
    )
    stars = {
        "number": numbers[signal],
        "source_id": batch.source_id[signal, star],
        "is_target": star == 0,
        "probability": probability[signal, star],
        "p_value": np.where(star == 0, test.p_value[signal], p_value),
        "needed_depth": fits.needed_depth[signal, star],
        "spr": fits.spr[signal, star],
        "power": power[signal, star],
    }
    pages = {}
    if wanted := [signal for signal, number in enumerate(numbers) if number in shown]:
        all_shown = show(batch, calibration, data, found.target, found.neighbours, probability)
        pages = {int(numbers[signal]): all_shown[signal] for signal in wanted}
    return Evidence(
        pd.DataFrame(signals, index=numbers), pd.DataFrame(stars), offset_px, covariance_px2, pages
    )


def _fit_all(batch: Batch, calibration: Calibration, data: Data, priors: Priors) -> _Hypotheses:
    def fit_rivals(rivals: sources.Sources) -> Fits:
        return fit(batch, data, predict(batch, calibration, rivals, is_target=False), is_target=False)

    n_signals, n_stars = batch.source_id.shape
    target = predict(batch, calibration, sources.catalogued(batch, calibration, slice(1)), is_target=True)
    others = sources.catalogued(batch, calibration, slice(1, None))
    neighbours = predict(batch, calibration, others, is_target=False)
    parts = [fit(batch, data, target, is_target=True), fit(batch, data, neighbours, is_target=False)]

    n_points = len(priors.offsets_px)
    n_chunks = min(1 + n_points * data.noise.size // _CHUNK_SIZE, n_points)
    blur_px = UNCATALOGUED_STEP_PX / 12**0.5
    for chunk_px in np.array_split(priors.offsets_px, n_chunks):
        offsets_px = np.broadcast_to(chunk_px, (n_signals, *chunk_px.shape))
        parts.append(
            fit_rivals(sources.points(batch, calibration, offsets_px, blur_px, priors.brightest_p_mag))
        )
    far, far_shares = sources.far(batch, calibration, data)
    parts.append(fit_rivals(far))

    is_star = np.arange(n_stars) < batch.n_stars[:, None]
    per_point = UNCATALOGUED_STEP_PX**2 * np.array([its.stars_per_px2 for its in batch.experiments])
    return _Hypotheses(
        np.repeat([TARGET, NEIGHBOUR, UNCATALOGUED, FAR], [1, n_stars - 1, n_points, far_shares.shape[1]]),
        np.hstack([is_star, np.outer(per_point, np.ones(n_points)), far_shares]),
        Fits(*(np.concatenate(column, axis=1) for column in zip(*parts, strict=True))),
        target,
        neighbours,
    )


def _misled_target(
    batch: Batch, data: Data, found: _Hypotheses, priors: Priors, settings: Settings
) -> np.ndarray:
    """The evidence for the target in a window that is not understood, as with a star that nobody knows of."""
    fits = fit(batch, data, found.target.with_errors_times(_MISLED_FACTOR), is_target=True)
    return _log_evidence(fits, TARGET, _MISLED_SHARE, data, priors, settings)[:, 0]


def _log_evidence(
    fits: Fits,
    kind: np.ndarray | int,
    share: np.ndarray | float,
    data: Data,
    priors: Priors,
    settings: Settings,
) -> np.ndarray:
    """ln(prior x likelihood) of each source, but for a term that is the same for all of a signal's."""
    prior = share * priors.at(kind, fits.ln_depth, np.hypot(fits.ln_depth_error, settings.tolerance.flux))
    misfit = (_T_DEGREES + data.degrees_of_freedom[:, None]) * np.log1p(fits.chi_square / _T_DEGREES)
    with np.errstate(divide="ignore"):
        return np.log(prior) - (misfit + fits.log_determinant) / 2


def _offsets_px(batch: Batch, priors: Priors, source: np.ndarray) -> np.ndarray:
    """Where a star or point of each signal lies, as [signal, east or north] from the target."""
    positions_px = np.stack([batch.x_px, batch.y_px], axis=2)
    on_sky_px = (positions_px - positions_px[:, :1]) @ np.linalg.inv(batch.sky_to_px).swapaxes(1, 2)
    is_seen = batch.flux_e[..., None] > 0
    stars_px = batch.by_signal(on_sky_px * is_seen) / np.maximum(batch.by_signal(1 * is_seen), 1)
    points_px = np.broadcast_to(priors.offsets_px, (len(source), *priors.offsets_px.shape))
    return np.concatenate([stars_px, points_px], axis=1)[np.arange(len(source)), source]


def _exceeds_any_shift(data: Data, signatures: np.ndarray) -> np.ndarray:
    """Whether each window's centroid moves much farther than any star could move it at this depth."""
    deepest = np.abs(data.readouts[:, NOMINAL]) + _SHIFT_SIGMA * data.errors[:, NOMINAL]
    eclipse = deepest[:, None] / np.maximum(signatures[..., NOMINAL], deepest[:, None])  # at most a total one
    light_left = np.maximum(1 - eclipse * signatures[..., SECOND], 1e-6)
    reach_px = (eclipse * np.abs(signatures[..., SHIFTS]) / light_left).max(axis=(1, 2))
    least_px = (np.abs(data.readouts[:, SHIFTS]) - _SHIFT_SIGMA * data.errors[:, SHIFTS]).max(axis=1)
    return _SHIFT_SHARE * least_px > reach_px


def _mean(values: np.ndarray, weights: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
    return (values * weights)[:, is_counted].sum(axis=1) / (weights[:, is_counted].sum(axis=1) + 1e-300)


def _least(batch: Batch, p_values: np.ndarray) -> np.ndarray:
    """The least of each signal's windows' p-values, allowing for their number."""
    n_tested = batch.by_signal(1 * ~np.isnan(p_values))
    return (n_tested * np.fmin.reduceat(p_values, batch.first[:-1])).clip(max=1)
