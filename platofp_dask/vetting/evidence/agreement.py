"""Whether a signal's windows, groups and quarters agree on one source, and which of them does not."""

from typing import NamedTuple

import numpy as np

from platofp_dask.vetting.evidence.experiment import Experiment
from platofp_dask.vetting.evidence.fits import solve
from platofp_dask.vetting.evidence.target_test import tail

# Parts that explain a disagreement about as well as the best one are named with it.
_ALIKE_CHI_SQUARE = 4.0
# With this many readouts, the other parts show how well any part can be expected to fit.
_ENOUGH_READOUTS = 30


class Part(NamedTuple):
    """Some of a signal's windows. None stands for all units, or all quarters."""

    unit: int | None
    quarter: int | None


def agreement(experiment: Experiment, products: np.ndarray, n_used: np.ndarray) -> tuple[float, list[Part]]:
    """The p-value of the part that agrees least with the others, allowing for their number, and that part.

    `products` are each window's `fit_products` for the likeliest star, and `n_used` its number of readouts.
    """
    parts, is_in = _parts(experiment)
    if not parts:
        return np.nan, []
    n_parameters = products.shape[1] - 1
    whole = solve(products.sum(axis=0), n_parameters).left[0, 0]
    without = solve(np.tensordot(~is_in, products, axes=1), n_parameters).left[:, 0, 0]
    degrees = is_in @ n_used
    n_others = n_used.sum() - degrees
    usual_misfit = np.where(n_others >= _ENOUGH_READOUTS, without / np.maximum(n_others, 1), 1).clip(1)
    gain = (whole - without).clip(0) / usual_misfit
    p_values = tail(gain, degrees, np.array(experiment.n_noise_epochs))
    # Akaike's criterion picks the part, since p-values underflow.
    merit = gain - 2 * degrees
    best = merit.argmax()
    is_odd = (merit > merit[best] - _ALIKE_CHI_SQUARE) & ~(is_in & is_in[best]).any(axis=1)
    is_odd[best] = True
    return min(len(parts) * p_values.min(), 1.0), [parts[n] for n in np.flatnonzero(is_odd)]


def _parts(experiment: Experiment) -> tuple[list[Part], np.ndarray]:
    """The quarters, the units and the single windows, each set once, with their windows as [part, window]."""
    units = np.array([window.unit for window in experiment.windows])
    quarters = np.array([window.quarter for window in experiment.windows])
    members = {Part(None, quarter): quarters == quarter for quarter in np.unique(quarters).tolist()}
    members |= {Part(unit, None): units == unit for unit in np.unique(units).tolist()}
    for unit, quarter in zip(units.tolist(), quarters.tolist(), strict=True):
        members[Part(unit, quarter)] = (units == unit) & (quarters == quarter)
    distinct: dict[bytes, Part] = {}
    for part, is_in in members.items():
        if not is_in.all():
            distinct.setdefault(is_in.tobytes(), part)
    parts = list(distinct.values())
    return parts, np.array([members[part] for part in parts])
