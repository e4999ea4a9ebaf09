"""Singular control in two states, against closed forms."""

import numpy as np
import pytest

import chebeq
from support import assert_covers, model_of, spread_over

RATE, DRIFT, VOLATILITY, COST = 0.3, 0.2, 0.5, 1.0


def inventory(bend):
    """A stock z = x − bend × sin y costs z² to hold, and can be sold down at a cost. y is noise in measuring it."""

    def equations(s, u):
        shift = bend * np.sin(s.y)
        drift = DRIFT - s.y * shift.d("y") + 0.4**2 / 2 * shift.d("y", "y")
        motion = chebeq.Diffusion(x=(drift, [VOLATILITY, 0.4 * shift.d("y")]), y=(-s.y, [0, 0.4]))
        holding = RATE * u.v - motion.drift_of(u.v) + (s.x - shift) ** 2
        return chebeq.Equations(motion, v=chebeq.Constraint(COST + u.v.d("x"), holding, name="sell"))

    growth = max(np.roots([VOLATILITY**2 / 2, DRIFT, -RATE]))
    barrier = RATE * COST / 2 + 1 / growth - DRIFT / RATE

    def exact(x, y):
        z = np.minimum(x - bend * np.sin(y), barrier)
        unhelped = (z**2 + 2 * DRIFT * z / RATE + (2 * DRIFT**2 / RATE + VOLATILITY**2) / RATE) / RATE
        return 2 / RATE / growth**2 * np.exp(growth * (z - barrier)) - unhelped - COST * (x - bend * np.sin(y) - z)

    states = dict.fromkeys("xy", chebeq.State(-np.inf, np.inf, typical=(-1, 1)))
    return model_of(equations, states), exact, barrier


@pytest.mark.parametrize("bend", [0.1, -0.4])
def test_a_barrier_along_a_curve(bend):
    model, exact, barrier = inventory(bend)
    solution, y = chebeq.solve(model, tol=1e-7), np.linspace(-1, 1, 7)
    at = spread_over(solution.region, 9)
    assert_covers(solution["v"], exact(*at.values()), at, 1e-6, slack=1e-13)
    assert_covers(solution.free_boundaries["sell"], barrier + bend * np.sin(y), {"y": y}, 1e-4)


def test_differences_when_the_state_drifts_against_the_control_and_does_not_diffuse():
    """Irreversible investment in capital k that wears out, with demand z. The value is z times a function of k/z."""

    def equations(s, u):
        motion = chebeq.Diffusion(k=(-0.1 * s.k, []), z=(0, [0.2 * s.z]))
        waiting = 0.15 * u.v - motion.drift_of(u.v) - 0.5 * np.sqrt(s.k * s.z)
        return chebeq.Equations(motion, v=chebeq.Constraint(1 - u.v.d("k"), waiting))

    unhelped, power = 0.5 / (0.15 + 0.05 + 0.005), min(np.roots([0.02, -0.12, -0.15]))
    barrier = (unhelped / 2 * (power - 0.5) / (power - 1)) ** 2
    option = unhelped / 4 * np.sqrt(barrier) / (power * (power - 1))
    states = dict.fromkeys("kz", chebeq.State(0, np.inf, typical=(0.5, 2), coordinate="log"))
    v = chebeq.solve(model_of(equations, states), method="fd")["v"]
    exact = unhelped * np.sqrt(1.5) + option * (1.5 / barrier) ** power
    assert abs(v(k=1.5, z=1) - exact) < min(v.error(k=1.5, z=1), 0.01 * exact)
