"""Curves that meet a natural edge flatly, and are followed along a fan of lines."""

from dataclasses import dataclass

import numpy as np
import pytest

import chebeq
import several_states as cases
from support import assert_bounded, assert_covers, spread_over

SHARE = chebeq.State(0, 1, typical=(0.1, 0.9), coordinate="logit", edges=("natural", "natural"))


def arch(x):
    """Steep near 0, and flat at 1."""
    return 0.3 - (1 - x) ** 2 / (x + 0.1)


def above_arch(x, y):
    return (y - arch(x)) * (x + 0.1)


@dataclass(frozen=True)
class Arch(chebeq.Model):
    """It stops below an arch, which is lifted by `lift`."""

    lift: float = 0.0

    states = {"x": SHARE, "y": cases.LINE}
    unknowns = {"v": chebeq.Unknown()}

    @property
    def case(self):
        return cases.obstacle(lambda x, y: above_arch(x, y - self.lift), self.states, cases.share_and_factor)

    def equations(self, s, u):
        return self.case.model.equations(s, u)


X = np.linspace(0.3, 0.8, 7)


@pytest.fixture(scope="module")
def flat():
    return chebeq.solve(Arch(), tol=1e-5)


def test_the_value_and_the_curve_by_either_state(flat):
    at, curve = spread_over(flat.region, 15), flat.free_boundaries["stop"]
    assert_covers(flat["v"], Arch().case.exact(*at.values()), at, 1e-5)
    assert_covers(curve, arch(X), {"x": X}, 1e-3)
    assert_covers(curve, X, {"y": arch(X)}, 1e-2)


def test_sensitivities_hold_the_given_state_and_not_the_line(flat):
    at, change = spread_over(flat.region, 6), chebeq.sensitivity(flat, "stop", "lift")
    exact = -2 * np.maximum(above_arch(*at.values()), 0) * (at["x"] + 0.1)
    assert_covers(chebeq.sensitivity(flat, "v", "lift"), exact, at, 1e-2, slack=1e-12)
    assert_covers(change, 1.0, {"x": X}, 1e-2)
    slope = arch(X + 1e-20j).imag / 1e-20
    assert_covers(change, -1 / slope[:5], {"y": arch(X[:5])}, 0.1)


def test_a_saved_fan_comes_back_whole(flat, tmp_path):
    flat.save(tmp_path / "flat.npz")
    loaded, at = chebeq.load(tmp_path / "flat.npz"), spread_over(flat.region)
    np.testing.assert_array_equal(loaded["v"](**at), flat["v"](**at))
    np.testing.assert_array_equal(loaded.free_boundaries["stop"].error(x=X), flat.free_boundaries["stop"].error(x=X))


def test_the_motion_is_studied_on_a_fan(flat):
    assert_bounded(chebeq.expectation(flat, "y", 1.0, at={"x": 0.5, "y": 0.5}), 0.5 * np.exp(-0.5), 1e-2)


def test_a_fan_toward_the_lower_edge_and_the_lower_end_of_a_logarithm():
    def motion(s):
        w = s.x * (1 - s.x)
        return chebeq.Diffusion(
            y=(-0.5 * s.y * np.log(s.y), [0.2 * s.y, 0.3 * s.y]), x=(0.1 * w * (0.5 - s.x), [0.3 * w, 0])
        )

    states = {"x": SHARE, "y": chebeq.State(0, np.inf, typical=(0.4, 2.5), coordinate="log")}
    case = cases.obstacle(lambda x, y: above_arch(1 - x, -np.log(y)), states, motion)
    solution = chebeq.solve(case.model, tol=1e-5)
    at = spread_over(solution.region, 15)
    assert_covers(solution["v"], case.exact(*at.values()), at, 1e-5)
    assert_covers(solution.free_boundaries["stop"], np.exp(-arch(1 - X)), {"x": X}, 1e-3)
