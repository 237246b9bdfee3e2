"""The trend: a linear fit to the rows outside events, with one design for all channels.

So a loss is the same weighted sum of rows in every channel, and the channels' ratios are the source's
whatever the event's shape. The loops are compiled, since SciPy's sparse products take five times as long.
"""

from typing import NamedTuple

import numpy as np

from platofp_dask.series.design import Design
from platofp_dask.support.compiled import compiled

# Keeps the fit solvable. What the rows leave open gets a huge variance, and so no weight.
_RIDGE = 1e-8


class Sums(NamedTuple):
    """Weighted sums of rows. Sum n takes the listed rows from `first[n]` up to `first[n + 1]`."""

    rows: np.ndarray
    weights: np.ndarray
    first: np.ndarray

    def of(self, values: np.ndarray) -> np.ndarray:
        """[channel, sum] of values [channel, row]."""
        return _sums(values, *self)


class Trend:
    """The fit to the used rows of values [channel, row], which should be about 0 on the whole."""

    def __init__(self, design: Design, values: np.ndarray, is_used: np.ndarray) -> None:
        self.design = design
        self.is_used = is_used
        self.used_rows = np.flatnonzero(is_used)
        gram = _gram(*design, self.used_rows)
        self.inverse_gram = np.linalg.inv(gram + _RIDGE * np.eye(design.n_terms))
        self.residuals = values - self._fitted(values, self.used_rows)
        n_fitted = design.n_terms - _RIDGE * np.trace(self.inverse_gram)
        # The share of white noise's variance that the fit leaves in the used rows.
        self.free_share = 1 - n_fitted / len(self.used_rows)

    def variances_of(self, sums: Sums) -> np.ndarray:
        """Of sums of the fitted trend, under white noise of variance 1."""
        return _variances(self.design.terms, self.design.entries, self.inverse_gram, *sums)

    def rows_behind(self, weights: np.ndarray) -> np.ndarray:
        """The rows' weights in a weighted sum of the fitted trend."""
        return self.is_used * self._fitted(weights[None], np.flatnonzero(weights))[0]

    def _fitted(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        coefficients = _onto_terms(*self.design, values, rows) @ self.inverse_gram
        return _onto_rows(self.design.terms, self.design.entries, coefficients)


@compiled
def _gram(terms: np.ndarray, entries: np.ndarray, n_terms: int, rows: np.ndarray) -> np.ndarray:
    gram = np.zeros((n_terms, n_terms))
    for row in rows.astype(np.uint32):
        for one in range(len(terms)):
            term = terms[one, row]
            entry = entries[one, row]
            for other in range(one + 1):
                gram[term, terms[other, row]] += entry * entries[other, row]
    # A row's terms rise, so only the lower half is filled.
    for one in range(n_terms):
        for other in range(one):
            gram[other, one] = gram[one, other]
    return gram


@compiled
def _onto_terms(
    terms: np.ndarray, entries: np.ndarray, n_terms: int, values: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    sums = np.zeros((len(values), n_terms))
    for channel in range(len(values)):
        for row in rows:
            for n in range(len(terms)):
                sums[channel, terms[n, row]] += entries[n, row] * values[channel, row]
    return sums


@compiled
def _onto_rows(terms: np.ndarray, entries: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    fitted = np.zeros((len(coefficients), terms.shape[1]))
    for channel in range(len(fitted)):
        for n in range(len(terms)):
            for row in range(terms.shape[1]):
                fitted[channel, row] += entries[n, row] * coefficients[channel, terms[n, row]]
    return fitted


@compiled
def _sums(values: np.ndarray, rows: np.ndarray, weights: np.ndarray, first: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(values), len(first) - 1))
    for channel in range(len(values)):
        for which in range(len(first) - 1):
            for n in range(first[which], first[which + 1]):
                sums[channel, which] += weights[n] * values[channel, rows[n]]
    return sums


@compiled
def _variances(
    terms: np.ndarray,
    entries: np.ndarray,
    inverse_gram: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    first: np.ndarray,
) -> np.ndarray:
    variances = np.zeros(len(first) - 1)
    summed = np.zeros(len(inverse_gram))
    last_sum = np.full(len(inverse_gram), -1)  # in which each term was met
    met = np.empty(len(inverse_gram), np.int64)
    for which in range(len(variances)):
        n_met = 0
        for n in range(first[which], first[which + 1]):
            for entry in range(len(terms)):
                term = terms[entry, rows[n]]
                if last_sum[term] != which:
                    last_sum[term] = which
                    summed[term] = 0
                    met[n_met] = term
                    n_met += 1
                summed[term] += weights[n] * entries[entry, rows[n]]
        for one in met[:n_met]:
            for other in met[:n_met]:
                variances[which] += summed[one] * inverse_gram[one, other] * summed[other]
    return variances
