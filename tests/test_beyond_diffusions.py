"""Chains, jumps, values elsewhere, scalars, tables and horizons, against closed forms."""

import numpy as np
import pytest
from scipy import interpolate, stats
from scipy.integrate import quad
from scipy.optimize import brentq

import chebeq
from beyond_models import (
    LINE,
    Average,
    CrashingMerton,
    MenuCost,
    ParCoupon,
    Shifting,
    ShotNoise,
    TwoFactors,
    at,
    covers,
)
from chebeq import Chain, Constraint, Diffusion, Edge, Equations, InputError, Jump, Scalar, State, Unknown
from disasters import Disasters
from support import model_of

BOTH = pytest.mark.parametrize(("method", "sharp"), [("chebyshev", 1e-7), ("fd", 0.05)])
SWITCHING = {"x": State(0, 1), "y": Chain([1, 2])}
RATES = [[-0.2, 0.2], [0.3, -0.3]]


@BOTH
@pytest.mark.parametrize("drop", [0, 0.3])
def test_a_level_that_switches(method, sharp, drop):
    model = Shifting(drop=drop)
    solution, exact = chebeq.solve(model, method=method), model.value(0.3)
    covers(at(solution["v"], x=0.3, level=model.levels), exact, sharp)
    covers(at(solution["gain"], x=0.3, level=model.levels), exact[-1] - exact, sharp)
    covers(at(solution["v"].d("x"), x=[[0.3], [-0.5]], level=model.levels), 1 / 0.8, sharp)


def test_a_point_beyond_the_domain_keeps_its_regime():
    model = Shifting()
    solution = chebeq.solve(model)
    x = 1.5 * solution.domain["x"][1]
    covers(at(solution["v"], x=x, level=model.levels), model.value(x), 1e-5)


def test_two_chains_and_rates_that_depend_on_the_state():
    def exact(s):
        return np.cos(np.pi * s.x) * s.y + s.z * s.y**2

    def equations(s, u):
        motion = Diffusion(x=(0, [0.3 * s.y]), y=[[-s.x, s.x], [s.z**2, -(s.z**2)]], z=np.array(RATES))
        switch_y = np.where(s.y == 1, s.x, s.z**2) * (np.cos(np.pi * s.x) + 3 * s.z) * (3 - 2 * s.y)
        switch_z = np.where(s.z < 0, 0.2, -0.3) * 4 * s.y**2
        flow = exact(s) + (0.3 * np.pi * s.y) ** 2 / 2 * np.cos(np.pi * s.x) * s.y - switch_y - switch_z
        return Equations(motion, v=flow + motion.drift_of(u.v) - u.v, outputs={"gap": u.v - exact(s)})

    solution = chebeq.solve(model_of(equations, SWITCHING | {"z": Chain([-1, 3])}))
    covers(at(solution["gap"], x=0.3, y=[[1], [2]], z=[-1, 3]), 0, 1e-8)


@BOTH
def test_each_regime_stops_at_its_own_place(method, sharp):
    def equations(s, u):
        motion = Diffusion(x=(0, [0.3 * s.y]), y=np.zeros((2, 2)))
        return Equations(motion, v=Constraint(u.v - s.x, 0.5 * u.v - motion.drift_of(u.v)))

    solution = chebeq.solve(model_of(equations, {"x": LINE, "y": Chain([1, 2])}), method=method)
    for name, exact in {"v[0]": 0.3, "v[1]": 0.6}.items():
        covers((solution.free_boundaries[name], solution.free_boundary_errors[name]), exact, 2 * sharp)


def test_an_edge_in_one_regime_only():
    def equations(s, u):
        motion = Diffusion(x=(0, [1.0]), y=np.zeros((2, 2)))
        edge = Edge("x", "lower", v=np.where(s.y == 1, u.v, 0))
        return Equations(motion, v=1 + motion.drift_of(u.v) - u.v / 2, edges=edge)

    solution = chebeq.solve(model_of(equations, SWITCHING))
    covers(at(solution["v"], x=0.5, y=[1, 2]), [2 - 2 * np.cosh(0.5) / np.cosh(1), 2], 1e-8)


@BOTH
def test_jumps_with_no_diffusion(method, sharp):
    covers(at(chebeq.solve(ShotNoise(), method=method)["v"], x=1.0), 7 / 6, sharp)


@BOTH
def test_jumps_toward_a_singular_edge(method, sharp):
    covers(at(chebeq.solve(CrashingMerton(), method=method)["c"], w=1.0), CrashingMerton.propensity, sharp)


