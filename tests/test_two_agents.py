from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import eigvalsh_tridiagonal
from scipy.optimize import brentq

import chebeq
from chebeq_models import BrunnermeierSannikov
from support import AGENTS_BOX, assert_covers, model_of, spread_over

UNEQUAL = BrunnermeierSannikov(zeta_i=0.8, zeta_h=1.4, rho_i=0.05, a_h=0.098, delta_h=0.041, gamma_h=4)
# Households' risk-adjusted drift of sigma turns down only beyond the first box.
FEARFUL = {
    "gamma_i": 6.85, "gamma_h": 7.06, "zeta_i": 1.05, "zeta_h": 0.993, "rho_i": 0.055, "rho_h": 0.0324,
    "varsigma": 0.149,
}  # fmt: skip
WHOLE = spread_over({"eta": (0, 1), "sigma": (0.07, 0.15)})


@pytest.fixture(scope="module")
def unequal():
    return chebeq.solve(UNEQUAL, domain=AGENTS_BOX, tol=1e-9)


def test_identical_agents_hold_their_wealth_shares():
    solution = chebeq.solve(BrunnermeierSannikov(gamma_h=2))
    assert_covers(solution["psi"], WHOLE["eta"], WHOLE, 1e-8)
    for name in ("q", "r", "c_i"):
        assert np.ptp(solution[name](**WHOLE), axis=1).max() < 1e-9


@pytest.mark.parametrize(("gamma", "zeta"), [(2, 1.15), (1, 0.7), (5, 1)])
def test_with_constant_volatility_q_solves_one_equation(gamma, zeta):
    m = BrunnermeierSannikov(gamma_i=gamma, gamma_h=gamma, zeta_i=zeta, zeta_h=zeta, varsigma=0)

    def consumption_gap(q):
        growth = np.log(q) / m.kappa_p - m.delta_i - gamma * m.sigma_bar**2 / 2
        return (m.a_i - (q - 1) / m.kappa_p) / q - (m.rho_i - (1 - 1 / zeta) * growth)

    assert_covers(
        chebeq.solve(m)["q"], brentq(consumption_gap, 0.8, 1.19, xtol=1e-15), {"eta": 0.3, "sigma": 0.1}, 1e-8
    )


@pytest.mark.parametrize("gamma_i", [1, 2])
def test_unit_elasticity_fixes_q(gamma_i):
    solution = chebeq.solve(BrunnermeierSannikov(zeta_i=1, zeta_h=1, gamma_i=gamma_i), tol=1e-7)
    assert_covers(solution["q"], 0.6 / 0.54 + 0 * WHOLE["eta"], WHOLE, 1e-10)


def test_log_utility_with_unequal_patience():
    m = BrunnermeierSannikov(zeta_i=1, zeta_h=1, gamma_i=1, gamma_h=1, rho_i=0.05)
    assert_covers(chebeq.solve(m)["q"], 0.6 / (0.54 + 0.01 * WHOLE["eta"]), WHOLE, 1e-7)


def test_swapping_the_agents_mirrors_the_solution(unequal):
    names = ("gamma", "zeta", "rho", "a", "delta")
    swap = {f"{name}_{j}": getattr(UNEQUAL, f"{name}_{k}") for name in names for j, k in ("ih", "hi")}
    swapped, at = chebeq.solve(replace(UNEQUAL, **swap), domain=AGENTS_BOX), spread_over(unequal.region)
    mirror = at | {"eta": 1 - at["eta"]}
    assert_covers(swapped["psi"], 1 - unequal["psi"](**at), mirror, 1e-7, slack=1e-9)
    assert_covers(swapped["r"], unequal["r"](**at), mirror, 1e-7, slack=1e-9)


def test_wealth_adds_up(unequal):
    at = spread_over(unequal.region)
    x = {name: unequal[name](**at) for name in unequal}
    wealth = at["eta"] * x["mu_n_i"] + (1 - at["eta"]) * x["mu_n_h"]
    np.testing.assert_allclose(wealth, x["mu_k"] + x["mu_q"] + at["sigma"] * x["sigma_q_k"], atol=1e-9, rtol=0)


