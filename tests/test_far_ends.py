"""What lies beyond the artificial ends of one state."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.integrate import quad

import chebeq
from chebeq import Diffusion, Edge, Equations, State, Unknown
from support import assert_covers, model_of

POSITIVE = {"x": State(0, np.inf, typical=(0.5, 2))}
X = np.array([0.5, 1, 2])


def priced(flow, mu, sigma=0.3, r=0.05, **unknown):
    def equations(s, u):
        motion = Diffusion(x=(mu * s.x, [sigma * s.x]))
        return Equations(motion, v=flow(s.x) + motion.drift_of(u.v) - r * u.v)

    return model_of(equations, POSITIVE, {"v": Unknown(**unknown)})


@pytest.mark.parametrize(("method", "strike", "within"), [("chebyshev", 1e12, 1e-8), ("fd", 6, 0.5)])
def test_a_payoff_that_begins_far_out(method, strike, within):
    low, high = np.sort(np.roots([0.045, 0.03 - 0.045, -0.05]))
    exact = strike * (X / strike) ** high * (low / 0.05 - (low - 1) / 0.02) / (high - low)
    solution = chebeq.solve(priced(lambda x: np.maximum(x - strike, 0), mu=0.03), method=method)
    assert_covers(solution["v"], exact, {"x": X}, within)


def test_an_explosive_flow_that_is_capped_far_out():
    cap, (low, high) = 1e7, np.sort(np.roots([0.045, 0.07 - 0.045, -0.05]))
    exact = -X / 0.02 - cap * (X / cap) ** high * (low / 0.05 + (low - 1) / 0.02) / (high - low)
    assert_covers(chebeq.solve(priced(lambda x: np.minimum(x, cap), mu=0.07))["v"], exact, {"x": X}, 1e-8)


def in_logs(growth):
    def equations(s, u):
        motion = Diffusion(x=(growth - 0.045, [0.3]))
        return Equations(motion, v=np.exp(s.x) + motion.drift_of(u.v) - 0.05 * u.v)

    return model_of(equations, {"x": State(-np.inf, np.inf, typical=(-1, 2))})


def test_an_exponential_is_not_taken_for_a_power():
    assert_covers(chebeq.solve(in_logs(0.02))["v"], np.exp(X) / 0.03, {"x": X}, 1e-8)
    with pytest.raises(chebeq.ConvergenceError, match="artificial ends") as raised:
        chebeq.solve(in_logs(0.0485))
    assert_covers(raised.value.solution["v"], np.exp(X) / 0.0015, {"x": X}, np.inf)
    with pytest.raises(chebeq.NoSolutionError, match="far tail"):
        chebeq.solve(in_logs(0.052))


@pytest.mark.parametrize("positive", [False, True])
def test_a_price_that_is_exponential_in_a_square_root_process(positive):
    """The exponent of a strip solves b′ = 0.5 − 0.25 b + 0.03 b², which only just has a rest point."""
    low, high = np.sort(np.roots([0.03, -0.25, 0.5]))

    def strip(t):
        fading = np.exp(-0.03 * (high - low) * t)
        integral = low * t - np.log((high - low * fading) / (high - low)) / 0.03
        return np.exp(-0.08 * t + 0.01 * integral + 0.1 * low * high * (1 - fading) / (high - low * fading))

    def equations(s, u):
        motion = Diffusion(x=(0.25 * (0.04 - s.x), [np.sqrt(0.06 * s.x)]))
        return Equations(motion, v=1 + (0.5 * s.x - 0.08) * u.v + motion.drift_of(u.v))

    states, unknowns = {"x": State(0, np.inf, typical=(0, 0.3))}, {"v": Unknown(guess=20.0, positive=positive)}
    exact = quad(strip, 0, np.inf, epsabs=0, epsrel=1e-13)[0]
    assert_covers(chebeq.solve(model_of(equations, states, unknowns))["v"], exact, {"x": 0.1}, 1e-8)


@dataclass(frozen=True)
class SquareRootGrowth(chebeq.Model):
    k: float = 0.208

    states = {"x": State(0, np.inf, typical=(0, 0.23))}
    unknowns = {"v": Unknown(guess=25.0)}

    def equations(self, s, u):
        motion = Diffusion(x=(self.k * (0.04 - s.x), [np.sqrt(0.025 * s.x)]))
        return Equations(motion, v=1 + (0.7 * s.x - 0.06) * u.v + motion.drift_of(u.v))


def test_the_errors_that_an_end_leaves_in_a_sensitivity_do_not_cancel():
    """Their sum changes sign far inside the domain, where the true error does not."""
    solution, k = chebeq.solve(SquareRootGrowth()), SquareRootGrowth.k + 1e-30j
    x = np.linspace(*solution.domain["x"], 200)
    low, high = (k + np.array([-1, 1]) * np.sqrt(k**2 - 0.035)) / 0.025

    def strip_slope(t):
        fading = np.exp(-0.0125 * (high - low) * t)
        integral = low * t - np.log((high - low * fading) / (high - low)) / 0.0125
        return np.exp(-0.06 * t + 0.04 * k * integral + x * low * high * (1 - fading) / (high - low * fading)).imag

    nodes, weights = np.polynomial.legendre.leggauss(20)
    exact = sum(10 * weights @ strip_slope(start + 10 * (1 + nodes[:, None])) for start in range(0, 4000, 20)) / k.imag
    assert_covers(chebeq.sensitivity(solution, "v", "k"), exact, {"x": x}, np.inf, slack=1e-12)


def test_a_state_that_comes_back_from_infinity_has_a_finite_price():
    def equations(s, u):
        motion = Diffusion(x=(0, [0.4 * s.x**2]))
        return Equations(motion, v=0.08 * (s.x - u.v) + motion.drift_of(u.v))

    assert_covers(chebeq.solve(model_of(equations, POSITIVE))["v"], -X * np.expm1(-1 / X), {"x": X}, 1e-8)


def test_regimes_forget_an_end_more_slowly_together_than_each_does_alone():
    def equations(s, u):
        boom, slump = (Diffusion(x=(mu * s.x, [0.2 * s.x])) for mu in (0.08, 0))
        a = s.x + boom.drift_of(u.a) - 0.05 * u.a + 0.3 * (u.b - u.a)
        return Equations(boom, a=a, b=s.x + slump.drift_of(u.b) - 0.05 * u.b + 0.3 * (u.a - u.b))

    solution = chebeq.solve(model_of(equations, POSITIVE, {"a": Unknown(), "b": Unknown()}))
    assert_covers(solution["a"], np.linalg.solve([[0.27, -0.3], [-0.3, 0.35]], [1, 1])[0] * X, {"x": X}, 1e-8)


def test_a_free_edge_is_not_disturbed_by_the_size_of_the_far_segments():
    def equations(s, u):
        motion = Diffusion(x=(0.12 * s.x, [0.4 * s.x]))
        default = Edge("x", "lower", v=u.v, free=u.v.d("x"), guess=0.3)
        return Equations(motion, v=s.x - 1 + motion.drift_of(u.v) - 0.15 * u.v, edges=[default])

    low, solution = np.roots([0.08, 0.04, -0.15]).min(), chebeq.solve(model_of(equations, POSITIVE))
    assert abs(solution.free_boundaries["x"] - 0.2 * low / (low - 1)) < solution.free_boundary_errors["x"] < 1e-10


@dataclass(frozen=True)
class Gordon(chebeq.Model):
    growth: float = 0.0

    states = POSITIVE
    unknowns = {"v": Unknown()}

    def equations(self, s, u):
        motion = Diffusion(x=(self.growth * s.x, [0.2 * s.x]))
        return Equations(motion, v=s.x + motion.drift_of(u.v) - 0.05 * u.v)


def test_a_sensitivity_where_the_drift_changes_sign_with_the_parameter():
    assert_covers(chebeq.sensitivity(chebeq.solve(Gordon()), "v", "growth"), X / 0.05**2, {"x": X}, 1e-6)


def test_a_value_that_vanishes_toward_an_end_that_is_hardly_forgotten():
    def equations(s, u):
        motion = Diffusion(x=(-0.06 * s.x, [0.45 * s.x]))
        return Equations(motion, v=chebeq.Constraint(u.v - (s.x - 3), 0.01 * u.v - motion.drift_of(u.v)))

    high = np.roots([0.45**2 / 2, -0.06 - 0.45**2 / 2, -0.01]).max()
    trigger, solution = 3 * high / (high - 1), chebeq.solve(model_of(equations, POSITIVE))
    assert_covers(solution["v"], (trigger - 3) * (X / trigger) ** high, {"x": X}, 1e-8)
