"""Rows that a cosmic ray or a flare has spoilt.

Whole rows go, never single values: mending one pixel from a model would bend the event's image towards it.
"""

import numpy as np

_LIMIT_SIGMA = 4.5
_SIGMA_PER_MAD = 1.4826
_ROWS_FOR_A_SCATTER = 2000
_LEAST_ROWS_FOR_A_SCATTER = 7


def _some_rows(values: np.ndarray) -> np.ndarray:
    return values[..., :: 1 + values.shape[-1] // _ROWS_FOR_A_SCATTER]


def robust_sigma(values: np.ndarray) -> np.ndarray:
    """Along the last axis, which stays, of values that scatter about 0."""
    sizes = np.sort(np.abs(_some_rows(values)))
    return np.maximum(_SIGMA_PER_MAD * sizes[..., [sizes.shape[-1] // 2]], 1e-100)


def find_outliers(
    residuals: np.ndarray, flux_weights: np.ndarray, doubt: np.ndarray, is_doubted: np.ndarray
) -> np.ndarray:
    """Whether each row of [channel, row] has a channel that the others do not explain, or is far off in flux.

    In the doubted rows, the model itself may be off by `doubt` in each channel, as it is in a deep event.
    """
    sigma = robust_sigma(residuals)
    scaled = _some_rows(residuals) / sigma
    ordinary = scaled[:, np.abs(scaled).max(axis=0) < 2 * _LIMIT_SIGMA]
    # With few rows the channels are taken as nearly independent.
    moments = ordinary @ ordinary.T + len(sigma) * np.eye(len(sigma))
    probes = np.vstack([np.linalg.inv(moments) / sigma.T, flux_weights])
    found = np.abs(probes @ residuals)
    limit = _LIMIT_SIGMA * robust_sigma(found)
    in_events = limit + np.abs(probes @ doubt)[:, None]
    # In a deep event the channels' ratios change too, with jitter and drift. Outliers are never most rows.
    if is_doubted.sum() >= _LEAST_ROWS_FOR_A_SCATTER:
        in_events = np.maximum(in_events, _LIMIT_SIGMA * robust_sigma(found[:, is_doubted]))
    limits = np.where(is_doubted, in_events, limit)
    return (found > limits).any(axis=0)


def find_spikes(values: np.ndarray, flux_weights: np.ndarray) -> np.ndarray:
    """The outliers that can be told with no trend: against the median of the four nearest rows."""
    padded = np.pad(values, [(0, 0), (2, 2)], "reflect")
    nearest = np.array([padded[:, start : start + values.shape[1]] for start in (0, 1, 3, 4)])
    median = (nearest.sum(axis=0) - nearest.max(axis=0) - nearest.min(axis=0)) / 2
    return find_outliers(
        values - median, flux_weights, np.zeros(len(values)), np.zeros(values.shape[1], bool)
    )
