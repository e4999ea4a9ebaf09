"""One-state models as they stand in their papers, with no hint to the solver, against closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq, fsolve
from scipy.special import lambertw

import chebeq
from chebeq import Constraint, Diffusion, Edge, Equations, State, Unknown
from support import assert_covers, model_of

POSITIVE = {"x": State(0, np.inf, typical=(0.2, 4))}


def powers(r, mu, sigma):
    """The negative and the positive b for which x^b is a price under geometric Brownian motion."""
    return np.sort(np.roots([sigma**2 / 2, mu - sigma**2 / 2, -r]))


def assert_boundary(solution, name, exact):
    error = solution.free_boundary_errors[name]
    np.testing.assert_array_less(np.abs(np.subtract(solution.free_boundaries[name], exact)), error)
    np.testing.assert_array_less(error, 1e-8 * np.maximum(1, exact))


def test_a_plant_that_can_shut_down():
    """McDonald and Siegel (1985): a kinked profit, and a value that grows without bound."""
    r, mu, sigma, cost = 0.06, 0.02, 0.3, 1.3

    def equations(s, u):
        motion = Diffusion(x=(mu * s.x, [sigma * s.x]))
        return Equations(motion, v=np.maximum(s.x - cost, 0) + motion.drift_of(u.v) - r * u.v)

    low, high = powers(r, mu, sigma)
    idle, busy = np.linalg.solve([[1, -1], [high, -low]], [cost / (r - mu) - cost / r, cost / (r - mu)])
    x, solution = np.linspace(0.2, 4, 39), chebeq.solve(model_of(equations, POSITIVE))
    exact = np.where(x < cost, idle * (x / cost) ** high, busy * (x / cost) ** low + x / (r - mu) - cost / r)
    assert_covers(solution["v"], exact, {"x": x}, 1e-8)
    assert_boundary(solution, "maximum in v", cost)


def test_a_fishery():
    """Pindyck (1984), with Gompertz growth and log utility: the value is infinite at both ends."""
    rho, speed, sigma = 0.04, 0.3, 0.25

    def equations(s, u):
        catch = 1 / u.v.d("x")
        motion = Diffusion(x=(-speed * s.x * np.log(s.x) - catch, [sigma * s.x]))
        return Equations(motion, v=np.log(catch) + motion.drift_of(u.v) - rho * u.v, outputs={"catch": catch})

    x, rate = np.linspace(0.2, 4, 20), rho + speed
    solution = chebeq.solve(model_of(equations, POSITIVE, {"v": Unknown(guess=lambda s: np.log(s.x))}))
    assert_covers(solution["catch"], rate * x, {"x": x}, 1e-8)
    assert_covers(solution["v"], np.log(x) / rate + (np.log(rate) - 1 - sigma**2 / 2 / rate) / rho, {"x": x}, 1e-8)


def test_advertising():
    """Sethi (1983): the market share's response has a square root at 1."""
    r, margin, effect, decay = 0.1, 2.0, 0.7, 0.4

    def equations(s, u):
        effort = effect * np.sqrt(1 - s.x) * u.v.d("x") / 2
        motion = Diffusion(x=(effect * effort * np.sqrt(1 - s.x) - decay * s.x, [0.5 * np.sqrt(s.x * (1 - s.x))]))
        return Equations(motion, v=margin * s.x - effort**2 + motion.drift_of(u.v) - r * u.v, outputs={"ads": effort})

    slope = np.roots([effect**2 / 4, r + decay, -margin]).max()
    x, solution = np.linspace(0, 1, 21), chebeq.solve(model_of(equations, unknowns={"v": Unknown(guess=lambda s: s.x)}))
    assert_covers(solution["v"], slope * x + (effect * slope) ** 2 / (4 * r), {"x": x}, 1e-8)
    assert_covers(solution["ads"], effect * np.sqrt(1 - x) * slope / 2, {"x": x}, 1e-8)


def test_irreversible_investment():
    """Bertola and Caballero (1994): marginal q, as a function of marginal profit, never exceeds capital's price."""
    r, mu, sigma = 0.12, 0.03, 0.2

    def equations(s, u):
        motion = Diffusion(x=(mu * s.x, [sigma * s.x]))
        return Equations(motion, v=Constraint(10 - u.v, s.x + motion.drift_of(u.v) - r * u.v, name="invest"))

    high = powers(r, mu, sigma)[1]
    trigger, x = 10 * (r - mu) * high / (high - 1), np.linspace(0.2, 4, 39)
    capped, solution = np.minimum(x, trigger), chebeq.solve(model_of(equations, POSITIVE))
    assert_covers(solution["v"], (capped - trigger * (capped / trigger) ** high / high) / (r - mu), {"x": x}, 1e-8)
    assert_boundary(solution, "invest", trigger)


