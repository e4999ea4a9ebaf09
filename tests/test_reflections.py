"""A printout says where a zero slope was imposed, since the model itself does not."""

import numpy as np
import pytest

import chebeq
from he_krishnamurthy import HeKrishnamurthy
from support import assert_covers, brownian, model_of


def edges_in(solution):
    return [line.removeprefix("  edge").strip() for line in str(solution).splitlines() if line.startswith("  edge")]


@pytest.mark.parametrize("method", ["chebyshev", "spline", "fd", "fem"])
def test_a_prescribed_edge_is_not_listed_and_a_saved_solution_lists_the_same(method, tmp_path):
    def equations(s, u):
        motion = brownian(volatility=0.5)
        return chebeq.Equations(motion, v=1 + motion.drift_of(u.v), edges=[chebeq.Edge("x", "upper", v=u.v)])

    solution = chebeq.solve(model_of(equations), method=method)
    solution.save(tmp_path / "run.npz")
    assert solution["v"](x=0.5) == pytest.approx(3, rel=1e-3)
    assert (
        edges_in(solution) == edges_in(chebeq.load(tmp_path / "run.npz")) == ["x = 0 reflects: zero slope imposed on v"]
    )


@pytest.mark.parametrize("method", ["chebyshev", "fd"])
def test_a_loading_that_only_seems_to_vanish(method):
    """It is 0/0 on the edge, with the limit 0.3. The other edge is natural."""

    def equations(s, u):
        motion, exact = brownian(-0.1 * s.x, 0.3 * (1 - s.x) * s.x / np.expm1(s.x)), np.cos(s.x)
        return chebeq.Equations(motion, v=motion.drift_of(u.v - exact) - (u.v - exact))

    solution = chebeq.solve(model_of(equations), method=method)
    assert_covers(solution["v"], np.cos(0.5), {"x": 0.5}, 0.1)
    assert edges_in(solution) == ["x = 0 reflects: zero slope imposed on v"]


def test_two_states_list_their_walls_and_not_their_natural_edges():
    def equations(s, u):
        motion = chebeq.Diffusion(x=(0.5 - s.x, [0.3 * np.sqrt(s.x * (1 - s.x)), 0]), y=(0, [0, 1]))
        return chebeq.Equations(motion, v=s.x + np.cos(np.pi * s.y) + motion.drift_of(u.v) - u.v, w=u.w - u.v)

    states = {"x": chebeq.State(0, 1), "y": chebeq.State(0, np.inf, typical=(0, 1))}
    solution = chebeq.solve(model_of(equations, states, dict.fromkeys("vw", chebeq.Unknown())), domain={"y": (0, 2)})
    assert_covers(solution["v"], 0.5 - 1 / (1 + np.pi**2 / 2), {"x": 0.5, "y": 1}, 1e-8)
    assert edges_in(solution) == [f"y = {place} reflects: zero slope imposed on v" for place in (0, 2)]


def test_an_edge_that_the_equation_itself_keeps_the_state_from_is_not_listed():
    assert not edges_in(chebeq.solve(HeKrishnamurthy(), tol=1e-5))
