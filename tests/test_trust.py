"""Mistakes that every grid would share, so that only a check of another kind can show them."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.integrate import quad

import chebeq
from chebeq import Diffusion, DiscountFactor, Edge, Equations, State, Unknown
from dividend import Dividend
from leland import Leland
from support import assert_bounded, assert_covers, brownian, model_of, spread_over

LINE = {"x": State(-np.inf, np.inf, typical=(-1, 1))}
METHODS = ["chebyshev", "spline", "fd", "fem"]


def kinked_total(s, u):
    """v + |x − 0.3| obeys a smooth equation, so v has the opposite kink."""
    motion, total = brownian(), u.v + abs(s.x - 0.3)
    ends = [Edge("x", side, v=total - s.x**2 / 0.5 - 0.09 / 0.25) for side in ("lower", "upper")]
    return Equations(motion, v=s.x**2 + motion.drift_of(total) - 0.5 * total, edges=ends)


@pytest.mark.parametrize("method", ["chebyshev", "spline"])
def test_the_drift_of_a_kinked_formula_has_its_local_time(method):
    x, solution = np.linspace(0, 1, 21), chebeq.solve(model_of(kinked_total), method=method)
    assert_covers(solution["v"], x**2 / 0.5 + 0.09 / 0.25 - abs(x - 0.3), {"x": x}, 1e-5)


@pytest.mark.parametrize("method", ["fd", "fem"])
def test_a_method_that_cannot_split_is_right_about_local_time_or_refuses(method):
    x = np.linspace(0, 1, 21)
    try:
        solution = chebeq.solve(model_of(kinked_total), method=method)
    except chebeq.ChebeqError as error:
        assert "kink" in str(error)
    else:
        assert_covers(solution["v"], x**2 / 0.5 + 0.09 / 0.25 - abs(x - 0.3), {"x": x}, 0.1)


@pytest.mark.parametrize("method", METHODS)
def test_a_root_that_is_no_present_value_is_refused(method):
    def equations(s, u):  # growth averages 0.06, and the discount rate is 0.05
        motion = brownian(0.5 - s.x)
        return Equations(motion, v=1 + (0.12 * s.x - 0.05) * u.v + motion.drift_of(u.v))

    with pytest.raises(chebeq.NoSolutionError, match="no finite solution"):
        chebeq.solve(model_of(equations), method=method)


def test_prescribed_edges_make_it_a_boundary_value_problem():
    def equations(s, u):
        ends = [Edge("x", "lower", v=u.v), Edge("x", "upper", v=u.v - np.sin(5))]
        return Equations(brownian(), v=brownian().drift_of(u.v) + 0.045 * 25 * u.v, edges=ends)

    x = np.linspace(0, 1, 11)
    assert_covers(chebeq.solve(model_of(equations))["v"], np.sin(5 * x), {"x": x}, 1e-8)


def quadratic_growth(curvature, as_claim):
    """Growth of curvature x² is worth a finite sum only if 2 curvature vol² < speed², here below 0.5."""

    def equations(s, u):
        motion, growth = Diffusion(x=(-0.1 * s.x, [0.1])), curvature * s.x**2
        discount = DiscountFactor(motion, rate=3.0, prices_of_risk=[0])
        outputs = {"price": discount.claim("price", growth=growth, loadings=[0]).ratio}
        pricing = 1 + ((0 if as_claim else growth) - 3) * u.v + motion.drift_of(u.v)
        return Equations(motion, v=pricing, discount=discount, outputs=outputs)

    return model_of(equations, {"x": State(-np.inf, np.inf, typical=(-0.2, 0.2))})


def test_a_value_that_is_infinite_only_through_a_remote_tail_is_refused():
    with pytest.raises(chebeq.NoSolutionError, match="far tail of x"):
        chebeq.solve(quadratic_growth(0.55, as_claim=False))
    solution = chebeq.solve(quadratic_growth(0.55, as_claim=True))
    assert solution["v"](x=0) == pytest.approx(1 / 3)
    with pytest.raises(chebeq.NoSolutionError, match="far tail of x"):
        solution["price"](x=0)


@pytest.mark.parametrize("states", ["x", "xy"])
def test_a_narrow_payoff_between_the_nodes_is_found(states):
    width, place, decay = 0.002, 0.4137, np.sqrt(2 * 0.5) / 0.3

    def equations(s, u):
        motion = Diffusion(x=(0, [0.3, 0]), **{name: (0, [0, 0.3]) for name in states[1:]})
        return Equations(motion, v=1 + np.exp(-(((s.x - place) / width) ** 2)) + motion.drift_of(u.v) - 0.5 * u.v)

    def green(z):  # from x = 0, between reflecting walls
        return np.exp(-(((z - place) / width) ** 2)) * np.cosh(decay * (1 - z)) / (0.045 * decay * np.sinh(decay))

    exact = 2 + quad(green, place - 9 * width, place + 9 * width, epsabs=1e-14)[0]
    solution = chebeq.solve(model_of(equations, {name: State(0, 1) for name in states}), tol=1e-6)
    assert_covers(solution["v"], exact, dict.fromkeys(states, 0.0), 1e-6)


@dataclass
class Annuity(chebeq.Model):
    rate: float = 0.05

    states = {"x": State(0, 1)}
    unknowns = {"v": Unknown()}
    coupon = 1.0

    def equations(self, s, u):
        return Equations(brownian(), v=self.coupon + brownian().drift_of(u.v) - self.rate * u.v)


def test_studies_use_the_model_as_it_was_solved():
    model = Annuity()
    model.coupon = 3.0
    solution = chebeq.solve(model)
    swept = chebeq.sweep(model, {"rate": [0.1]}, outputs=["v"], at={"x": 0.5})
    assert swept.table["v"] == pytest.approx([30])
    model.rate, model.coupon = 0.5, 7.0
    assert_covers(chebeq.sensitivity(solution, "v", "rate"), -3 / 0.05**2, {"x": 0.5}, 1e-6)


def test_single_precision_parameters_keep_their_value_and_lose_no_digits():
    single = np.float32(0.05)
    solution = chebeq.solve(Annuity(rate=single), tol=1e-11)
    assert_covers(chebeq.sensitivity(solution, "v", "rate"), -1 / float(single) ** 2, {"x": 0.5}, 1e-6)


def test_fmax_skips_what_is_undefined():
    def equations(s, u):
        return Equations(brownian(), v=u.v - 1, outputs={"floor": np.fmax(np.sqrt(s.x - 0.5), -1)})

    assert chebeq.solve(model_of(equations))["floor"](x=[0.2, 0.75]) == pytest.approx([-1, 0.5])


def test_a_derivative_above_a_splines_degree_is_refused():
    with pytest.raises(chebeq.InputError, match="degree"):
        chebeq.solve(Dividend(), method="fd", grid=101)["p"].d(*"gggg")(g=0)


def test_a_free_boundary_and_the_solution_next_to_it_have_exact_sensitivities():
    model, step = Leland(), 1e-30
    solution, assets = chebeq.solve(model, tol=1e-10), np.linspace(53, 200, 9)
    nearby = Leland()
    object.__setattr__(nearby, "sigma", model.sigma + step * 1j)
    assert_bounded(chebeq.sensitivity(solution, "assets_boundary", "sigma"), nearby.exact_barrier().imag / step, 1e-4)
    exact = nearby.exact_equity(assets).imag / step
    assert_covers(chebeq.sensitivity(solution, "equity", "sigma"), exact, {"assets": assets}, 1e-5)


def test_a_singular_spot_leaves_the_other_bars_narrow():
    def equations(s, u):  # the price of a digital payoff at a corner has no limit there
        motion = Diffusion(x=(0, [1, 0]), y=(0, [0, 1]))
        angle = np.arctan((s.y + 1e-9) / (s.x + 1e-9))
        ends = [Edge(name, side, v=u.v - angle) for name in "xy" for side in ("lower", "upper")]
        return Equations(motion, v=motion.drift_of(u.v), edges=ends)

    with pytest.warns(chebeq.ChebeqWarning, match="rough"):
        solution = chebeq.solve(model_of(equations, {"x": State(0, 1), "y": State(0, 1)}), grid=40)
    assert_covers(solution["v"], np.arctan(0.8 / 0.7), {"x": 0.7, "y": 0.8}, 0.05)
    assert_covers(solution["v"], np.arctan(3), {"x": 1e-3, "y": 3e-3}, np.inf)


def test_a_point_beyond_an_artificial_end_is_solved_for_when_asked():
    def equations(s, u):
        motion = Diffusion(x=(-s.x, [0.3]))
        return Equations(motion, v=s.x**2 + motion.drift_of(u.v) - 0.1 * u.v)

    solution = chebeq.solve(model_of(equations, LINE))
    far = 1.5 * solution.domain["x"][1]
    assert_covers(solution["v"], (far**2 + 0.9) / 2.1, {"x": far}, 1e-2)
    with pytest.raises(chebeq.InputError, match="outside"):
        solution["v"](x=1e6 * far)


def test_a_grid_that_explodes_by_its_own_error_is_no_verdict_on_the_model():
    def equations(s, u):  # in the long run, the strips shrink at 0.0745 − 0.15²/(2 × 0.39²), which is 0.0005
        motion = Diffusion(x=(-0.39 * s.x, [0.15]))
        return Equations(motion, v=1 + (s.x - 0.0745) * u.v + motion.drift_of(u.v))

    model = model_of(equations, {"x": State(-np.inf, np.inf, typical=(-0.4, 0.4))})
    with pytest.warns(chebeq.ChebeqWarning, match="no present value"):
        assert chebeq.solve(model, method="fd", grid=55)["v"].error(x=0) == np.inf


def test_a_slow_tail_behind_a_fast_fall_widens_the_bar():
    """The waves converge fast and set the rate that the grids show, while a faint ridge is far from resolved."""

    def exact(x, y):
        return np.sin(1.5 * x + 0.3) * np.cos(6.3 * y) + 3e-7 * (1 + 0.3 * y) / (1 + ((x - 0.834) / 0.0284) ** 2)

    def equations(s, u):
        motion = Diffusion(x=(0.3 * (0.5 - s.x), [0.175, 0]), y=(0.2 * (0.4 - s.y), [0, 0.2]))
        gap = u.v - exact(s.x, s.y)
        edges = [Edge(name, side, v=gap) for name in "xy" for side in ("lower", "upper")]
        return Equations(motion, v=motion.drift_of(gap) - 0.1 * gap, edges=edges, outputs={"slope": u.v.d("x")})

    solution = chebeq.solve(model_of(equations, dict.fromkeys("xy", State(0, 1))), tol=1e-4)
    at = spread_over(solution.domain, 47)
    assert_covers(solution["v"], exact(**at), at, 1e-4)