def test_the_notes_equations_hold_as_written_between_the_nodes(unequal):
    m, rng = UNEQUAL, np.random.default_rng(0)
    eta, sigma = rng.uniform(0.1, 0.9, 50), rng.uniform(0.07, 0.15, 50)

    def f(name, *by):
        return unequal[name].d(*by)(eta=eta, sigma=sigma)

    def same(left, right):
        np.testing.assert_allclose(left, right, atol=2e-8, rtol=0)

    q, psi, mu_eta, sq_k, sq_s = map(f, ("q", "psi", "mu_eta", "sigma_q_k", "sigma_q_sigma"))
    w = {"i": psi / eta, "h": (1 - psi) / (1 - eta)}  # (5), (6)
    iota, variance = (q - 1) / m.kappa_p, sq_s**2 + (sigma + sq_k) ** 2  # (9), (10)
    se_s, se_k = (w["i"] - 1) * sq_s, (w["i"] - 1) * (sigma + sq_k)  # (19), (20)
    mu_sigma = m.kappa * (sigma - m.sigma_bar)  # (13)

    def geometric_drift(name):  # (25)
        first = f(name, "sigma") * mu_sigma * sigma + f(name, "eta") * mu_eta * eta
        second = f(name, "sigma", "sigma") * (m.varsigma * sigma) ** 2 + f(name, "eta", "eta") * eta**2 * (
            se_s**2 + se_k**2
        )
        return (first + second / 2 + f(name, "eta", "sigma") * m.varsigma * sigma * se_s * eta) / f(name)

    mu_q, c, phi, mu_n = geometric_drift("q"), {}, {}, {}
    for j in "ih":
        gamma, zeta, rho, a, delta = (getattr(m, f"{name}_{j}") for name in ("gamma", "zeta", "rho", "a", "delta"))
        xi = f"xi_{j}"
        c[j] = f(xi) ** ((1 - zeta) / (1 - gamma))  # (7), (8)
        phi[j] = np.log(1 + m.kappa_p * iota) / m.kappa_p - delta  # (11), (12)
        sx_k = f(xi, "eta") / f(xi) * se_k * eta  # (21), (22)
        sx_s = (f(xi, "eta") * se_s * eta + f(xi, "sigma") * m.varsigma * sigma) / f(xi)  # (23), (24)
        mu_r = (a - iota) / q + phi[j] + mu_q + sigma * sq_k  # (26), (27)
        r = mu_r - gamma * w[j] * variance + sq_s * sx_s + (sigma + sq_k) * sx_k  # (28), and for both agents (33)
        mu_n[j] = r + w[j] * (mu_r - r) - c[j]  # (29), (30)
        same(
            geometric_drift(xi),
            -(1 - gamma) * ((c[j] - rho) / (1 - 1 / zeta) + r - c[j] + gamma * w[j] ** 2 * variance / 2),
        )  # (36)
        reported = {
            "r": r, f"w_{j}": w[j], f"c_{j}": c[j], f"iota_{j}": iota, f"phi_{j}": phi[j], f"mu_r_{j}": mu_r,
            f"mu_n_{j}": mu_n[j], f"sigma_xi_{j}_k": sx_k, f"sigma_xi_{j}_sigma": sx_s, f"risk_premium_{j}": mu_r - r,
            f"sigma_n_{j}_k": w[j] * (sigma + sq_k), f"sigma_n_{j}_sigma": w[j] * sq_s,  # (15) to (18)
            f"sharpe_{j}": (mu_r - r) / np.sqrt(variance), "mu_q": mu_q, "sigma_eta_k": se_k, "sigma_eta_sigma": se_s,
        }  # fmt: skip
        for name, value in reported.items():
            same(f(name), value)
    mu_k = psi * phi["i"] + (1 - psi) * phi["h"]  # (14)
    same(mu_eta, mu_n["i"] - mu_q - mu_k - sigma * sq_k + (1 - w["i"]) * variance)  # (31)
    same(
        (c["i"] * eta + c["h"] * (1 - eta)) * q, (m.a_i - iota) * eta * w["i"] + (m.a_h - iota) * (1 - eta) * w["h"]
    )  # (32)
    same(m.varsigma * f("q", "sigma") * sigma + se_s * f("q", "eta") * eta, sq_s * q)  # (34)
    same(se_k * f("q", "eta") * eta, sq_k * q)  # (35)


