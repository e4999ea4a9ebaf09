"""Problems on which a plain comparison of two grids gives a false error bar or a false verdict."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import chebeq
from chebeq_models import BrunnermeierSannikov, BrunnermeierSannikovLog, ITheory, LongRunRisk
from leland import Leland
from support import AGENTS_BOX, assert_bounded, assert_covers, brownian, model_of, spread_over


def i_theory(*values):
    names = ("rho", "mu_b", "sigma_a", "sigma_b", "sigma_tilde", "varphi", "psi", "chi_bar")
    return ITheory(**dict(zip(names, values, strict=True)))


def test_a_weak_thin_layer_that_all_coarse_grids_miss_alike():
    model, eta = i_theory(0.0781, -0.00782, 0.104, 0.101, 0.372, 0.748, 0.791, 0.559), np.linspace(0.01, 0.99, 99)
    loose, tight = chebeq.solve(model, tol=1e-4), chebeq.solve(model, tol=1e-9)
    assert_covers(loose["mu_eta"], tight["mu_eta"](eta=eta), {"eta": eta}, 1e-4)


def test_a_layer_that_upwind_differences_step_over():
    model, box = i_theory(0.0517, 0.0133, 0.278, 0.326, 0.711, 0.631, 0.491, 0.275), {"eta": (0.0324, 0.685)}
    solution, wall = chebeq.solve(model, method="fd", grid=200, domain=box), {"eta": 0.685}
    slope = solution["theta"].d("eta")  # which reflection makes zero
    assert 0.1 < slope(**wall) < slope.error(**wall) < 10 * slope(**wall)
    assert solution["theta"].d("eta", "eta").error(eta=[0.3, 0.685]).tolist() == [pytest.approx(0, abs=1), np.inf]
    assert_covers(solution["sigma_eta"], chebeq.solve(model, domain=box)["sigma_eta"](**wall), wall, 1e-2)


@pytest.mark.parametrize(
    ("gamma_i", "gamma_h", "a_h", "grid"), [(3.94, 3.65, 0.098, 35), (5.02, 1.14, 0.098, 41), (1.02, 1.69, 0.1, 38)]
)
def test_differences_whose_error_stalls_between_two_grids(gamma_i, gamma_h, a_h, grid):
    model = BrunnermeierSannikov(gamma_i=gamma_i, gamma_h=gamma_h, a_h=a_h, zeta_i=0.7, rho_h=0.05, varsigma=0.07)
    upwind = chebeq.solve(model, domain=AGENTS_BOX, method="fd", grid=grid)
    exact = chebeq.solve(model, domain=AGENTS_BOX, tol=1e-6)
    for box, within in ((upwind.region, 0.1), (AGENTS_BOX, np.inf)):
        at = spread_over(box, 25)
        for name in ("q", "psi", "r", "c_i", "sigma_q_k"):
            assert_covers(upwind[name], exact[name](**at), at, within)


def test_a_coarse_grid_that_runs_away_is_no_verdict():
    model, box = i_theory(0.0437, 0.0079, 0.373, 0.446, 0.251, 0.559, 0.411, 0.0416), {"eta": (0.122, 0.937)}
    spectral, upwind = (chebeq.solve(model, domain=box, method=method)["theta"] for method in ("chebyshev", "fd"))
    assert_covers(upwind, spectral(eta=0.4), {"eta": 0.4}, 1e-2)


def test_a_wall_that_cuts_off_a_starting_value_is_refused():
    with pytest.raises(chebeq.InputError, match=r"q is missing a condition at eta = 0\.3"):
        chebeq.solve(BrunnermeierSannikovLog(), domain={"eta": (0.3, 0.9)})


@pytest.mark.parametrize(("gamma", "psi"), [(2.33, 1 / 2.33), (4.2, 1)])
def test_an_explosion_through_a_remote_tail(gamma, psi):
    with pytest.raises(chebeq.NoSolutionError, match="far tail"):
        chebeq.solve(LongRunRisk.from_calibration("bky2007", variance="sqrt", gamma=gamma, psi=psi))


def test_a_heavy_tail_takes_the_walls_far_out():
    def equations(s, u):  # the value of x, whose law has a power tail
        motion = brownian(0.16 * (14 - s.x), 0.8 * s.x)
        return chebeq.Equations(motion, v=1 - 0.04 * u.v + motion.drift_of(u.v * (20 + s.x)) / (20 + s.x))

    solution, x = (
        chebeq.solve(model_of(equations, {"x": chebeq.State(0, np.inf, typical=(0, 80))}), tol=1e-6),
        np.array([0, 10, 80]),
    )
    assert_covers(solution["v"], (1 + 0.16 * 34 / (0.04 * (20 + x))) / 0.2, {"x": x}, 1e-6)


@pytest.mark.parametrize("grid", [None, 60, 180, 400])
def test_rounding_in_a_super_contact_condition(grid):
    def equations(s, u):
        motion = brownian(0.1, 0.3)
        edges = [
            chebeq.Edge("x", "lower", v=u.v),
            chebeq.Edge("x", "upper", v=u.v.d("x") - 1, free=u.v.d("x", "x"), guess=1),
        ]
        return chebeq.Equations(motion, v=motion.drift_of(u.v) - 0.05 * u.v, edges=edges)

    solution, (down, up) = (
        chebeq.solve(model_of(equations, {"x": chebeq.State(0, 9)}), grid=grid),
        np.sort(np.roots([0.045, 0.1, -0.05])),
    )
    assert (
        abs(solution.free_boundaries["x"] - 2 * np.log(-down / up) / (up - down))
        < solution.free_boundary_errors["x"]
        < 1e-7
    )


def test_an_edge_that_is_never_reached_holds_no_mass():
    def equations(s, u):
        return chebeq.Equations(brownian(s.x * (0.5 - s.x), 0.3 * s.x), v=u.v - 1)

    solution = chebeq.solve(model_of(equations, {"x": chebeq.State(0, np.inf, typical=(0, 1))}))
    assert_bounded(chebeq.stationary(solution).mean("x"), 0.5 - 0.3**2 / 2, 1e-5)


def test_a_grid_that_resolves_nothing_warns():
    def equations(s, u):
        return chebeq.Equations(brownian(), v=np.sin(40 * s.x) - u.v)

    with pytest.warns(chebeq.ChebeqWarning, match="6 nodes do not resolve"):
        chebeq.solve(model_of(equations), grid=6)


def test_a_sweep_in_threads_reports_the_free_boundary():
    coupons = [5.0, 6.0, 7.0, 8.0]
    with ThreadPoolExecutor(3) as pool:
        table = chebeq.sweep(Leland(), {"coupon": coupons}, at={"assets": 100}, executor=pool).table
    assert table["assets_boundary"] == pytest.approx([Leland(coupon=c).exact_barrier() for c in coupons], rel=1e-9)
