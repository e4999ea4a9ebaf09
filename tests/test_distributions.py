"""The stationary law, expectations and simulation, against closed forms and a finite-element solution."""

import numpy as np
import pytest
import skfem
from scipy import stats
from scipy.integrate import cumulative_simpson, simpson, solve_ivp
from skfem.helpers import grad

import chebeq
from chebeq_models import BrunnermeierSannikov, ITheory, LongRunRisk
from dividend import Dividend
from leland import Leland
from support import AGENTS_BOX, assert_bounded, brownian, model_of


@pytest.fixture(scope="module")
def dividend():
    return chebeq.solve(Dividend(), tol=1e-10)


def only_motion(law, states):
    return chebeq.solve(model_of(lambda s, u: chebeq.Equations(law(s), v=u.v - 1), states))


def test_an_ornstein_uhlenbeck_process_is_normal(dividend):
    law, exact, g = chebeq.stationary(dividend), stats.norm(0, 0.02 / np.sqrt(0.4)), np.linspace(-0.1, 0.1, 9)
    assert_bounded(law.mean("g"), 0, 1e-10)
    assert_bounded(law.std("g"), exact.std(), 1e-9)
    assert_bounded(law.density(g=g), exact.pdf(g), 1e-3)
    assert_bounded(law.quantile("g", [0.01, 0.3, 0.9]), exact.ppf([0.01, 0.3, 0.9]), 1e-6)
    assert_bounded(law.quantile("p", 0.9), dividend["p"](g=exact.ppf(0.9)), 1e-3)
    assert len(law.plot().axes) == 1


@pytest.mark.parametrize("walls", [(0, np.inf), (0.5, 3)])
def test_gaussian_variance_is_a_normal_cut_off_at_the_walls(walls):
    m = LongRunRisk.from_calibration("bky2007")
    law, sd = (
        chebeq.stationary(chebeq.solve(m, tol=1e-6, domain={"sigma": walls})),
        m.nu_sigma / np.sqrt(2 * m.kappa_sigma),
    )
    exact, sigma = stats.truncnorm(*(np.array(walls) - 1) / sd, 1, sd), np.array([0.6, 1, 2.5])
    assert_bounded(law.mean("sigma"), exact.mean(), 1e-5)
    assert_bounded(law.std("sigma"), exact.std(), 1e-5)
    assert_bounded(law.std("mu"), m.nu_mu * np.sqrt(exact.mean() / (2 * m.kappa_mu)), 1e-4)
    assert_bounded(law.density(sigma=sigma), exact.pdf(sigma), 5e-3)
    assert_bounded(law.quantile("sigma", 0.8), exact.ppf(0.8), 2e-2)


def test_the_joint_density_is_non_negative_and_integrates_to_one(by2004):
    mu, sigma = (np.linspace(*ends, 801) for ends in by2004.domain.values())
    density = chebeq.stationary(by2004).density(mu=mu[:, None], sigma=sigma).value
    assert density.min() >= 0
    assert simpson(simpson(density, x=sigma), x=mu) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("volatility", [0.3, 1.2], ids=["Feller holds", "Feller fails"])
def test_a_square_root_process_is_gamma(volatility):
    states = {"x": chebeq.State(0, np.inf, typical=(0, 1 + 3 * volatility), edges=("natural", None))}
    law = chebeq.stationary(only_motion(lambda s: brownian(0.5 * (1 - s.x), volatility * np.sqrt(s.x)), states))
    exact = stats.gamma(1 / volatility**2, scale=volatility**2)
    assert_bounded(law.std("x"), exact.std(), 1e-2)
    assert_bounded(law.quantile("x", 0.5), exact.median(), 2e-2)