@BOTH
def test_jumps_that_alone_carry_the_state_outward_count_in_the_bar(method, sharp):
    """The drift needs no condition at the far end, so only the jumps tell that the end matters."""

    def equations(s, u):
        motion = Diffusion(Jump(1.0, x=s.x + 1), x=(-0.3 * s.x, []))
        return Equations(motion, v=np.cos(s.x) + motion.drift_of(u.v) - 0.2 * u.v)

    def discounted(t):
        jumps = quad(lambda r: np.expm1(1j * np.exp(-0.3 * r)), 0, t, complex_func=True, epsabs=1e-13)[0]
        return np.exp(0.5j * np.exp(-0.3 * t) + jumps - 0.2 * t).real

    solution = chebeq.solve(model_of(equations, {"x": State(0, np.inf, typical=(0, 1))}), method=method)
    covers(at(solution["v"], x=0.5), quad(discounted, 0, 160, epsabs=1e-12, limit=200)[0], 2 * sharp, give=1e-11)


@pytest.mark.parametrize(("options", "sharp"), [({"tol": 1e-8}, 1e-6), ({"method": "fd", "grid": 61}, 0.05)])
def test_jumps_of_two_states(options, sharp):
    covers(at(chebeq.solve(TwoFactors(), **options)["p"], g=0.02, z=-0.01), TwoFactors().price(0.02, -0.01), sharp)


def test_a_call_on_a_state_that_jumps():
    def equations(s, u):
        motion = Diffusion(Jump(0.2, x=s.x - 0.2), x=(0.03, [0.2]), t=(1, []))
        return Equations(motion, v=motion.drift_of(u.v), edges=Edge("t", "upper", v=u.v - np.maximum(s.x, 0)))

    counts = np.arange(30)
    z = (0.03 - 0.2 * counts) / 0.2
    exact = 0.2 * stats.poisson(0.2).pmf(counts) @ (z * stats.norm.cdf(z) + stats.norm.pdf(z))
    covers(at(chebeq.solve(model_of(equations, {"x": LINE, "t": State(0, 1)}), tol=1e-4)["v"], x=0, t=0), exact, 1e-4)


def test_the_ends_of_two_states_move_as_far_as_jumps_carry():
    def equations(s, u):
        others = {"z": (-s.z, [0.3])} if "z" in vars(s) else {}
        motion = Diffusion(Jump(1, x=s.x + 1), x=(-0.3 * s.x, [0.1]), **others)
        return Equations(motion, v=np.cos(s.x) + motion.drift_of(u.v) - 0.2 * u.v)

    line, plane = (chebeq.solve(model_of(equations, dict.fromkeys(names, LINE)), tol=1e-6) for names in ("x", "xz"))
    covers(at(plane["v"], x=0.5, z=0), line["v"](x=0.5), 1e-5, give=line["v"].error(x=0.5))


def test_methods_that_take_no_jumps_say_so():
    with pytest.raises(InputError, match="method='fem' takes no jumps"):
        chebeq.solve(ShotNoise(), method="fem")


@pytest.mark.parametrize(("method", "sharp"), [("chebyshev", 1e-8), ("fd", 0.01)])
def test_the_premium_for_disasters(method, sharp):
    solution = chebeq.solve(Disasters(), method=method)
    for p in (0.01, 0.1):
        covers(at(solution["premium"], p=p), Disasters().exact_premium(p), sharp, give=1e-12)


def test_priced_regimes_and_jumps():
    growth, factors, cash = np.array([0.01, -0.02]), np.array([[1, 1.4], [0.8, 1]]), np.array([[1, 0.9], [1.05, 1]])

    def equations(s, u):
        crash = Jump(0.02 * s.y)
        motion = Diffusion(crash, x=(0, [0.1]), y=RATES)
        discount = chebeq.DiscountFactor(motion, rate=0.04, prices_of_risk=[0], jumps={"y": factors, crash: 2})
        claim = discount.claim("e", growth=np.where(s.y == 1, *growth), jumps={"y": cash, crash: 0.7})
        return Equations(motion, v=u.v - 1, discount=discount, outputs={"pd": claim.ratio, "premium": claim.premium})

    rates, crashes = np.array(RATES) * (1 - np.eye(2)), np.array([0.02, 0.04])
    own = 0.04 - growth + (rates * factors).sum(axis=1) + crashes * 2 * 0.3
    exact = np.linalg.solve(np.diag(own) - rates * factors * cash, np.ones(2))
    premium = (rates * (1 - factors) * (cash * exact / exact[:, None] - 1)).sum(axis=1) + crashes * 0.3
    solution = chebeq.solve(model_of(equations, SWITCHING))
    covers(at(solution["pd"], x=0.5, y=[1, 2]), exact, 1e-7)
    covers(at(solution["premium"], x=0.5, y=[1, 2]), premium, 1e-8)
    again = solution.price(lambda x: (np.where(x.y == 1, *growth), [], {"y": cash, 0: 0.7}))
    covers(at(again["ratio"], x=0.5, y=[1, 2]), exact, 1e-7)


