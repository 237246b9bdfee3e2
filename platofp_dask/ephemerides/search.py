"""How crowded the sky is, and the pairs of ephemerides that are worth a closer look."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from platofp_dask.ephemerides.timing import MAX_PERIOD_MISMATCH, MIN_PERIOD_DENSITY, MIN_PHASE_CHANCE, Ratio
from platofp_dask.errors import PlatofpError

MAX_PAIRS = 20_000_000
_FIRST_RING_ARCSEC = 15.0  # a pixel: within it, nearer is no likelier
_RINGS_PER_OCTAVE = 2
_COUNTED_IN_FULL_ARCSEC = 300.0
_SAMPLE_SIZE = 1000
_NEIGHBOURS_PER_STAGE = 30
_FIRST_STAGE_NEIGHBOURS = 10


def chord(angle_arcsec: np.ndarray | float) -> np.ndarray:
    return 2 * np.sin(np.radians(angle_arcsec / 3600) / 2)


def separation_arcsec(vectors: np.ndarray, others: np.ndarray) -> np.ndarray:
    half_chord = np.linalg.norm(vectors - others, axis=-1) / 2
    return 3600 * np.degrees(2 * np.arcsin(np.minimum(half_chord, 1)))


@dataclass(frozen=True)
class Crowding:
    """The mean number of other stars' ephemerides within each radius of a signal."""

    radii_arcsec: np.ndarray
    n_within: np.ndarray

    @property
    def n_in_ring(self) -> np.ndarray:
        return np.diff(self.n_within, prepend=0)

    @property
    def trials(self) -> np.ndarray:
        """How many tries a pair in each ring stands for.

        They are those that are as near, times a factor for having looked in the other rings too. With it,
        1 / trials sums to 1 over a signal's neighbours.
        """
        return self.n_within * np.sum(self.n_in_ring / self.n_within)

    def trials_at(self, angle_arcsec: np.ndarray) -> np.ndarray:
        """inf beyond the last ring."""
        return np.append(self.trials, np.inf)[np.searchsorted(self.radii_arcsec, angle_arcsec)]


def measure_crowding(vectors: np.ndarray, n_signals: int, own_arcsec: float, max_arcsec: float) -> Crowding:
    """The signals are the first rows. What lies within `own_arcsec` of one is its own star."""
    n_octaves = np.log2(max_arcsec / _FIRST_RING_ARCSEC)
    radii_arcsec = _FIRST_RING_ARCSEC * 2 ** np.arange(0, n_octaves, 1 / _RINGS_PER_OCTAVE)
    radii_arcsec = np.append(radii_arcsec, max_arcsec)
    everything = cKDTree(vectors)

    def mean_within(centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
        n_pairs = cKDTree(centres).count_neighbors(everything, chord(np.append(own_arcsec, radii)))
        return (n_pairs[1:] - n_pairs[0]) / len(centres)

    # Wide rings hold so many that a sample will do. Sorted, it is the same for any order of the rows.
    signals = vectors[:n_signals]
    sample = signals[np.lexsort(signals.T)][:: max(n_signals // _SAMPLE_SIZE, 1)]
    is_near = radii_arcsec <= _COUNTED_IN_FULL_ARCSEC
    n_near = mean_within(signals, radii_arcsec[is_near])
    n_far = mean_within(sample, radii_arcsec[~is_near])
    n_within = np.maximum(np.append(n_near, n_far), 1 / n_signals)
    return Crowding(radii_arcsec, np.maximum.accumulate(n_within))


class Stage(NamedTuple):
    """Pairs out to `radius_arcsec`, of which those beyond the stage before stand for at least `trials`."""

    inner_arcsec: float
    radius_arcsec: float
    trials: float


def stages_of(crowding: Crowding, first_arcsec: float) -> list[Stage]:
    """The first stage reaches at least `first_arcsec`, and takes all periods that agree."""
    radii_arcsec = crowding.radii_arcsec
    stages: list[Stage] = []
    inner_arcsec = -1.0
    trials = 0.0
    n_neighbours = _FIRST_STAGE_NEIGHBOURS
    while True:
        is_beyond = (crowding.n_within > n_neighbours) & (radii_arcsec >= first_arcsec)
        is_beyond &= radii_arcsec > inner_arcsec
        if not is_beyond[:-1].any():
            return [*stages, Stage(inner_arcsec, radii_arcsec[-1], trials)]
        ring = int(is_beyond.argmax())
        stages.append(Stage(inner_arcsec, radii_arcsec[ring], trials))
        inner_arcsec = radii_arcsec[ring]
        trials = crowding.trials[ring + 1]
        n_neighbours = _NEIGHBOURS_PER_STAGE * crowding.n_within[ring]


def candidate_pairs(
    vectors: np.ndarray, period_d: np.ndarray, ratio: Ratio, stage: Stage, max_bound: float
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of all pairs of a stage that could have so low a bound, with the first's period at `ratio`.

    The more tries a separation stands for, the better the periods must agree. So each stage finds a few
    pairs for each row, however many rows there are.
    """
    tolerance = MAX_PERIOD_MISMATCH
    if stage.trials:
        least_bound_per_mismatch = 2 * MIN_PERIOD_DENSITY * MIN_PHASE_CHANCE * stage.trials / ratio.share
        tolerance = min(tolerance, max_bound / least_bound_per_mismatch)
    # In these units, a pair is at most 1 apart along each of the four axes.
    places = vectors / chord(stage.radius_arcsec)
    parents = _tree(np.column_stack([places, np.log(period_d * ratio.value) / tolerance]))
    signals = _tree(np.column_stack([places, np.log(period_d) / tolerance]))
    _require_few_pairs(signals, parents)
    pairs = signals.sparse_distance_matrix(parents, 1.000001, p=np.inf, output_type="ndarray")
    angle_arcsec = separation_arcsec(vectors[pairs["i"]], vectors[pairs["j"]])
    is_kept = (angle_arcsec > stage.inner_arcsec) & (angle_arcsec <= stage.radius_arcsec)
    is_kept &= pairs["i"] != pairs["j"]
    return pairs["i"][is_kept], pairs["j"][is_kept]


def _tree(points: np.ndarray) -> cKDTree:
    return cKDTree(points, balanced_tree=False)


def _require_few_pairs(signals: cKDTree, parents: cKDTree) -> None:
    sample = signals.data[:: max(signals.n // _SAMPLE_SIZE, 1)]
    n_each = parents.query_ball_point(sample, 1, p=np.inf, return_length=True)
    if n_each.sum() * signals.n > MAX_PAIRS * len(sample):
        raise PlatofpError(
            f"Over {MAX_PAIRS:,} pairs of rows have the same period. Give the periods with all their digits, "
            "remove those that only stand for a blank, or lower match.max_separation_deg."
        )