def test_a_split_domain_against_the_one_state_formula(i_theory):
    kink = i_theory.free_boundaries["chi"]  # on an even node, for Simpson's rule
    eta = np.concatenate([np.linspace(1e-4, kink, 20_001)[:-1], np.linspace(kink, 0.99, 20_001)])
    drift, variance = i_theory["drift_eta"](eta=eta), i_theory["vol_eta"](eta=eta) ** 2
    density = np.exp(cumulative_simpson(2 * drift / variance, x=eta, initial=0)) / variance
    density /= simpson(density, x=eta)
    law = chebeq.stationary(i_theory)
    assert law.mean("theta").value == pytest.approx(simpson(density * i_theory["theta"](eta=eta), x=eta), abs=1e-8)
    assert_bounded(law.density(eta=eta[10000:30000:4000]), density[10000:30000:4000], 1e-8)


def test_correlated_states_against_scikit_fem():
    covariance = np.array([[0.09, 0.03], [0.03, 0.05]])

    def drifts(x, y):
        return np.array([2 * (0.1 - x) + 0.5 * y - x**3, -1.5 * y + 0.3 * np.sin(2 * x)])

    def law(s):
        return chebeq.Diffusion(
            **dict(zip("xy", zip(drifts(s.x, s.y), np.linalg.cholesky(covariance), strict=True), strict=True))
        )

    ours = chebeq.stationary(only_motion(law, dict.fromkeys("xy", chebeq.State(-np.inf, np.inf, typical=(-0.4, 0.4)))))
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(*[np.linspace(-1.1, 1.2, 61)] * 2), skfem.ElementQuad2())

    @skfem.BilinearForm
    def forward(p, v, w):
        flux = drifts(*w.x) * p - np.einsum("ab,b...->a...", covariance / 2, grad(p))
        return (flux * grad(v)).sum(axis=0)

    pinned, p = np.argmin(np.hypot(*basis.doflocs)), basis.ones()
    p = skfem.solve(*skfem.condense(forward.assemble(basis), basis.zeros(), x=p, D=np.array([pinned])))

    def integral(f):
        return skfem.Functional(lambda w: f(*w.x) * w.p).assemble(basis, p=basis.interpolate(p))

    p /= integral(lambda x, y: 1)
    means = integral(lambda x, y: x), integral(lambda x, y: y)
    assert (ours.mean("x").value, ours.mean("y").value) == pytest.approx(means, abs=1e-6)
    assert ours.covariance("x", "y").value == pytest.approx(integral(lambda x, y: x * y) - np.prod(means), abs=1e-6)
    assert_bounded(ours.density(x=0.2, y=0.1), (basis.probes(np.array([[0.2], [0.1]])) @ p)[0], 0.1)


def test_the_default_two_agent_model_has_no_distribution(two_agents):
    with pytest.raises(chebeq.NoSolutionError, match=r"eta drifts toward 1.*collapses"):
        chebeq.stationary(two_agents)


@pytest.mark.parametrize(
    ("solved", "reason"),
    [
        (lambda: chebeq.solve(BrunnermeierSannikov(), tol=1e-4, domain=AGENTS_BOX), "wall at 0.95.*piles up"),
        (lambda: chebeq.solve(BrunnermeierSannikov(gamma_h=2), tol=1e-4), "eta never moves"),
        (lambda: chebeq.solve(ITheory(sigma_b=0.1)), "collapses onto 0.4"),
        (
            lambda: only_motion(lambda s: brownian(), {"x": chebeq.State(-np.inf, np.inf, typical=(-1, 1))}),
            "drifts toward",
        ),
    ],
)
def test_other_improper_distributions(solved, reason):
    with pytest.raises(chebeq.NoSolutionError, match=reason):
        chebeq.stationary(solved())


def test_impatient_intermediaries_give_a_distribution():
    law = chebeq.stationary(chebeq.solve(BrunnermeierSannikov(rho_i=0.045), tol=1e-6))
    assert_bounded(law.mean("sigma"), 0.1 - 0.1**2 / 2, 1e-6)  # the mean of its gamma law


def test_a_process_that_stops_is_refused():
    with pytest.raises(chebeq.InputError, match="stops there"):
        chebeq.simulate(chebeq.solve(Leland()), [1], seed=0)


