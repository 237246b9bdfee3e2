"""The terms of a trend: a spline that is broken at gaps, and the response to the pointing series."""

import math
from typing import NamedTuple

import numpy as np

# A pause this long may hide a jump, as after a manoeuvre.
_GAP_D = 0.08
_GAP_CADENCES = 3.5
_MOST_INTERVALS = 1500
# Drift changes how a channel responds to jitter, so the response is fitted anew this often.
_RESPONSE_D = 10
_ROWS_PER_RESPONSE = 200
_LEAST_ROWS_FOR_MOTION = 40
_NONLINEAR_MOTION_PX = 0.02
# The B-splines that reach into an interval between even knots, by degree, as [spline, power].
_B_SPLINES = (
    np.array([[1.0]]),
    np.array([[1.0, -1], [0, 1]]),
    np.array([[1, -2, 1], [1, 2, -2], [0, 0, 1]]) / 2,
    np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6,
)


class Stiffness(NamedTuple):
    degree: int
    knot_spacing_d: float


class Design(NamedTuple):
    """A matrix [row, term] in which each row has only a few entries."""

    terms: np.ndarray  # [entry, row]; unsigned, which spares the compiled loops a check
    entries: np.ndarray  # [entry, row]
    n_terms: int

    def beside(self, other: "Design") -> "Design":
        terms = np.vstack([self.terms, other.terms + self.n_terms])
        return Design(terms, np.vstack([self.entries, other.entries]), self.n_terms + other.n_terms)


class Pieces(NamedTuple):
    """The stretches between gaps."""

    of_row: np.ndarray
    start_d: np.ndarray
    length_d: np.ndarray


def find_pieces(time_d: np.ndarray, cadence_d: float) -> Pieces:
    last = np.flatnonzero(np.diff(time_d, append=np.inf) > max(_GAP_D, _GAP_CADENCES * cadence_d))
    first = np.r_[0, last[:-1] + 1]
    of_row = np.repeat(np.arange(len(first)), last + 1 - first)
    return Pieces(of_row, time_d[first], time_d[last] - time_d[first])


def spline_design(time_d: np.ndarray, pieces: Pieces, stiffness: Stiffness) -> Design:
    spacing_d = max(stiffness.knot_spacing_d, pieces.length_d.sum() / _MOST_INTERVALS)
    n_intervals = np.round(pieces.length_d / spacing_d).clip(1)
    intervals_per_d = n_intervals / (pieces.length_d + 1e-6)
    place = (time_d - pieces.start_d[pieces.of_row]) * intervals_per_d[pieces.of_row]
    interval = place.astype(np.uint32)
    first_term = np.r_[0, np.cumsum(n_intervals + stiffness.degree)].astype(np.uint32)
    terms = first_term[pieces.of_row] + interval + np.arange(stiffness.degree + 1, dtype=np.uint32)[:, None]
    entries = _B_SPLINES[stiffness.degree] @ _powers(place - interval, stiffness.degree)
    return Design(terms, entries, int(first_term[-1]))


def motion_design(time_d: np.ndarray, motion_px: np.ndarray | None) -> Design:
    """Terms for the quick part of the motion [x or y, row]. The spline takes up the slow part."""
    design = Design(np.empty((0, len(time_d)), np.uint32), np.empty((0, len(time_d))), 0)
    if motion_px is None or len(time_d) < _LEAST_ROWS_FOR_MOTION:
        return design
    span_d = time_d[-1] - time_d[0]
    powers = _powers(2 * (time_d - time_d[0]) / span_d - 1, 3)
    slow_px = motion_px @ powers.T @ np.linalg.pinv(powers @ powers.T) @ powers
    x_px, y_px = motion_px - slow_px
    causes = [x_px, y_px]
    if max(x_px.std(), y_px.std()) > _NONLINEAR_MOTION_PX:
        causes += [x_px**2, x_px * y_px, y_px**2]

    n_intervals = min(math.ceil(span_d / _RESPONSE_D), len(time_d) // _ROWS_PER_RESPONSE)
    stiffness = Stiffness(1, span_d / n_intervals) if n_intervals else Stiffness(0, span_d)
    whole = Pieces(np.zeros(len(time_d), int), time_d[:1], np.array([span_d]))
    eras = spline_design(time_d, whole, stiffness)
    for cause in causes:
        # A pointing series that stands still, but for rounding, gets no weight.
        design = design.beside(eras._replace(entries=eras.entries * (cause / max(cause.std(), 1e-6))))
    return design


def _powers(values: np.ndarray, degree: int) -> np.ndarray:
    powers = np.ones((degree + 1, len(values)))
    for power in range(degree):
        powers[power + 1] = powers[power] * values
    return powers