def saver(edge=None, gamma=1.5, rho=0.04, income=2.0):
    def equations(s, u):
        c = u.v.d("x") ** (-1 / gamma)
        motion = Diffusion(x=(income - c, []))
        hjb = c ** (1 - gamma) / (1 - gamma) + motion.drift_of(u.v) - rho * u.v
        return Equations(motion, v=hjb, outputs={"c": c})

    guess = Unknown(guess=lambda s: (income + rho * s.x) ** (1 - gamma) / (1 - gamma) / rho)
    return model_of(equations, {"x": State(0, np.inf, typical=(0, 12), edges=(edge, None))}, {"v": guess})


@pytest.mark.parametrize(("method", "within"), [("chebyshev", 1e-8), ("spline", 1e-5), ("fd", 0.2)])
def test_a_saver_who_cannot_borrow(method, within):
    """Consumption falls to income as the wealth runs out, as Lambert's function says, and the edge gives no gift."""
    x = np.linspace(0, 12, 25)
    exact = -2 * np.where(x > 0, lambertw(-np.exp(-1 - 0.04 * x / (1.5 * 2)), -1).real, -1)
    assert_covers(chebeq.solve(saver(), method=method)["c"], exact, {"x": x}, within)


def test_an_exhaustible_resource():
    """Hotelling (1931), with linear demand: the rent rises at the rate of interest until the stock is gone."""
    r = 0.08

    def equations(s, u):
        q = 2 - u.v.d("x")
        motion = Diffusion(x=(-q, []))
        return Equations(motion, v=2 * q - q**2 / 2 + motion.drift_of(u.v) - r * u.v, outputs={"q": q})

    years = np.linspace(0, 12, 13)
    q = -2 * np.expm1(-r * years)
    solution = chebeq.solve(model_of(equations, {"x": State(0, 10)}, {"v": Unknown(guess=lambda s: s.x)}))
    assert_covers(solution["q"], q, {"x": 2 * years - q / r}, 1e-8)
    assert_covers(solution["v"], q**2 / (2 * r), {"x": 2 * years - q / r}, 1e-8)


def test_dividends_at_a_bounded_rate():
    """Jeanblanc and Shiryaev (1995): a bang-bang control, so the drift jumps where the solution says."""
    r, mu, sigma, most = 0.07, 0.2, 0.5, 0.35

    def equations(s, u):
        paid = np.where(u.v.d("x") < 1, most, 0)
        motion = Diffusion(x=(mu - paid, [sigma]))
        return Equations(motion, v=paid + motion.drift_of(u.v) - r * u.v, edges=[Edge("x", "lower", v=u.v)])

    (down, up), paying = np.sort(np.roots([sigma**2 / 2, mu, -r])), np.roots([sigma**2 / 2, mu - most, -r]).min()

    def saving(x, barrier):
        return (np.exp(up * x) - np.exp(down * x)) / (up * np.exp(up * barrier) - down * np.exp(down * barrier))

    barrier = brentq(lambda b: saving(b, b) - most / r - 1 / paying, 0.01, 9, xtol=1e-15)
    x, solution = np.linspace(0, 4, 41), chebeq.solve(model_of(equations, {"x": State(0, np.inf, typical=(0, 4))}))
    exact = np.where(x < barrier, saving(x, barrier), most / r + np.exp(paying * (x - barrier)) / paying)
    assert_covers(solution["v"], exact, {"x": x}, 1e-8)
    assert_boundary(solution, "where in v", barrier)


def test_investing_or_abandoning():
    """A kinked payoff inside a stopping rule, with a free boundary on each side of the kink."""
    r, mu, sigma = 0.05, 0.01, 0.25

    def equations(s, u):
        motion = Diffusion(x=(mu * s.x, [sigma * s.x]))
        stop = Constraint(u.v - np.maximum(s.x, 1), r * u.v - motion.drift_of(u.v), name="stop")
        return Equations(motion, v=stop)

    low, high = powers(r, mu, sigma)

    def waiting(x, floor):  # it meets 1 at the floor, with no slope
        return (high * (x / floor) ** low - low * (x / floor) ** high) / (high - low)

    def mismatch(ends):
        slope = np.imag(waiting(ends[1] + 1e-30j, ends[0])) / 1e-30
        return waiting(ends[1], ends[0]) - ends[1], slope - 1

    floor, ceiling = fsolve(mismatch, [0.7, 1.4], xtol=1e-13)
    x, solution = np.linspace(0.2, 4, 39), chebeq.solve(model_of(equations, POSITIVE))
    assert_covers(solution["v"], np.maximum(x, waiting(np.clip(x, floor, ceiling), floor)), {"x": x}, 1e-8)
    assert_boundary(solution, "stop", [floor, ceiling])


