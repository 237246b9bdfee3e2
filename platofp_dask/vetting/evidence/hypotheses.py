"""Every possible source of a batch's signals, fitted, and weighed with its prior."""

from typing import NamedTuple

import numpy as np

from platofp_dask.config import Settings
from platofp_dask.vetting.evidence import source_images
from platofp_dask.vetting.evidence.batch import Batch
from platofp_dask.vetting.evidence.calibration import Calibration
from platofp_dask.vetting.evidence.fits import Fits, fit
from platofp_dask.vetting.evidence.noise import Data
from platofp_dask.vetting.evidence.predictions import Signatures, predict
from platofp_dask.vetting.evidence.priors import (
    FAR,
    NEIGHBOUR,
    TARGET,
    UNCATALOGUED,
    UNCATALOGUED_STEP_PX,
    Priors,
)
from platofp_dask.window.calibrated.readouts import NOMINAL_DEPTH

# Student's t in place of the Gaussian, so that one poor readout cannot make a source all but impossible.
_T_DEGREES = 20
# For this share of targets, the instrument's errors are larger by this factor, as with an unknown star.
_MISLED_SHARE = 0.05
_MISLED_FACTOR = 4.0
# This share of windows has a depth that is simply wrong, as from a missed transit. It takes three to tell.
_FAULTY_SHARE = 0.005
_LEAST_WINDOWS = 3
# Points are fitted this many numbers at a time, counted as windows x points x readouts squared.
_CHUNK_SIZE = 1_000_000


class Hypotheses(NamedTuple):
    """The sources are the target, its neighbours, the points and the far sources, in that order."""

    kind: np.ndarray  # [source]
    share: np.ndarray  # [signal, source]: the factor on its kind's prior
    is_in_all_windows: np.ndarray  # [source]
    fits: Fits
    log_evidence: np.ndarray  # [signal, source]: ln(prior x likelihood), but for a term of the signal's
    target: Signatures
    neighbours: Signatures

    def probabilities(self) -> np.ndarray:
        """NaN if no source can give the signal."""
        with np.errstate(invalid="ignore"):
            odds = np.exp(self.log_evidence - self.log_evidence.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def likeliest(self, among: np.ndarray) -> np.ndarray:
        return np.where(among, self.log_evidence, -np.inf).argmax(axis=1)


def fit_hypotheses(
    batch: Batch, calibration: Calibration, data: Data, priors: Priors, settings: Settings
) -> Hypotheses:
    def signatures(sources: source_images.Sources, *, is_target: bool = False) -> Signatures:
        return predict(batch, calibration, sources, is_target=is_target)

    def log_evidence(fits: Fits, kind: np.ndarray | int, share: np.ndarray | float) -> np.ndarray:
        ln_depth_error = np.hypot(fits.ln_depth_error, settings.tolerance.flux)
        prior = share * priors.at(kind, fits.ln_depth, ln_depth_error)
        misfit = (_T_DEGREES + data.degrees_of_freedom[:, None]) * np.log1p(fits.chi_square / _T_DEGREES)
        with np.errstate(divide="ignore"):
            return np.log(prior) - (misfit + fits.log_determinant) / 2

    n_signals, n_stars = batch.source_id.shape
    target = signatures(source_images.catalogued(batch, calibration, slice(1)), is_target=True)
    neighbours = signatures(source_images.catalogued(batch, calibration, slice(1, None)))
    parts = [fit(batch, data, target, is_target=True), fit(batch, data, neighbours, is_target=False)]
    n_points = len(priors.offsets_px)
    n_chunks = min(1 + n_points * data.noise.size // _CHUNK_SIZE, n_points)
    blur_px = UNCATALOGUED_STEP_PX / 12**0.5
    for chunk_px in np.array_split(priors.offsets_px, n_chunks):
        offsets_px = np.broadcast_to(chunk_px, (n_signals, *chunk_px.shape))
        points = source_images.points(batch, calibration, offsets_px, blur_px, priors.brightest_p_mag)
        parts.append(fit(batch, data, signatures(points), is_target=False))
    far, far_shares = source_images.far(batch, calibration, data)
    parts.append(fit(batch, data, signatures(far), is_target=False))

    n_far = far_shares.shape[1]
    kind = np.repeat([TARGET, NEIGHBOUR, UNCATALOGUED, FAR], [1, n_stars - 1, n_points, n_far])
    is_star = np.arange(n_stars) < batch.n_stars[:, None]
    per_point = UNCATALOGUED_STEP_PX**2 * np.array([its.stars_per_px2 for its in batch.experiments])
    share = np.hstack([is_star, np.outer(per_point, np.ones(n_points)), far_shares])
    fits = Fits(*(np.concatenate(column, axis=1) for column in zip(*parts, strict=True)))
    evidence = log_evidence(fits, kind, share)

    # A target that misfits for a reason of its own must not be lost to a rival that fits no better.
    faulty_share = _FAULTY_SHARE * (np.diff(batch.first) >= _LEAST_WINDOWS)[:, None]
    excuses = [
        (target.with_errors_times(_MISLED_FACTOR), np.full((n_signals, 1), _MISLED_SHARE)),
        (_with_a_faulty_window(batch, data, target), faulty_share),
    ]
    for excused, its_share in excuses:
        its_evidence = log_evidence(fit(batch, data, excused, is_target=True), TARGET, its_share)
        evidence[:, :1] = np.logaddexp(evidence[:, :1], its_evidence)
    is_in_all_windows = np.arange(len(kind)) < len(kind) - n_far // 2
    return Hypotheses(kind, share, is_in_all_windows, fits, evidence, target, neighbours)


def _with_a_faulty_window(batch: Batch, data: Data, target: Signatures) -> Signatures:
    """The window whose nominal depth differs most from the signal's may have any depth."""
    misses = (
        np.abs(batch.readouts[:, NOMINAL_DEPTH] - data.depth[batch.signal]) / data.errors[:, NOMINAL_DEPTH]
    )
    is_worst = misses == np.maximum.reduceat(misses, batch.first[:-1])[batch.signal]
    doubt = target.mean * is_worst[:, None, None]
    return target._replace(own=target.own + doubt[..., None] * doubt[..., None, :])