@pytest.mark.filterwarnings("ignore:.*psi leaves")
@pytest.mark.parametrize("changes", [{}, {"gamma_i": 1.2, "gamma_h": 6}, {"rho_i": 0.055}, FEARFUL])
def test_each_edge_is_the_economy_of_one_agent(changes):
    """The approach to the edges is by fractional powers, some of them small."""
    m = BrunnermeierSannikov(**changes)
    solution, sigma = chebeq.solve(m, tol=1e-6), np.array([0.08, 0.1, 0.14])
    for eta, j in ((0.0, "h"), (1.0, "i")):
        alone = {f"{name}_{k}": getattr(m, f"{name}_{j}") for name in ("gamma", "zeta", "rho") for k in "ih"}
        exact = chebeq.solve(replace(m, **alone), tol=1e-9)["q"](eta=0.5, sigma=sigma)
        assert_covers(solution["q"], exact, {"eta": eta, "sigma": sigma}, 1e-4)


@pytest.mark.filterwarnings("ignore:.*psi leaves")
def test_the_bar_holds_all_the_way_to_the_edges():
    m = BrunnermeierSannikov(gamma_i=1.2, gamma_h=6, rho_i=0.05)
    loose, tight = chebeq.solve(m, tol=1e-4), chebeq.solve(m, tol=1e-8)
    at = {
        "eta": np.array([0, 1e-20, 1e-9, 1e-4, 0.02, 0.5, 0.99, 1 - 1e-7, 1])[:, None],
        "sigma": np.linspace(*loose.domain["sigma"], 7),
    }
    for name in ("q", "psi", "r", "c_i", "mu_eta", "sigma_q_k", "w_i", "xi_i"):
        assert_covers(loose[name], tight[name](**at), at, np.inf)


def test_the_toolboxes_box_with_either_sign_of_kappa():
    box, centre = {"eta": (0.01, 0.99), "sigma": (0.01, 0.99)}, {"eta": 0.5, "sigma": 0.1}
    assert chebeq.solve(BrunnermeierSannikov(), domain=box)["q"](**centre) == pytest.approx(1.1113035, abs=1e-5)
    with pytest.warns(chebeq.ChebeqWarning, match="sigma runs away"):
        runaway, check = (
            chebeq.solve(BrunnermeierSannikov(kappa=1), domain=box, **options)
            for options in ({"tol": 1e-4}, {"method": "fd", "grid": (17, 257)})
        )
    assert_covers(check["q"], runaway["q"](**centre), centre, 2e-2)


def test_runaway_volatility_needs_a_box():
    with pytest.raises(chebeq.InputError, match=r"runs away.*domain"):
        chebeq.solve(BrunnermeierSannikov(kappa=1))


def test_short_sales_warn_and_say_where():
    with pytest.warns(
        chebeq.ChebeqWarning, match=r"psi leaves \[0, 1\].*eta in \[0\.5\d*, 0\.95\] and sigma in \[0\.05, 0\.06"
    ):
        solution = chebeq.solve(BrunnermeierSannikov(a_h=0.09), domain=AGENTS_BOX, tol=1e-5)
    assert solution["psi"](eta=0.8, sigma=0.05) > 1 > solution["psi"](eta=0.8, sigma=0.07)
    assert "psi leaves" in repr(solution)


def test_a_small_amplification_denominator_warns():
    class Touchy(BrunnermeierSannikov):
        _small_denominator = 0.9999

    with pytest.warns(chebeq.ChebeqWarning, match=r"amplification denominator.*within eta in"):
        solution = chebeq.solve(Touchy(), domain=AGENTS_BOX, tol=1e-5)
    assert solution["amplification"](eta=0.4, sigma=0.15) > 1 / 0.9999


