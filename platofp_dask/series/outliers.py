"""Rows that a cosmic ray or a flare has spoilt.

Whole rows go, never single values: mending one pixel from a model would bend the event's image towards it.
"""

import numpy as np

_LIMIT_SIGMA = 4.5
_SIGMA_PER_MAD = 1.4826
_ROWS_FOR_A_MEDIAN = 2000


def robust_sigma(values: np.ndarray) -> np.ndarray:
    """Along the first axis, of values that scatter about 0."""
    some = values[:: 1 + len(values) // _ROWS_FOR_A_MEDIAN]
    return np.maximum(_SIGMA_PER_MAD * np.median(np.abs(some), axis=0), 1e-100)


def find_outliers(residuals: np.ndarray, flux_weights: np.ndarray, doubt: np.ndarray) -> np.ndarray:
    """Whether each row has a channel that the others do not explain, or is far off in the light curve.

    `doubt` [row, channel] is how far the model itself may be off, as it is in a deep event.
    """
    n_rows, n_channels = residuals.shape
    sigma = robust_sigma(residuals)
    scaled = residuals / sigma
    ordinary = scaled[np.abs(scaled).max(axis=1) < 2 * _LIMIT_SIGMA]
    # With few rows the channels are taken as nearly independent.
    moments = (ordinary.T @ ordinary + n_channels * np.eye(n_channels)) / (n_rows + n_channels)
    probes = np.column_stack([np.linalg.inv(moments) / sigma[:, None], flux_weights])
    found = residuals @ probes
    limits = _LIMIT_SIGMA * robust_sigma(found) + np.abs(doubt @ probes)
    return (np.abs(found) > limits).any(axis=1)
