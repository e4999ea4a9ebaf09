"""Shock elasticities, against the lognormal closed form, Riccati equations and identities."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import chebeq
from chebeq import Chain, Diffusion, DiscountFactor, Equations, Jump, State, Unknown
from support import model_of

HORIZONS = np.array([0, 0.25, 2, 10, 40])


def assert_elasticities(report, exposure, price, within):
    """The right values are by shock and horizon."""
    for kind, exact in (("exposure", exposure), ("price", price)):
        value, error = (np.reshape(report.table[column], np.shape(exact)) for column in (kind, f"{kind} error"))
        np.testing.assert_array_less(np.abs(value - exact), error + 1e-14)
        np.testing.assert_array_less(error, within)


def duration(kappa, t):
    return -np.expm1(-kappa * t) / kappa


@dataclass(frozen=True)
class Lognormal(chebeq.Model):
    """Recursive utility with a unit elasticity of substitution, and expected growth g. Dividends are levered."""

    gamma: float = 8.0
    rho: float = 0.02
    kappa: float = 0.25

    states = {"g": State(-np.inf, np.inf, typical=(-0.04, 0.04))}
    unknowns = {"v": Unknown()}

    def equations(self, s, u):
        motion, own = Diffusion(g=(-self.kappa * s.g, [0.002, 0.01])), np.array([0.02, 0])
        risk = own + motion.loadings_of(u.v)
        prices = own + (self.gamma - 1) * risk
        discount = DiscountFactor(motion, rate=self.rho + s.g + own @ own / 2 - own @ prices, prices_of_risk=prices)
        equity = discount.claim("equity", growth=0.01 + 3 * s.g, loadings=[0.05, 0, 0.1])
        utility = s.g - self.rho * u.v + motion.drift_of(u.v) + (1 - self.gamma) * (risk @ risk) / 2
        return Equations(motion, v=utility, discount=discount, outputs={"pd": equity.ratio})

    def exact(self, t):
        own, state = np.array([[0.02], [0], [0]]), np.array([[0.002], [0.01], [0]])
        news = state * duration(self.kappa, t)
        price = self.gamma * own + (self.gamma - 1) * state / (self.rho + self.kappa) + news
        return np.array([[0.05], [0], [0.1]]) + 3 * news, price


@pytest.fixture(scope="module")
def lognormal():
    return chebeq.solve(Lognormal(), tol=1e-10)


@pytest.mark.parametrize("at", [None, {"g": 0.07}])
def test_the_lognormal_closed_form(lognormal, at):
    horizons = np.array([300, 0, 0.01, 1, 10])
    report = chebeq.shock_elasticities(lognormal, "equity", horizons, at=at)
    assert_elasticities(report, *Lognormal().exact(horizons), 1e-7)
    assert report.table["shock"] == [1] * 5 + [2] * 5 + [3] * 5


def test_a_rough_solution_widens_the_bars():
    """The cash flow's growth holds the unknown, whose exact value would cancel."""

    def equations(s, u):
        motion = Diffusion(x=(-0.5 * s.x, [0.3]))
        known = np.sin(3 * s.x)
        hjb = motion.drift_of(u.v - known) - (u.v - known)
        return Equations(motion, v=hjb, discount=DiscountFactor(motion, rate=0.02, prices_of_risk=[0.2]))

    solution = chebeq.solve(model_of(equations, {"x": State(-np.inf, np.inf, typical=(-1, 1))}), method="fd", grid=400)
    report = chebeq.shock_elasticities(solution, lambda x: (0.1 * (x.x + x.v - np.sin(3 * x.x)), []), [1, 5])
    exposure = 0.03 * duration(0.5, np.array([[1, 5]]))
    assert_elasticities(report, exposure, [[0.2, 0.2]], 0.02)
    assert np.abs(report.table["exposure"] - exposure).max() > 1e-7


