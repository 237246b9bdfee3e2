"""Three readings of the paper's rule (Table 5). None heeds the priorities and metrics of a target list."""

import numpy as np

from platofp_dask.assignment.onboard import OnBoard
from platofp_dask.assignment.paper.plan import UNAVAILABLE, Catches, Parts, at_full_strength
from platofp_dask.assignment.slots import (
    ECOB,
    EFX,
    FLUX,
    METRIC_NAMES,
    NCOB,
    NONE,
    RESOURCE_OF,
    RESOURCES,
    SFX,
    grant,
)
from platofp_dask.summary.paper_rule import PAPER_METRICS

_PAPER_CODES = np.array([METRIC_NAMES.index(name) for name in PAPER_METRICS])


def drawn_wishes(on_board: OnBoard, parts: Parts) -> np.ndarray:
    """The metric that most of a part's windows ask for on the run's own draw. NONE if they have no FP."""
    has_fp = on_board.windows["n_fp"].to_numpy() > 0
    asked = on_board.windows["paper_metric"]
    votes = np.column_stack([parts.sums((asked == name).to_numpy() & has_fp) for name in PAPER_METRICS])
    return np.where(votes.any(axis=1), _PAPER_CODES[votes.argmax(axis=1)], NONE)


def rule_on_the_draw(wishes: np.ndarray, catches: Catches, room: np.ndarray, *, cut: bool) -> np.ndarray:
    """With `cut`, the brightest are served until a budget ends. Those with no FP get the fluxes left over."""
    wanted = np.where(wishes == NONE, EFX, wishes)
    has_fp = wishes != NONE
    order = catches.parts.brightest_first
    units = catches.parts.units
    room = room.copy()
    has_mask = catches.caught[np.arange(len(wanted)), 0, wanted] != UNAVAILABLE
    may_ask = has_mask if cut else np.ones(len(wanted), bool)
    is_served = np.zeros(len(wanted), bool)
    overdraft = 0 if cut else len(wanted)
    for resource in range(len(RESOURCES)):
        asks = may_ask & (RESOURCE_OF[wanted] == resource)
        room[resource] += overdraft
        is_served |= grant(order[(asks & has_fp)[order]], units, room[resource])
        room[resource] -= overdraft
        is_served |= grant(order[(asks & ~has_fp)[order]], units, room[resource])
    return np.where(is_served, wanted, NONE)


def typical_wishes(on_board: OnBoard, catches: Catches) -> np.ndarray:
    """Table 5 for the mean eclipse, with one metric for each star. In a tie the expected catch decides."""
    n_fp = on_board.by_star(at_full_strength(catches.options, "typical_fp").astype(float))
    n_caught = on_board.by_star(at_full_strength(catches.options, "typical_caught").astype(float))
    expected = on_board.by_star(at_full_strength(catches.options, "caught").astype(float))
    n_fp = np.rint(n_fp / on_board.n_windows)
    for_one = np.where(2 * n_caught[:, SFX] >= on_board.n_windows, SFX, NCOB)
    contenders = np.array([EFX, NCOB, ECOB])
    for_several = contenders[(n_caught + 1e-3 * expected)[:, contenders].argmax(axis=1)]
    return np.select([n_fp == 0, n_fp == 1], [NONE, for_one], for_several)[catches.parts.star]


def fair_rule(wishes: np.ndarray, catches: Catches, room: np.ndarray) -> np.ndarray:
    """The rule at its strongest within the budgets, given `typical_wishes`.

    A scarce metric goes first to those who would lose most without it. Those who are turned away, and those
    with no FP, then take the idle centroids and fluxes in the same way.
    """
    caught = catches.caught[:, -1]
    room = room.copy()
    metric = np.full(len(wishes), NONE)
    parts = np.arange(len(wishes))
    best_flux = np.where(caught[:, SFX] > caught[:, EFX], SFX, EFX)
    fallback = caught[parts, best_flux].clip(0)
    for asked in np.broadcast_arrays(wishes, NCOB, ECOB, best_flux):
        offered = caught[parts, asked]
        for resource in range(len(RESOURCES)):
            asks = np.flatnonzero(
                (metric == NONE) & (RESOURCE_OF[asked] == resource) & (offered != UNAVAILABLE)
            )
            gain = offered[asks] - (0 if resource == FLUX else fallback[asks])
            is_served = grant(asks[np.argsort(-gain, kind="stable")], catches.parts.units, room[resource])
            metric[is_served] = asked[is_served]
    return metric
