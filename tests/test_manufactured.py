"""Known solutions under each kind of edge, and each method's rate of convergence."""

import numpy as np
import pytest

import chebeq
from support import assert_covers, brownian, manufactured, model_of, spread_over

EDGES = ("reflecting", "natural", "value", "slope", "equation")


def errors_on(grids, edge, dimensions, **options):
    """The true error on each grid, after checking that its bar holds on the whole domain."""
    model, exact = manufactured(edge, dimensions)
    errors = []
    for grid in grids:
        solution = chebeq.solve(model, grid=grid, **options)
        at = spread_over(solution.domain, (41, 13, 5)[dimensions - 1])
        assert_covers(solution["v"], exact(at), at, within=np.inf)
        errors.append(np.abs(solution["v"](**at) - exact(at)).max())
    return np.array(errors)


@pytest.mark.parametrize("edge", EDGES)
@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_chebyshev_converges_geometrically(edge, dimensions):
    grids = {1: (6, 10, 14, 18), 2: (8, 14, 20, 26), 3: (8, 12, 16)}[dimensions]  # all above rounding
    digits_per_node = -np.diff(np.log10(errors_on(grids, edge, dimensions))) / np.diff(grids)
    assert digits_per_node.min() > 0.35


@pytest.mark.parametrize("edge", EDGES)
@pytest.mark.parametrize("dimensions", [1, 2])
@pytest.mark.parametrize(
    ("method", "grids", "order"),
    [("fd", (65, 129), 1), ("fd-richardson", (65, 129), 2), ("spline", (41, 81), 4), ("fem", (17, 33), 4)],
)
def test_each_method_has_its_theoretical_order(method, grids, order, edge, dimensions):
    coarse, fine = errors_on(grids, edge, dimensions, method=method)
    assert np.log2(coarse / fine) > order - 0.3
    if method == "fd":
        assert np.log2(coarse / fine) < 1.3


@pytest.mark.parametrize(
    "solver", ["newton", "pseudo-time", "lines", "hybr", "lm", "krylov", "anderson", "broyden1", "df-sane"]
)
def test_every_solver_finds_the_same_solution(solver):
    model, exact = manufactured("value", 2)
    at = spread_over({"x": (0, 1), "y": (0, 1)})
    assert_covers(chebeq.solve(model, grid=(16, 20), solver=solver)["v"], exact(at), at, within=1e-2)


def test_tol_picks_the_degree_in_each_direction():
    def equations(s, u):
        motion = chebeq.Diffusion(x=(0, [0.3, 0]), y=(0, [0, 0.3]))
        gap = u.v - np.cos(12 * np.pi * s.x) - np.cos(np.pi * s.y)
        return chebeq.Equations(motion, v=motion.drift_of(gap) - gap)

    solution = chebeq.solve(model_of(equations, dict.fromkeys("xy", chebeq.State(0, 1))), tol=1e-9)
    at = spread_over(solution.region, 30)
    assert_covers(solution["v"], np.cos(12 * np.pi * at["x"]) + np.cos(np.pi * at["y"]), at, within=1e-9)
    assert solution.grid[0] > 1.8 * solution.grid[1]


def power_law(power, coordinate, mirrored=False, amplitude=1.0):
    def equations(s, u):
        motion = brownian(0, 0.3 * s.x * (1 - s.x))
        gap = u.v - amplitude * (1 - s.x if mirrored else s.x) ** power
        return chebeq.Equations(motion, v=motion.drift_of(gap) - 0.1 * gap)

    return model_of(
        equations, {"x": chebeq.State(0, 1, typical=(0.1, 0.9), coordinate=coordinate, edges=("natural",) * 2)}
    )


NEAR_EDGES = np.array([0, 1e-30, 1e-12, 1e-6, 1e-3, 0.1, 0.5, 0.9, 1 - 1e-6, 1 - 1e-12, 1])


@pytest.mark.parametrize("coordinate", ["log", "logit"])
def test_log_and_logit_coordinates_resolve_a_power_law(coordinate):
    solution = chebeq.solve(power_law(0.4, coordinate), tol=1e-10)
    assert_covers(solution["v"], NEAR_EDGES**0.4, {"x": NEAR_EDGES}, within=1e-7)


