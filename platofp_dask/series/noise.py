"""The covariance of many channels on the event's time scale, from few epochs with no event.

Single cadences are many, and show how the channels vary together. Epochs as long as the event are few, and
say only how much more they vary on that scale: in a few leading directions one by one, and in all others
alike. Every variance is checked on samples that had no part in choosing its direction, so too few samples
make the noise larger, never smaller. Samples are [sample, channel] in order of time, and are scaled so that
white noise has the same variance in all of them.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import isotonic_regression

_N_FOLDS = 5
_MOST_RED_DIRECTIONS = 8
_EPOCHS_PER_DIRECTION = 4
_MOST_CAUSES = 6
_N_SPLITTING_STEPS = 8
# Of a channel's variance. Channels that repeat one another would make the covariance singular.
_LEAST_EIGENVALUE = 1e-9


class Samples(NamedTuple):
    cadences: np.ndarray
    thirds: np.ndarray  # a third as long as the event; they help to find the red directions
    epochs: np.ndarray


def event_covariance(samples: Samples, n_epochs: float) -> np.ndarray:
    """The covariance of `samples.epochs`, of which `n_epochs` are independent."""
    root = _cadence_root(samples.cadences)
    whiten = np.linalg.inv(root).T
    redness = _redness(samples.thirds @ whiten, samples.epochs @ whiten, n_epochs)
    # A noisy direction, such as the jitter's, is found a little askew. A test that looks along the true one
    # meets more noise than it expects: by this factor, if that noise is white.
    askew = 1 + 2 * len(root) / len(samples.cadences)
    return askew * root @ redness @ root.T


def _cadence_root(cadences: np.ndarray) -> np.ndarray:
    """R of the covariance R R'.

    The directions are the samples' own. Each has the variance that other samples show along such a direction.
    """
    moments = _moments_by_fold(cadences) / len(cadences)
    scale = np.sqrt(np.diag(moments.sum(axis=0)))
    # The second round scales each channel by the noise that is its own, which makes most directions alike.
    for _ in range(2):
        scaled = moments / np.outer(scale, scale)
        total = scaled.sum(axis=0)
        trained = np.linalg.eigh(total - scaled).eigenvectors
        held_out = (trained * (scaled @ trained)).sum(axis=(0, 1))
        variances = isotonic_regression(held_out).x.clip(_LEAST_EIGENVALUE * np.diag(total).max())
        root = scale[:, None] * np.linalg.eigh(total).eigenvectors * np.sqrt(variances)
        covariance = root @ root.T
        scale = np.diag(np.linalg.inv(covariance)) ** -0.5
        scale = np.maximum(scale, 0.03 * np.sqrt(np.diag(covariance)))
    return root


def _moments_by_fold(samples: np.ndarray) -> np.ndarray:
    return np.array([part.T @ part for part in np.array_split(samples, _N_FOLDS)])


def _redness(thirds: np.ndarray, epochs: np.ndarray, n_epochs: float) -> np.ndarray:
    """The epochs' covariance where that of cadences is the identity. It is nowhere less than that."""
    n_samples, n_channels = epochs.shape
    n_leading = min(_MOST_RED_DIRECTIONS, n_channels, int(n_epochs / _EPOCHS_PER_DIRECTION))
    moments = _moments_by_fold(epochs) / n_samples
    guides = moments + 2 * _moments_by_fold(thirds) / max(len(thirds), 1)

    held_out_variances = np.zeros(n_leading)
    for held_out, guide in zip(moments, guides, strict=True):
        trained = _leading(guides.sum(axis=0) - guide, moments.sum(axis=0) - held_out, n_leading)
        held_out_variances += (trained * (held_out @ trained)).sum(axis=0)
    in_the_others = np.trace(moments.sum(axis=0)) - held_out_variances.sum()
    other_variance = max(1, in_the_others / max(n_channels - n_leading, 1))
    if not n_leading:
        return other_variance * np.eye(n_channels)

    directions = _leading(guides.sum(axis=0), moments.sum(axis=0), n_leading)
    excess = (isotonic_regression(held_out_variances).x - other_variance).clip(0)
    return other_variance * np.eye(n_channels) + (directions * excess) @ directions.T


def _leading(guide: np.ndarray, moments: np.ndarray, n_leading: int) -> np.ndarray:
    """Directions that span the guide's largest, in rising order of their moments."""
    span = np.linalg.eigh(guide).eigenvectors[:, len(guide) - n_leading :]
    return span @ np.linalg.eigh(span.T @ moments @ span).eigenvectors


def split_among_windows(covariance: np.ndarray, sizes: list[int]) -> tuple[list[np.ndarray], np.ndarray]:
    """Each window's own covariance, and a few causes [cause, channel] that they share: a factor analysis."""
    if len(sizes) == 1:
        return [covariance], np.zeros((0, len(covariance)))
    ends = np.cumsum(sizes)
    blocks = [np.s_[end - size : end, end - size : end] for size, end in zip(sizes, ends, strict=True)]
    precision = np.linalg.inv(covariance)
    own = [np.linalg.inv(precision[block]) for block in blocks]
    for _ in range(_N_SPLITTING_STEPS):
        root = np.linalg.cholesky(block_diag(*own))
        whiten = np.linalg.inv(root)
        variances, directions = np.linalg.eigh(whiten @ covariance @ whiten.T)
        strengths = np.sqrt((variances[-_MOST_CAUSES:] - 1).clip(0))
        causes = (root @ directions[:, -_MOST_CAUSES:] * strengths).T[strengths > 0]
        rest = covariance - causes.T @ causes
        own = [rest[block] for block in blocks]
    return own, causes
