"""Three frequentist tests: is there an event, did the target make it, and do the windows agree?"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc, ndtr, ndtri, stdtr

from platofp_dask.localization.experiment import Experiment, SignalBatch
from platofp_dask.localization.likelihood import ROUNDING, LinearModel, Observed, marginalise, window_products
from platofp_dask.localization.whitening import whitening_of
from platofp_dask.response import AIMED_DEGREES, AIMED_SHARE

# Tuned constants.
# A loss of light is an event from this significance on. Assumed: real noise has long tails. Doubled: 4
# verdicts.
EVENT_SIGMA = 4.0
# The test aims at rivals that would give about this chi-square. It is the default threshold in the plane.
# Doubled: 3 p-values.
_HARDEST_CHI_SQUARE = 12.0
# So many rivals set the plane. Chosen for speed. Doubled: 1 p-value.
_N_AIMED_RIVALS = 8
# Parts that explain a disagreement within this chi-square of the best are named with it. Two sigma. Doubled:
# 1 note.
_ALIKE_CHI_SQUARE = 4.0
# With so many readouts, the other parts show how well a part can fit. Chosen on real stamps: about one's
# pixels. Doubled: nothing.
_ENOUGH_READOUTS = 30


class Part(NamedTuple):
    """Some of a signal's windows. None stands for all units, or all quarters."""

    unit: int | None
    quarter: int | None


def p_value_of(chi_square: np.ndarray, degrees: np.ndarray, n_noise_epochs: np.ndarray) -> np.ndarray:
    """The upper tail of a chi-square. With no degree of freedom it is 1.

    If the noise was itself estimated from N epochs, chi2 / degrees follows Fisher's F(degrees, N) instead.
    """
    some = np.maximum(degrees, 1)
    is_known = np.isinf(n_noise_epochs)
    estimated = fdtrc(some, np.where(is_known, 1, n_noise_epochs), chi_square / some)
    return np.where(degrees > 0, np.where(is_known, chdtrc(some, chi_square), estimated), 1.0)


def event_sigma(
    batch: SignalBatch,
    observed: Observed,
    templates: np.ndarray,
    widening: np.ndarray,
    is_counted: np.ndarray,
) -> np.ndarray:
    """How surely any source lost light, in Gaussian sigmas, by the windows `is_counted`: [signal].

    Each template [window, source, readout] is a matched filter under the noise alone,

        z = t' C^-1 y / sqrt(t' C^-1 t),

    so an event counts wherever in the window it lies. The largest z is divided by `widening` [signal], and
    follows Student's t if the noise is estimated. Its p-value is multiplied by the number of independent
    trials, for which we take the readouts of the largest window: all windows see the same few places.
    """
    unit = np.eye(observed.noise.shape[1])
    noise = (observed.noise + ~observed.is_used[:, None] * unit) * (1 + ROUNDING * unit)
    whitening = whitening_of(noise) * (observed.is_used & is_counted[:, None])[:, None]
    white = templates @ whitening.swapaxes(1, 2)
    # The common modes, and last the data.
    given = np.concatenate([observed.common_modes, observed.readouts[:, None]], axis=1)
    given = given @ whitening.swapaxes(1, 2)
    with_given = batch.by_signal(white @ given.swapaxes(1, 2))
    among_given = batch.by_signal(given @ given.swapaxes(1, 2))
    # The modes are marginalised by Woodbury's identity.
    with_modes = with_given[..., :-1]
    gain = with_modes @ np.linalg.inv(among_given[:, :-1, :-1] + np.eye(with_modes.shape[2]))
    with_data = with_given[..., -1] - (gain * among_given[:, None, -1, :-1]).sum(axis=2)
    with_itself = batch.by_signal((white**2).sum(axis=2)) - (gain * with_modes).sum(axis=2)
    best = (with_data / np.sqrt(with_itself.clip(1e-300))).max(axis=1) / widening
    n_trials = np.maximum.reduceat(observed.is_used.sum(axis=1), batch.first[:-1])
    p_value = stdtr(batch.n_noise_epochs.clip(max=1e9), -best) * n_trials
    return -ndtri(p_value.clip(1e-300, 0.5))