@pytest.mark.parametrize(("coordinate", "mirrored"), [("linear", False), ("linear", True), ("logit", True)])
@pytest.mark.parametrize("power", [0.15, 0.5, 1.3])
@pytest.mark.parametrize("amplitude", [1, 1e-6])
def test_an_unresolved_power_law_does_not_fool_the_error_bar(coordinate, mirrored, power, amplitude):
    try:
        solution = chebeq.solve(power_law(power, coordinate, mirrored, amplitude), tol=1e-6)
    except chebeq.ConvergenceError as error:
        solution = error.solution
    exact = amplitude * (1 - NEAR_EDGES if mirrored else NEAR_EDGES) ** power
    assert_covers(solution["v"], exact, {"x": NEAR_EDGES}, within=np.inf)


def test_a_state_with_no_drift_gets_reflecting_walls_far_enough_out():
    def equations(s, u):
        return chebeq.Equations(brownian(), v=np.cos(s.x) - 0.2 * u.v + brownian().drift_of(u.v))

    solution = chebeq.solve(model_of(equations, {"x": chebeq.State(-np.inf, np.inf, typical=(-1, 1))}), tol=1e-9)
    for box, within in ((solution.region, 1e-9), (solution.domain, np.inf)):
        at = spread_over(box, 31)
        assert_covers(solution["v"], np.cos(at["x"]) / 0.245, at, within)


def test_an_equation_may_be_written_with_either_sign_and_without_ito():
    def equations(s, u):
        return chebeq.Equations(brownian(), v=u.v - 0.045 * u.v.d("x", "x") - np.cos(np.pi * s.x))

    at = {"x": np.linspace(0, 1, 11)}
    for options, within in (({}, 1e-8), ({"method": "fd"}, 1e-4), ({"solver": "pseudo-time"}, 1e-8)):
        exact = np.cos(np.pi * at["x"]) / (1 + 0.045 * np.pi**2)
        assert_covers(chebeq.solve(model_of(equations), **options)["v"], exact, at, within)


def test_a_cold_start_that_defeats_newton_falls_back_on_pseudo_time(capsys):
    def equations(s, u):  # flat at the guess, where the Jacobian is singular
        return chebeq.Equations(brownian(), v=1 - np.maximum(u.v, 0) + brownian().drift_of(u.v))

    model = model_of(equations, unknowns={"v": chebeq.Unknown(guess=-5.0)})
    with pytest.raises(chebeq.ConvergenceError):
        chebeq.solve(model, solver="newton")
    assert chebeq.solve(model)["v"](x=0.3) == pytest.approx(1, abs=1e-12)
    assert capsys.readouterr() == ("", "")


def test_a_slope_is_within_its_bar_next_to_a_bare_end():
    """The series are resolved to rounding, so what the linear solves leave in that end's layer is the whole error."""
    power, wave, corr, k, vol, rho, risk = 1.64, 1.22, 0.055, 0.208, 0.466, 0.091, 1.51

    def exact(x, y):
        return x**power * (1 + np.sin(wave * y) / 2) + y / 5

    class Wavy(chebeq.Model):
        states = {
            "x": chebeq.State(0, 1, typical=(0.02, 0.98), coordinate="log", edges=("natural", "natural")),
            "y": chebeq.State(-np.inf, np.inf, typical=(-1.25, 1.25)),
        }
        unknowns = {"v": chebeq.Unknown()}

        def equations(self, s, u):
            w, size = s.x * (1 - s.x), (k / 2) ** 0.5
            motion = chebeq.Diffusion(
                x=(0.3 * w * (0.5 - s.x), [vol * w, 0]), y=(-k * s.y, [size * corr, size * (1 - corr**2) ** 0.5])
            )

            def side(v):
                loadings = motion.loadings_of(v)
                return motion.drift_of(v) - rho * (v + v**3 / 3) - risk * (loadings @ loadings) / 2

            return chebeq.Equations(motion, v=side(u.v) - side(exact(s.x, s.y)))

    solution = chebeq.solve(Wavy(), tol=1e-10)
    x, y = np.linspace(0.01, 1, 30)[:, None], np.linspace(*solution.domain["y"], 21)
    slope = solution["v"].d("y")
    assert np.all(np.abs(slope(x=x, y=y) - exact(x, y + 1e-40j).imag / 1e-40) <= slope.error(x=x, y=y))
