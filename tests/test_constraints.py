"""Constraints and free edges: the two shipped models, and problems with closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

import chebeq
from chebeq_models import BrunnermeierSannikovLog, ITheory
from support import assert_covers, brownian, model_of, spread_over

ETA = np.linspace(0.01, 0.99, 99)


def assert_boundary(solution, name, exact, within=1e-8):
    errors = solution.free_boundary_errors[name]
    assert np.shape(solution.free_boundaries[name]) == np.shape(exact)
    assert np.all(np.abs(np.subtract(solution.free_boundaries[name], exact)) <= errors)
    assert np.all(np.less(errors, within))


def test_the_value_of_money_when_intermediaries_have_nothing(i_theory):
    assert_covers(i_theory["theta"], 1 - np.sqrt(0.04) / 0.3, {"eta": 0.0}, 1e-8)


def test_the_equation_forces_the_slope_at_one(i_theory):
    assert_covers(i_theory["theta"].d("eta"), i_theory["theta"](eta=1.0), {"eta": 1.0}, 1e-6)


def test_complementary_slackness(i_theory):
    slack, multiplier = 0.5 - i_theory["chi"](eta=ETA), i_theory["multiplier"](eta=ETA)
    assert min(slack.min(), multiplier.min()) > -1e-11
    assert np.abs(slack * multiplier).max() < 1e-10
    assert np.array_equal(multiplier > 1e-9, i_theory.free_boundaries["chi"] < ETA)


@pytest.mark.parametrize("changes", [{}, {"varphi": 0.4, "sigma_tilde": 0.5}, {"varphi": 0.9, "chi_bar": 0.3}])
def test_equal_aggregate_risks(changes):
    m = ITheory(sigma_b=0.1, **changes)
    solution, d = chebeq.solve(m, tol=1e-9), 1 - m.chi_bar + m.varphi * m.chi_bar
    assert_covers(solution["chi"], np.minimum(ETA / ((1 - ETA) * m.varphi**2 + ETA), m.chi_bar), {"eta": ETA}, 1e-9)
    assert_boundary(solution, "chi", m.chi_bar * m.varphi**2 / (1 - m.chi_bar + m.chi_bar * m.varphi**2))
    rest = m.varphi * m.chi_bar / d
    assert abs(solution.steady_state["eta"] - rest) < solution.steady_state_errors["eta"] < 1e-9
    assert_covers(solution["theta"], 1 - np.sqrt(m.rho + m.mu_b) / (m.sigma_tilde * d), {"eta": rest}, 1e-9)


def test_equal_aggregate_risks_against_an_integrator():
    theta = chebeq.solve(ITheory(sigma_b=0.1))["theta"](eta=[0.01, 0.1, 0.3, 0.6, 0.8])
    assert theta == pytest.approx([0.30059795, 0.23354002, 0.20193955, 0.20713974, 0.22899853], abs=1e-8)


@pytest.mark.parametrize("changes", [{"sigma_tilde": 0.1}, {"sigma_tilde": 0.21, "sigma_b": 0.1}])
def test_no_monetary_equilibrium(changes):
    with pytest.raises(chebeq.NoSolutionError, match="no monetary equilibrium"):
        chebeq.solve(ITheory(**changes))


def test_an_output_that_blows_up_at_an_edge_says_so(i_theory):
    with pytest.raises(chebeq.InputError, match="mu_eta has no finite value at eta = 1"):
        i_theory["mu_eta"](eta=[0.5, 1])


def test_log_utility_against_the_published_solution():
    solution = chebeq.solve(BrunnermeierSannikovLog())
    q, crisis = solution["q"], solution.free_boundaries["psi"]
    assert_covers(q, np.sqrt(1.29) - 0.1, {"eta": 0}, 1e-8)
    assert q(eta=[0.05, 0.1, 0.2, 0.3]) == pytest.approx([1.0500257, 1.0617246, 1.0806636, 1.0954764], abs=2e-7)
    assert (crisis, q(eta=crisis)) == pytest.approx((0.321944, 1.0982724), abs=1e-6)
    assert q.d("eta")(eta=crisis - 1e-6) > 0.1 > 0 > q.d("eta")(eta=crisis + 1e-6)
    jump = abs(np.diff(solution["sigma_q"](eta=[crisis - 1e-6, crisis + 1e-6]))[0])
    assert solution["sigma_q"].error(eta=crisis) > 0.99 * jump > 1e-3


@pytest.mark.parametrize("method", ["fd", "fd-richardson", "spline"])
@pytest.mark.parametrize(
    "model", [ITheory(), ITheory(sigma_b=0.1), BrunnermeierSannikovLog()], ids=["money", "first order", "log"]
)
def test_other_methods_cover_the_spectral_solution(model, method):
    exact, solution = chebeq.solve(model, tol=1e-10), chebeq.solve(model, method=method)
    for name in solution:
        assert_covers(solution[name], exact[name](eta=ETA), {"eta": ETA}, 1.0, slack=1e-10)
    [(name, place)] = exact.free_boundaries.items()
    assert_boundary(solution, name, place, within=2e-2)


def capped(cap):
    """A control that follows sin 10x unless it is capped, and feeds a second-order equation."""

    def equations(s, u):
        limit = chebeq.Constraint(cap - u.c, np.sin(10 * s.x) - u.c)
        return chebeq.Equations(brownian(), v=u.c - u.v + brownian().drift_of(u.v), c=limit)

    return model_of(equations, unknowns={"v": chebeq.Unknown(), "c": chebeq.Unknown()})


@pytest.mark.parametrize("cap", [2.0, -2.0, 0.5, 0.9995], ids=["never", "always", "four switches", "barely"])
def test_any_pattern_of_binding(cap):
    solution, x = chebeq.solve(capped(cap), tol=1e-9), np.linspace(0, 1, 401)
    first = np.arcsin(np.clip(cap, -1, 1))
    assert_boundary(
        solution,
        "c",
        (np.array([first, np.pi - first, 2 * np.pi + first, 3 * np.pi - first]) / 10) if abs(cap) < 1 else (),
    )
    assert_covers(solution["c"], np.minimum(np.sin(10 * x), cap), {"x": x}, 1e-9)
    # The Green's function of the reflected process gives v independently.
    k, y = 1 / np.sqrt(0.045), (np.arange(400_000) + 0.5) / 400_000
    green = k * np.cosh(k * np.minimum(0.4, y)) * np.cosh(k * (1 - np.maximum(0.4, y))) / np.sinh(k)
    assert_covers(solution["v"], np.mean(green * np.minimum(np.sin(10 * y), cap)), {"x": 0.4}, 1e-9, slack=1e-10)


@pytest.mark.parametrize(("method", "within"), [("chebyshev", 1e-8), ("fd", 2e-2)])
def test_a_perpetual_put_pastes_smoothly(method, within):
    def equations(s, u):
        motion = brownian(0.05 * s.x, 0.2 * s.x)
        return chebeq.Equations(motion, v=chebeq.Constraint(u.v - (1 - s.x), 0.05 * u.v - motion.drift_of(u.v)))

    states = {"x": chebeq.State(0, np.inf, typical=(0.5, 2), coordinate="log")}
    solution, x, exercise = chebeq.solve(model_of(equations, states), method=method), np.linspace(0.5, 2, 61), 2.5 / 3.5
    assert_boundary(solution, "v", exercise, within)
    assert_covers(
        solution["v"], np.where(x < exercise, 1 - x, (1 - exercise) * (x / exercise) ** -2.5), {"x": x}, within
    )


def test_a_constraint_on_the_slope_gives_the_dividend_barrier():
    def equations(s, u):
        motion = brownian(0.1, 0.3)
        payout = chebeq.Constraint(u.v.d("x") - 1, 0.05 * u.v - motion.drift_of(u.v), name="barrier")
        return chebeq.Equations(motion, v=payout, edges=[chebeq.Edge("x", "lower", v=u.v)])

    solution = chebeq.solve(
        model_of(equations, {"x": chebeq.State(0, 3)}, {"v": chebeq.Unknown(guess=lambda s: 2 * s.x)})
    )
    down, up = np.sort(np.roots([0.045, 0.1, -0.05]))
    barrier = 2 * np.log(-down / up) / (up - down)
    assert_boundary(solution, "barrier", barrier)
    assert_covers(solution["v"], 0.1 / 0.05 + 2.5 - barrier, {"x": 2.5}, 1e-8)


def test_two_constraints_split_the_domain_twice():
    def equations(s, u):
        floor, cap = chebeq.Constraint(u.a - 0.3, u.a - s.x), chebeq.Constraint(0.64 - u.b, u.a**2 - u.b)
        return chebeq.Equations(brownian(), a=floor, b=cap)

    solution = chebeq.solve(model_of(equations, unknowns=dict.fromkeys("ab", chebeq.Unknown())))
    assert_boundary(solution, "a", 0.3)
    assert_boundary(solution, "b", 0.8)


def test_both_edges_can_be_free():
    def equations(s, u):
        gap = u.v - s.x**2
        edges = [chebeq.Edge("x", side, v=gap, free=gap.d("x"), guess=g) for side, g in (("lower", -1), ("upper", 0.7))]
        return chebeq.Equations(brownian(), v=brownian().drift_of(u.v) - 0.5 * u.v, edges=edges)

    solution, k = chebeq.solve(model_of(equations, {"x": chebeq.State(-5, 5)})), np.sqrt(0.5 / 0.045)
    stop = brentq(lambda b: k * b * np.tanh(k * b) - 2, 0.1, 3, xtol=1e-15)
    assert_boundary(solution, "x", (-stop, stop))
    assert_covers(solution["v"], stop**2 / np.cosh(k * stop), {"x": 0}, 1e-8)
    assert solution.region["x"] == pytest.approx((-stop, stop))


def test_a_constraint_in_two_states_is_refused_or_gets_its_real_error():
    def equations(s, u):
        motion = chebeq.Diffusion(x=(0, [0.3, 0]), y=(0, [0, 0.3]))
        obstacle = np.cos(np.pi * s.x) * np.cos(np.pi * s.y)
        lift = np.maximum(0.3 - obstacle, 0) ** 3  # the solution is the obstacle plus this
        forcing = motion.drift_of(obstacle + lift) - (obstacle + lift) + np.maximum(obstacle - 0.3, 0)
        return chebeq.Equations(motion, v=chebeq.Constraint(u.v - obstacle, u.v - motion.drift_of(u.v) + forcing))

    model = model_of(equations, dict.fromkeys("xy", chebeq.State(0, 1)))
    for method in ("spline", "fem"):
        with pytest.raises(chebeq.InputError, match="'fd'"):
            chebeq.solve(model, method=method)
    solution = chebeq.solve(model, method="fd", grid=65)
    at = spread_over(solution.domain, 23)
    obstacle = np.cos(np.pi * at["x"]) * np.cos(np.pi * at["y"])
    assert_covers(solution["v"], obstacle + np.maximum(0.3 - obstacle, 0) ** 3, at, 2e-2)


def test_a_warm_start_follows_a_constraint_that_stops_binding():
    binding = chebeq.solve(BrunnermeierSannikovLog())
    moved = replace(BrunnermeierSannikovLog(), sigma=0.25)
    assert_boundary(chebeq.solve(moved, start=binding), "psi", chebeq.solve(moved, tol=1e-11).free_boundaries["psi"])
    assert chebeq.solve(capped(2.0), start=chebeq.solve(capped(0.5))).free_boundaries == {"c": ()}


@pytest.mark.parametrize(
    "is_alive", [lambda e: e > 0, lambda e: ~(e <= 0), lambda e: e != 0], ids=["above", "not below", "unequal"]
)
def test_another_equation_may_ask_whether_a_constraint_binds(is_alive):
    """Leland's debt, which recovers 12 x where the shareholders default."""

    class Firm(chebeq.Model):
        states = {"x": chebeq.State(0, np.inf, typical=(0.1, 3))}
        unknowns = {"debt": chebeq.Unknown(), "equity": chebeq.Unknown()}

        def equations(self, s, u):
            motion = chebeq.Diffusion(x=(0.005 * s.x, [0.25 * s.x]))
            equity = chebeq.Constraint(u.equity, 0.055 * u.equity - (s.x - 1) - motion.drift_of(u.equity))
            debt = np.where(is_alive(u.equity), 0.055 * u.debt - 1 - motion.drift_of(u.debt), u.debt - 12 * s.x)
            return chebeq.Equations(motion, debt=debt, equity=equity)

    power = min(np.roots([0.25**2 / 2, 0.005 - 0.25**2 / 2, -0.055]))
    barrier, x, solution = power / (power - 1) * 0.05 / 0.055, np.linspace(0.1, 3, 30), chebeq.solve(Firm())
    exact = np.where(x > barrier, 1 / 0.055 + (12 * barrier - 1 / 0.055) * (x / barrier) ** power, 12 * x)
    assert list(solution.free_boundaries) == ["equity"]
    assert_boundary(solution, "equity", barrier)
    assert_covers(solution["debt"], exact, {"x": x}, 1e-8)


def test_an_output_may_ask_whether_a_constraint_binds_in_each_regime():
    class Put(chebeq.Model):
        states = {"x": chebeq.State(0, np.inf, typical=(0.2, 2)), "vol": chebeq.Chain([0.2, 0.4])}
        unknowns = {"v": chebeq.Unknown()}

        def equations(self, s, u):
            motion = chebeq.Diffusion(x=(0.05 * s.x, [s.vol * s.x]), vol=[[0, 0], [0, 0]])
            exercise = chebeq.Constraint(u.v - (1 - s.x), 0.05 * u.v - motion.drift_of(u.v))
            return chebeq.Equations(motion, v=exercise, outputs={"waits": np.where(u.v > 1 - s.x, 1.0, 0.0)})

    waits, x = chebeq.solve(Put())["waits"], np.linspace(0.2, 2, 19)
    for vol in (0.2, 0.4):
        assert_covers(waits, 1.0 * (x > 0.1 / (0.1 + vol**2)), {"x": x, "vol": vol}, 1e-8)