@pytest.mark.filterwarnings("ignore:.*psi leaves")
def test_the_domain_stops_short_of_an_edge_where_utility_is_infinite():
    """Households with almost no wealth lever up so far that their utility would be infinite if they stayed poor."""
    m = BrunnermeierSannikov(gamma_i=6.2, gamma_h=1.1, zeta_i=1.3, zeta_h=1.67, rho_i=0.05, rho_h=0.05, varsigma=0.07)
    solution, centre = chebeq.solve(m, tol=1e-3), {"eta": 0.5, "sigma": 0.1}
    assert 0.999 < solution.domain["eta"][1] < 1
    boxed = chebeq.solve(m, tol=1e-3, domain={"eta": (1e-3, 1 - 1e-4), "sigma": (0.03, 0.3)})
    assert solution["q"](**centre) == pytest.approx(boxed["q"](**centre), abs=1e-5)


@pytest.mark.parametrize(("varsigma", "exists"), [(0.11, True), (0.135, False), (0.15, False)])
def test_long_spells_of_high_volatility_can_leave_no_utility(varsigma, exists):
    """The verdict is in closed form, so it is held against an economy of that agent alone."""
    model = BrunnermeierSannikov(gamma_h=7.5, zeta_h=0.6, varsigma=varsigma)

    def alone(s, u):
        motion = chebeq.Diffusion(sigma=(-s.sigma * (s.sigma - 0.1), [varsigma * s.sigma]))
        c = 0.04 * np.exp(0.4 * u.v)
        log_q = np.log(0.6 / (c + 0.5))
        [risk] = motion.loadings_of(u.v + log_q)
        growth = log_q / 2 - 0.04 + motion.drift_of(u.v + log_q) - 7.5 * s.sigma**2 / 2 - 6.5 * risk**2 / 2
        return chebeq.Equations(motion, v=-1.5 * (c - 0.04) + growth)

    economy = model_of(alone, {"sigma": chebeq.State(0, np.inf, typical=(0.07, 0.15))})
    if exists:
        model.check_domain({"eta": (0, 1), "sigma": (0, np.inf)})
        assert chebeq.solve(economy, tol=1e-4).error < 1e-4
        return
    with pytest.raises(chebeq.NoSolutionError, match="v_h falls without bound"):
        chebeq.solve(model)
    with pytest.raises((chebeq.NoSolutionError, chebeq.ConvergenceError)):
        chebeq.solve(economy, tol=1e-4)


def growth_of_certainty_equivalent(gamma, varsigma):
    """Less capital's own drift, from the leading eigenvalue of central differences in log sigma."""
    y, h = np.linspace(np.log(0.01), np.log(8), 8001, retstep=True)
    drift, diffusion = 0.1 - np.exp(y) - varsigma**2 / 2, varsigma**2 / 2 / h**2
    links = np.sqrt((diffusion + drift[:-1] / (2 * h)) * (diffusion - drift[1:] / (2 * h)))
    levels = gamma * (gamma - 1) * np.exp(2 * y) / 2 - 2 * diffusion
    return eigvalsh_tridiagonal(levels, links, select="i", select_range=(len(y) - 1,) * 2)[0] / (1 - gamma)


@pytest.mark.parametrize("a_h", [0.1, 0.05])
def test_the_refusal_begins_where_all_capital_at_the_best_technology_leaves_no_utility(a_h):
    growth = np.log(1.2) / 2 - 0.04 + growth_of_certainty_equivalent(7.5, 0.12)
    whole = {"eta": (0, 1), "sigma": (0, np.inf)}
    shared = {"gamma_h": 7.5, "zeta_h": 0.5, "varsigma": 0.12, "a_h": a_h, "short_sales": False}
    BrunnermeierSannikov(rho_h=-1.01 * growth, **shared).check_domain(whole)
    with pytest.raises(chebeq.NoSolutionError, match="v_h falls without bound"):
        BrunnermeierSannikov(rho_h=-0.99 * growth, **shared).check_domain(whole)