def test_a_saved_solution_knows_its_cash_flows(lognormal, tmp_path):
    lognormal.save(tmp_path / "saved.npz")
    report = chebeq.shock_elasticities(chebeq.load(tmp_path / "saved.npz"), "equity", HORIZONS)
    assert_elasticities(report, *Lognormal().exact(HORIZONS), 1e-7)
    assert [panel.get_title() for panel in report.plot().axes] == [
        "shock-exposure elasticity",
        "shock-price elasticity",
    ]


def test_a_cash_flow_that_depends_on_a_claim(lognormal):
    """This one is the price-dividend ratio itself, so its exposure is the slope of the log of that ratio's forecast."""

    def ratio(x):
        slope = x.pd.d("g") / x.pd
        return -0.25 * x.g * slope + (0.002**2 + 0.01**2) / 2 * x.pd.d("g", "g") / x.pd, [0.002 * slope, 0.01 * slope]

    report = chebeq.shock_elasticities(lognormal, ratio, 3, at={"g": 0})
    low, high = np.log(chebeq.expectation(lognormal, "pd", 3, at={"g": [-1e-4, 1e-4]}).value)
    assert report.table["exposure"] == pytest.approx(np.array([0.002, 0.01]) * (high - low) / 2e-4, rel=1e-6)


def test_two_lognormal_states():
    def equations(s, u):
        motion = Diffusion(g=(-0.3 * s.g, [0.01, 0.005]), r=(0.15 * (0.03 - s.r), [-0.002, 0.008]))
        return Equations(motion, v=u.v - 1, discount=DiscountFactor(motion, rate=s.r, prices_of_risk=[0.3, -0.1]))

    states = {"g": State(-np.inf, np.inf, typical=(-0.03, 0.03)), "r": State(-np.inf, np.inf, typical=(0, 0.06))}
    t, solution = np.array([1, 20]), chebeq.solve(model_of(equations, states))
    report = chebeq.shock_elasticities(solution, lambda x: (x.g, [0.1]), t, at={"g": 0.01, "r": 0.02})
    exposure = np.array([[0.1], [0]]) + np.outer([0.01, 0.005], duration(0.3, t))
    price = np.array([[0.3], [-0.1]]) + np.outer([-0.002, 0.008], duration(0.15, t))
    assert_elasticities(report, exposure, price, 1e-5)


@dataclass(frozen=True)
class SquareRoot(chebeq.Model):
    """The variance x scales every risk. If it jumps, the cash flow falls and the discount factor rises."""

    growth: float = -0.02  # of the cash flow, for each unit of x
    rate: float = 0.0  # of jumps, for each unit of x

    states = {"x": State(0, np.inf, typical=(0, 3))}
    unknowns = {"v": Unknown()}

    def equations(self, s, u):
        root, jumps = np.sqrt(s.x), [Jump(self.rate * s.x, x=s.x + 0.3)] * bool(self.rate)
        motion = Diffusion(*jumps, x=(0.3 * (1 - s.x), [0.4 * root, 0]))
        prices = [-0.2 * root, 0.3 * root]
        discount = DiscountFactor(
            motion, rate=0.04 - 0.01 * s.x, prices_of_risk=prices, jumps=dict.fromkeys(jumps, 1.5)
        )
        loadings = [-0.05 * root, 0.1 * root]
        discount.claim("d", growth=0.02 + self.growth * s.x, loadings=loadings, jumps=dict.fromkeys(jumps, 0.8))
        return Equations(motion, v=u.v - 1, discount=discount)

    def exact(self, x, t):
        """Each expectation is exp(A + B x), where B solves a Riccati equation."""

        def slope(growth, loading, factor):
            def change(_, B):
                return growth + (0.4 * loading - 0.3) * B + 0.08 * B**2 + self.rate * (factor * np.exp(0.3 * B) - 1)

            return solve_ivp(change, (0, t[-1]), [0.0], "DOP853", t, rtol=1e-13, atol=1e-15).y[0]

        cash = slope(self.growth, -0.05, 0.8)
        value = slope(self.growth + 0.01 - 0.04 - 0.5 * self.rate, 0.15, 1.2)
        state = np.array([[0.4], [0]])
        return np.sqrt(x) * ([[-0.05], [0.1]] + state * cash), np.sqrt(x) * ([[-0.2], [0.3]] + state * (cash - value))


