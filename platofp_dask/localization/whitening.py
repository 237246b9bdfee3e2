"""Whitening: the linear map that turns correlated errors into independent ones of unit variance."""

import numpy as np

from platofp_dask.support.compiled import compiled


def whitening_of(covariance: np.ndarray) -> np.ndarray:
    """L^-1 of each covariance C = L L' [..., row, row], where L is lower triangular (Cholesky).

    So C^-1 is (L^-1)' L^-1, and a chi-square a' C^-1 a is the sum of the squares of L^-1 a.
    """
    roots = np.linalg.cholesky(covariance)
    return _triangular_inverses(roots.reshape(-1, *roots.shape[-2:])).reshape(roots.shape)


def log_determinant_of(whitening: np.ndarray) -> np.ndarray:
    """ln det C, from its whitening. A triangular matrix's determinant is the product of its diagonal."""
    return -2 * np.log(np.diagonal(whitening, axis1=-2, axis2=-1)).sum(axis=-1)


@compiled
def _triangular_inverses(lower: np.ndarray) -> np.ndarray:
    """Forward substitution, for [matrix, row, column]. NumPy has only the slower general inverse."""
    inverses = np.zeros(lower.shape)
    for n in range(len(lower)):
        for row in range(lower.shape[1]):
            inverses[n, row, row] = 1
            for above in range(row):
                factor = lower[n, row, above]
                for column in range(above + 1):
                    inverses[n, row, column] -= factor * inverses[n, above, column]
            for column in range(row + 1):
                inverses[n, row, column] /= lower[n, row, row]
    return inverses
