import subprocess
import sys

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import chebeq
from chebeq_models import LongRunRisk
from support import RISK_BOX, assert_covers, spread_over

MEAN = {"mu": 0.018, "sigma": 1.0}


def affine_v(m, at):
    """v under psi = 1 and the square-root variance, whose slope in sigma solves a quadratic."""
    a1 = 1 / (m.rho + m.kappa_mu)
    constant = ((1 - m.gamma) * (a1 * m.nu_mu) ** 2 - m.gamma * m.nu_d**2) / 2
    linear = m.rho + m.kappa_sigma
    a2 = 2 * constant / (linear + np.sqrt(linear**2 - 2 * (1 - m.gamma) * m.nu_sigma**2 * constant))
    return (m.kappa_mu * m.mu_bar * a1 + m.kappa_sigma * a2) / m.rho + a1 * at["mu"] + a2 * at["sigma"]


def time_separable_g(m, at):
    """G under gamma = 1/psi and the square-root variance: the integral of consumption strips."""
    mu, sigma = at["mu"].ravel(), at["sigma"].ravel()

    def strips(_, z):
        a, b, c = z[:3]
        dc = (
            -(1 - m.gamma) * m.gamma * m.nu_d**2 / 2
            - m.kappa_sigma * c
            + ((m.nu_mu * b) ** 2 + (m.nu_sigma * c) ** 2) / 2
        )
        da = -m.rho + m.kappa_mu * m.mu_bar * b + m.kappa_sigma * c
        return [da, 1 - m.gamma - m.kappa_mu * b, dc, *np.exp(a + b * mu + c * sigma)]

    path = solve_ivp(strips, (0, 2500), np.zeros(3 + mu.size), "DOP853", rtol=1e-13, atol=1e-14)
    return path.y[3:, -1].reshape(at["mu"].shape)


def gaussian_pd_slope(m, at):
    """The slope of pd in sigma under psi = 1 and a Gaussian variance far from zero, as an integral of strips."""
    mu, sigma = at["mu"].ravel(), at["sigma"].ravel()
    a1 = 1 / (m.rho + m.kappa_mu)
    a2 = ((1 - m.gamma) * (a1 * m.nu_mu) ** 2 - m.gamma * m.nu_d**2) / 2 / (m.rho + m.kappa_sigma)

    def strips(_, z):
        a, b, c = z[:3]
        da = m.mu_d - m.rho + m.mu_bar * (m.kappa_mu * b - m.phi) + m.kappa_sigma * c
        da += m.nu_sigma**2 * c * (c / 2 + (1 - m.gamma) * a2)
        dc = m.nu_d**2 * ((m.pi**2 + m.phi_d**2) / 2 + m.gamma * (1 - m.pi)) - m.kappa_sigma * c
        dc += m.nu_mu**2 * b * (b / 2 + (1 - m.gamma) * a1)
        return [da, m.phi - 1 - m.kappa_mu * b, dc, *(c * np.exp(a + b * mu + c * sigma))]

    path = solve_ivp(strips, (0, 1500), np.zeros(3 + mu.size), "DOP853", rtol=1e-13, atol=1e-14)
    return path.y[3:, -1].reshape(at["mu"].shape)


def sensible(seed):
    rng = np.random.default_rng(seed)
    ranges = {
        "gamma": (1, 10), "psi": (0.5, 2), "rho": (0.015, 0.04), "kappa_mu": (0.2, 0.5), "kappa_sigma": (0.1, 0.4),
        "nu_mu": (0.005, 0.015), "nu_sigma": (0.05, 0.2), "nu_d": (0.015, 0.03),
    }  # fmt: skip
    return {name: rng.uniform(*ends) for name, ends in ranges.items()}


def test_ten_digits_for_every_output(by2004):
    at = spread_over(by2004.region, 15)
    for name in by2004:
        assert np.all(by2004[name].error(**at) <= 1e-10 * np.maximum(1, np.abs(by2004[name](**at))))
    assert by2004["G"](**MEAN) == pytest.approx(45.602301047, abs=1e-9)


