"""Each mistake gets a message that names its place and its remedy."""

import numpy as np
import pytest

import chebeq
from chebeq_models import BrunnermeierSannikov, ITheory, LongRunRisk
from support import brownian, model_of

MOTION = brownian()


def healthy(s, u):
    return s.x - u.v + MOTION.drift_of(u.v)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: LongRunRisk(gama=5), "parameter 'gama'. Did you mean 'gamma'"),
        (lambda: LongRunRisk.from_calibration("by2005"), "Did you mean 'by2004'"),
        (lambda: LongRunRisk(variance="sqr"), "Did you mean 'sqrt'"),
        (lambda: LongRunRisk(gamma=np.nan), "gamma .* must be a finite number"),
        (lambda: LongRunRisk(gamma="10"), "gamma .* must be a finite number"),
        (lambda: BrunnermeierSannikov(rho_h=0), "rho_h .* must be above 0"),
        (lambda: ITheory(varphi=1.1), "varphi .* at most 1"),
        (lambda: ITheory(chi_bar=0.7), "chi_bar .* below psi"),
        (lambda: chebeq.State(0, np.inf), "needs typical"),
        (lambda: chebeq.State(1, 0), "lower end below"),
        (lambda: chebeq.State(0, 1, coordinate="logg"), "Did you mean 'log'"),
        (lambda: chebeq.State(0, np.inf, typical=(1, 2), edges=(None, "reflecting")), "superfluous"),
        (lambda: chebeq.solve(LongRunRisk), r"LongRunRisk\(\)"),
    ],
)
def test_bad_declarations(build, message):
    with pytest.raises(chebeq.InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "splines"}, "Did you mean 'spline'"),
        ({"solver": "newtn"}, "Did you mean 'newton'"),
        ({"domain": {"sigmaa": (0, 1)}}, "Did you mean 'sigma'"),
        ({"domain": {"sigma": (-1, 1)}}, "leaves its state space"),
        ({"domain": {"sigma": (2, 1)}}, "lower end below"),
        ({"tol": 0}, "tol must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"grid": (10, 10, 10)}, "for each of mu, sigma"),
        ({"grid": 2.5}, "whole number"),
        ({"grid": 20_000}, r"20000 × 20000 nodes needs .* limit of 4 GB.*max_memory"),
        ({"grid": 200, "solver": "hybr"}, "limit of 4 GB"),
        ({"grid": 100, "max_memory": 1e6}, "limit of 0.001 GB"),
        ({"around": {"mu": 0, "sigma": 1}}, "method='loglinear'"),
        ({"start": 3}, "start must be a solution"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(chebeq.InputError, match=message):
        chebeq.solve(LongRunRisk(), **options)


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        (lambda s, u: chebeq.Equations(MOTION, v=u.vv), "no unknown 'vv'. Did you mean 'v'"),
        (lambda s, u: chebeq.Equations(MOTION, v=u.v - u.v.d("xx")), "no state 'xx'. Did you mean 'x'"),
        (lambda s, u: chebeq.Equations(MOTION), "needs an equation, but there is none for v"),
        (lambda s, u: chebeq.Equations(MOTION, v=u.v, w=u.v), "an equation for 'w', which is not declared"),
        (lambda s, u: chebeq.Equations(MOTION, v=[u.v, u.v]), "equation for v has the wrong shape"),
        (lambda s, u: chebeq.Equations(MOTION, v=u.v * np.ones(3)), "equation for v has the wrong shape"),
        (lambda s, u: chebeq.Equations(MOTION, v=u.v == 1), "is a comparison"),
        (lambda s, u: chebeq.Equations(chebeq.Diffusion(x=(0, 0.3)), v=u.v), "loadings of x have the wrong shape"),
        (lambda s, u: chebeq.Equations(MOTION, v=u.v[0]), "test_messages.py, line .* have no shape"),
        (lambda s, u: healthy(s, u), "must return chebeq.Equations"),
        (lambda s, u: chebeq.Equations(MOTION, v=u.v.d("x", "x", "x")), "order 3"),
        (
            lambda s, u: chebeq.Equations(MOTION, v=np.log(u.v - 1) + u.v),
            "equation for v is NaN .* starting guess.*guess=",
        ),
        (lambda s, u: chebeq.Equations(MOTION, v=np.sqrt(s.x - 0.5) - u.v), r"NaN .* x in \[0, 0.4"),
        (
            lambda s, u: chebeq.Equations(MOTION, v=healthy(s, u), edges=[chebeq.Edge("x", "lower", v=1)]),
            "must be a residual",
        ),
        (lambda s, u: chebeq.Equations(MOTION, v=s.x), "singular: v appears in no equation"),
        (
            lambda s, u: chebeq.Equations(MOTION, v=u.v - 1, edges=[chebeq.Edge("x", "lower", v=u.v)]),
            "v at the lower edge of x is superfluous",
        ),
        (
            lambda s, u: chebeq.Equations(MOTION, v=healthy(s, u), edges=[chebeq.Edge("x", "upper", v=u.v)] * 2),
            "two conditions",
        ),
    ],
)
def test_bad_equations(equations, message):
    with pytest.raises(chebeq.InputError, match=message):
        chebeq.solve(model_of(equations))


