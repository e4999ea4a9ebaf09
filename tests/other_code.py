"""The gallery's models, solved by closed forms and by scipy. Nothing here imports chebeq or starts from its answers.

Each function takes a model only for its parameters.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import quad, solve_bvp, solve_ivp
from scipy.interpolate import BarycentricInterpolator, CubicSpline
from scipy.optimize import brentq, root
from scipy.special import expit, logit, ndtr

TIGHT: dict[str, Any] = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-14}


def solved(result: Any) -> Any:
    assert result.success, result.message
    return result


def second_order(
    residual: Callable, mesh: np.ndarray, guess: np.ndarray, ends: Callable, steps: tuple = ()
) -> Callable:
    """Solve residual(t, f, f', f'') = 0, which is linear in f'', by solve_bvp. `ends` takes (f, f') at each end.

    A poor guess is first improved by implicit steps back in time, of the lengths in `steps`.
    """
    count, path = len(guess), CubicSpline(mesh, np.vstack([guess, np.gradient(guess, mesh, axis=1)]), axis=1)

    def rates(t, y, before, step):
        f, slope = y[:count], y[count:]
        base = np.array(residual(t, f, slope, np.zeros_like(f)))
        columns = [np.array(residual(t, f, slope, unit[:, None] + 0 * f)) - base for unit in np.eye(count)]
        rest = (f - before(t)[:count]) / step - base
        return np.vstack([slope, np.linalg.solve(np.transpose(columns, (2, 1, 0)), rest.T[..., None])[..., 0].T])

    for step in (*steps, np.inf):
        tol = 1e-8 if step == np.inf else 1e-2
        fit = solved(
            solve_bvp(partial(rates, before=path, step=step), ends, mesh, path(mesh), tol=tol, max_nodes=50_000)
        )
        mesh, path = fit.x, fit.sol
    return path


def powers(variance: float, drift: float, rate: float) -> np.ndarray:
    """The two powers of a geometric Brownian motion that earn the rate, the negative one first."""
    return np.sort(np.roots([variance / 2, drift - variance / 2, -rate]))


# Asset pricing


def call_price(m: Any, stock: float) -> float:
    spread = m.sigma * np.sqrt(m.maturity)
    d1 = (np.log(stock / m.strike) + m.r * m.maturity) / spread + spread / 2
    return stock * ndtr(d1) - m.strike * np.exp(-m.r * m.maturity) * ndtr(d1 - spread)


def bond_price(m: Any, r: float) -> float:
    speed = m.kappa + m.lam
    gamma = np.sqrt(speed**2 + 2 * m.sigma**2)
    grown = np.expm1(gamma * m.maturity)
    below = (gamma + speed) * grown + 2 * gamma
    level = (2 * gamma * np.exp((gamma + speed) * m.maturity / 2) / below) ** (2 * m.kappa * m.theta / m.sigma**2)
    return level * np.exp(-2 * grown / below * r)


def sweep_habits(m: Any, s: Any) -> tuple[Any, Any]:
    """The price-dividend ratio and its volatility, from A p'' + B p' + C p + 1 = 0 in the log surplus s.

    Solutions that are finite at the highest surplus have p' = a p + b. One pass down from there finds a and b, and one
    pass back finds p. Each runs in the direction in which it forgets its starting value.
    """
    steady = m.sigma * np.sqrt(m.gamma / m.kappa)

    def coefficients(gap):
        lam = np.sqrt(1 - 2 * gap) / steady - 1
        sharpe = m.gamma * m.sigma * (1 + lam)
        drift = -m.kappa * gap + lam * m.sigma * (m.sigma - sharpe)
        return (lam * m.sigma) ** 2 / 2, drift, m.g + m.sigma**2 / 2 - m.r - sharpe * m.sigma

    def riccati(gap, ab):
        (A, B, C), (a, b) = coefficients(gap), ab
        return -a * a - (B * a + C) / A, -a * b - (B * b + 1) / A

    top, bottom = (1 - steady**2) / 2 - 1e-5, -1e6
    _, B, C = coefficients(top)
    line = solve_ivp(riccati, (top, bottom), [-C / B, -1 / B], "Radau", rtol=1e-11, atol=1e-16, dense_output=True).sol

    def slope(gap, p):
        a, b = line(gap)
        return a * p + b

    gap = s - np.log(steady)
    p = solve_ivp(slope, (bottom, top), [0.0], "DOP853", rtol=1e-12, atol=1e-13, dense_output=True).sol(gap)[0]
    return p, m.sigma * (1 + (np.sqrt(1 - 2 * gap) / steady - 1) * slope(gap, p) / p)


def generations(m: Any, share: float, ends: tuple[float, float] = (1e-4, 0.99)) -> float:
    """Gârleanu and Panageas's Sharpe ratio at a share of consumption, with type A's share of wealth as the state.

    The unknowns are the logs of g_a, g_b and phi, in the logit t of that share. Both ends reflect, and the drift leads
    away from them so strongly that they do not matter.
    """
    gamma, eis = np.array([[m.gamma_a], [m.gamma_b]]), np.array([[m.eis_a], [m.eis_b]])

    def risks(t, f, slope):
        shares = np.array([expit(t), expit(-t)])
        spending = shares * np.exp(f[:2])  # over all wealth, so that it sums to output over wealth
        own_slope = slope[:2] + np.array([shares[1], -shares[0]])
        hedge, tilt = (1 - gamma) / (gamma * (1 - eis)) * slope[:2], (spending * own_slope).sum(0) / spending.sum(0)
        # The volatility of t is the gap between those of the types' wealth, whose mean is that of all wealth.
        vol_per_sharpe = (1 / m.gamma_a - 1 / m.gamma_b) / (1 - hedge[0] + hedge[1])
        sharpe = m.sigma / ((shares * (1 / gamma + hedge * vol_per_sharpe)).sum(0) + tilt * vol_per_sharpe)
        vol = sharpe * vol_per_sharpe
        return shares, spending, own_slope, tilt, sharpe, vol, sharpe / gamma + hedge * vol

    def residual(t, f, slope, curvature):
        shares, spending, own_slope, tilt, sharpe, vol, vol_w = risks(t, f, slope)
        g, output, market = np.exp(f[:2]), spending.sum(0), (shares * vol_w).sum(0)
        births = (m.pi + m.decay) * m.labor * np.exp(f[2]) * output
        log_growth = sharpe * vol_w - vol_w**2 / 2 - g + births * np.array([[m.bold], [1 - m.bold]]) / shares
        drift = log_growth[0] - log_growth[1]
        bend = (spending * (curvature[:2] - shares.prod(0) + own_slope**2)).sum(0) / output - tilt**2
        growth_of_wealth = m.mu - m.sigma**2 / 2 - tilt * drift - bend * vol**2 / 2 + market**2 / 2
        r = growth_of_wealth + output - births - sharpe * market

        change, vol_xi = slope * drift + curvature * vol**2 / 2, slope[:2] * vol / (1 - eis)
        hjb = (g - m.pi - eis * m.rho - change[:2]) / (eis - 1) + r + (gamma * vol_w**2 + (1 - gamma) * vol_xi**2) / 2
        vol_phi = slope[2] * vol
        gain = m.mu - m.decay - m.pi + change[2] + vol_phi**2 / 2 + m.sigma * vol_phi
        return *hjb, np.exp(-f[2]) + gain - r - sharpe * (m.sigma + vol_phi)

    mesh = np.linspace(*logit(ends), 200)
    path = second_order(
        residual, mesh, np.log([[0.04], [0.04], [20]]) + 0 * mesh, lambda a, b: [*a[3:], *b[3:]], (1, 3, 10, 30)
    )
    t = np.array([brentq(lambda t: t + path(t)[0] - path(t)[1] - logit(share), *logit(ends), xtol=1e-14)])
    return risks(t, path(t)[:3], path(t)[3:])[4][0]


# Intermediaries


def specialists(m: Any, share: float, ends: tuple[float, float] = (1e-7, 0.9)) -> float:
    """He and Krishnamurthy's risk premium, from the specialists' budget and their Euler equation for the bond.

    The unknown is the log of their consumption over their wealth, in the log t of their share of wealth.
    """

    def risks(t, f, slope):
        x = np.exp(t)
        leverage = 1 / np.minimum((1 + m.m) * x, 1 - m.lam * (1 - x))
        spending = x * np.exp(f) + (1 - x) * m.rho  # output over wealth
        tilt = x * (np.exp(f) * (1 + slope) - m.rho) / spending  # the slope of its log
        market = m.sigma / (1 + (leverage - 1) * tilt)
        return x, leverage, spending, tilt, market, m.gamma * market * (leverage + (leverage - 1) * slope)

    def residual(t, f, slope, curvature):
        x, leverage, spending, tilt, market, sharpe = risks(t, f, slope)
        dividend, vol = spending / (1 + m.labor), (leverage - 1) * market
        drift = vol * (sharpe - market) + dividend - np.exp(f) - vol**2 / 2
        bend = x * (np.exp(f) * ((1 + slope) ** 2 + curvature) - m.rho) / spending - tilt**2
        r = dividend + m.g - m.sigma**2 / 2 - tilt * drift - bend * vol**2 / 2 + market**2 / 2 - sharpe * market
        wealth = r + sharpe * leverage * market - (leverage * market) ** 2 / 2 - np.exp(f)
        return m.gamma * (wealth + slope * drift + curvature * vol**2 / 2) + m.rho - r - sharpe**2 / 2

    low, kink, high = np.log([ends[0], (1 - m.lam) / (1 + m.m - m.lam), ends[1]])
    mesh = np.r_[np.linspace(low, kink, 200), np.linspace(kink, high, 100)[1:]]
    # As their wealth vanishes, marginal utility goes as its inverse, which gives the slope at the lower end.
    power = 1 / m.gamma - 1
    guess = np.log(m.rho) + power * np.minimum(mesh - kink, 0)
    path = second_order(residual, mesh, guess[None], lambda a, b: [a[1] - power, b[1]])
    *_, market, sharpe = risks(np.log(share), *path(np.log(share)))
    return market * sharpe


def crisis_boundary(m: Any, lowest: float = 1e-6, gap: float = 5e-3) -> float:
    """Brunnermeier and Sannikov's boundary, as an unknown of solve_bvp, which joins the zones on its two sides.

    The unknowns are the logs of both values, in the logit t of eta, and in a crisis the log of psi. The upper zone
    stops `gap` short of eta = chi, where the diffusion vanishes and the drift leads back.
    """
    gamma, rho, edge = m.gamma, np.array([[m.rho_e], [m.rho_h]]), m.a_e - m.a_h

    def rates(t, y, speed=0):
        f, slope, psi = y[:2], y[2:4], np.exp(y[4]) if len(y) == 5 else np.ones_like(t)
        shares, q = np.array([expit(t), expit(-t)]), 1.0
        for _ in range(8):  # Newton's method clears the goods market
            c = (shares * q / np.exp(f)) ** (1 / gamma)
            demand = q / m.kappa + c.sum(0) / gamma  # its slope by log q
            q = q * (1 + (m.a_h + edge * psi - (q - 1) / m.kappa - c.sum(0)) / demand)
        tilt, exposure = np.array([shares[1], -shares[0]]) - slope, (m.chi * psi - shares[0]) / shares.prod(0)
        if len(y) == 5:  # both groups hold capital, which gives its volatility
            market = np.sqrt(np.abs(edge / (q * m.chi * exposure * (tilt[0] - tilt[1]))))
            slope_q = (1 - m.sigma / market) / exposure
        else:
            slope_q = -(c * tilt).sum(0) / gamma / demand
            market = m.sigma / (1 - exposure * slope_q)
        vol, vol_w = exposure * market, np.array([m.chi * psi, 1 - m.chi * psi]) / shares * market
        log_growth = (gamma * m.sigma + (slope_q + tilt) * vol) * vol_w - vol_w**2 / 2 - c / (shares * q)
        capital = np.log(q) / m.kappa - m.delta - gamma * m.sigma**2 / 2 + m.sigma * slope * vol
        rest = c / (shares * q) + slope * (log_growth[0] - log_growth[1]) + (1 - gamma) * capital - rho - speed
        slope_psi = (demand * slope_q + (c * tilt).sum(0) / gamma) / (edge * psi)
        return np.vstack([slope, -2 * rest / vol**2 - slope**2, slope_psi])[: len(y)]

    low, high = logit([lowest, m.chi - gap])

    def both(z, y, boundary, before, step):
        below, above, speed = low - boundary[0], high - boundary[0], (y - before(z)) / step
        crisis, calm = rates(boundary + below * z, y[:5], speed[:2]), rates(boundary + above * z, y[5:], speed[5:7])
        return np.vstack([below * crisis, above * calm])

    def ends(joint, far, _):
        # Near eta = 0, psi and the experts' consumption are proportional to eta.
        bottom = far[2] - (1 - gamma), far[3], rates(np.array([low]), far[:5, None])[4, 0] - 1
        return [*(joint[:4] - joint[5:]), joint[4], *bottom, *far[7:]]

    def guess(t):
        values = (1 - gamma) * np.log([expit(t), expit(-t)]) - gamma * np.log(0.05)
        return np.vstack([values, (1 - gamma) * expit(-t), (gamma - 1) * expit(t)])

    z, first = np.linspace(0, 1, 300), logit(0.2)
    below, above = first + (low - first) * z, first + (high - first) * z
    start = np.vstack([guess(below), np.log(14 / (9 + 1 / expit(below))), guess(above)])
    path, boundary = CubicSpline(z, start, axis=1), [first]
    for step in (1, 3, 10, 30, np.inf):  # as in second_order
        tol = 1e-7 if step == np.inf else 1e-2
        fit = solve_bvp(partial(both, before=path, step=step), ends, z, path(z), boundary, tol=tol, max_nodes=50_000)
        z, path, boundary = solved(fit).x, fit.sol, fit.p
    return expit(boundary[0])


def arbitrageurs(m: Any, wealth: float, ends: tuple[float, float] = (1e-10, 10)) -> float:
    """Kondor and Vayanos's Sharpe ratio. The unknown is log q in log wealth, with Merton's value at the lower end."""
    gamma = m.gamma

    def sharpe(t, slope):
        return m.sigma / (1 / m.alpha + np.exp(t) / (gamma - slope))

    def residual(t, f, slope, curvature):
        vol, c = sharpe(t, slope[0]) / (gamma - slope[0]), np.exp(-f[0] / gamma)
        power = 1 - gamma + slope[0]  # of wealth, in the value
        drift = m.r + sharpe(t, slope[0]) * vol - c - vol**2 / 2
        return [c - m.rho + power * drift + (power**2 + curvature[0]) * vol**2 / 2]

    poor = -gamma * np.log((m.rho - (1 - gamma) * (m.r + (m.alpha * m.sigma) ** 2 / (2 * gamma))) / gamma)
    mesh = np.linspace(*np.log(ends), 300)
    path = second_order(residual, mesh, poor + 0 * mesh[None], lambda a, b: [a[0] - poor, b[1]], (1, 3, 10, 30))
    return sharpe(np.log(wealth), path(np.log(wealth))[1])


def uncertainty_shocks(m: Any, x: float, nu: float, nodes: int = 16) -> float:
    """Di Tella's price of capital, from polynomials in log x and log nu whose values scipy's root finds.

    The unknowns are the logs of both groups' consumption over wealth. The drift leads into the box on every side, so
    the equations themselves are asked to hold there.
    """
    gamma, eis = m.gamma, m.eis
    axes = [
        np.log(a) + np.log(b / a) * np.sin(np.linspace(0, np.pi / 2, nodes)) ** 2 for a, b in ((0.02, 0.5), (0.08, 0.7))
    ]
    by_x, by_nu = (BarycentricInterpolator(axis, np.eye(nodes)).derivative(axis) for axis in axes)
    X, NU = np.exp(np.meshgrid(*axes, indexing="ij"))

    def price(f):
        spending = X * np.exp(f[0]) + (1 - X) * np.exp(f[1])  # times p, it is 1 − (p² − B²) / 4A
        return 2 * m.A * (np.sqrt(spending**2 + (1 + m.B**2 / (4 * m.A)) / m.A) - spending)

    def residual(flat):
        f = flat.reshape(2, nodes, nodes)
        c, p, own = np.exp(f), price(f), m.phi * NU / X
        hedge, vol_nu = (1 - gamma) / (gamma * (1 - eis)), m.sigma_nu / np.sqrt(NU)
        lead = (1 - X) * hedge * (f[0] - f[1])
        vol_x = lead @ by_nu.T * vol_nu / (1 - (1 - X) * hedge * (by_x @ (f[0] - f[1])))

        def vol(h):
            return by_x @ h * vol_x + h @ by_nu.T * vol_nu

        market = m.sigma + vol(np.log(p))
        sharpe = gamma * (market - hedge * (X * vol(f[0]) + (1 - X) * vol(f[1])))
        vol_w = sharpe / gamma + hedge * vol(f)
        excess = sharpe * vol_w - c + np.array([gamma * own**2, 0 * own])
        wealth = X * excess[0] + (1 - X) * excess[1]  # the growth of all wealth, less r
        drift_x = excess[0] - m.tau - wealth - (vol_w[0] ** 2 - market**2) / 2
        drift_nu = m.lam * (m.nu_bar / NU - 1) - vol_nu**2 / 2

        def drift(h):
            h_x, h_nu = by_x @ h, h @ by_nu.T
            spread = by_x @ h_x * vol_x**2 + 2 * h_x @ by_nu.T * vol_x * vol_nu + h_nu @ by_nu.T * vol_nu**2
            return h_x * drift_x + h_nu * drift_nu + spread / 2

        r = (p - m.B) / (2 * m.A) - m.delta - m.sigma**2 / 2 + drift(np.log(p)) + market**2 / 2 - wealth
        hjb = (
            (c - eis * m.rho - drift(f)) / (eis - 1)
            + r
            + (gamma * vol_w**2 + (1 - gamma) * (vol(f) / (1 - eis)) ** 2) / 2
        )
        hjb[0] += gamma * own**2 / 2 + m.tau * np.expm1((1 - gamma) / (1 - eis) * (f[1] - f[0])) / (1 - gamma)
        return hjb.ravel()

    f = np.full(2 * nodes**2, np.log(0.1))
    for step in (0.1, 0.3, 1, 3, 10, np.inf):  # implicit steps back in time lead to the root
        f = solved(root(lambda new, old, dt: residual(new) + (new - old) / ((eis - 1) * dt), f, (f, step), tol=1e-11)).x
    f = f.reshape(2, nodes, nodes)
    return float(BarycentricInterpolator(axes[1], BarycentricInterpolator(axes[0], price(f))(np.log(x)))(np.log(nu)))


# Corporate finance


def cash_from_payout(m: Any, boundary: float) -> Callable:
    """Bolton, Chen and Wang's (p, p') as a function of cash, from a trial payout boundary down to zero."""

    def hjb(w, state):
        p, slope = state
        i = (p / slope - w - 1) / m.theta
        flow = (i - m.delta) * (p - w * slope) + ((m.r - m.carry) * w + m.mu - i - m.theta * i**2 / 2) * slope
        return slope, 2 * (m.r * p - flow) / m.sigma**2

    # With p' = 1 and p'' = 0, the equation is a quadratic in investment.
    cost = m.r + m.delta
    i = cost - np.sqrt(cost**2 - 2 * (m.mu - m.carry * boundary - cost) / m.theta)
    return solve_ivp(hjb, (boundary, 0), [1 + m.theta * i + boundary, 1], dense_output=True, **TIGHT).sol


def first_root(excess: Callable[[float], float], start: float, step: float) -> float:
    """Where a function that is positive at the start first turns negative."""
    beyond = next(x for x in start + step * np.arange(1, 50) if excess(x) < 0)
    return brentq(excess, beyond - step, beyond, xtol=1e-15)


def shoot_cash(m: Any) -> tuple[float, Callable]:
    """The payout boundary from which the value runs down to that of liquidation, and its path."""
    boundary = first_root(lambda w: cash_from_payout(m, w)(0)[0] - m.liquidation, 0.02, 0.02)
    return boundary, cash_from_payout(m, boundary)


def size_of_issue(m: Any) -> float:
    """The best issue, on the path from the payout boundary at which it is just worth its cost."""

    def best_issue(boundary):
        path = cash_from_payout(m, boundary)
        size = brentq(lambda w: path(w)[1] - 1 - m.gamma, 0, boundary, xtol=1e-15) if path(0)[1] > 1 + m.gamma else 0
        return size, path(0)[0] - (path(size)[0] - m.phi - (1 + m.gamma) * size)

    return best_issue(first_root(lambda boundary: best_issue(boundary)[1], 0.02, 0.02))[0]


def payment_boundary(m: Any) -> float:
    """DeMarzo and Sannikov's boundary, from which the investors' value runs down to that of liquidation."""

    def hjb(w, b):
        return b[1], 2 * (m.r * b[0] - m.mu - m.gamma * w * b[1]) / (m.lam * m.sigma) ** 2

    def excess(top):
        return solve_ivp(hjb, (top, 0), [(m.mu - m.gamma * top) / m.r, -1], **TIGHT).y[0, -1] - m.liquidation

    return first_root(excess, m.sigma, m.sigma)


def investment_ratio(m: Any) -> float:
    """McDonald and Siegel's ratio of value to cost."""
    own, cost = m.project_volatility, m.cost_volatility
    variance = own**2 + cost**2 - 2 * m.correlation * own * cost
    power = powers(variance, m.cost_yield - m.project_yield, m.cost_yield)[1]
    return power / (power - 1)


