"""Two published models with no closed form, against scipy's integrators on the papers' own equations."""

import numpy as np
import pytest

import chebeq
from cash_management import CashManagement
from habits import Habits
from other_code import shoot_cash, sweep_habits
from support import assert_covers


@pytest.mark.parametrize("model", [Habits(), Habits(gamma=3.0, kappa=0.1, r=0.02)])
def test_habits(model):
    s = np.log(model.steady_surplus) + np.linspace(-2.9, 0.49, 20)
    pd, volatility = sweep_habits(model, s)
    solution = chebeq.solve(model)
    # The integrators are good to about 1e-10, and the solution is better.
    assert_covers(solution["pd"], pd, {"s": s}, 1e-8, slack=1e-9)
    assert_covers(solution["volatility"], volatility, {"s": s}, 1e-8, slack=1e-9)


def test_habits_price_consumption_alike_as_a_claim():
    model, solution = Habits(), chebeq.solve(Habits())
    s = np.linspace(*solution.region["s"], 20)
    claim = solution.price(lambda x: (model.g + model.sigma**2 / 2, [model.sigma]))["ratio"]
    np.testing.assert_array_less(abs(claim(s=s) - solution["pd"](s=s)), claim.error(s=s) + solution["pd"].error(s=s))


@pytest.mark.parametrize("model", [CashManagement(), CashManagement(sigma=0.12, carry=0.02, liquidation=1.0)])
def test_cash_management(model):
    boundary, path = shoot_cash(model)
    solution = chebeq.solve(model)
    assert abs(solution.free_boundaries["w"] - boundary) < solution.free_boundary_errors["w"] < 1e-8

    w = np.linspace(0, min(boundary, solution.domain["w"][1]), 30)
    p, slope = path(w)
    assert_covers(solution["p"], p, {"w": w}, 1e-8)
    assert_covers(solution["cash_value"], slope, {"w": w}, 1e-8)
    assert_covers(solution["investment"], (p / slope - w - 1) / model.theta, {"w": w}, 1e-8)
