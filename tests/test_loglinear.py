import numpy as np
import pytest

import chebeq
from chebeq_models import BrunnermeierSannikov, ITheory, LongRunRisk
from support import assert_covers, spread_over

MEAN = {"mu": 0.018, "sigma": 1.0}


@pytest.mark.parametrize(
    ("calibration", "published"),
    [("by2004", (45.574450857, 1.216802057, -0.021710719)), ("bky2007", (81.072102032, 1.067231192, -0.091411280))],
)
def test_the_expansion_is_the_closed_form(calibration, published):
    model = LongRunRisk.from_calibration(calibration)
    closed = [model.loglinear_coefficients()[column][0] for column in ("exp(g)", "A1", "A2")]
    assert closed == pytest.approx(published, abs=1e-9)
    solution = chebeq.solve(model, method="loglinear")
    at = spread_over(solution.region)
    exact = closed[0] * np.exp(closed[1] * (at["mu"] - 0.018) + closed[2] * (at["sigma"] - 1))
    np.testing.assert_allclose(solution["G"](**at), exact, rtol=1e-13)


def test_the_dividend_claim_is_expanded_in_the_same_way():
    m = LongRunRisk()
    solution = chebeq.solve(m, method="loglinear")
    log_pd, y = solution["log_pd"], 1 / solution["pd"](**MEAN)
    assert log_pd.d("mu")(**MEAN) == pytest.approx((m.phi - 1 / m.psi) / (y + m.kappa_mu), rel=1e-12)
    assert log_pd.d("sigma", "sigma")(**MEAN) == 0
    assert_covers(solution["pd"], 26.85092158262, MEAN, 0.03)


def test_bansal_and_yarons_own_monthly_formulas():
    monthly = {
        "mu": 0.0015,
        "sigma": 0.0078,
        "rho": 0.979,
        "nu_1": 0.987,
        "phi_e": 0.044,
        "sigma_w": 2.3e-6,
        "delta": 0.998,
    }
    row = LongRunRisk.from_monthly(**monthly).loglinear_coefficients().rows[1]
    ratio, theta = 12 * row["exp(g)"], -6.5 * 3
    kappa_1 = ratio / (1 + ratio)
    a1 = (1 / 3) / (1 - kappa_1 * 0.979)
    a2 = 0.5 * ((theta / 3) ** 2 + (theta * a1 * kappa_1 * 0.044) ** 2) / (theta * (1 - kappa_1 * 0.987))
    assert (row["A1"], row["A2"]) == pytest.approx((a1 / 12, a2 * 0.0078**2), rel=1e-12)


def test_a_chosen_point_is_where_the_equation_holds():
    m, point = LongRunRisk(), {"mu": 0.04, "sigma": 1.4}
    solution = chebeq.solve(m, method="loglinear", around=point)
    assert solution["log_G"].d("mu")(**point) == pytest.approx(
        (1 / 3) / (1 / solution["G"](**point) + m.kappa_mu), rel=1e-12
    )
    assert "mu = 0.04, sigma = 1.4" in repr(solution)


def test_its_bar_is_its_distance_from_the_global_solution(by2004, two_agents, i_theory):
    for model, exact, name in (
        (LongRunRisk(), by2004, "G"),
        (BrunnermeierSannikov(), two_agents, "psi"),
        (ITheory(), i_theory, "theta"),
    ):
        output, at = chebeq.solve(model, method="loglinear")[name], spread_over(exact.region)
        true_error = np.abs(output(**at) - exact[name](**at))
        assert true_error.max() > 1e-3
        assert np.all(true_error <= output.error(**at))
        assert np.all(output.error(**at) < true_error + 1e-4)


def test_with_no_diffusion_the_i_theory_is_exact_at_its_steady_state():
    solution = chebeq.solve(ITheory(sigma_b=0.1), method="loglinear")
    assert solution["theta"](eta=0.4) == pytest.approx(0.2, abs=1e-13)


def test_a_comparison_without_a_distribution_says_why():
    report = chebeq.compare_loglinear(BrunnermeierSannikov(), tol=1e-5)
    assert list(report.tables) == ["errors"]
    assert "collapses" in report.notes[-1]
    assert len(report.plot().axes) == 16


def test_a_comparison_has_the_moments_of_each_solution():
    [mean, _] = chebeq.compare_loglinear(LongRunRisk(), outputs=["log_pd"]).tables["moments"].rows
    for column, method in (("global", "chebyshev"), ("log-linear", "loglinear")):
        law = chebeq.stationary(chebeq.solve(LongRunRisk(), method=method))
        assert mean[column] == pytest.approx(law.mean("log_pd").value, abs=1e-7)
