"""Models with several states, as they are first written, against closed forms and identities."""

import numpy as np
import pytest
from scipy.optimize import brentq

import chebeq
import several_states as cases
from several_states import LINE
from support import assert_covers, model_of, spread_over

PLANE = {"x": LINE, "y": LINE}


def assert_right(case, solution, within):
    at = spread_over(solution.region, 13)
    assert_covers(solution["v"], case.exact(*at.values()), at, within, slack=1e-13)
    at = spread_over(solution.domain, 13)
    assert_covers(solution["v"], case.exact(*at.values()), at, np.inf, slack=1e-13)


@pytest.mark.parametrize(
    "make",
    [
        cases.power_at_an_edge,
        cases.logarithm_at_an_edge,
        cases.dividend_in_levels,
        cases.investor_with_a_moving_rate,
        cases.call_with_a_horizon,
    ],
)
def test_edges_growth_controls_and_horizons_need_no_help(make):
    case = make()
    assert_right(case, chebeq.solve(case.model, tol=1e-6), 1e-6)


@pytest.mark.parametrize("gap", [lambda x, y: x - 0.3, lambda x, y: x + y / 2 - 0.1], ids=["straight", "slanted"])
def test_a_kink_in_a_flow_costs_no_digits(gap):
    case = cases.kinked_flow(gap, PLANE)
    assert_right(case, chebeq.solve(case.model, tol=1e-9), 1e-9)


def test_a_closed_curve_gets_a_few_digits():
    case = cases.obstacle(lambda x, y: x * x + y * y - 0.4, PLANE, cases.reverting)
    solution = chebeq.solve(case.model, tol=5e-3)
    assert_right(case, solution, 5e-3)
    with pytest.raises(chebeq.InputError, match="crosses it again"):
        solution.free_boundaries["stop"](x=0)


def test_a_kink_in_three_states_has_honest_bars_and_names_the_limit():
    case = cases.kinked_flow(lambda x, y, z: x + y / 2 - z / 3, PLANE | {"z": LINE})
    with pytest.raises(chebeq.ConvergenceError, match=r"has a kink.*max_work=0\.4") as failure:
        chebeq.solve(case.model, tol=1e-3, max_work=0.4)
    assert_right(case, failure.value.solution, np.inf)


def test_a_constraint_in_three_bounded_states_needs_no_typical_ranges():
    def shares(s):
        risks = {name: 0.6 * s[name] * (1 - s[name]) * row for name, row in zip("xyz", np.eye(3), strict=True)}
        return chebeq.Diffusion(**{name: (0.5 - s[name], list(risk)) for name, risk in risks.items()})

    case = cases.obstacle(lambda x, y, z: x + y / 2 - z / 3 - 0.5, dict.fromkeys("xyz", chebeq.State(0, 1)), shares)
    assert_right(case, chebeq.solve(case.model, tol=3e-2), 3e-2)


def test_a_borrowing_limit_binds_only_at_low_incomes():
    solution = chebeq.solve(cases.saver(), tol=1e-6, region={"a": (0.5, 6)})
    c, low = solution["c"], np.array([-0.4, -0.2])
    assert_covers(c, np.exp(low), {"a": 0, "z": low}, 1e-2)
    assert c(a=0, z=0.4) + c.error(a=0, z=0.4) < np.exp(0.4)

    # The Euler equation for marginal utility, which the solver never uses.
    at = spread_over(solution.region, 5)
    level, saving = c(**at), np.exp(at["z"]) + 0.02 * at["a"] - c(**at)
    drift = saving * c.d("a")(**at) - 0.3 * at["z"] * c.d("z")(**at) + 0.15**2 / 2 * c.d("z", "z")(**at)
    assert np.abs(-drift / level + (0.15 * c.d("z")(**at) / level) ** 2 - 0.04).max() < 1e-4


