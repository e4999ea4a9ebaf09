"""Every example, against its closed form or its claim."""

import numpy as np
import pytest
from scipy.integrate import quad

import chebeq
import loglinear_errors
import three_solvers
from dividend import Dividend
from growth import Growth
from leland import Leland
from support import assert_covers
from three_states import MEAN, ThreeStates
from two_trees import TwoTrees


@pytest.mark.parametrize("g", [-0.3, -0.08, 0, 0.05, 0.25])
def test_dividend(g):
    def strip(t):
        duration = -np.expm1(-0.2 * t) / 0.2
        return np.exp(-0.05 * t + g * duration + 0.01 * (t - duration - 0.1 * duration**2) / 2)

    exact = quad(strip, 0, np.inf, epsabs=0, epsrel=1e-13)[0]
    assert_covers(chebeq.solve(Dividend(), tol=1e-10)["p"], exact, {"g": g}, 1e-10 if abs(g) < 0.1 else 1e-2)


@pytest.mark.parametrize("model", [Leland(), Leland(sigma=0.35, coupon=4.0)])
def test_leland(model):
    solution = chebeq.solve(model, tol=1e-9)
    assert (
        abs(solution.free_boundaries["assets"] - model.exact_barrier()) < solution.free_boundary_errors["assets"] < 1e-7
    )
    assets = np.linspace(*solution.region["assets"], 20)
    assert_covers(solution["equity"], model.exact_equity(assets), {"assets": assets}, 1e-9)


def test_a_state_that_grows_for_ever_is_drawn_although_it_has_no_steady_state():
    solution = chebeq.solve(Leland())
    with pytest.raises(chebeq.NoSolutionError, match="no steady state"):
        _ = solution.steady_state
    assets, equity = solution.plot(["equity"]).axes[0].lines[0].get_data()
    np.testing.assert_allclose(equity, Leland().exact_equity(assets), atol=1e-7)


def test_two_trees():
    share = np.array([0, 1e-6, 0.001, 0.1, 0.5, 0.9, 0.999, 1])
    solution = chebeq.solve(TwoTrees(), tol=1e-10)
    assert_covers(solution["price"], TwoTrees().exact_price(share), {"share": share}, 1e-8)
    assert_covers(solution["pd"], 25.0, {"share": 0.5}, 1e-10)


@pytest.mark.parametrize(("method", "within"), [("chebyshev", 1e-8), ("fd", 2e-2)])
def test_growth(method, within):
    k, solution = np.linspace(3, 20, 18), chebeq.solve(Growth(), method=method)
    assert_covers(solution["c"], Growth().exact_consumption(k), {"k": k}, within)
    assert abs(solution.steady_state["k"] - 4 ** (1 / 0.6)) < solution.steady_state_errors["k"]


def test_three_states():
    solution = chebeq.solve(ThreeStates(), tol=1e-6)
    for at in (MEAN, {"growth": 0.05, "rate": 0.01, "sharpe": 0.5}):
        assert_covers(solution["pd"], ThreeStates().exact_pd(**at), at, 1e-6)


def test_three_solvers_and_the_claim_about_explicit_steps():
    table = three_solvers.compare()
    g, failures = table["G"], table["failure"]
    assert g[0] == pytest.approx(45.609, rel=2e-3)
    assert (g[1], g[4], g[6]) == pytest.approx((g[0], g[0], g[5]), rel=1e-9)
    assert all("diverged" in failure and "wrong way" in failure for failure in failures[2:4])
    assert "too long" in failures[7]


def test_loglinear_errors(tmp_path):
    reports = loglinear_errors.compare(tmp_path)
    errors = {name: report.tables["errors"]["error, %"][0] for name, report in reports.items()}
    assert errors == pytest.approx(
        {"by2004": 100 * (45.574450857 / 45.602301047 - 1), "bky2007": 100 * (81.072102032 / 83.791548264 - 1)}
    )
    moments = {(row["output"], row["moment"]): row for row in reports["by2004"].table.rows}
    assert {name for name, _ in moments} == {"log_G", "log_pd", "r", "equity_premium"}
    by_hand = np.hypot(1.216802057 * 0.0143 / np.sqrt(0.504), 0.021710719 * 0.131 / np.sqrt(0.312))
    assert moments["log_G", "std"]["log-linear"] == pytest.approx(by_hand, rel=1e-4)
    assert len(list(tmp_path.iterdir())) == 4