def test_expectations_of_a_mean_reverting_state(dividend):
    horizons, g = np.array([0, 0.01, 1, 10, 200]), np.array([-0.05, 0.07])
    assert_bounded(chebeq.expectation(dividend, "g", horizons, at={"g": g}), np.exp(-0.2 * horizons[:, None]) * g, 1e-8)


def test_expectations_on_a_split_domain_tend_to_the_mean(i_theory):
    far, mean = chebeq.expectation(i_theory, "chi", 1000, at={"eta": 0.6}), chebeq.stationary(i_theory).mean("chi")
    assert abs(far.value - mean.value) < far.error + mean.error < 1e-4


def test_affine_yields():
    m, maturities = LongRunRisk(psi=1.0, variance="sqrt"), np.array([0.25, 1, 10, 40])
    solution, at = chebeq.solve(m, tol=1e-10), {"mu": 0.03, "sigma": 1.2}
    price_mu, price_sigma = (solution[f"price_of_risk_{x}"](mu=0, sigma=1) for x in ("mu", "sigma"))

    def riccati(_, z):
        _, b, c = z
        risk = ((m.nu_mu * b) ** 2 + (m.nu_sigma * c) ** 2) / 2 - price_mu * m.nu_mu * b - price_sigma * m.nu_sigma * c
        return [
            -m.rho + m.kappa_mu * m.mu_bar * b + m.kappa_sigma * c,
            -1 - m.kappa_mu * b,
            m.gamma * m.nu_d**2 - m.kappa_sigma * c + risk,
        ]

    a, b, c = solve_ivp(riccati, (0, 40), [0, 0, 0], "DOP853", maturities, rtol=1e-13, atol=1e-15).y
    exact = np.append(solution["r"](**at), -(a + b * at["mu"] + c * at["sigma"]) / maturities)
    assert_bounded(chebeq.yields(solution, [0, *maturities], at=at), exact, 1e-7)


def test_impulse_responses_against_quadrature(dividend):
    report = chebeq.impulse_response(dividend, "g", [0, 2, 10], size=0.05, outputs=["p"])
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    slope = chebeq.solve(Dividend(), method="loglinear")["p"].d("g")(g=0)
    for row in report.table.rows:
        decay = np.exp(-0.2 * row["horizon"])
        g = nodes * 0.02 * np.sqrt((1 - decay**2) / 0.4)
        exact = weights @ (dividend["p"](g=g + 0.05 * decay) - dividend["p"](g=g)) / weights.sum()
        assert abs(row["response"] - exact) < row["error"] < 1e-6
        assert row["log-linear"] == pytest.approx(slope * 0.05 * decay, rel=1e-9)
    assert len(report.plot().axes[0].lines) == 2


def test_simulation_is_seeded_and_has_the_right_law(dividend):
    first, again, other = (
        chebeq.simulate(dividend, [0, 1, 5], seed=s, paths=4000, at={"g": 0.05})["g"] for s in (1, 1, 2)
    )
    assert first.shape == (4000, 3)
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    exact = stats.norm(0.05 * np.exp(-1), 0.02 * np.sqrt(-np.expm1(-2) / 0.4))
    assert stats.kstest(first[:, 2], exact.cdf).pvalue > 0.01


def test_simulation_reflects_at_walls():
    paths = chebeq.simulate(only_motion(lambda s: brownian(0, 1.0), None), [1, 3], seed=0, paths=3000, at={"x": 0})["x"]
    assert 0 < paths.min() < paths.max() < 1
    assert stats.kstest(paths[:, 1], "uniform").pvalue > 0.01


def test_simulation_in_a_log_coordinate_agrees_with_the_expectation(i_theory):
    paths = chebeq.simulate(i_theory, [0, 10], seed=3, paths=4000, at={"eta": 0.1}, max_step=0.05)
    theta = i_theory["theta"](**paths)[:, 1]
    expected = chebeq.expectation(i_theory, "theta", 10, at={"eta": 0.1}).value
    assert abs(theta.mean() - expected) < 3 * theta.std() / np.sqrt(theta.size)
