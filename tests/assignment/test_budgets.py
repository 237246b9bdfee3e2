"""The best of the stars' choices, against brute force and a plain linear programme."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.sparse import coo_array

from platofp_dask.assignment import budgets
from platofp_dask.assignment.budgets import StarChoices, best_choice, best_total
from platofp_dask.assignment.slots import grant, slots_used


def taken(slots, n_units):
    return (slots[..., None] >> np.arange(n_units) & 1).reshape(*slots.shape[:-1], -1)


@given(seed=st.integers(0, 10_000), n_units=st.integers(1, 3), has_ties=st.booleans())
def test_the_choice_equals_brute_force(seed, n_units, has_ties):
    random = np.random.default_rng(seed)
    values = random.uniform(0, 3, (6, 4)).round(0 if has_ties else 9) * [0.2, 1, 1, 1]
    slots = (random.integers(2**n_units, size=(6, 4, 3)) * (random.random((6, 4, 3)) < 0.5)).astype(np.uint32)
    slots[:, 0], room = 0, random.integers(0, 4, (3, n_units)).astype(float)
    plans = np.array(list(itertools.product(range(4), repeat=6)))
    fits = (taken(slots[np.arange(6), plans], n_units).sum(axis=1) <= room.ravel()).all(axis=1)
    best = values[np.arange(6), plans[fits]].sum(axis=1).max()

    choices = StarChoices(4 * np.arange(7), values.ravel(), slots.reshape(-1, 3), n_units)
    optimum = best_choice(choices, room)
    assert (optimum.chosen // 4 == np.arange(6)).all()
    assert (slots_used(choices.slots[optimum.chosen], n_units) <= room).all()
    assert choices.value[optimum.chosen].sum() == pytest.approx(best)
    assert min(optimum.bound, best_total(choices, room) + 1e-9) >= best - 1e-9


@pytest.mark.parametrize("has_ties", [False, True])
def test_a_large_choice_equals_the_linear_programme(has_ties):
    """With one camera the programme's optimum is whole-numbered. Prices alone settle most stars here."""
    random, n_stars, room = np.random.default_rng(0), 6000, np.array([[2500.0], [600], [400]])
    values = (
        random.random((n_stars, 1))
        * random.uniform(0.7, 1, (n_stars, 4)).round(1 if has_ties else 9)
        * [0, 1, 1, 1]
    )
    slots = np.tile(np.eye(4, 3, -1, np.uint32), (n_stars, 1))
    choices = StarChoices(4 * np.arange(n_stars + 1), values.ravel(), slots, 1)
    star, resource = np.divmod(np.arange(3 * n_stars), 3)
    matrix = coo_array(
        (np.ones(6 * n_stars), (np.r_[star, n_stars + resource], np.tile(np.arange(3 * n_stars), 2)))
    )
    exact = linprog(-values[:, 1:].ravel(), matrix, np.r_[np.ones(n_stars), room.ravel()], method="highs-ipm")

    optimum = best_choice(choices, room)
    np.testing.assert_array_equal(slots_used(slots[optimum.chosen], 1), room)
    assert choices.value[optimum.chosen].sum() == pytest.approx(-exact.fun, rel=1e-6)
    assert -exact.fun - 1e-6 <= optimum.bound < -exact.fun * (1 + 1e-5)
    assert best_total(choices, room) == pytest.approx(-exact.fun, rel=1e-3)
    np.testing.assert_allclose(optimum.prices.ravel(), -exact.ineqlin.marginals[-3:], atol=2e-3)


def test_a_star_is_served_in_all_of_its_units_or_in_none():
    room = np.array([1.0, 2, 0])
    served = grant(np.array([3, 0, 1, 2, 4]), np.array([0b011, 0b011, 0b010, 0b110, 0b010], np.uint32), room)
    assert (served.tolist(), room.tolist()) == ([True, False, True, False, False], [0, 0, 0])


def test_the_bound_is_that_of_the_prices_and_is_never_raised_to_fit_the_plan(monkeypatch):
    values = np.random.default_rng(1).uniform(0, 1, (50, 4)) * [0, 1, 1, 1]
    slots = np.tile(np.eye(4, 3, -1, np.uint32), (50, 1))
    choices = StarChoices(4 * np.arange(51), values.ravel(), slots, 1)
    room = np.array([[20.0], [5], [5]])
    optimum = best_choice(choices, room)
    profits = values - np.r_[0, optimum.prices.ravel()]
    assert optimum.bound == pytest.approx(profits.max(axis=1).sum() + (optimum.prices * room).sum())

    monkeypatch.setattr(budgets, "_bound", lambda *_: 1.0)
    assert best_choice(choices, room).bound == 1.0 < values.ravel()[optimum.chosen].sum()
