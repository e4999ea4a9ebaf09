"""Two published models with no closed form, against scipy's integrators on the papers' own equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import chebeq
from cash_management import CashManagement
from habits import Habits
from support import assert_covers


def sweep_habits(m, s):
    """The price-dividend ratio and its volatility, from A p'' + B p' + C p + 1 = 0 in the log surplus s.

    Solutions that are finite at the highest surplus have p' = a p + b. One pass down from there finds a and b, and one
    pass back finds p. Each runs in the direction in which it forgets its starting value.
    """
    steady = m.sigma * np.sqrt(m.gamma / m.kappa)

    def coefficients(gap):
        lam = np.sqrt(1 - 2 * gap) / steady - 1
        sharpe = m.gamma * m.sigma * (1 + lam)
        drift = -m.kappa * gap + lam * m.sigma * (m.sigma - sharpe)
        return (lam * m.sigma) ** 2 / 2, drift, m.g + m.sigma**2 / 2 - m.r - sharpe * m.sigma

    def riccati(gap, ab):
        (A, B, C), (a, b) = coefficients(gap), ab
        return -a * a - (B * a + C) / A, -a * b - (B * b + 1) / A

    top, bottom = (1 - steady**2) / 2 - 1e-5, -1e6
    _, B, C = coefficients(top)
    line = solve_ivp(riccati, (top, bottom), [-C / B, -1 / B], "Radau", rtol=1e-11, atol=1e-16, dense_output=True).sol

    def slope(gap, p):
        a, b = line(gap)
        return a * p + b

    gap = s - np.log(steady)
    p = solve_ivp(slope, (bottom, top), [0.0], "DOP853", rtol=1e-12, atol=1e-13, dense_output=True).sol(gap)[0]
    return p, m.sigma * (1 + (np.sqrt(1 - 2 * gap) / steady - 1) * slope(gap, p) / p)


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


def shoot_cash(m):
    """The payout boundary, and (p, p') as a function of cash, by shooting from the boundary down to liquidation."""

    def hjb(w, state):
        p, slope = state
        i = (p / slope - w - 1) / m.theta
        flow = (i - m.delta) * (p - w * slope) + ((m.r - m.carry) * w + m.mu - i - m.theta * i**2 / 2) * slope
        return slope, 2 * (m.r * p - flow) / m.sigma**2

    def down_from(boundary):
        # With p' = 1 and p'' = 0, the equation is a quadratic in investment.
        cost = m.r + m.delta
        i = cost - np.sqrt(cost**2 - 2 * (m.mu - m.carry * boundary - cost) / m.theta)
        start = [1 + m.theta * i + boundary, 1]
        return solve_ivp(hjb, (boundary, 0), start, "DOP853", rtol=1e-13, atol=1e-14, dense_output=True).sol

    def excess(boundary):
        return down_from(boundary)(0)[0] - m.liquidation

    beyond = next(w for w in np.arange(0.04, 1, 0.02) if excess(w) < 0)
    boundary = brentq(excess, beyond - 0.02, beyond, xtol=1e-15)
    return boundary, down_from(boundary)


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