def stopping_by_a_wall(volatility, states):
    """Reflection at 0 raises the payoff at first order, and waiting there costs only at second order."""

    def equations(s, u):
        motion = chebeq.Diffusion(x=(0, [volatility, 0]), **dict.fromkeys(states[1:], (0, [0, 0.5])))
        return chebeq.Equations(motion, v=chebeq.Constraint(u.v - (1 + s.x), u.v / 2 - motion.drift_of(u.v)))

    edge = brentq(lambda b: (1 + b) * np.tanh(b / volatility) - volatility, 0, 1)
    return model_of(equations, dict.fromkeys(states, chebeq.State(0, 1))), (1 + edge) / np.cosh(edge / volatility)


@pytest.mark.parametrize("states", ["x", "xy"])
@pytest.mark.parametrize("options", [{"tol": 1e-4}, {"method": "fd"}], ids=["chebyshev", "fd"])
def test_a_value_does_not_stop_at_a_wall_that_pushes_its_payoff_up(states, options):
    model, exact = stopping_by_a_wall(0.3, states)
    assert_covers(chebeq.solve(model, **options)["v"], exact, dict.fromkeys(states, 0), 2e-3)


def test_a_sliver_too_thin_for_the_grid_is_not_passed_over():
    model, exact = stopping_by_a_wall(0.03, "x")
    with pytest.raises(chebeq.ConvergenceError, match="sliver next to the wall"), pytest.warns(chebeq.ChebeqWarning):
        chebeq.solve(model)
    assert_covers(chebeq.solve(model, domain={"x": (0, 0.02)})["v"], exact, {"x": 0}, 1e-8)


def test_a_domain_leaves_the_region_at_the_models_own_edge():
    def equations(s, u):
        motion = chebeq.Diffusion(x=(0.5 - s.x, [0.3, 0]), y=(-s.y, [0, 0.5]))
        return chebeq.Equations(motion, v=s.x + motion.drift_of(u.v) - u.v)

    solution = chebeq.solve(model_of(equations, {"x": chebeq.State(0, 2), "y": LINE}), domain={"x": (0, 1)})
    assert solution.region["x"] == pytest.approx((0, 0.95))


def test_stopping_in_three_unbounded_states_gives_a_solution_with_bars():
    """All three revert alike, so only their sum matters, and one state gives the true value."""

    def equations(volatilities):
        def stated(s, u):
            shocks = zip(volatilities, np.diag(list(volatilities.values())), strict=True)
            motion = chebeq.Diffusion(**{x: (-0.3 * s[x], row) for x, row in shocks})
            waiting = 0.2 * u.v - motion.drift_of(u.v) - sum(s[x] for x in volatilities)
            return chebeq.Equations(motion, v=chebeq.Constraint(u.v, waiting))

        return model_of(stated, dict.fromkeys(volatilities, chebeq.State(-np.inf, np.inf, typical=(-1, 1))))

    true = chebeq.solve(equations({"x": np.sqrt(0.29)}), region={"x": (-3, 3)})["v"]
    with pytest.raises(chebeq.ConvergenceError, match="has a kink") as failure:
        chebeq.solve(equations({"x": 0.4, "y": 0.3, "z": 0.2}), tol=1e-2)
    at = spread_over(failure.value.solution.region, 5)
    assert_covers(failure.value.solution["v"], true(x=sum(at.values())), at, 0.5)


def test_the_ends_allow_for_a_control_that_takes_the_drift_away():
    """By its own equation x reverts fast. Through p, a disturbance in v spreads as if x did not revert at all."""

    def exact(x, y):
        return np.arctan(x) * (1 + np.sin(y) / 2)

    def equations(s, u):
        motion, gap = chebeq.Diffusion(x=(-s.x, [0.5, 0]), y=(-s.y, [0, 0.5])), u.v - exact(s.x, s.y)
        return chebeq.Equations(motion, v=motion.drift_of(gap) - 0.2 * gap + u.p, p=u.p - s.x * gap.d("x"))

    model = model_of(equations, PLANE, {"v": chebeq.Unknown(), "p": chebeq.Unknown()})
    solution = chebeq.solve(model, tol=1e-6, max_work=0.4)
    at = spread_over(solution.region, 13)
    assert_covers(solution["v"], exact(**at), at, 1e-6)
