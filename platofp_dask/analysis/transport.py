"""The exact choice of at most one resource for each target, within each resource's capacity."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array

NOTHING = -1


def best_choice(values: np.ndarray, capacities: Sequence[int]) -> np.ndarray:
    """For `values[target, resource]`, the resource of each target, or NOTHING, with the highest sum.

    This is a transportation problem. Its matrix is totally unimodular, so the vertex at which the
    solver's crossover ends is whole-numbered, and no integer solver is needed.
    """
    choice = np.full(len(values), NOTHING)
    target, resource = np.nonzero(values > 0)
    if not len(target):
        return choice
    columns = np.arange(len(target))
    matrix = coo_array(
        (np.ones(2 * len(target)), (np.r_[target, len(values) + resource], np.r_[columns, columns])),
        shape=(len(values) + len(capacities), len(target)),
    )
    limits = np.r_[np.ones(len(values)), capacities]
    # Presolve takes longer here than the solution itself.
    result = linprog(
        -values[target, resource], matrix, limits, method="highs-ipm", options={"presolve": False}
    )
    if not result.success or np.abs(result.x - np.rint(result.x)).max() > 1e-6:
        raise RuntimeError(f"The solver found no whole-numbered optimum: {result.message}")
    chosen = result.x > 0.5
    choice[target[chosen]] = resource[chosen]
    return choice