@pytest.mark.parametrize("calibration", LongRunRisk.calibrations)
def test_the_region_covers_two_and_a_half_deviations(calibration):
    m = LongRunRisk.from_calibration(calibration)
    sd_mu, sd_sigma = m.nu_mu / np.sqrt(2 * m.kappa_mu), m.nu_sigma / np.sqrt(2 * m.kappa_sigma)
    (mu_low, mu_high), (sigma_low, sigma_high) = chebeq.solve(m, tol=1e-4).region.values()
    assert mu_low <= m.mu_bar - 2.5 * sd_mu < m.mu_bar + 2.5 * sd_mu <= mu_high
    assert sigma_low <= max(0, 1 - 2.5 * sd_sigma) < 1 + 2.5 * sd_sigma <= sigma_high


def test_the_bar_holds_where_two_grids_ring_alike():
    """The region holds less than one wave of the error, and near its top the two finest grids are off by the same."""
    m = LongRunRisk(
        psi=1, gamma=7.379, rho=0.03545, kappa_mu=0.2505, kappa_sigma=0.04099, nu_mu=0.008115, nu_sigma=0.01162,
        phi=2.881, phi_d=3.744, pi=1.032,
    )  # fmt: skip
    solution = chebeq.solve(m, tol=1e-10)
    at = spread_over(solution.region, 15)
    assert_covers(solution["pd"].d("sigma"), gaussian_pd_slope(m, at), at, 1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_unit_elasticity_is_affine(seed):
    m = LongRunRisk(**sensible(seed) | {"psi": 1.0, "variance": "sqrt"})
    solution = chebeq.solve(m, tol=1e-9)
    for box, within in ((solution.region, 1e-9), (solution.domain, np.inf)):
        at = spread_over(box)
        assert_covers(solution["v"], affine_v(m, at), at, within)
        assert_covers(solution["G"], 1 / m.rho + 0 * at["mu"], at, 1e-12)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("tol", [1e-4, 1e-9])
def test_time_separable_utility_is_one_integral(seed, tol):
    drawn = sensible(seed)
    m = LongRunRisk(**drawn | {"gamma": 1 / drawn["psi"], "rho": drawn["rho"] + 0.015, "variance": "sqrt"})
    solution = chebeq.solve(m, tol=tol)
    for box, within in ((solution.region, tol), (solution.domain, np.inf)):
        at = spread_over(box, 7)
        assert_covers(solution["G"], time_separable_g(m, at), at, within, slack=1e-12)


@pytest.mark.parametrize("seed", range(10, 22))
def test_the_bar_covers_the_error_at_random_parameters(seed):
    m = LongRunRisk(**sensible(seed), variance=("gaussian", "sqrt")[seed % 2])
    domain = RISK_BOX if seed % 3 == 0 else None
    loose = chebeq.solve(m, tol=10.0 ** -(3 + seed % 5), domain=domain)
    tight = chebeq.solve(m, domain=domain, **({"grid": 150} if domain else {"tol": 1e-10, "region": None}))
    for box, within in ((loose.region, loose.tol), (loose.domain, np.inf)):
        at = spread_over(box, 17)
        for name in ("G", "r", "wealth_premium", "wealth_sharpe", "price_of_risk_mu", "price_of_risk_sigma"):
            assert_covers(loose[name], tight[name](**at), at, within)


def test_unit_risk_aversion_is_the_limit_of_its_neighbours():
    below, at_one, above = (chebeq.solve(LongRunRisk(gamma=g), tol=1e-10)["G"](**MEAN) for g in (0.9999, 1, 1.0001))
    assert at_one == pytest.approx((below + above) / 2, rel=1e-9)
    assert below > at_one > above


def test_the_wealth_claim_obeys_its_euler_equation(by2004):
    m, at = LongRunRisk(), spread_over(by2004.region, 5)
    wealth = by2004.price(lambda x: (x.mu, [m.nu_d * np.sqrt(x.sigma)]))
    for priced, own in (("ratio", "G"), ("premium", "wealth_premium"), ("volatility", "wealth_volatility")):
        assert_covers(wealth[priced], by2004[own](**at), at, 1e-10, slack=1e-10)


def test_a_claim_costs_nothing_until_asked_for():
    solution = chebeq.solve(LongRunRisk(), tol=1e-4)
    solution["G"].error(**MEAN), repr(solution)
    assert not solution._result.priced
    solution["pd"], solution["equity_premium"]
    assert len(solution._result.priced) == 1


def test_an_infinite_claim_leaves_g_intact():
    solution = chebeq.solve(LongRunRisk(mu_d=0.09))
    with pytest.raises(chebeq.NoSolutionError, match="pd has no finite price"):
        solution["equity_premium"]
    assert solution["G"](**MEAN) == pytest.approx(45.602301047, rel=1e-8)


def test_parameters_with_no_finite_g():
    with pytest.raises(chebeq.NoSolutionError, match=r"G is infinite.*Raise rho"):
        chebeq.solve(LongRunRisk(rho=0.001, gamma=2))


def test_far_walls_matter_under_persistent_square_root_variance():
    model = LongRunRisk.from_calibration("bky2007", variance="sqrt")
    near = chebeq.solve(model, method="fd", grid=61, domain={"mu": (-0.1, 0.14), "sigma": (0, 12)})
    assert near["G"](**MEAN) > 70
    assert chebeq.solve(model, tol=1e-4)["G"](**MEAN) == pytest.approx(64.6, abs=0.05)


@pytest.mark.parametrize(
    ("calibration", "monthly"),
    [
        ("by2004", (0.0015, 0.0078, 0.979, 0.987, 0.044, 2.3e-6, 0.998)),
        ("bky2007", (0.0015, 0.0072, 0.975, 0.999, 0.038, 2.83e-6, 0.9989)),
    ],
)
def test_the_monthly_map_gives_the_calibrations(calibration, monthly):
    names = ("mu", "sigma", "rho", "nu_1", "phi_e", "sigma_w", "delta")
    mapped, published = (
        LongRunRisk.from_monthly(**dict(zip(names, monthly, strict=True))),
        LongRunRisk.from_calibration(calibration),
    )
    for name in ("mu_bar", "nu_d", "kappa_mu", "kappa_sigma", "nu_mu", "nu_sigma", "rho"):
        assert getattr(mapped, name) == pytest.approx(getattr(published, name), rel=3e-3)


def test_moments_are_near_beeler_and_campbells():
    law = chebeq.stationary(chebeq.solve(LongRunRisk(gamma=10), tol=1e-6))
    assert law.mean("r").value == pytest.approx(0.0256, abs=5e-4)
    assert law.mean("log_pd").value == pytest.approx(3.00, abs=0.05)
    assert law.mean("equity_premium").value == pytest.approx(0.0558, abs=2e-3)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_256_by_256_nodes_fit_in_a_gigabyte():
    script = (
        "import chebeq, chebeq_models, re;"
        f"s = chebeq.solve(chebeq_models.LongRunRisk(), grid=256, domain={RISK_BOX});"
        "s['G'].error(mu=0.11, sigma=1);"
        r"print(s['G'](mu=0.018, sigma=1), re.search(r'VmHWM:\s*(\d+)', open('/proc/self/status').read())[1])"
    )
    value, kilobytes = map(float, subprocess.check_output([sys.executable, "-c", script]).split())
    assert value == pytest.approx(45.60892380057, rel=1e-11)
    assert kilobytes < 1e6


def test_a_claim_whose_bare_ends_leave_a_layer_is_priced_behind_a_fade():
    """With the square-root variance and ψ = 1, v is affine, and a heavy tail needs a very wide box."""
    model = LongRunRisk(
        kappa_mu=0.22394204748534682, kappa_sigma=0.053066557636680015, nu_mu=0.007365366984612245,
        nu_sigma=0.26088383054375447, rho=0.029641255075913205, gamma=8.218576220286415, psi=1, variance="sqrt",
        phi=3.205721932165076, phi_d=3.4362195630500647, pi=2.115035324730936,
    )  # fmt: skip
    solution = chebeq.solve(model, tol=1e-6)
    at = spread_over(solution.region)
    assert_covers(solution["v"].d("mu"), 1 / (model.rho + model.kappa_mu), at, 1e-4)
    assert (solution["pd"].error(**at) < 1e-6 * solution["pd"](**at)).all()