def test_jumps_that_outweigh_discounting_leave_no_price():
    def equations(s, u):
        motion = Diffusion(Jump(0.5, x=1 - s.x), x=(0, [0.3]))
        return Equations(motion, v=1 + motion.drift_of(u.v) + 0.01 * u.v)

    with pytest.raises(chebeq.NoSolutionError):
        chebeq.solve(model_of(equations))


@pytest.mark.parametrize(
    "motion",
    [
        lambda s: Diffusion(x=(0.05 * s.y * s.x, [0.2 * s.x]), y=RATES),
        lambda s: Diffusion(Jump(0.2, x=1.5 * s.x), x=(0, [0.2 * s.x]), y=RATES),
    ],
)
def test_growth_that_outweighs_discounting_only_through_regimes_or_jumps(motion):
    def equations(s, u):
        return Equations(motion(s), v=s.x + motion(s).drift_of(u.v) - 0.06 * u.v)

    with pytest.raises(chebeq.NoSolutionError, match="once switches and jumps are counted"):
        chebeq.solve(model_of(equations, {"x": State(0, np.inf, typical=(0.5, 2)), "y": Chain([1, 2])}))


def test_a_regime_that_would_explode_by_itself_leaves_a_finite_price():
    growth, rates = np.array([0.2, 0]), np.array([[-2, 2], [0.2, -0.2]])

    def equations(s, u):
        motion = Diffusion(x=(s.g * s.x, [0.2 * s.x]), g=rates)
        return Equations(motion, v=s.x + motion.drift_of(u.v) - 0.04 * u.v)

    solution = chebeq.solve(model_of(equations, {"x": State(0, np.inf, typical=(0.5, 2)), "g": Chain(growth)}))
    covers(at(solution["v"], x=1, g=growth), np.linalg.solve(np.diag(0.04 - growth) - rates, [1, 1]), 1e-6)


def test_a_remote_payoff_in_one_regime():
    def equations(s, u):
        motion = Diffusion(x=(0, [0.3]), y=[[-0.2, 0.2], [0.2, -0.2]])
        return Equations(motion, v=1 + 1e16 * s.y * np.maximum(s.x - 40, 0) + motion.drift_of(u.v) - 0.045 * u.v)

    solution = chebeq.solve(model_of(equations, {"x": LINE, "y": Chain([0, 2])}), tol=1e-6)
    covers(at(solution["v"], x=0, y=0), (1 + 1e16 * np.exp(-40) / 2) / 0.045, 1e-4)


@BOTH
def test_default_when_jumps_may_pass_the_barrier(method, sharp):
    """The barrier is one over the mean of the running maximum, which downward jumps leave a Pareto variable."""

    def equations(s, u):
        motion = Diffusion(Jump(0.2, x=0.7 * s.x), x=(0.05 * s.x, [0.2 * s.x]))
        return Equations(motion, v=Constraint(u.v, 0.06 * u.v - motion.drift_of(u.v) - (s.x - 1)))

    power = brentq(lambda b: 0.02 * b * (b - 1) + 0.05 * b + 0.2 * (0.7**b - 1) - 0.06, 1, 9, xtol=1e-15)
    solution = chebeq.solve(model_of(equations, {"x": State(0, np.inf, typical=(0.5, 2))}), method=method)
    covers((solution.free_boundaries["v"], solution.free_boundary_errors["v"]), 1 - 1 / power, sharp)


@BOTH
def test_a_menu_cost(method, sharp):
    def cost(band):  # of leaving the band, when v is smooth there
        k = (2 * 0.05) ** 0.5 / 0.2
        return (band**2 - 2 * band * np.tanh(k * band / 2) / k) / 0.05

    solution, band = chebeq.solve(MenuCost(), method=method), brentq(lambda b: cost(b) - 0.01, 0.1, 1, xtol=1e-15)
    covers(
        (np.array(solution.free_boundaries["v"]), np.array(solution.free_boundary_errors["v"])), [-band, band], sharp
    )
    covers(solution.scalars["reset"], 0, sharp)
    if method == "chebyshev":
        slope = 2e-5 / (cost(band + 1e-5) - cost(band - 1e-5))
        covers(chebeq.sensitivity(solution, "v_boundary", "cost"), [-slope, slope], 1e-6, give=1e-7)


