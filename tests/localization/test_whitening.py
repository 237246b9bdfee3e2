"""The whitening, against NumPy's general routines."""

import numpy as np
import pytest

from platofp_dask.localization.whitening import log_determinant_of, whitening_of


@pytest.mark.parametrize("shape", [(1, 1), (3, 2, 4, 4), (2, 40, 40), (0, 4, 4)])
def test_it_inverts_the_root_and_gives_the_determinant(shape):
    samples = np.random.default_rng(0).normal(size=shape) * np.geomspace(1e-3, 10, shape[-1])[:, None]
    covariance = samples @ samples.swapaxes(-1, -2) + 1e-7 * np.eye(shape[-1])
    whitening = whitening_of(covariance)
    np.testing.assert_allclose(whitening, np.linalg.inv(np.linalg.cholesky(covariance)), rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(log_determinant_of(whitening), np.linalg.slogdet(covariance)[1])
