"""The trend: a spline that is broken at gaps, and the response to the pointing series.

It is a linear fit with one design for all channels, to the rows outside events. So a loss is the same
weighted sum of rows in every channel, and the channels' ratios are the source's whatever the event's shape.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline

# A pause this long may hide a jump, as after a manoeuvre.
_GAP_D = 0.08
_GAP_CADENCES = 3.5
_MOST_INTERVALS = 1500
# Drift changes how a channel responds to jitter, so the response is fitted anew this often.
_RESPONSE_D = 10
_ROWS_PER_RESPONSE = 200
_LEAST_ROWS_FOR_MOTION = 40
_NONLINEAR_MOTION_PX = 0.02
# Keeps the fit solvable. What the rows leave open gets a huge variance, and so no weight.
_RIDGE = 1e-8


class Stiffness(NamedTuple):
    degree: int
    knot_spacing_d: float


class Trend:
    """The fit of a design [row, term] to the used rows of values [row, channel]."""

    def __init__(self, design: sparse.csr_array, values: np.ndarray, is_used: np.ndarray) -> None:
        self.design = design
        self.is_used = is_used
        used = design[is_used]
        transposed = used.T.tocsr()
        gram = (transposed @ used).toarray() + _RIDGE * np.eye(design.shape[1])
        self.inverse_gram = _inverse(gram)
        mean = values[is_used].mean(axis=0)
        terms = self.inverse_gram @ (transposed @ (values[is_used] - mean))
        self.fitted = mean + design @ terms
        self.residuals = values - self.fitted

    @property
    def free_share(self) -> float:
        """The share of white noise's variance that the fit leaves in the used rows."""
        n_fitted = len(self.inverse_gram) - _RIDGE * np.trace(self.inverse_gram)
        return 1 - n_fitted / self.is_used.sum()

    def variances_of(self, sums: sparse.csr_array) -> np.ndarray:
        """Of each weighted sum [sum, row] of the fitted trend, under white noise of variance 1."""
        terms = sums @ self.design
        return np.einsum("st,st->s", terms @ self.inverse_gram, terms.toarray())

    def rows_behind(self, weights: np.ndarray) -> np.ndarray:
        """The rows' weights in a weighted sum of the fitted trend."""
        return self.is_used * (self.design @ (self.inverse_gram @ (weights @ self.design)))


def _inverse(gram: np.ndarray) -> np.ndarray:
    return linalg.cho_solve(linalg.cho_factor(gram, check_finite=False), np.eye(len(gram)))


def piece_numbers(time_d: np.ndarray, cadence_d: float) -> np.ndarray:
    """Each row's stretch between gaps."""
    is_gap = np.diff(time_d) > max(_GAP_D, _GAP_CADENCES * cadence_d)
    return np.r_[0, np.cumsum(is_gap)]


def piece_spans_d(time_d: np.ndarray, piece: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each piece's start and length."""
    first = np.flatnonzero(np.diff(piece, prepend=-1))
    last = np.r_[first[1:], len(piece)] - 1
    return time_d[first], time_d[last] - time_d[first]


def spline_design(time_d: np.ndarray, piece: np.ndarray, stiffness: Stiffness) -> sparse.csr_array:
    start_d, length_d = piece_spans_d(time_d, piece)
    spacing_d = max(stiffness.knot_spacing_d, length_d.sum() / _MOST_INTERVALS)
    n_intervals = np.round(length_d / spacing_d).clip(1)
    # The pieces are laid end to end, with a knot at each whole number. Repeated knots break the spline.
    edges = np.r_[0, np.cumsum(n_intervals)]
    progress = (time_d - start_d[piece]) / (length_d[piece] + 1e-6)
    knots = np.sort(np.r_[np.arange(edges[-1] + 1), np.repeat(edges, stiffness.degree)])
    return BSpline.design_matrix(edges[piece] + progress * n_intervals[piece], knots, stiffness.degree)


def motion_design(time_d: np.ndarray, motion_px: np.ndarray | None) -> sparse.csr_array:
    """Terms for the quick part of the motion. The spline takes up the slow part."""
    if motion_px is None or len(time_d) < _LEAST_ROWS_FOR_MOTION:
        return sparse.csr_array((len(time_d), 0))
    span_d = time_d[-1] - time_d[0]
    powers = np.vander(2 * (time_d - time_d[0]) / span_d - 1, 4)
    quick_px = motion_px - powers @ np.linalg.lstsq(powers, motion_px)[0]
    terms = list(quick_px.T)
    if quick_px.std() > _NONLINEAR_MOTION_PX:
        x_px, y_px = terms
        terms += [x_px**2, x_px * y_px, y_px**2]

    n_intervals = min(math.ceil(span_d / _RESPONSE_D), len(time_d) // _ROWS_PER_RESPONSE)
    stiffness = Stiffness(1, span_d / n_intervals) if n_intervals else Stiffness(0, span_d)
    eras = spline_design(time_d, np.zeros(len(time_d), int), stiffness)
    # A pointing series that stands still, but for rounding, gets no weight.
    scaled = [eras * (term / max(term.std(), 1e-6))[:, None] for term in terms]
    return sparse.hstack(scaled, format="csr")
