"""What a solution offers."""

import numpy as np
import pytest
from numpy.polynomial import chebyshev

import chebeq
from chebeq_models import LongRunRisk
from dividend import Dividend
from support import RISK_BOX, assert_covers, manufactured, spread_over


def test_outputs_broadcast(by2004):
    mu, sigma = np.array([[0.0], [0.02]]), [0.8, 1, 1.2]
    assert by2004["G"](mu=mu, sigma=sigma).shape == by2004["G"].error(mu=mu, sigma=sigma).shape == (2, 3)
    assert by2004["G"](mu=mu, sigma=sigma)[1, 2] == pytest.approx(by2004["G"](mu=0.02, sigma=1.2), rel=1e-14)
    assert isinstance(by2004["G"](mu=0, sigma=1), float)
    assert by2004["G"](mu=[], sigma=1).shape == by2004["G"].error(mu=[], sigma=1).shape == (0,)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"mu": 5, "sigma": 1}, "mu = 5 is outside"),
        ({"mu": 0, "sigma": [1, -1e-9]}, "sigma = -1e-09 is outside"),
        ({"mu": np.nan, "sigma": 1}, "mu = nan is outside"),
        ({"mu": 0}, "Missing: sigma"),
        ({"mu": 0, "sigm": 1}, "Did you mean 'sigma'"),
        ({"mu": [0, 0], "sigma": [1, 1, 1]}, "broadcast"),
    ],
)
def test_bad_points_are_errors(by2004, at, message):
    for function in (by2004["G"], by2004["G"].error):
        with pytest.raises(chebeq.InputError, match=message):
            function(**at)


def test_derivatives_have_their_own_bars():
    solution = chebeq.solve(manufactured("value", 1)[0], tol=1e-9)
    x = np.linspace(0, 1, 21)
    v, sine, cosine = np.exp(0.5 * np.sin(2 * x + 0.3)), np.sin(2 * x + 0.3), np.cos(2 * x + 0.3)
    assert_covers(solution["v"].d("x"), cosine * v, {"x": x}, 1e-7)
    assert_covers(solution["v"].d("x").d("x"), (cosine**2 - 2 * sine) * v, {"x": x}, 1e-5)
    assert_covers(solution["v"].d("x", "x", "x"), (cosine**3 - 6 * sine * cosine - 4 * cosine) * v, {"x": x}, 1e-3)


def test_the_coefficients_are_numpys(by2004, i_theory):
    x, y = by2004.to_unit(mu=0.03, sigma=1.4)
    assert chebyshev.chebval2d(x, y, by2004.coefficients("v")) == pytest.approx(
        by2004["v"](mu=0.03, sigma=1.4), abs=1e-13
    )
    log_theta = chebyshev.chebval(i_theory.to_unit(eta=0.7)[0], i_theory.coefficients("theta", piece=1))
    assert np.exp(log_theta) == pytest.approx(i_theory["theta"](eta=0.7), abs=1e-13)


def test_the_printout(by2004, i_theory):
    for word in (f"{by2004.grid[0]} × {by2004.grid[1]}", "region", "resolution", "walls", "time", "equity_premium"):
        assert word in repr(by2004)
        assert word in by2004._repr_html_()
    assert "chi: 0.36184027" in repr(i_theory)


def test_a_domain_and_a_grid_are_taken_as_given():
    solution = chebeq.solve(LongRunRisk(), domain=RISK_BOX, grid={"sigma": 30, "mu": 40})
    assert (solution.domain, solution.grid, solution.tol) == (RISK_BOX, (40, 30), None)
    assert abs(solution["G"].d("mu")(mu=0.118, sigma=1)) < 1e-9


def test_a_wider_region_extends_the_domain(by2004):
    solution = chebeq.solve(LongRunRisk(), region={"sigma": (0.1, 6)})
    assert solution["G"].error(mu=0.018, sigma=6) < 1e-8 * 45
    assert_covers(solution["G"], by2004["G"](mu=0, sigma=1.5), {"mu": 0, "sigma": 1.5}, 1e-8, slack=1e-10)


def test_a_missed_tolerance_carries_the_best_solution():
    with pytest.raises(chebeq.ConvergenceError, match="missed tol=1e-08") as caught:
        chebeq.solve(LongRunRisk(), domain=RISK_BOX, grid=16, tol=1e-8)
    assert_covers(caught.value.solution["G"], 45.60892380057, {"mu": 0.018, "sigma": 1}, 0.1)


@pytest.mark.parametrize(
    "changes", [{"gamma": 7.6}, {"gamma": 12, "psi": 0.7}, {"nu_sigma": 0.4}, {"variance": "sqrt"}]
)
def test_a_warm_start_is_as_good_as_a_cold_one(changes):
    model = LongRunRisk(**changes)
    warm, cold = chebeq.solve(model, start=chebeq.solve(LongRunRisk())), chebeq.solve(model, tol=1e-10)
    at = spread_over(warm.region)
    for name in ("G", "wealth_premium", "pd"):
        assert_covers(warm[name], cold[name](**at), at, 1e-8, slack=1e-10)


def test_a_warm_start_does_not_bring_its_box_along(by2004):
    boxed = chebeq.solve(LongRunRisk(), domain=RISK_BOX, start=by2004)
    assert boxed["G"](mu=0.018, sigma=1) == pytest.approx(45.60892380057, rel=1e-9)
    assert chebeq.solve(LongRunRisk(), start=boxed)["G"](mu=0.018, sigma=1) == pytest.approx(45.60230104735, rel=1e-9)


def test_the_figures_hold_the_solution(two_agents, i_theory):
    panels = two_agents.plot().axes
    assert [panel.get_title() for panel in panels[:2]] == ["$q$", r"$\psi$"]
    assert {len(panel.lines) for panel in panels} == {3}
    eta, q = panels[0].lines[1].get_data()
    np.testing.assert_allclose(q, two_agents["q"](eta=eta, sigma=0.1))
    marks = {line.get_label(): line.get_xdata()[0] for line in i_theory.plot().axes[0].lines[1:]}
    assert marks == pytest.approx(
        {"free boundary at 0.3618": 0.36184027, "steady state at 0.4101": i_theory.steady_state["eta"]}
    )


def test_segments_give_the_coefficients_of_one_series():
    solution, g = chebeq.solve(Dividend(), tol=1e-10), np.linspace(-0.3, 0.3, 13)
    log_price = chebyshev.chebval(solution.to_unit(g=g)[0], solution.coefficients("p"))
    np.testing.assert_allclose(np.exp(log_price), solution["p"](g=g), rtol=1e-11)
