"""Free boundaries in two states, and the studies of solutions that have them."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest

import chebeq
import several_states as cases
from chebeq._discrete.curve_rows import curve_rows
from chebeq._discrete.piecewise import Piecewise
from chebeq_models import BrunnermeierSannikov
from support import assert_bounded, assert_covers, model_of, spread_over

PLANE = {"x": cases.LINE, "y": cases.LINE}
X = np.linspace(-1, 1, 7)


@dataclass(frozen=True)
class Wave(chebeq.Model):
    """It stops below the curve y = height × sin x."""

    height: float = 0.5

    states = PLANE
    unknowns = {"v": chebeq.Unknown()}

    @property
    def case(self):
        return cases.obstacle(lambda x, y: y - self.height * np.sin(x), PLANE, cases.reverting)

    def equations(self, s, u):
        return self.case.model.equations(s, u)


@pytest.fixture(scope="module")
def wave():
    return chebeq.solve(Wave(), tol=1e-8)


def test_the_curve_and_the_value_get_all_their_digits(wave):
    at, curve = spread_over(wave.region, 15), wave.free_boundaries["stop"]
    assert_covers(wave["v"], Wave().case.exact(*at.values()), at, 1e-8, slack=1e-13)
    assert_covers(curve, np.sin(X) / 2, {"x": X}, 1e-6)


def test_a_curve_is_asked_by_one_named_state(wave):
    curve = wave.free_boundaries["stop"]
    with pytest.raises(chebeq.InputError, match="one state by name"):
        curve(x=0, y=0)
    with pytest.raises(chebeq.InputError, match="does not cross that line"):
        curve(y=0.9)


def test_sensitivities_of_the_value_and_the_curve(wave):
    at = spread_over(wave.region, 6)
    exact = -2 * np.sin(at["x"]) * np.maximum(at["y"] - np.sin(at["x"]) / 2, 0)
    assert_covers(chebeq.sensitivity(wave, "v", "height"), exact, at, 1e-4, slack=1e-12)
    assert_covers(chebeq.sensitivity(wave, "stop", "height"), np.sin(X), {"x": X}, 1e-3)


def test_a_saved_curve_comes_back_whole(wave, tmp_path):
    wave.save(tmp_path / "wave.npz")
    loaded, at = chebeq.load(tmp_path / "wave.npz"), spread_over(wave.region)
    for own, other, point in (
        (loaded["v"], wave["v"], at),
        (loaded.free_boundaries["stop"], wave.free_boundaries["stop"], {"x": X}),
    ):
        np.testing.assert_array_equal(own(**point), other(**point))
        np.testing.assert_array_equal(own.error(**point), other.error(**point))


def test_a_contour_map_draws_the_curve(wave):
    [line] = (own for own in wave.plot(["v"], contour=True).axes[0].lines if own.get_label() == "free boundary")
    x, y = line.get_data()
    assert np.nanmax(np.abs(y - np.sin(x) / 2)) < 1e-6


def test_a_plateau_takes_one_colour():
    def equations(s, u):
        motion = cases.reverting(s)
        capped = np.minimum(s.x, 0) + 1e-7 * np.sin(40 * s.y)
        return chebeq.Equations(motion, v=motion.drift_of(u.v) - u.v, outputs={"capped": capped})

    figure = chebeq.solve(model_of(equations, dict.fromkeys("xy", cases.LINE))).plot(["capped"], contour=True)
    [filled] = figure.axes[0].collections
    assert all(len(path.to_polygons()) <= 1 for path in filled.get_paths())


def test_the_motion_is_studied_on_patches_too(wave):
    assert_bounded(chebeq.stationary(wave).std("x"), 0.6 / np.sqrt(2), 1e-2)
    assert_bounded(chebeq.expectation(wave, "y", 1.0, at={"x": 0, "y": 0.5}), 0.5 / np.e, 1e-2)
    paths = chebeq.simulate(wave, [0, 1], seed=0, paths=2000, at={"x": 0, "y": 0.5})
    assert paths["y"][:, 1].mean() == pytest.approx(0.5 / np.e, abs=0.04)


def test_differences_find_the_same_curve():
    curve = chebeq.solve(Wave(), method="fd", grid=61).free_boundaries["stop"]
    assert_covers(curve, np.sin(X) / 2, {"x": X}, np.inf)
    assert np.abs(curve(x=X) - np.sin(X) / 2).max() < 0.2  # a cell and a half


def test_a_curve_that_turns_as_it_meets_an_edge():
    share = chebeq.State(0, 1, typical=(0.1, 0.9), coordinate="logit", edges=("natural", "natural"))
    case = cases.obstacle(
        lambda x, y: y - 0.3 + 1.5 * (1 - x) ** 2, {"x": share, "y": cases.LINE}, cases.share_and_factor
    )
    solution = chebeq.solve(case.model, tol=1e-6)
    at, y = spread_over(solution.region, 15), np.linspace(-0.8, 0.25, 8)
    assert_covers(solution["v"], case.exact(*at.values()), at, 1e-6)
    assert_covers(solution.free_boundaries["stop"], 1 - np.sqrt((0.3 - y) / 1.5), {"y": y}, 1e-3)


def test_two_agents_without_short_sales_match_their_own_first_order_conditions():
    model = BrunnermeierSannikov.from_calibration("crisis")
    solution, sigma = chebeq.solve(model, tol=1e-5), np.array([0.045, 0.05, 0.055])
    edge = solution.free_boundaries["psi"](sigma=sigma)
    assert np.all(np.diff(edge) > 0)

    # With unit elasticity, the goods market gives q in closed form wherever intermediaries hold all capital.
    at = {"eta": edge + 0.05, "sigma": sigma}
    consumption = at["eta"] * model.rho_i + (1 - at["eta"]) * model.rho_h
    assert_covers(solution["q"], (model.a_i + 1 / model.kappa_p) / (consumption + 1 / model.kappa_p), at, 1e-5)

    # Households earn their required premium in a crisis, and would not outside it.
    def shortfall(**at):
        return solution["risk_premium_h"](**at) - (solution["mu_r_h"](**at) - solution["r"](**at))

    assert np.abs(shortfall(eta=edge - 0.05, sigma=sigma)).max() < 1e-4
    assert np.all(solution["psi"](eta=edge - 0.05, sigma=sigma) < 0.99)
    assert shortfall(**at).min() > 1e-3


def test_two_agents_whose_curve_reaches_strong_amplification():
    """With unit elasticity and one discount rate, the goods market ties q to psi in closed form."""
    model = BrunnermeierSannikov(
        short_sales=False, zeta_i=1, zeta_h=1, gamma_i=6.5, gamma_h=5, a_h=0.065, varsigma=0.14
    )
    with warnings.catch_warnings(action="ignore", category=chebeq.ChebeqWarning):  # of a layer at the curve's tip
        solution = chebeq.solve(model, tol=1e-4)
    at, rough = spread_over(solution.region, 5), chebeq.solve(model, method="fd", grid=41)
    output = model.a_h + solution["psi"](**at) * (model.a_i - model.a_h)
    assert_covers(solution["q"], (output + 1 / model.kappa_p) / (model.rho_i + 1 / model.kappa_p), at, 1e-4, slack=1e-5)
    assert_covers(rough["psi"], solution["psi"](**at), at, np.inf)


@dataclass(frozen=True)
class Capped(chebeq.Model):
    """A price heads for 1 − x + 0.3 y along x, up to a cap of 1. It comes from the cap where `lag` is above zero."""

    lag: float = 0.0
    turn: float = 0.0
    states = dict.fromkeys("xy", chebeq.State(-np.inf, np.inf, typical=(-1, 1)))
    unknowns = {"v": chebeq.Unknown(), "price": chebeq.Unknown(), "share": chebeq.Unknown()}

    def equations(self, s, u):
        motion = chebeq.Diffusion(x=(-0.5 * s.x, [0.4, 0]), y=(-0.5 * s.y, [0, 0.4]))
        slope = u.price.d("x")
        wanted = 1 - s.x + 0.3 * s.y - (self.lag + self.turn * s.y) * slope
        return chebeq.Equations(
            motion,
            v=slope**2 + motion.drift_of(u.v) - u.v,
            price=u.price - u.share,
            share=chebeq.Constraint(1 - u.share, wanted - u.share, name="cap"),
            outputs={"bend": slope.d("x")},
        )

    def exact(self, x, y):
        t, lag = x - 0.3 * y, self.lag + self.turn * y
        layer = np.exp(-np.maximum(t, 0) / np.abs(lag)) * (lag > 0)
        return np.minimum(1, 1 - np.maximum(t, np.minimum(lag, 0)) + lag * (1 - layer)), -layer / lag * (t > 0)


def assert_honest_beside_the_cap(model, solution):
    y, offsets = np.linspace(-1, 1, 20)[:, None], np.geomspace(1e-6, 0.5, 30)
    at = {"x": 0.3 * y + np.concatenate([-offsets[::-1], offsets]), "y": y}
    for name, exact in zip(("price", "bend"), model.exact(**at), strict=True):
        bars = solution[name].error(**at)
        assert np.all(np.abs(solution[name](**at) - exact) <= bars)
        assert bars[:, [0, -1]].max() < 1e-6


def test_a_kink_that_turns_into_a_layer_has_wide_bars_there_and_nowhere_else(tmp_path):
    model = Capped(turn=1e-4)
    with pytest.warns(chebeq.ChebeqWarning, match=r"cap is a thin layer .* y in \[-?0\.\d+, 0\.9\d+\]"):
        chebeq.solve(model, tol=1e-3).save(tmp_path / "capped.npz")
    solution = chebeq.load(tmp_path / "capped.npz")
    assert_honest_beside_the_cap(model, solution)
    curve, y = solution.free_boundaries["cap"], np.array([-0.8, 0.8])
    assert np.all(np.abs(curve(y=y) - (0.3 * y - [8e-5, 0])) < curve.error(y=y))
    assert curve.error(y=-0.8) < 1e-8


def test_what_a_layer_does_to_the_values_elsewhere_is_in_their_bars():
    """The value depends on x − 0.3 y alone, and its mean under the stationary law is that of its flow."""
    lag, deviation = 1e-4, 0.4 * np.hypot(1, 0.3)
    with pytest.warns(chebeq.ChebeqWarning, match="thin layer"):
        solution = chebeq.solve(Capped(lag=lag), tol=1e-3, region={"x": (-2, 2)})
    flow = 0.5 - 1.5 * lag / (np.sqrt(2 * np.pi) * deviation)  # (1 − e^(−t/lag))² sums to 1.5 lag less than 1 does
    assert_bounded(chebeq.stationary(solution).mean("v"), flow, 1e-3)


def test_a_sensitivity_allows_for_a_layer_too():
    lag, x = 1e-4, np.array([5e-5, 2e-4, 5e-4, 0.5])
    with pytest.warns(chebeq.ChebeqWarning, match="thin layer"):
        change = chebeq.sensitivity(chebeq.solve(Capped(lag=lag), tol=1e-3), "price", "lag")
    exact = 1 - np.exp(-x / lag) * (1 + x / lag)
    assert np.all(np.abs(change(x=x, y=0) - exact) <= change.error(x=x, y=0))
    assert change.error(x=0.5, y=0) < 1e-3


def test_a_layer_that_fills_much_of_the_region_is_a_failure():
    model = Capped(turn=2e-3)
    with pytest.warns(chebeq.ChebeqWarning), pytest.raises(chebeq.ConvergenceError, match="Leave that") as caught:
        chebeq.solve(model, tol=1e-2, region={"x": (-0.3, 0.3)})
    assert_honest_beside_the_cap(model, caught.value.solution)


def test_a_constraint_that_lets_go_again_far_from_its_curve():
    """Very cautious households hedge by buying capital back, at high volatility and near eta = 1."""
    agents = {"gamma_i": 1.1, "gamma_h": 6.6, "zeta_i": 1, "zeta_h": 1, "rho_i": 0.048, "rho_h": 0.049, "a_h": 0.054}
    solution = chebeq.solve(BrunnermeierSannikov(short_sales=False, varsigma=0.067, **agents), tol=1e-3)
    share = solution["w_h"](eta=[0.4, 0.99], sigma=0.22)
    assert abs(share[0]) < 1e-6 and share[1] > 0.01


def test_a_curves_rows_hold_it_to_a_short_series():
    base = Piecewise(np.array([-1.0, 0.2, 1]), 12)
    by_margins, by_places = curve_rows(base, np.ones((1, 24), bool), [True])
    smooth, ripple = base.nodes**7, np.tile((-1.0) ** np.arange(12), 2) * np.repeat([1, -1], 12)
    places = -np.linalg.solve((by_places - by_margins).toarray(), by_margins @ (smooth + 1e-3 * ripple))
    assert np.abs(base.split(base.series(places))[:, 8:]).max() < 1e-14
    np.testing.assert_allclose(places, smooth, atol=3e-3)
    # Margins that jump between the segments, in any units, leave no ripple either.
    places = -np.linalg.solve((by_places - 300 * by_margins).toarray(), by_margins @ np.repeat([1.0, -1.0], 12))
    assert np.abs(base.split(base.series(places))[:, 8:]).max() < 1e-14


def exchange_option(coordinate, correlation):
    """The right to pay one geometric price for another, whose value is homogeneous (McDonald and Siegel, 1986)."""
    rate, yields, vols = 0.05, {"p": 0.04, "k": 0.03}, {"p": 0.3, "k": 0.1}
    shocks = {"p": np.array([1, 0]), "k": np.array([correlation, np.sqrt(1 - correlation**2)])}

    def equations(s, u):
        laws = {x: ((rate - yields[x]) * getattr(s, x), vols[x] * shocks[x] * getattr(s, x)) for x in "pk"}
        motion = chebeq.Diffusion(**laws)
        waiting = rate * u.v - motion.drift_of(u.v)
        return chebeq.Equations(motion, v=chebeq.Constraint(u.v - (s.p - s.k), waiting, name="invest"))

    variance = np.sum((vols["p"] * shocks["p"] - vols["k"] * shocks["k"]) ** 2)
    power = max(np.roots([variance / 2, yields["k"] - yields["p"] - variance / 2, -yields["k"]]))
    state = chebeq.State(0, np.inf, typical=(0.5, 4), coordinate=coordinate)
    return model_of(equations, dict.fromkeys("pk", state)), power


@pytest.mark.parametrize(("coordinate", "correlation"), [("linear", 0.5), ("log", -0.3)])
def test_a_curve_along_which_both_states_grow_for_ever(coordinate, correlation):
    model, power = exchange_option(coordinate, correlation)
    solution, ratio = chebeq.solve(model, tol=1e-5), power / (power - 1)
    p, k = (at := spread_over(solution.region, 9)).values()
    exact = np.where(p < ratio * k, k * (ratio - 1) * (p / k / ratio) ** power, p - k)
    assert_covers(solution["v"], exact, at, 1e-5)
    assert_covers(solution.free_boundaries["invest"], ratio * (X + 2) / 2, {"k": (X + 2) / 2}, 1e-3)


def test_an_output_that_steps_at_the_curve():
    def equations(s, u):
        stated = Wave().equations(s, u)
        slack = stated._residuals["v"].slack
        return chebeq.Equations(stated._motion, **stated._residuals, outputs={"goes_on": np.where(slack > 0, 1, 0)})

    solution = chebeq.solve(model_of(equations, PLANE), tol=1e-6)
    x, y = (at := spread_over(solution.region, 14)).values()
    assert_covers(solution["goes_on"], 1.0 * (y > np.sin(x) / 2), at, 1e-6)
    assert solution["goes_on"].error(x=0.5, y=solution.free_boundaries["stop"](x=0.5)) >= 1
