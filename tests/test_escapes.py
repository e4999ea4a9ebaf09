"""Nonlinear equations that also have a false root between close ends, against manufactured solutions."""

import numpy as np
import pytest

import chebeq
from chebeq._model.controls import solved_controls
from chebeq._model.trace import trace
from support import assert_covers, model_of, spread_over

LINE = chebeq.State(-np.inf, np.inf, typical=(-0.5, 0.5))


def manufactured(x, law, choice, exact, count):
    """The value of a choice along x, with a second state that only adds a wave if there are two."""

    def whole(x, y=0):
        return exact(x) + 0.1 * np.sin(y)

    def equations(s, u):
        motion = chebeq.Diffusion(x=law(s.x), **({"y": (-0.5 * s.y, [0, 0.3])} if count == 2 else {}))

        def flow(v):
            return motion.drift_of(v) + choice(s.x, v.d("x")) - 0.04 * v

        return chebeq.Equations(motion, v=flow(u.v) - flow(whole(s.x, s.y if count == 2 else 0)))

    return model_of(equations, dict(zip("xy"[:count], (x, LINE), strict=False))), whole


def far_worst_case(count):
    """Fear drives x up to about 2.5, twenty times its mean."""
    return manufactured(
        chebeq.State(0, np.inf, typical=(0.055, 0.18), coordinate="log"),
        lambda x: (x * (0.1 - x), [0.15 * x, 0]),
        lambda x, slope: -0.35 * (x * slope) ** 2 / 2,
        lambda x: -2 * x - 2 * np.log1p(x / 0.2),
        count,
    )


def far_prize(count, way=1, power=2):
    """Effort, at a cost that is a power of it, pushes x against its reversion to about 15."""
    return manufactured(
        LINE,
        lambda x: (-0.3 * x, [0.3, 0]),
        lambda x, slope: (1 + slope**2) ** (power / 2) / power,
        lambda x: (2 * way * x + 30 * (1 - np.cos(x / 7))) * (2 / power) ** 2,
        count,
    )


@pytest.mark.parametrize(
    ("model", "exact"),
    [far_worst_case(2), far_prize(1), far_prize(2), far_prize(1, way=-1), far_prize(1, power=2.4)],
    ids=["worst case", "prize", "prize in two states", "prize below", "cost that is not quadratic"],
)
def test_the_root_is_the_one_that_leaves(model, exact):
    solution = chebeq.solve(model, tol=1e-7)
    at = spread_over(solution.region, 9)
    assert_covers(solution["v"], exact(*at.values()), at, 1e-5, slack=1e-13)


def test_differences_leave_too():
    model, exact = far_prize(1)
    v = chebeq.solve(model, method="fd")["v"]
    assert abs(v(x=0.1) - exact(0.1)) < v.error(x=0.1) < 10


def prize_of(height):
    def equations(s, u):
        motion = chebeq.Diffusion(x=(-0.3 * s.x, [0.2]))
        flow = height * np.exp(-((s.x - 16) ** 2) / 4) - s.x**2 / (10 + 10 * s.x**2)
        return chebeq.Equations(motion, v=motion.drift_of(u.v) + u.v.d("x") ** 2 / 2 + flow - 0.05 * u.v)

    return model_of(equations, {"x": LINE})


def test_a_prize_counts_only_if_it_pays_for_staying_there():
    """Holding x at 16 costs 4.8²/2 a year. A prize of 30 pays for that, and for a journey of at most ten years."""
    none, small, large = (chebeq.solve(prize_of(height)) for height in (0, 5, 30))
    assert small.domain["x"][1] < 5
    assert small["v"](x=0) == pytest.approx(none["v"](x=0), abs=1e-9)
    assert np.exp(-0.5) * (30 - 4.8**2 / 2) / 0.05 - 10 * 6.4**2 / 2 < large["v"](x=0) < 30 / 0.05


def test_a_failure_on_the_wider_box_says_why_it_is_so_wide():
    with pytest.raises(chebeq.ConvergenceError, match=r"would carry x to about 1\d"):
        chebeq.solve(prize_of(30), tol=1e-16)
    assert chebeq.solve(prize_of(30), domain={"x": (-3, 3)})["v"](x=0) < 0


@pytest.mark.parametrize("is_capped", [False, True])
def test_a_control_may_be_an_unknown_of_its_own(is_capped):
    def equations(s, u):
        motion = chebeq.Diffusion(x=(u.effort - 0.3 * s.x, [0.3]))
        exact = s.x + 3 * np.logaddexp(0, s.x - 2)
        flow = 0.04 * exact + 0.3 * s.x * exact.d("x") - exact.d("x") ** 2 / 2 - 0.3**2 / 2 * exact.d("x", "x")
        hjb, gain = flow - u.effort**2 / 2 + motion.drift_of(u.v) - 0.04 * u.v, u.v.d("x") - u.effort
        return chebeq.Equations(motion, v=hjb, effort=chebeq.Constraint(20 - u.effort, gain) if is_capped else gain)

    solution = chebeq.solve(model_of(equations, {"x": LINE}, dict.fromkeys(("v", "effort"), chebeq.Unknown())))
    assert_covers(solution["effort"], 1 + 3 / (1 + np.exp(2)), {"x": 0}, 1e-7)


@pytest.mark.parametrize("positive", [False, True])
def test_consumption_is_solved_for_exactly_from_any_start(positive):
    def equations(s, u):
        motion = chebeq.Diffusion(x=(1 - u.c, [0.1]))
        return chebeq.Equations(motion, v=-(u.c**-2) / 2 + motion.drift_of(u.v) - u.v, c=u.c**-3 - u.v.d("x"))

    system = trace(model_of(equations, {"x": LINE}, {"v": chebeq.Unknown(), "c": chebeq.Unknown(positive=positive)}))
    slopes = np.geomspace(1e-4, 1e4, 5)
    [root] = system.program([solved_controls(system)["c"]])(lambda leaf: slopes if leaf.args[1] else 0.7)
    np.testing.assert_allclose(np.exp(root) if positive else root, slopes ** (-1 / 3), rtol=1e-13)


def test_the_prize_may_depend_on_a_regime():
    def equations(s, u):
        motion = chebeq.Diffusion(x=(-0.3 * s.x, [0.3]), y=[[-0.2, 0.2], [0.2, -0.2]])

        def flow(v):
            return motion.drift_of(v) + v.d("x") ** 2 / 2 - 0.04 * v

        return chebeq.Equations(motion, v=flow(u.v) - flow(2 * s.x + 30 * s.y * (1 - np.cos(s.x / 7))))

    solution = chebeq.solve(model_of(equations, {"x": LINE, "y": chebeq.Chain([0.9, 1.1])}))
    assert_covers(solution["v"], 0.0, {"x": 0, "y": 0.9}, 1e-7)
