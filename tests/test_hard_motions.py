"""Laws and expectations of motions that are singular, degenerate or heavy-tailed, against closed forms."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import chebeq
from chebeq._solve.result import Result
from support import assert_bounded, brownian, model_of
from two_trees import TwoTrees

LINE = chebeq.State(-np.inf, np.inf, typical=(-1, 1))
HALF_LINE = chebeq.State(0, np.inf, typical=(0.1, 3))
SHARE = chebeq.State(0, 1, typical=(0.02, 0.95))
LEVELS = np.array([0.01, 0.3, 0.9])


def moving(law, states, **outputs):
    """A solution whose only unknown is 1. The law gets it too, so that its motion can hold an unknown."""

    def equations(s, u):
        return chebeq.Equations(law(s, u.v), v=u.v - 1, outputs={name: f(s) for name, f in outputs.items()})

    return chebeq.solve(model_of(equations, states))


def one_state(drift, volatility, state, **outputs):
    return moving(lambda s, _: brownian(drift(s.x), volatility(s.x)), {"x": state}, **outputs)


def student(freedom):
    return one_state(lambda x: (1 - freedom) * x / 2, lambda x: np.sqrt(freedom + x * x), LINE)


@pytest.mark.parametrize(("a", "b"), [(0.2, 0.4), (40, 2)])
def test_power_laws_at_both_edges(a, b):
    solution = one_state(lambda x: (a * (1 - x) - b * x) / 2, lambda x: np.sqrt(x * (1 - x)), SHARE)
    law, exact, starts = chebeq.stationary(solution), stats.beta(a, b), np.array([0, 0.3, 1])
    assert_bounded(law.std("x"), exact.std(), 1e-7)
    assert_bounded(law.quantile("x", LEVELS), exact.ppf(LEVELS), 1e-7)
    assert_bounded(law.density(x=0.9), exact.pdf(0.9), 1e-7)
    expected = exact.mean() + np.exp(-(a + b) / 4) * (starts - exact.mean())
    assert_bounded(chebeq.expectation(solution, "x", 0.5, at={"x": starts}), expected, 1e-9)


@pytest.mark.parametrize("holds_unknown", [False, True])
def test_a_volatility_that_jumps_and_then_dies_out(holds_unknown):
    """The drift is 0/0 or infinite at both edges. It is made so that the density is known."""

    def law(s, one):
        x, variance = s.x, np.where(s.x < 0.2, 0.36 * s.x**2, 0.16 * np.maximum(0.5 - s.x, 0) ** 2)
        tilt = np.where(x < 0.2, 0.18 * x * (1.3 * x / x), 0.08 * (0.3 - x))
        drift = np.where(x < 0.5, tilt, -0.016 / np.sqrt(2 - 2 * x))
        return brownian(drift * (one if holds_unknown else 1), np.sqrt(variance))

    def density(x):
        if x < 0.2:
            return (x / 0.2) ** 1.3 / (0.36 * x**2)
        return np.exp(0.2 / 0.3 - 0.2 / (0.5 - x)) * 0.3 / (0.5 - x) / (0.16 * (0.5 - x) ** 2)

    def integral(power):
        near = 0.2 ** (power - 1) / 0.36 / (power + 0.3)
        return near + integrate.quad(lambda x: x**power * density(x), 0.2, 0.5, epsabs=0, epsrel=1e-13)[0]

    found = chebeq.stationary(moving(law, {"x": SHARE}))
    assert_bounded(found.mean("x"), integral(1) / integral(0), 1e-8)
    assert_bounded(found.density(x=[0.1, 0.3]), np.array([density(0.1), density(0.3)]) / integral(0), 1e-8)
    assert found.density(x=0.7).value == 0


def test_a_diffusion_that_vanishes_at_a_point_which_the_drift_crosses():
    law = chebeq.stationary(one_state(lambda x: 1 - x, lambda x: 0.5 * x, LINE))
    assert_bounded(law.std("x"), stats.invgamma(9, scale=8).std(), 1e-10)


def test_an_atom_where_the_shocks_stop():
    """Below one half the density is exp(−x), and the rest of the mass sticks there."""
    solution = one_state(lambda x: -0.5, lambda x: np.where(x < 0.5, 1, 0), SHARE)
    law = chebeq.stationary(solution)
    assert_bounded(law.mean("x"), -np.expm1(-0.5), 1e-9)
    assert_bounded(law.quantile("x", [0.2, 0.8]), [-np.log(0.8), 0.5], 1e-9)
    assert_bounded(chebeq.expectation(solution, "x", 100, at={"x": 0.9}), -np.expm1(-0.5), 1e-7)


def test_quantiles_of_an_output_that_is_not_monotone():
    law = chebeq.stationary(one_state(lambda x: -x / 2, lambda x: 1, LINE, square=lambda s: s.x**2))
    assert_bounded(law.quantile("square", LEVELS), stats.chi2(1).ppf(LEVELS), 1e-9)


def test_a_heavy_tail_counts_in_full():
    assert_bounded(chebeq.stationary(student(2.1)).std("x"), stats.t(2.1).std(), 1e-8)


@pytest.mark.parametrize(("freedom", "moment"), [(0.8, "mean"), (1, "mean"), (1.9, "std"), (2, "std")])
def test_an_infinite_moment_is_refused(freedom, moment):
    law = chebeq.stationary(student(freedom))
    assert_bounded(law.quantile("x", LEVELS), stats.t(freedom).ppf(LEVELS), 1e-6)
    with pytest.raises(chebeq.NoSolutionError, match="not finite"):
        getattr(law, moment)("x")


def test_an_output_that_outgrows_a_normal_law():
    outputs = {"finite": lambda s: np.exp(s.x**2 / 2), "infinite": lambda s: np.exp(1.1 * s.x**2)}
    law = chebeq.stationary(one_state(lambda x: -x, lambda x: 1, LINE, **outputs))
    assert_bounded(law.mean("finite"), np.sqrt(2), 1e-10)
    with pytest.raises(chebeq.ConvergenceError, match="may be infinite"):
        law.mean("infinite")


@pytest.mark.parametrize(
    ("drift", "volatility", "state", "reason"),
    [
        (lambda x: 0.03 * x, lambda x: 0.3 * x, HALF_LINE, "drifts toward 0"),
        (lambda x: 0.06 * x, lambda x: 0.3 * x, HALF_LINE, "drifts toward inf"),
        (lambda x: -x, lambda x: 0.3 * x, LINE, "collapses onto 0"),
        (lambda x: x - x**3, lambda x: 0.3 * x, LINE, "back past 0, so where it ends up depends"),
    ],
)
def test_laws_that_do_not_exist(drift, volatility, state, reason):
    with pytest.raises(chebeq.NoSolutionError, match=reason):
        chebeq.stationary(one_state(drift, volatility, state))


def far_from_typical():
    """Its mean is eight, and its motion holds the unknown, so that the law needs a wider solution."""
    return moving(lambda s, one: brownian(8 - one * s.x, 1), {"x": LINE})


def test_a_law_beyond_the_solutions_box():
    solution = far_from_typical()
    assert_bounded(chebeq.stationary(solution).mean("x"), 8, 1e-7)
    assert_bounded(chebeq.expectation(solution, "x", 2, at={"x": 0}), -8 * np.expm1(-2), 1e-7)


def test_a_heavy_tail_beyond_the_solutions_box():
    solution = moving(lambda s, one: brownian(-one * s.x, np.sqrt(3 + s.x**2)), {"x": LINE})
    assert_bounded(chebeq.stationary(solution).std("x"), stats.t(3).std(), 1e-4)


def test_a_failure_to_widen_is_no_evidence(monkeypatch):
    def fail(self, ranges):
        raise chebeq.ConvergenceError("It diverged.")

    solution = moving(lambda s, one: brownian(0.5 * one, 1), {"x": LINE})
    monkeypatch.setattr(Result, "widened", fail)
    with pytest.raises(chebeq.ConvergenceError, match="could not be told"):
        chebeq.stationary(solution)
    with pytest.raises(chebeq.ConvergenceError, match="could not be followed"):
        chebeq.expectation(solution, "x", 1e7)


@pytest.mark.parametrize("volatility", [0.2, 0.002])
def test_expectations_at_reflecting_edges(volatility):
    solution = one_state(lambda x: 0, lambda x: volatility, chebeq.State(0, 1))
    horizons, starts, k = np.array([0.5, 30]), np.array([0, 0.001, 0.4]), np.pi * np.arange(1, 20001, 2)
    exact = 0.5 - 4 * np.exp(-np.outer(horizons, (volatility * k) ** 2) / 2) / k**2 @ np.cos(np.outer(k, starts))
    assert_bounded(chebeq.expectation(solution, "x", horizons, at={"x": starts}), exact, 1e-9)


def test_expectations_at_natural_edges():
    """The logit of the share is a Brownian motion."""
    horizons, (z, weights) = np.array([0.1, 10, 100]), special.roots_hermitenorm(400)
    exact = special.expit(special.logit(0.1) + np.sqrt(0.08 * horizons)[:, None] * z) @ weights / weights.sum()
    assert_bounded(chebeq.expectation(chebeq.solve(TwoTrees()), "share", horizons, at={"share": 0.1}), exact, 1e-9)


def test_expectations_of_a_jump_and_of_growth():
    horizons = np.array([1e-4, 1, 50])
    digital = one_state(lambda x: -x, lambda x: 1, LINE, above=lambda s: np.where(s.x > 0.3, 1, 0))
    exact = stats.norm.sf(0.3, 0.29 * np.exp(-horizons), np.sqrt(-np.expm1(-2 * horizons) / 2))
    assert_bounded(chebeq.expectation(digital, "above", horizons, at={"x": 0.29}), exact, 1e-8)
    growing = one_state(lambda x: 0.03 * x, lambda x: 0.3 * x, HALF_LINE)
    assert_bounded(chebeq.expectation(growing, "x", horizons, at={"x": 1}), np.exp(0.03 * horizons), 1e-5)


def test_a_drift_stops_at_a_state_constraint():
    solution = one_state(lambda x: -0.3, lambda x: 0, HALF_LINE)
    assert_bounded(chebeq.expectation(solution, "x", [1, 5], at={"x": 1}), [0.7, 0], 0.05)


def test_two_states_with_one_shock():
    solution = moving(
        lambda s, _: chebeq.Diffusion(x=(-0.5 * s.x, [0.4]), y=(-0.1 * s.y, [0.18])),
        {"x": LINE, "y": LINE},
        f=lambda s: np.exp(s.x + s.y),
    )
    law, exact = chebeq.stationary(solution), stats.lognorm(np.sqrt(0.4**2 + 0.18**2 / 0.2 + 2 * 0.4 * 0.18 / 0.6))
    assert_bounded(law.mean("f"), exact.mean(), 1e-8)
    assert_bounded(law.quantile("f", LEVELS), exact.ppf(LEVELS), 0.02)


def test_a_persistent_variance_whose_law_is_wider_than_the_box():
    def law(s, _):
        return chebeq.Diffusion(x=(-s.x, [np.sqrt(s.v), 0]), v=(0.02 * (1 - s.v), [0, 0.25 * np.sqrt(s.v)]))

    solution = moving(law, {"x": LINE, "v": chebeq.State(0, np.inf, typical=(0.1, 2))})
    assert_bounded(chebeq.stationary(solution).std("x"), np.sqrt(0.5), 1e-5)


def test_an_atom_at_a_borrowing_limit():
    """Assets run out in finite time while y is low. Their mean drift is zero, which gives the mean of their root."""

    def drift(s):
        return np.maximum(s.y - 0.6, 0) - 0.3 * np.sqrt(s.a)

    states = {"y": chebeq.State(0, 1), "a": chebeq.State(0, np.inf, typical=(0, 2))}
    solution = moving(
        lambda s, _: chebeq.Diffusion(y=(0, [0.1]), a=(drift(s), [])), states, root=lambda s: np.sqrt(s.a)
    )
    law = chebeq.stationary(solution)
    assert_bounded(law.mean("root"), 0.4**2 / 2 / 0.3, 2e-4)
    assert_bounded(law.quantile("a", 0.1), 0, 1e-3)


def test_the_share_of_time_on_an_edge_with_two_states():
    """x falls at the speed 3 for half the time, unless it is 0, and otherwise rises at 1. Its mean drift is zero."""
    states = {"y": chebeq.State(0, 1), "x": chebeq.State(0, 20, typical=(0, 2))}
    solution = moving(
        lambda s, _: chebeq.Diffusion(y=(0, [0.7]), x=(np.where(s.y < 0.5, -3, 1), [])),
        states,
        empty=lambda s: np.where(s.x <= 0, 1.0, 0.0),
    )
    assert_bounded(chebeq.stationary(solution).mean("empty"), 1 / 3, 0.03)


def test_the_chance_of_having_come_to_rest_on_an_edge():
    solution = one_state(lambda x: -1, lambda x: 0, chebeq.State(0, 3), empty=lambda s: np.where(s.x <= 0, 1.0, 0.0))
    assert_bounded(chebeq.expectation(solution, "empty", 5, at={"x": 1}), 1, 0.1)


@pytest.mark.parametrize("slope", [0, 0.6], ids=["along an axis", "oblique"])
def test_a_drift_and_a_volatility_that_jump_along_a_line(slope):
    """A gradient flow whose clock runs twice as fast beyond the line. Its drift slides along it, and never rests."""

    def beyond(s):
        return s.x > slope * s.y - 0.3

    def law(s, _):
        pace, push = np.where(beyond(s), 2, 1), np.where(beyond(s), 0.8, 0)
        shock = np.sqrt(2 * pace)
        return chebeq.Diffusion(x=(-pace * (s.x + push), [shock, 0]), y=(-pace * (s.y - slope * push), [0, shock]))

    found = chebeq.stationary(moving(law, {"x": LINE, "y": LINE}, beyond=lambda s: np.where(beyond(s), 1, 0)))
    sd = np.hypot(1, slope)  # of x − slope y, where it is normal
    near, far = stats.norm.cdf(-0.3 / sd), np.exp((0.8 * sd) ** 2 / 2 - 0.24) * stats.norm.sf(0.8 * sd - 0.3 / sd) / 2
    assert_bounded(found.mean("beyond"), far / (near + far), 3e-3)
    x = -0.3 + np.array([-0.5, -1e-3, 1e-3, 0.5])
    density = np.exp(-(x**2) / 2) * np.where(x > -0.3, np.exp(-0.8 * (x + 0.3)) / 2, 1) / (2 * np.pi * (near + far))
    assert_bounded(found.density(x=x, y=0), density, 1)


@pytest.mark.parametrize("place", [0.05, 0.11, 0.17])
def test_a_bump_that_is_narrower_than_the_gaps_between_nodes(place):
    def law(s, _):
        return chebeq.Diffusion(x=(s.y - s.x, [0.4, 0]), y=(-0.5 * s.y, [0, 0.3]))

    solution = moving(law, {"x": LINE, "y": LINE}, bump=lambda s: np.exp(-(((s.x - place) / 0.012) ** 2) / 2))
    exact = 0.012 * np.sqrt(2 * np.pi) * stats.norm.pdf(place, 0, np.sqrt(0.14 + 0.012**2))
    assert_bounded(chebeq.stationary(solution).mean("bump"), exact, 1)


def test_an_answer_does_not_depend_on_what_was_asked_before():
    def law(s, _):
        return chebeq.Diffusion(x=(s.y - s.x, [0.4, 0]), y=(-0.5 * s.y, [0, 0.3]))

    solution = moving(law, {"x": LINE, "y": LINE}, wave=lambda s: np.cos(6 * s.x))
    first, second = chebeq.stationary(solution), chebeq.stationary(solution)
    assert_bounded(first.mean("wave"), np.exp(-18 * 0.14), 1e-6)
    assert first.std("x") == second.std("x")
    assert_bounded(first.std("x"), np.sqrt(0.14), 1e-10)


def coupled_student(freedom):
    """x has Student's law whatever y does, since y only changes its clock."""

    def law(s, _):
        pace = 1 + np.tanh(s.y) / 2
        x = (pace * (1 - freedom) * s.x / 2, [np.sqrt(pace * (freedom + s.x**2)), 0])
        return chebeq.Diffusion(x=x, y=(-s.y, [0, 0.5]))

    return moving(law, {"x": LINE, "y": LINE})