def aimed_test(
    batch: SignalBatch,
    observed: Observed,
    target: LinearModel,
    rivals: np.ndarray,
    prior: np.ndarray,
    false_alarm_rate: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The target's p-value [signal], and the test's power [signal, rival] against each rival.

    `rivals` are the readouts [window, rival, readout] that each would give at the measured depth.

    A chi-square over many windows spends its false alarms on directions in which no source could differ from
    the target. So it is split in two independent parts: that in the plane where the hardest rivals differ,
    and the rest. With the shares a and 1 - a of the false alarms, they combine by a weighted Sidak
    correction:

        p = min(1 - (1 - p_plane)^(1 / a), 1 - (1 - p_rest)^(1 / (1 - a)))

    The plane follows from the catalogue and the depth alone, so p stays uniform for the target's own signals.
    Up to two degrees of freedom are not split.
    """
    vectors = np.concatenate([rivals * observed.is_used[:, None], target.residual], axis=1)
    products = batch.by_signal(window_products(target, vectors[:, None])[0])
    products = marginalise(products, target.jacobian.shape[2]).products[:, 0]
    chi_square = np.diagonal(products, axis1=1, axis2=2).clip(0)  # of each rival, and last of the data

    # A rival with a far smaller chi-square is hopeless, and one with a far larger is caught anyway.
    weight = prior / (1 + chi_square[:, :-1] / _HARDEST_CHI_SQUARE) ** 2
    in_plane, n_in_plane = _in_the_plane(products, weight, observed.degrees_of_freedom)
    rest = (chi_square - in_plane).clip(0)
    n_rest = observed.degrees_of_freedom - n_in_plane
    share = np.select([n_rest == 0, n_in_plane == 0], [1.0, 0.0], AIMED_SHARE)

    p_value = np.ones(len(share))
    missed = np.ones(weight.shape)
    for part, degrees, its_share in ((in_plane, n_in_plane, share), (rest, n_rest, 1 - share)):
        has_part = degrees > 0
        its_share = np.where(has_part, its_share, 1)
        p_part = p_value_of(part[:, -1], degrees, batch.n_noise_epochs).clip(max=1 - 1e-16)
        p_value = np.where(has_part, np.minimum(p_value, -np.expm1(np.log1p(-p_part) / its_share)), p_value)
        # The root of a non-central chi-square is nearly Gaussian, with unit variance.
        threshold = np.sqrt(chdtri(np.maximum(degrees, 1), its_share * false_alarm_rate))[:, None]
        expected = np.sqrt(part[:, :-1] + np.maximum(degrees - 1, 0)[:, None])
        missed *= np.where(has_part[:, None], ndtr(threshold - expected), 1)
    return p_value, 1 - missed


def _in_the_plane(
    products: np.ndarray, weight: np.ndarray, degrees: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each vector's chi-square along the leading principal axes of the weighted rivals, and their number.

    Only the vectors' products [signal, vector, vector] are at hand, so the axes come from the eigenvectors of
    the rivals' Gram matrix, as in kernel principal component analysis.
    """
    signals = np.arange(len(products))[:, None]
    strength = weight * np.diagonal(products, axis1=1, axis2=2)[:, :-1]
    chosen = np.argsort(-strength, axis=1)[:, :_N_AIMED_RIVALS]
    root = np.sqrt(weight[signals, chosen])
    with_all = root[..., None] * products[signals, chosen]
    gram = np.take_along_axis(with_all, chosen[:, None], axis=2) * root[:, None]
    spreads, axes = np.linalg.eigh(gram)
    spreads = spreads[:, ::-1][:, :AIMED_DEGREES]
    axes = axes[..., ::-1][..., :AIMED_DEGREES]
    is_axis = (spreads > 1e-8 * spreads[:, :1].clip(1e-200)) & (degrees[:, None] > AIMED_DEGREES)
    along = axes.swapaxes(1, 2) @ with_all
    return (along**2 / np.where(is_axis, spreads, np.inf)[..., None]).sum(axis=1), is_axis.sum(axis=1)


def agreement(experiment: Experiment, products: np.ndarray, n_used: np.ndarray) -> tuple[float, list[Part]]:
    """The p-value that all parts agree, and the part that best explains any doubt, or several alike.

    Each quarter, unit and window is left out in turn (a jackknife). If all agree, the chi-square falls by one
    with as many degrees of freedom as the part has readouts. The least p-value is multiplied by the number of
    parts (Bonferroni). `products` [window, row, row] are those of the likeliest source's fit, and `n_used`
    [window] counts the readouts.
    """
    parts, is_in = _parts(experiment)
    if not parts:
        return np.nan, []
    n_parameters = products.shape[1] - 1
    whole = marginalise(products.sum(axis=0), n_parameters).products[0, 0]
    without = marginalise(np.tensordot(~is_in, products, axes=1), n_parameters).products[:, 0, 0]
    degrees = is_in @ n_used
    n_others = n_used.sum() - degrees
    # A deep eclipse in many pixels shows the PSF's faults in every part, and that is no disagreement.
    usual_misfit = np.where(n_others >= _ENOUGH_READOUTS, without / np.maximum(n_others, 1), 1).clip(1)
    gain = (whole - without).clip(0) / usual_misfit
    p_values = p_value_of(gain, degrees, np.array(experiment.n_noise_epochs))
    # Akaike's criterion picks the part, since p-values underflow.
    merit = gain - 2 * degrees
    best = merit.argmax()
    is_odd = (merit > merit[best] - _ALIKE_CHI_SQUARE) & ~(is_in & is_in[best]).any(axis=1)
    is_odd[best] = True
    return min(len(parts) * p_values.min(), 1.0), [parts[n] for n in np.flatnonzero(is_odd)]


def windows_in(experiment: Experiment, part: Part) -> np.ndarray:
    return np.array(
        [part.unit in (None, its.unit) and part.quarter in (None, its.quarter) for its in experiment.windows]
    )


def _parts(experiment: Experiment) -> tuple[list[Part], np.ndarray]:
    """The quarters, the units and the single windows, each set once, with their windows as [part, window]."""
    pairs = [(window.unit, window.quarter) for window in experiment.windows]
    if len(pairs) == 1:
        return [], np.zeros((0, 1), bool)
    candidates = [Part(None, quarter) for quarter in sorted({quarter for _, quarter in pairs})]
    candidates += [Part(unit, None) for unit in sorted({unit for unit, _ in pairs})]
    candidates += [Part(*pair) for pair in pairs]
    members = {part: windows_in(experiment, part) for part in candidates}
    distinct: dict[bytes, Part] = {}
    for part, is_in in members.items():
        if not is_in.all():
            distinct.setdefault(is_in.tobytes(), part)
    parts = list(distinct.values())
    return parts, np.array([members[part] for part in parts])
