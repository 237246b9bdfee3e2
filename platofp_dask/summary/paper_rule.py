"""The paper's way of assigning metrics: the rule of Table 5, and the scenario of Table 6."""

import numpy as np

from platofp_dask.config import BudgetSettings
from platofp_dask.window.metrics import PLANNED_METRICS, SLOT_BUDGETS, VERDICT_BIT

# A tally counts by place in this tuple. The paper's tests know no tailored centroid.
ASSIGNED_METRICS = ("none", *(name for name in PLANNED_METRICS if name != "tcob"))
METRIC_CODE = {name: code for code, name in enumerate(ASSIGNED_METRICS)}
N_FP_CLASSES = ("0", "1", "2+")
PAPER_METRICS = ("sfx", "efx", "ncob", "ecob")


def count_per_target(verdict_bits: np.ndarray, verdict: str, owner: np.ndarray, n_targets: int) -> np.ndarray:
    """How many of each target's contaminants have a verdict. `owner` is each contaminant's target."""
    return np.bincount(owner[verdict_bits & VERDICT_BIT[verdict] > 0], minlength=n_targets)


def choose_metric(verdict_bits: np.ndarray, owner: np.ndarray, n_targets: int) -> np.ndarray:
    """Each target's metric under Table 5, as a place in ASSIGNED_METRICS.

    No FP: the extended flux. One: the secondary flux if it catches it, else the nominal centroid. More:
    whichever of extended flux, nominal centroid and extended centroid catches most, the earlier in a tie.
    """
    n_fp = count_per_target(verdict_bits, "is_fp", owner, n_targets)
    n_sfx = count_per_target(verdict_bits, "sfx", owner, n_targets)
    contenders = ("efx", "ncob", "ecob")
    winner = np.argmax(
        [count_per_target(verdict_bits, name, owner, n_targets) for name in contenders], axis=0
    )
    for_several = np.array([METRIC_CODE[name] for name in contenders])[winner]
    for_one = np.where(n_sfx > 0, METRIC_CODE["sfx"], METRIC_CODE["ncob"])
    return np.select([n_fp == 0, n_fp == 1], [METRIC_CODE["efx"], for_one], for_several)


def budget_scenario(
    class_shares: list[float], sfx: float, ecob_not_ncob: float, ncob_not_efx: float, budget: BudgetSettings
) -> dict[str, dict[str, int]]:
    """Table 6: one camera's targets by N_FP class, shared out by the efficiencies as in Sect. 8.3."""
    n_one = round(class_shares[1] * budget.targets)
    n_several = min(round(class_shares[2] * budget.targets), budget.targets - n_one)
    n_none = budget.targets - n_one - n_several
    n_sfx = round(sfx * n_one)
    n_ecob = round(ecob_not_ncob * n_several)
    n_ncob = round(ncob_not_efx * (n_several - n_ecob))
    n_efx = n_several - n_ecob - n_ncob
    rows = {
        "0": {"targets": n_none, "efx": min(n_none, max(budget.flux - n_sfx - n_efx, 0))},
        "1": {"targets": n_one, "sfx": n_sfx, "ncob": n_one - n_sfx},
        "2+": {"targets": n_several, "efx": n_efx, "ncob": n_ncob, "ecob": n_ecob},
    }
    columns = ("targets", *PAPER_METRICS)
    rows["total"] = {name: sum(row.get(name, 0) for row in rows.values()) for name in columns}
    return {label: {name: row.get(name, 0) for name in columns} for label, row in rows.items()}


def demands(counts: dict[str, int], n_targets: int, n_shapes: int) -> dict[str, int]:
    """What an assignment asks of each on-board limit of Sect. 8.2, by the limit's name in `budget`."""
    slots = dict.fromkeys(SLOT_BUDGETS, 0)
    for name, metric in PLANNED_METRICS.items():
        slots[metric.budget] += counts.get(name, 0)
    return slots | {"targets": n_targets, "nominal_flux": n_targets, "mask_shapes": n_shapes}