def test_heavy_tails_with_two_states():
    assert_bounded(chebeq.stationary(coupled_student(5)).std("x"), stats.t(5).std(), 1e-2)
    for freedom in (1.5, 2):
        with pytest.raises(chebeq.ConvergenceError, match="may be infinite"):
            chebeq.stationary(coupled_student(freedom)).std("x")


def test_a_state_that_another_drives_away():
    solution = moving(
        lambda s, _: chebeq.Diffusion(x=(0.1 + s.y, [0.2, 0]), y=(-s.y, [0, 0.5])), {"x": LINE, "y": LINE}
    )
    with pytest.raises(chebeq.NoSolutionError, match="x drifts toward inf"):
        chebeq.stationary(solution)


def queue(outflow):
    """x has no shocks and a floor. It rises at the rate 1 for half of the time, and else falls at this rate."""

    def law(s, v):
        return chebeq.Diffusion(y=(0, [2]), x=(np.where(s.y < 0.5, -outflow, 1), []))

    states = {"y": chebeq.State(0, 1), "x": chebeq.State(0, np.inf, typical=(0, 2))}
    return moving(law, states, empty=lambda s: np.where(s.x <= 0, 1.0, 0.0))


def test_a_state_that_is_pulled_back_only_on_average():
    """The floor cancels the mean drift of -1, at the rate 3 for as long as x is on it."""
    assert_bounded(chebeq.stationary(queue(3)).mean("empty"), 1 / 3, 0.03)


def test_a_state_that_is_pushed_away_only_on_average():
    with pytest.raises(chebeq.NoSolutionError, match="x drifts toward inf"):
        chebeq.stationary(queue(0.8))
