"""Cross-checks: that the methods agree, that a wrong one is caught, and that a failure is not a disagreement."""

import numpy as np
import pytest

import chebeq
from chebeq._discrete.differences import UpwindDifferences
from chebeq._study import crosscheck as study
from chebeq_models import BrunnermeierSannikov, ITheory, LongRunRisk
from dividend import Dividend
from support import AGENTS_BOX, RISK_BOX, assert_covers, manufactured, model_of


@pytest.mark.parametrize(
    ("model", "methods", "domain"),
    [
        (
            LongRunRisk(),
            {"chebyshev": {}, "spline": {}, "fd": {"grid": 61}, "fd-richardson": {"grid": 61}, "fem": {"grid": 25}},
            RISK_BOX,
        ),
        (LongRunRisk(variance="sqrt"), {"chebyshev": {}, "fd": {"grid": 61}, "fem": {"grid": 25}}, None),
        (
            BrunnermeierSannikov(a_h=0.098),
            {"chebyshev": {}, "spline": {}, "fd": {"grid": 33}, "fem": {"grid": 9}},
            AGENTS_BOX,
        ),
        (BrunnermeierSannikov(), {"chebyshev": {"tol": 1e-6}, "fd": {"grid": 41}}, None),
        (ITheory(), ("chebyshev", "spline", "fd"), None),
    ],
    ids=["risk in a box", "risk", "agents in a box", "agents", "money"],
)
def test_the_methods_agree(model, methods, domain):
    report = chebeq.crosscheck(model, methods=methods, domain=domain)
    assert report.passed, report.notes
    assert set(report.tables["methods"]["status"]) == {"solved"}
    assert min(report.table["error bars"]) < 1e-6
    assert len(report.plot().axes) == 1


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Dividend(), {}),
        (ITheory(), {}),
        (manufactured("value", 2)[0], {"grid": 81}),
        (manufactured("reflecting", 2)[0], {"grid": 81}),
    ],
    ids=["open ends", "a kink", "two states with values", "two states with walls"],
)
def test_wrong_second_differences_are_caught(model, options, monkeypatch):
    """They still converge, so their own bar sees nothing. On coarse grids the upwind error hides them altogether."""
    line, methods = UpwindDifferences._line, {"chebyshev": {}, "fd": options}

    def broken(self, k, axis, order, central):
        weights = line(self, k, axis, order, central)
        return {offset: weight * (1.2 if order == 2 else 1) for offset, weight in weights.items()}

    assert chebeq.crosscheck(model, methods=methods).passed
    monkeypatch.setattr(UpwindDifferences, "_line", broken)
    report = chebeq.crosscheck(model, methods=methods)
    assert report.tables["methods"]["status"] == ["solved", "solved"]
    assert max(row["difference"] / row["error bars"] for row in report.table.rows) > 2
    assert not report.passed
    assert "disagree on" in report.notes[-1]


def test_a_method_that_misses_its_tol_is_compared_at_what_it_reached():
    report = chebeq.crosscheck(Dividend(), methods={"chebyshev": {"tol": 1e-17}, "spline": {}})
    assert report.tables["methods"]["status"] == ["missed tol", "solved"]
    assert report.passed
    assert max(report.table["error bars"]) < 1e-3


def make_fail(monkeypatch, methods, error):
    def solve(model, **options):
        if options["method"] in methods:
            raise error
        return chebeq.solve(model, **options)

    monkeypatch.setattr(study, "solve", solve)


def test_a_method_that_cannot_run_is_no_disagreement(monkeypatch):
    make_fail(monkeypatch, ["spline"], chebeq.ConvergenceError("It diverged."))
    report = chebeq.crosscheck(Dividend())
    assert report.tables["methods"]["status"] == ["solved", "could not run", "solved"]
    assert all(report.table["agree"])
    assert not report.passed
    assert "incomplete, since spline could not run" in report.notes[-1]
    assert "disagree" not in repr(report)
    with pytest.raises(chebeq.ConvergenceError, match=r"nothing to compare.*spline could not run\. It diverged"):
        chebeq.crosscheck(Dividend(), methods=["chebyshev", "spline"])


def test_methods_may_disagree_on_whether_there_is_a_solution(monkeypatch):
    make_fail(monkeypatch, ["fd", "spline"], chebeq.NoSolutionError("It is infinite."))
    report = chebeq.crosscheck(Dividend(), methods=["chebyshev", "fd"])
    assert not report.passed
    assert "disagree on the existence of a solution" in report.notes[-1]
    assert len(report.plot().axes) == 1
    with pytest.raises(chebeq.NoSolutionError, match="It is infinite"):
        chebeq.crosscheck(Dividend(), methods=["spline", "fd"])


def test_the_printout_leads_with_the_verdict_and_shows_what_matters(monkeypatch):
    def shown(report):
        return [line.split()[0] for line in repr(report).splitlines() if "chebyshev, spline  " in line]

    methods, compared = {"chebyshev": {"tol": 1e-5}, "spline": {"tol": 1e-3}}, study._compared
    report = chebeq.crosscheck(ITheory(), methods=methods)
    assert repr(report).startswith("The methods chebyshev, spline agree on every output.")
    assert (set(shown(report)), len(report.table)) == ({*ITheory.featured, "boundary"}, 15)
    assert "8 more outputs agree" in repr(report)
    assert shown(chebeq.crosscheck(ITheory(), methods=methods, outputs=["iota"])) == ["iota", "boundary"]
    monkeypatch.setattr(
        study, "_compared", lambda name, found: [(*r[:4], name != "iota") for r in compared(name, found)]
    )
    report = chebeq.crosscheck(ITheory(), methods=methods)
    assert report._repr_html_().startswith("<p>The methods disagree on iota.")
    assert shown(report)[0] == "iota"


def test_differences_do_not_flatten_a_slope_that_a_control_divides_by():
    """Stochastic growth with risk aversion equal to capital's share, where consumption is in proportion to capital."""
    rho, alpha, delta = 0.04, 0.36, 0.08

    def equations(s, u):
        c = u.v.d("k") ** (-1 / alpha)
        motion = chebeq.Diffusion(k=(s.a * s.k**alpha - c - delta * s.k, []), a=(0.2 * (1 - s.a), [0.03 * s.a]))
        hjb = c ** (1 - alpha) / (1 - alpha) + motion.drift_of(u.v) - rho * u.v
        return chebeq.Equations(motion, v=hjb, outputs={"c": c})

    states = {"k": chebeq.State(0, np.inf, typical=(3, 9)), "a": chebeq.State(0, np.inf, typical=(0.85, 1.15))}
    guess = chebeq.Unknown(guess=lambda s: (s.a * s.k**alpha) ** (1 - alpha) / (1 - alpha) / rho)
    solution, k = chebeq.solve(model_of(equations, states, {"v": guess}), method="fd"), np.array([3.0, 5, 9])
    assert_covers(solution["c"], k * (rho + (1 - alpha) * delta) / alpha, {"k": k, "a": 1.1}, 0.5)