def investment_trigger(m: Any) -> float:
    """The marginal profit at which irreversible investment begins."""
    power = powers(m.sigma**2, m.mu, m.r)[1]
    return power / (power - 1) * (m.r - m.mu) * m.price


def entry_price(m: Any) -> float:
    """From Dixit's four equations: value matching and smooth pasting, at exit and at entry."""
    exponents = powers(m.sigma**2, m.mu, m.rho)

    def conditions(unknowns):
        prices = np.exp(unknowns[:2])
        options, revenue = unknowns[2:] * prices[:, None] ** exponents, prices / (m.rho - m.mu)
        gain = options.sum(1) + revenue - m.cost / m.rho
        return [*(gain - [-m.exit_cost, m.entry_cost]), *(options @ exponents + revenue)]

    return np.exp(solved(root(conditions, [-0.5, 0.5, 5, -5], tol=1e-13)).x[1])


# Consumption and saving


def merton_rate(m: Any, risk: float) -> float:
    """Consumption over wealth, for someone who keeps this share of it in the stock."""
    return (m.rho - (1 - m.gamma) * (m.r + m.premium * risk - m.gamma * (m.sigma * risk) ** 2 / 2)) / m.gamma


def stock_share(m: Any, x: float) -> float:
    """Wachter's portfolio. Wealth is a sum over dates of exp(A + B x + C x² / 2), each from Riccati equations."""
    k, variance = (1 - m.gamma) / m.gamma, m.sigma_x**2
    speed, pull = m.kappa + k * m.sigma_x, m.kappa * m.mean

    def rates(_, y):
        A, B, C = y[:3]
        strip = np.exp(A + B * x + C * x**2 / 2)
        return (
            k * m.r - m.rho / m.gamma + pull * B + variance * (B**2 + C) / 2,
            pull * C - speed * B + variance * B * C,
            k / m.gamma - 2 * speed * C + variance * C**2,
            strip,
            (B + C * x) * strip,
        )

    wealth, slope = solve_ivp(rates, (0, 1500), np.zeros(5), **TIGHT).y[3:, -1]
    return (x / m.gamma - m.sigma_x * slope / wealth) / m.sigma