def test_refinancing_as_a_free_edge_and_as_a_constraint():
    def firm(is_constraint):
        def equations(s, u):
            slope = u.v.d("w")
            i = (u.v / slope - s.w - 1) / 1.5
            motion = Diffusion(w=((0.15 - i) * s.w + 0.18 - i - 0.75 * i * i, [0.1]))
            hjb = (i - 0.16) * u.v + motion.drift_of(u.v)
            edges = [Edge("w", "lower", v=u.v - u.v.at(w=u.k) + 0.02 + 1.05 * u.k)]
            edges += [] if is_constraint else [Edge("w", "upper", v=slope - 1, free=slope.d("w"), guess=0.3)]
            v = Constraint(slope - 1, -hjb) if is_constraint else hjb
            return Equations(motion, v=v, k=slope.at(w=u.k) - 1.05, edges=edges)

        return model_of(
            equations, {"w": State(0, 0.4)}, {"v": Unknown(guess=lambda s: 1.1 + s.w), "k": Scalar(guess=0.05)}
        )

    target, error = chebeq.solve(firm(False)).scalars["k"]
    covers(chebeq.solve(firm(True)).scalars["k"], target, 1e-8, give=error)


@BOTH
def test_a_long_run_average(method, sharp):
    solution = chebeq.solve(Average(), method=method)
    covers(solution.scalars["cost"], 0.09, sharp)
    covers(chebeq.sensitivity(solution, "cost", "sigma"), 0.6, sharp)


@BOTH
def test_a_par_coupon(method, sharp):
    covers(chebeq.solve(ParCoupon(), method=method).scalars["coupon"], ParCoupon().coupon, sharp)


def test_an_output_reaches_as_far_as_it_looks():
    def equations(s, u):
        motion = Diffusion(x=(-s.x, [0.2]))
        outputs = {"far": u.v.at(x=s.x + 20), "half": u.v.at(x=s.x / 2).d("x")}
        return Equations(motion, v=s.x**2 + motion.drift_of(u.v) - u.v, outputs=outputs)

    solution = chebeq.solve(model_of(equations, {"x": LINE}))
    covers(at(solution["far"], x=1), (21**2 + 0.04) / 3, 1e-5)
    covers(at(solution["half"], x=0.6), 0.1, 1e-8)
    x = solution.domain["x"][1]
    covers(at(solution["far"], x=x), ((x + 20) ** 2 + 0.04) / 3, 1e-4)


AGES, INCOMES = np.array([0, 3, 4, 7.5, 10]), np.array([1, 2, 1.5, 1.7, 0.4])


@BOTH
@pytest.mark.parametrize(
    "table",
    [
        None,
        interpolate.CubicSpline(AGES, INCOMES),
        interpolate.make_interp_spline(AGES, INCOMES, k=2),
        interpolate.UnivariateSpline(AGES[1:], INCOMES[1:], k=2, s=0, ext=3),
    ],
)
def test_a_tabulated_income(method, sharp, table):
    def income(t):
        return np.interp(t, AGES[1:], INCOMES[1:], left=1.0) if table is None else table(t)

    def equations(s, u):
        motion, flow = Diffusion(t=(1, [])), income(s.t) if table is None else chebeq.tabulated(table, s.t)
        return Equations(motion, v=flow + motion.drift_of(u.v) - 0.1 * u.v, edges=Edge("t", "upper", v=u.v))

    solution = chebeq.solve(model_of(equations, {"t": State(0, 10)}), method=method)
    exact = quad(lambda t: np.exp(-0.1 * t) * income(t), 0, 10, points=[*AGES, 3.5, 5.75], epsabs=1e-13)[0]
    covers(at(solution["v"], t=0), exact, sharp, give=1e-12)


def path(edges):
    def equations(s, u):
        motion = Diffusion(t=(1, []))
        budget = motion.drift_of(u.a) - (0.05 * u.a - u.c)
        return Equations(motion, c=motion.drift_of(u.c) - 0.05 * u.c, a=budget, edges=edges(u))

    return model_of(equations, {"t": State(0, 10)}, {"c": Unknown(guess=1.0), "a": Unknown()})