@pytest.mark.parametrize("gamma", [0.7, 4.0])
def test_a_portfolio_in_levels_of_wealth(gamma):
    """Merton (1969): the holding divides by the value's curvature, out to both ends."""
    r, premium, sigma, rho = 0.01, 0.05, 0.25, 0.07

    def equations(s, u):
        c, stock = u.v.d("x") ** (-1 / gamma), -premium / sigma**2 * u.v.d("x") / u.v.d("x", "x")
        motion = Diffusion(x=(r * s.x + premium * stock - c, [sigma * stock]))
        hjb = c ** (1 - gamma) / (1 - gamma) + motion.drift_of(u.v) - rho * u.v
        return Equations(motion, v=hjb, outputs={"c": c, "stock": stock})

    guess = Unknown(guess=lambda s: s.x ** (1 - gamma) / (1 - gamma))
    x, solution = np.linspace(0.2, 4, 20), chebeq.solve(model_of(equations, POSITIVE, {"v": guess}))
    propensity = (rho - (1 - gamma) * (r + premium**2 / (2 * gamma * sigma**2))) / gamma
    assert_covers(solution["c"], propensity * x, {"x": x}, 1e-8)
    assert_covers(solution["stock"], premium / (gamma * sigma**2) * x, {"x": x}, 1e-8)


def test_a_portfolio_with_constant_absolute_risk_aversion():
    """Merton (1969) again: wealth may be negative. The value is exponential, so it is solved for in logs."""
    r, premium, sigma, rho, aversion = 0.04, 0.05, 0.25, 0.05, 2.0

    def equations(s, u):
        v = -u.loss
        c, stock = -np.log(v.d("x")) / aversion, -premium / sigma**2 * v.d("x") / v.d("x", "x")
        motion = Diffusion(x=(r * s.x + premium * stock - c, [sigma * stock]))
        return Equations(
            motion, loss=-np.exp(-aversion * c) / aversion + motion.drift_of(v) - rho * v, outputs={"c": c}
        )

    states = {"x": State(-np.inf, np.inf, typical=(-5, 10))}
    unknowns = {"loss": Unknown(guess=lambda s: np.exp(-0.1 * s.x), positive=True)}
    x, solution = np.linspace(-5, 10, 16), chebeq.solve(model_of(equations, states, unknowns))
    assert_covers(solution["c"], r * x + (rho - r + premium**2 / (2 * sigma**2)) / (aversion * r), {"x": x}, 1e-8)


def test_a_population_that_dies_out_despite_immigration():
    """Feller (1951): the shocks vanish at zero, yet carry the state there. v is the chance of reaching 1 first."""

    def equations(s, u):
        motion, ends = Diffusion(x=(0.15, [np.sqrt(s.x)])), [Edge("x", "lower", v=u.v), Edge("x", "upper", v=u.v - 1)]
        return Equations(motion, v=motion.drift_of(u.v), edges=ends)

    x = np.array([0, 1e-8, 0.01, 0.5, 1])
    assert_covers(chebeq.solve(model_of(equations))["v"], x**0.7, {"x": x}, 1e-8)


@pytest.mark.parametrize("names", ["x", "xy"])
def test_an_equation_in_levels_whose_unknown_is_a_ratio_with_a_pole(names):
    """The price is x times the unknown, and is linear in x. So the unknown grows like 1/x, though no term does."""

    def equations(s, u):
        others = {"y": (-s.y, [0, 0.2])} if "y" in names else {}
        motion, price = Diffusion(x=(0.07 * (0.1 - s.x), [0.15 * s.x * (1 - s.x), 0]), **others), s.x * u.v
        return Equations(motion, v=s.x + motion.drift_of(price) - 0.04 * price)

    states = {"x": State(0, 1, typical=(0.03, 0.3)), "y": State(-np.inf, np.inf, typical=(-0.3, 0.3))}
    model = model_of(equations, {name: states[name] for name in names}, {"v": Unknown(guess=25.0, positive=True)})
    at = dict.fromkeys(names, x := np.array([0.03, 0.1, 0.3]))
    assert_covers(chebeq.solve(model, tol=1e-6)["v"], (0.1 / 0.04 + (x - 0.1) / 0.11) / x, at, 1e-6)