def buying_edge(m: Any) -> float:
    """Davis and Norman's lower edge, by shooting across the band in z, the stock held for each unit of the bond."""
    gamma = m.gamma

    def trading(z, price):
        """The value and its slope at an edge, beyond which it is a power of wealth at that price."""
        wealth = 1 + price * z
        marginal = (merton_rate(m, price * z / wealth) * wealth) ** -gamma
        return np.array([marginal * wealth / (1 - gamma), marginal * price])

    def hjb(z, v):
        bond = (1 - gamma) * v[0] - z * v[1]
        flow = gamma / (1 - gamma) * bond ** (1 - 1 / gamma) + m.r * bond + (m.r + m.premium) * z * v[1]
        return v[1], 2 * (m.rho * v[0] - flow) / (m.sigma * z) ** 2

    def miss(band):
        return solve_ivp(hjb, band, trading(band[0], 1 + m.cost), **TIGHT).y[:, -1] / trading(band[1], 1 - m.cost) - 1

    share = m.premium / (gamma * m.sigma**2)
    z = solved(root(miss, share / (1 - share) * np.array([0.7, 1.3]), tol=1e-11)).x[0]
    return z / (1 + z)


def first_consumption(m: Any) -> float:
    """Yaari's consumption at 65: savings over the present value of the path that the Euler equation gives."""

    def discounted(t):
        hazard = np.exp((65 - m.mode) / m.spread) * np.expm1(t / m.spread)
        return np.exp(((m.r - m.rho) * t - hazard) / m.gamma - m.r * t)

    return m.savings / quad(discounted, 0, 45, epsabs=0, epsrel=1e-13)[0]


def consumption_at_the_limit(m: Any) -> float:
    """That of Huggett's high earner, by shooting the Euler equations up from the borrowing limit.

    Saving and the growth of consumption must vanish together where the high earner stops saving. Each equation is
    multiplied by both rates of saving, which removes the singularities there and at the limit.
    """
    incomes, switching = np.array([m.low, m.high]), np.array([m.up, m.down])

    def flows(y):
        c = y[1:]
        return incomes + m.r * y[0] - c, c / m.gamma * (m.r - m.rho + switching * ((c / c[::-1]) ** m.gamma - 1))

    def rates(_, y):
        saving, growth = flows(y)
        return -saving[0] * saving[1], -growth[0] * saving[1], -growth[1] * saving[0]

    def stops(t, y):
        return min(flows(y)[0][1], flows(y)[1][1]) if t else 1.0

    stops.terminal = True

    def miss(c):
        path = solve_ivp(rates, (0, 1e4), [m.limit, m.low + m.r * m.limit, c], events=stops, **TIGHT)
        saving, growth = flows(path.y[:, -1])
        return saving[1] - growth[1]

    return brentq(miss, *(m.r * m.limit + m.low + (m.high - m.low) * np.array([0.2, 0.9])), xtol=1e-12)