def test_a_missing_condition():
    states = {"x": chebeq.State(0, 1, edges=(None, "natural"))}
    with pytest.raises(chebeq.InputError, match=r"v is missing a condition at the upper edge of x.*reflecting"):
        chebeq.solve(model_of(lambda s, u: chebeq.Equations(MOTION, v=healthy(s, u)), states))


@pytest.mark.parametrize("prescribed", [True, False])
def test_a_superfluous_condition(prescribed):
    def equations(s, u):
        motion = brownian(0.5 - s.x, 0.3 * np.sqrt(s.x))
        edges = [chebeq.Edge("x", "lower", v=u.v)] * prescribed
        return chebeq.Equations(motion, v=s.x - u.v + motion.drift_of(u.v), edges=edges)

    states = {"x": chebeq.State(0, 1, edges=(None if prescribed else "reflecting", None))}
    with pytest.raises(chebeq.InputError, match=r"lower edge of x .* is superfluous.*natural"):
        chebeq.solve(model_of(equations, states))


@pytest.mark.parametrize("method", ["chebyshev", "fd"])
@pytest.mark.parametrize(
    ("equations", "names"),
    [
        (lambda s, u: chebeq.Equations(MOTION, v=np.cos(np.pi * s.x) + MOTION.drift_of(u.v)), "v"),
        (lambda s, u: chebeq.Equations(MOTION, v=MOTION.drift_of(u.v)), "v"),
        (lambda s, u: chebeq.Equations(MOTION, v=u.v + u.w - s.x, w=2 * (u.v + u.w - s.x)), "vw"),
    ],
    ids=["no discounting", "any constant solves it", "a repeated equation"],
)
def test_a_singular_jacobian(equations, names, method):
    with pytest.raises(chebeq.ConvergenceError, match=r"singular. The equations for v.* do not pin"):
        chebeq.solve(model_of(equations, unknowns=dict.fromkeys(names, chebeq.Unknown())), method=method)


def test_a_kink_that_the_method_cannot_split_at():
    model = model_of(lambda s, u: chebeq.Equations(MOTION, v=np.maximum(s.x - 0.37, 0) - u.v + MOTION.drift_of(u.v)))
    with pytest.raises(chebeq.ConvergenceError, match=r"maximum in v has a kink near x = 0.3[67].*'chebyshev'"):
        chebeq.solve(model, method="fem", tol=1e-13)


def test_a_constraint_that_cannot_be_followed_is_called_one():
    def equations(s, u):
        motion = chebeq.Diffusion(x=(0, [0.3, 0, 0]), y=(0, [0, 0.3, 0]), z=(0, [0, 0, 0.3]))
        return chebeq.Equations(motion, v=chebeq.Constraint(u.v, u.v - motion.drift_of(u.v) + 2 - s.x - s.y - s.z))

    with pytest.raises(chebeq.ConvergenceError, match="The constraint 'v' has a kink near"):
        chebeq.solve(model_of(equations, dict.fromkeys("xyz", chebeq.State(0, 1, typical=(0.5, 1)))), max_work=0.1)


def test_a_solve_that_stops_before_its_first_error_bar_does_not_blame_the_guess():
    def equations(s, u):
        c = 1 / u.v.d("a")
        motion = chebeq.Diffusion(a=(s.y + 0.02 * s.a - c, []), y=(0.3 * (1 - s.y), [0.1]))
        return chebeq.Equations(motion, v=np.log(c) + motion.drift_of(u.v) - 0.05 * u.v, outputs={"c": c})

    states = {"a": chebeq.State(0, np.inf, typical=(0, 10)), "y": chebeq.State(0.5, 1.5)}
    model = model_of(equations, states, {"v": chebeq.Unknown(guess=lambda s: np.log(s.y + 0.02 * s.a) / 0.05)})
    with pytest.raises(chebeq.ConvergenceError, match=r"had a solution on the first grids.*max_work=0\.02"):
        chebeq.solve(model, tol=1e-4, max_work=0.02)


def test_a_tolerance_below_rounding():
    with pytest.raises(chebeq.ConvergenceError, match=r"rounding. Ask for tol=1e-1\d") as caught:
        chebeq.solve(ITheory(), tol=1e-17)
    assert caught.value.solution.error < 1e-10


def test_a_misspelt_output(by2004):
    with pytest.raises(chebeq.InputError, match="Did you mean 'equity_premium'"):
        by2004["equity_premum"]


def test_pricing_needs_a_discount_factor(i_theory):
    with pytest.raises(chebeq.InputError, match="states no discount factor"):
        i_theory.price(lambda x: (0.0, []))
