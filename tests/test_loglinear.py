import json

import numpy as np
import pytest

import chebeq
from chebeq import Diffusion, Equations, State, Unknown
from chebeq._cli.main import main
from chebeq_models import BrunnermeierSannikov, ITheory, LongRunRisk
from support import assert_covers, model_of, spread_over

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


PERSISTENT = {"gamma": 10.5, "psi": 2.0, "kappa_mu": 0.16, "kappa_sigma": 0.04, "nu_sigma": 0.16, "rho": 0.013}


def proper_roots(m):
    """The log-linear values of G with a square-root variance, whose slope takes the smaller root of its quadratic."""
    y = np.geomspace(1e-6, 1e3, 20001)
    risk = m.gamma * m.nu_d**2 + (m.gamma - 1) * (m.nu_mu / (y + m.kappa_mu)) ** 2
    curvature, pull = (m.gamma - 1) * m.nu_sigma**2, y + m.kappa_sigma
    y, risk, pull = (part[pull**2 >= curvature * risk] for part in (y, risk, pull))
    level = (y - m.rho) / (1 - 1 / m.psi) + m.mu_bar + pull * (np.sqrt(pull**2 - curvature * risk) - pull) / curvature
    return 1 / y[1:][level[1:] * level[:-1] < 0]


def test_a_persistent_variance_leaves_only_the_global_solution(capsys):
    """The conditions do have a root here, with G near 6, but it is the explosive one of the quadratic."""
    assert not proper_roots(LongRunRisk(**PERSISTENT)).size
    values = ",".join(f"{name}={value}" for name, value in PERSISTENT.items())
    flags = ["--set", f"variance=sqrt,{values}", "--tol", "1e-4", "--outputs", "log_G", "--json"]
    assert main(["loglinear", "long-run-risk", *flags]) == 0
    report = json.loads(capsys.readouterr().out)
    assert "has no log-linear solution around mu = 0.018, sigma = 1, although" in report["notes"][0]
    assert "meet a second root" in report["notes"][0]
    mean, _ = report["tables"]["moments"]
    assert (mean["log-linear"], mean["error, %"]) == (None, None)
    assert 3 < mean["global"] < 4
    assert main(["loglinear", "long-run-risk", *flags[:-1], "--csv"]) == 0
    assert "no log-linear solution" in capsys.readouterr().err


def test_a_less_volatile_variance_has_a_log_linear_solution():
    model = LongRunRisk(variance="sqrt", **PERSISTENT | {"nu_sigma": 0.07})
    [exact] = proper_roots(model)
    assert chebeq.solve(model, method="loglinear", tol=1e-4)["G"](**MEAN) == pytest.approx(exact, rel=2e-3)


def on_a_line(residual, unknown=None):
    """The residual takes the state, the unknown and the motion."""

    def equations(s, u):
        motion = Diffusion(x=(-s.x / 2, [1.0]))
        discount = chebeq.DiscountFactor(motion, rate=0.05, prices_of_risk=[0])
        outputs = {"pd": discount.claim("peaked", growth=0.06 - 0.05 * s.x**2).ratio}
        return Equations(motion, v=residual(s.x, u.v, motion), discount=discount, outputs=outputs)

    return model_of(equations, {"x": State(-np.inf, np.inf, typical=(-2, 2))}, {"v": unknown or Unknown()})


def test_a_claim_whose_log_linear_price_is_infinite_leaves_the_rest():
    """Its growth exceeds the interest rate at the steady state, but not on average."""
    report = chebeq.compare_loglinear(on_a_line(lambda x, v, motion: x - v + motion.drift_of(v)))
    assert report.passed
    assert "The claim peaked of Example has no log-linear solution" in report.notes[1]
    assert "become infinite" in report.notes[1]
    rows = {(row["output"], row["moment"]): row for row in report.table.rows}
    assert rows["pd", "mean"]["log-linear"] is None
    assert rows["v", "std"]["log-linear"] == pytest.approx(1 / 1.5)
    assert [panel.get_title() for panel in report.plot().axes] == ["error in v"]


def test_other_studies_say_that_there_is_no_log_linear_solution():
    model = on_a_line(
        lambda x, v, motion: 1 + (0.01 - 0.05 * x**2) * v + motion.drift_of(v), Unknown(guess=20.0, positive=True)
    )
    with pytest.raises(chebeq.NoSolutionError, match="become infinite"):
        chebeq.solve(model, method="loglinear")
    response = chebeq.impulse_response(chebeq.solve(model), "x", [1], outputs=["v"])
    assert response.table["log-linear"] == [None]
    assert "become infinite" in response.notes[0]
    assert "no log-linear one" in chebeq.compare_loglinear(model, outputs=["v"]).plot().get_suptitle()


def test_a_root_is_not_missed_because_its_equation_is_large():
    model = on_a_line(lambda x, v, motion: 1e9 * (np.exp(x) / 3 - v**3 - v + motion.drift_of(v)))
    level = chebeq.solve(model, method="loglinear")["v"](x=0)
    assert level**3 + level == pytest.approx(1 / 3, abs=1e-13)


def test_a_root_beyond_two_folds_is_found():
    """The global solution is 6 − 6 exp(−x²). The cubic has a hump between its level at 0 and the only root."""

    def residual(x, v, motion):
        def operator(f):
            return motion.drift_of(f) - (f**3 + 6 * f**2 + 9 * f) / 10

        return operator(v) - operator(6 - 6 * np.exp(-x * x))

    model = on_a_line(residual, Unknown(guess=lambda s: 6 - 6 * np.exp(-s.x * s.x)))
    [exact] = [root.real for root in np.roots([1, 6, 9, 60]) if not root.imag]
    assert chebeq.solve(model, method="loglinear")["v"](x=0) == pytest.approx(exact, abs=1e-10)


def test_a_search_that_cannot_tell_does_not_claim_that_there_is_none():
    """Nothing is discounted at the steady state, so the conditions there say nothing of the level."""
    model = on_a_line(lambda x, v, motion: 1 - x**2 * v + motion.drift_of(v))
    report = chebeq.compare_loglinear(model, outputs=["v"])
    assert not report.passed
    assert "one may exist" in report.notes[0]
    assert report.table["log-linear"] == [None, None]
    assert chebeq.compare_loglinear(model, outputs=["v"], around={"x": 1}).passed