@pytest.mark.parametrize(("model", "x"), [(SquareRoot(), 0.05), (SquareRoot(growth=0.1), 2), (SquareRoot(rate=0.1), 1)])
def test_a_square_root_variance(model, x):
    report = chebeq.shock_elasticities(chebeq.solve(model), "d", HORIZONS, at={"x": x})
    assert_elasticities(report, *model.exact(x, HORIZONS), 1e-6)
    assert ("only Brownian shocks" in repr(report)) == bool(model.rate)


def test_an_expectation_that_has_exploded_gives_no_number():
    """The Riccati equation's solution is infinite from a horizon of about 15 on."""
    with pytest.raises(chebeq.ConvergenceError, match="horizon"):
        chebeq.shock_elasticities(chebeq.solve(SquareRoot(growth=1.0)), "d", [20])


def test_regimes_that_change_the_trend_and_the_risks():
    """Each expectation is exp(B g) times one number for each regime, and B is the same in all."""
    rates = np.array([[-0.5, 0.5], [0.2, -0.2]])

    def equations(s, u):
        motion = Diffusion(g=(0.3 * (0.02 * s.y - s.g), [0.01 * s.y]), y=rates)
        discount = DiscountFactor(motion, rate=s.g / 2, prices_of_risk=[0.1 * s.y], jumps={"y": [[1, 1.3], [0.8, 1]]})
        return Equations(motion, v=u.v - 1, discount=discount)

    states = {"g": State(-np.inf, np.inf, typical=(-0.03, 0.08)), "y": Chain([1, 2])}
    solution, news = chebeq.solve(model_of(equations, states)), 0.02 * duration(0.3, HORIZONS[None])
    report = chebeq.shock_elasticities(
        solution, lambda x: (x.g, [0.05 * x.y], {"y": [[1, 0.9], [1.1, 1]]}), HORIZONS, at={"g": 0.03, "y": 2}
    )
    assert_elasticities(report, 0.1 + news, 0.2 + news / 2, 1e-7)


def test_with_no_discount_factor_there_are_only_exposures():
    def equations(s, u):
        return Equations(Diffusion(x=(-s.x, [0.2])), v=u.v - 1)

    solution = chebeq.solve(model_of(equations, {"x": State(-np.inf, np.inf, typical=(-1, 1))}))
    report = chebeq.shock_elasticities(solution, lambda x: (x.x, []), 2)
    assert report.table["exposure"] == pytest.approx([0.2 * duration(1, 2)], rel=1e-10)
    assert report.table["price"] == [None]
    assert "no discount factor" in report.notes[0]
    assert len(report.plot().axes) == 1
    with pytest.raises(chebeq.InputError, match="has no named claim"):
        chebeq.shock_elasticities(solution, "equity", 2)


@pytest.mark.parametrize(
    ("cash_flow", "horizons", "message"),
    [
        ("equty", 1, "Did you mean 'equity'"),
        ([1, 2], 1, "must be a claim's name, or a function"),
        (lambda x: x.g, 1, "must return"),
        (lambda x: (x.g, 0.1), 1, "loadings of the cash flow have the wrong shape"),
        ("equity", -1, "zero or more"),
    ],
)
def test_bad_input_names_its_cause(lognormal, cash_flow, horizons, message):
    with pytest.raises(chebeq.InputError, match=message):
        chebeq.shock_elasticities(lognormal, cash_flow, horizons)


def test_a_file_from_before_cash_flows_were_saved_says_so():
    with pytest.raises(chebeq.InputError, match="saved without"):
        chebeq.shock_elasticities(chebeq.load(Path(__file__).parent / "data" / "version_1_claims.npz"), "pd", 1)
