"""The test of the target, aimed at its rivals.

A chi-square over many windows spends its false alarms on directions in which no source could differ from the
target. So it is split in two: the part in the plane where the rivals that are hardest to tell differ most,
and the rest. The parts are independent, and the first gets most of the false-alarm rate. The plane follows
from the catalogue and the depth alone, so the p-value stays valid.
Up to two degrees of freedom are not split.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc, ndtr

from platofp_dask.vetting.evidence.batch import Batch
from platofp_dask.vetting.evidence.fits import Equations, solve, window_products
from platofp_dask.vetting.evidence.noise import Data
from platofp_dask.window.calibrated.readouts import AIMED_DEGREES, AIMED_SHARE

# A rival that would give about this chi-square is the hardest: smaller is hopeless, and larger is easy.
_HARDEST_CHI_SQUARE = 12.0
_N_RIVALS = 8


class TargetTest(NamedTuple):
    p_value: np.ndarray  # [signal]
    power: np.ndarray  # [signal, rival]: about how often the target would be rejected if that were the source


def tail(chi_square: np.ndarray, degrees: np.ndarray, n_noise_epochs: np.ndarray) -> np.ndarray:
    """The p-value, allowing for noise that is known from few epochs. With no degree of freedom it is 1."""
    some = np.maximum(degrees, 1)
    is_known = np.isinf(n_noise_epochs)
    estimated = fdtrc(some, np.where(is_known, 1, n_noise_epochs), chi_square / some)
    return np.where(degrees > 0, np.where(is_known, chdtrc(some, chi_square), estimated), 1.0)


def aimed_test(
    batch: Batch,
    data: Data,
    target: Equations,
    rivals: np.ndarray,
    prior: np.ndarray,
    false_alarm_rate: float,
) -> TargetTest:
    """`rivals` are the readouts [window, rival, readout] that each would give at the measured depth."""
    residual = target.readouts - target.directions[:, :, -1]
    vectors = np.concatenate([rivals * data.is_used[:, None], residual], axis=1)
    products = batch.by_signal(window_products(target, vectors[:, None])[0])
    left = solve(products, target.directions.shape[2]).left[:, 0]
    chi_square = np.diagonal(left, axis1=1, axis2=2).clip(0)

    weight = prior / (1 + chi_square[:, :-1] / _HARDEST_CHI_SQUARE) ** 2
    aimed, n_aimed = _in_the_plane(left, weight, data.degrees_of_freedom)
    rest = (chi_square - aimed).clip(0)
    n_rest = data.degrees_of_freedom - n_aimed
    share = np.select([n_rest == 0, n_aimed == 0], [1.0, 0.0], AIMED_SHARE)

    p_value = np.ones(len(share))
    missed = np.ones(weight.shape)
    for part, degrees, its_share in ((aimed, n_aimed, share), (rest, n_rest, 1 - share)):
        has_part = degrees > 0
        its_share = np.where(has_part, its_share, 1)
        p_part = tail(part[:, -1], degrees, batch.n_noise_epochs).clip(max=1 - 1e-16)
        p_value = np.where(has_part, np.minimum(p_value, -np.expm1(np.log1p(-p_part) / its_share)), p_value)
        # The root of a non-central chi-square is nearly Gaussian, with unit variance.
        threshold = np.sqrt(chdtri(np.maximum(degrees, 1), its_share * false_alarm_rate))[:, None]
        expected = np.sqrt(part[:, :-1] + np.maximum(degrees - 1, 0)[:, None])
        missed *= np.where(has_part[:, None], ndtr(threshold - expected), 1)
    return TargetTest(p_value, 1 - missed)


def _in_the_plane(left: np.ndarray, weight: np.ndarray, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each vector's chi-square along the principal axes of the weighted rivals, and the number of axes."""
    signals = np.arange(len(left))[:, None]
    strength = weight * np.diagonal(left, axis1=1, axis2=2)[:, :-1]
    chosen = np.argsort(-strength, axis=1)[:, :_N_RIVALS]
    root = np.sqrt(weight[signals, chosen])
    with_all = root[..., None] * left[signals, chosen]
    among_themselves = np.take_along_axis(with_all, chosen[:, None], axis=2) * root[:, None]
    spreads, axes = np.linalg.eigh(among_themselves)
    spreads = spreads[:, ::-1][:, :AIMED_DEGREES]
    axes = axes[..., ::-1][..., :AIMED_DEGREES]
    is_axis = (spreads > 1e-8 * spreads[:, :1].clip(1e-200)) & (degrees[:, None] > AIMED_DEGREES)
    along = axes.swapaxes(1, 2) @ with_all
    return (along**2 / np.where(is_axis, spreads, np.inf)[..., None]).sum(axis=1), is_axis.sum(axis=1)