@BOTH
@pytest.mark.parametrize(
    "edges",
    [
        lambda u: [Edge("t", "lower", a=u.a - 1), Edge("t", "upper", c=u.a)],
        lambda u: [Edge("t", "lower", a=u.a - 1), Edge("t", "upper", a=u.a)],
        lambda u: [Edge("t", "lower", a=u.a - 1, c=u.c - 0.1)],
        lambda u: [Edge("t", "lower", a=u.a - 1, c=u.c - 0.1), Edge("t", "upper", a=u.a)],
    ],
)
def test_initial_terminal_and_redundant_conditions(method, sharp, edges):
    t = np.array([0, 4, 10])
    covers(at(chebeq.solve(path(edges), method=method)["a"], t=t), (1 - t / 10) * np.exp(0.05 * t), sharp)


def test_a_false_redundant_condition_is_refused():
    with pytest.raises(InputError, match=r"superfluous, and the solution .* misses it"):
        chebeq.solve(path(lambda u: [Edge("t", "lower", a=u.a - 1, c=u.c - 0.2), Edge("t", "upper", a=u.a)]))


def priced(*jumps, y=RATES, more=lambda s, u: 0):
    def equations(s, u):
        motion = Diffusion(*(jump(s, u) for jump in jumps), x=(0, [0.3]), y=y(s) if callable(y) else y)
        return Equations(motion, v=s.x + more(s, u) + motion.drift_of(u.v) - u.v)

    return model_of(equations, SWITCHING)


def with_scalar(equation):
    def equations(s, u):
        motion = Diffusion(x=(0, [0.3]), y=RATES)
        return Equations(motion, v=u.k * s.y + motion.drift_of(u.v) - u.v, k=equation(s, u))

    return model_of(equations, SWITCHING, {"v": Unknown(), "k": Scalar()})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (priced(y=[[0.1, -0.1], [0.3, -0.3]]), "y switches from 1.0 to 2.0 is negative"),
        (priced(y=lambda s: [[s.x - 0.5, 0.5 - s.x], [0, 0]]), "is negative at x = 0.5"),
        (priced(y=[[0.8, 0.2], [0.3, 0.7]]), "must sum to zero.* y = 1.0 does not"),
        (priced(y=(0.1, [0.2])), "2 rows of 2"),
        (priced(more=lambda s, u: u.v.at(y=3)), "y = 3.0 is not one of that chain's values, which are 1.0, 2.0"),
        (priced(more=lambda s, u: u.v.at(y=s.x)), "depends on a continuous state"),
        (priced(more=lambda s, u: u.v.at(z=1)), "state 'z'"),
        (priced(more=lambda s, u: u.v.d("y")), "y is a chain"),
        (priced(more=lambda s, u: 0.1 * u.v.at(x=2)), "at x = 2, beyond the upper edge at 1"),
        (priced(more=lambda s, u: stats.norm.cdf(s.x)), "scipy.special.ndtr"),
        (priced(more=lambda s, u: interpolate.CubicSpline(AGES, INCOMES)(s.x)), "chebeq.tabulated"),
        (priced(more=lambda s, u: np.interp(s.x, [1, 0], [0, 1])), "must increase"),
        (priced(lambda s, u: Jump(-1, x=0.5)), "jump number 1 is negative"),
        (priced(lambda s, u: Jump(u.v - 0.5, x=0.5)), "jump number 1 is negative at x = 0"),
        (priced(lambda s, u: Jump(1, x=s.x + 0.2)), r"takes x out of its range \[0, 1\] at x = 0.8"),
        (with_scalar(lambda s, u: u.v.at(y=1) - 1), "k is a Scalar, but its equation still depends on x"),
        (with_scalar(lambda s, u: u.v.at(x=0) - 1), "still depends on y"),
        (model_of(lambda s, u: None, {"y": Chain([1, 2])}), "at least one continuous State"),
    ],
)
def test_bad_input_names_its_cause(model, message):
    with pytest.raises(InputError, match=message):
        chebeq.solve(model)


def test_a_rate_is_checked_beyond_the_region():
    def equations(s, u):
        motion = Diffusion(Jump(s.x - 0.1, x=0.5), x=(0, [0.3]))
        return Equations(motion, v=s.x + motion.drift_of(u.v) - u.v)

    with pytest.raises(InputError, match="negative at x = 0"):
        chebeq.solve(model_of(equations), region={"x": (0.4, 0.6)})


def test_a_value_that_is_not_the_chains():
    with pytest.raises(InputError, match=r"y = 1.5 is not one of that chain's values"):
        chebeq.solve(priced())["v"](x=0.5, y=[1, 1.5])
    with pytest.raises(InputError, match="values must differ"):
        Chain([1, 1])


@pytest.mark.parametrize("model", [Shifting(), ShotNoise(), ParCoupon()])
def test_a_log_linear_solution_is_refused(model):
    with pytest.raises(InputError, match="log-linear solution knows only"):
        chebeq.solve(model, method="loglinear")
