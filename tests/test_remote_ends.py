"""Smooth models whose artificial ends must go far, against manufactured solutions and closed forms."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad

import chebeq
from chebeq._discrete.problem import Linear, Tentative
from support import assert_covers, model_of, spread_over

MATURITIES = [0, *np.geomspace(0.1, 1e4, 20)]


def assert_right(solution, exact, within):
    at = spread_over(solution.region, 9)
    for name, values in exact(*at.values()).items():
        assert_covers(solution[name], values, at, within, slack=1e-13)


def feared_volatility(slope, share):
    """Fear drives x up until the value levels off at this slope, where only a share of x's reversion is left."""

    def exact(x, y):
        return {"v": -slope * x - slope / 3 * np.log(x) + 0.1 * np.sin(y)}

    def equations(s, u):
        motion = chebeq.Diffusion(x=(s.x * (0.1 - s.x), [0.15 * s.x, 0]), y=(-0.5 * s.y, [0, 0.3]))

        def flow(v):
            fear = (1 - share) / slope * (s.x * v.d("x")) ** 2 / 2
            return motion.drift_of(v) - fear - 0.04 * v

        return chebeq.Equations(motion, v=flow(u.v) - flow(exact(s.x, s.y)["v"]))

    states = {
        "x": chebeq.State(0, np.inf, typical=(0.055, 0.18), coordinate="log"),
        "y": chebeq.State(-np.inf, np.inf, typical=(-0.5, 0.5)),
    }
    return model_of(equations, states), exact


@pytest.mark.parametrize(("slope", "share"), [(6, 0.25), (3, 0.15)])
def test_a_drift_that_turns_back_only_far_out(slope, share):
    model, exact = feared_volatility(slope, share)
    assert_right(chebeq.solve(model, tol=1e-7), exact, 1e-7)


def test_a_share_that_drifts_to_an_edge_where_another_unknown_is_infinite():
    def exact(x, y):
        return {"f": (1 - x) ** 0.8 * np.cos(y / 2), "g": -np.log(1 - x) * (1 + 0.1 * np.sin(y))}

    def equations(s, u):
        def motion(pace):
            spread = s.x * (1 - s.x)
            return chebeq.Diffusion(x=(pace * spread, [0.4 * spread, 0]), y=(-0.5 * s.y, [0, 0.3]))

        def flows(f, g):
            return motion(0.3).drift_of(f) - 1e-3 * f, motion(0.1 - 0.4 * s.x).drift_of(g) - 0.1 * g + f

        (f, g), (true_f, true_g) = flows(u.f, u.g), flows(**exact(s.x, s.y))
        return chebeq.Equations(motion(0.3), f=f - true_f - 0.03 * (u.f - exact(s.x, s.y)["f"]), g=g - true_g)

    states = {"x": chebeq.State(0, 1, typical=(0.1, 0.9)), "y": chebeq.State(-np.inf, np.inf, typical=(-0.5, 0.5))}
    model = model_of(equations, states, {"f": chebeq.Unknown(), "g": chebeq.Unknown()})
    assert_right(chebeq.solve(model, tol=1e-7), exact, 1e-7)


def test_a_preconditioner_that_stalls_gives_way():
    """GMRES alone makes no progress on a cyclic shift until it has as many vectors as there are values."""
    exact = np.cos(np.arange(500.0) ** 2)
    inverse = Tentative(lambda rhs: rhs, lambda: lambda rhs: np.roll(rhs, -1))
    np.testing.assert_allclose(Linear(inverse, lambda v: np.roll(v, 1)).solve(np.roll(exact, 1)), exact, atol=1e-12)


def test_a_price_that_grows_exponentially_is_right_all_the_way_to_its_domains_end():
    """Close to blowing up, an error from the end dies out hardly faster than the price itself falls inward."""
    growth, reversion, mean, volatility, rate = 6.2757, 0.8853, 0.03319, 0.247118, 0.40056

    def equations(s, u):
        motion = chebeq.Diffusion(x=(reversion * (mean - s.x), [volatility * np.sqrt(s.x)]))
        return chebeq.Equations(motion, v=1 + (growth * s.x - rate) * u.v + motion.drift_of(u.v))

    def strip(t, x):
        root = np.sqrt(reversion**2 - 2 * growth * volatility**2)
        limit, share = 2 * growth / (reversion + root), -np.expm1(-root * t)
        bend = limit * volatility**2 * share / (2 * root)
        level = reversion * mean * (limit * t - 2 * np.log1p(bend) / volatility**2) - rate * t
        return np.exp(level + x * growth * share / (root * (1 + bend)))

    states = {"x": chebeq.State(0, np.inf, typical=(0, 0.15584), edges=("natural", None))}
    solution = chebeq.solve(model_of(equations, states, {"v": chebeq.Unknown(guess=25.0)}), tol=1e-10)
    x = np.linspace(*solution.domain["x"], 12)
    exact = [sum(quad(strip, *ends, (s,), epsabs=0, epsrel=1e-13)[0] for ends in pairwise(MATURITIES)) for s in x]
    assert np.all(np.abs(solution["v"](x=x) - exact) < solution["v"].error(x=x) + 1e-12 * np.array(exact))
