"""Each quick way to a result, held against the long way."""

from dataclasses import dataclass

import numpy as np
import pytest

import chebeq
from chebeq._discrete.approximant import evaluate_all
from chebeq._discrete.line import Line
from chebeq._discrete.points import Points
from chebeq._discrete.refit import Refit
from chebeq._discrete.stacks import solve_each
from chebeq._model import trace as tracing
from chebeq._model.expression import jet
from chebeq._model.retrace import Retraced
from chebeq._model.trace import trace
from chebeq._solution import result_of
from chebeq._solve import warm
from chebeq._solve.quiet import quiet_numerics
from chebeq._verify import between, tails
from chebeq_models import BrunnermeierSannikov, ITheory, LongRunRisk
from growth import Growth
from support import brownian

BOX = {"eta": (0.05, 0.95), "sigma": (0.05, 0.2)}


@dataclass(frozen=True)
class Numbered(chebeq.Model):
    a: float = 0.31
    b: float = 0.4
    power: float = 1.5
    kink: float = 0.7

    states = {"x": chebeq.State(0, 1)}
    unknowns = {"v": chebeq.Unknown()}

    def equations(self, s, u):
        kinked = np.where(s.x > self.kink, 1, 0).d("x")
        flow = np.exp(self.a * s.x) + np.sin(self.b * s.x) + s.x**self.power + kinked
        return chebeq.Equations(brownian(), v=flow + brownian().drift_of(u.v) - u.v, outputs={"paid": self.a + u.v})


@pytest.mark.parametrize(
    ("first", "second", "is_quick"),
    [
        ({}, {}, True),
        ({}, {"a": 0.35}, True),
        ({}, {"a": 0.4, "b": 0.31}, True),
        ({}, {"power": 2.5}, True),
        ({"a": 0.4}, {"a": 0.6, "b": 0.6}, True),
        ({"a": 0.4}, {}, False),
        ({"b": 0.31}, {}, False),
        ({"a": 0.7}, {}, False),
        ({}, {"a": 0.4}, False),
        ({}, {"a": 0.5}, False),
        ({}, {"a": 0}, False),
        ({}, {"power": 3}, False),
        ({"power": 3}, {"power": 4}, False),
        ({"power": 3}, {}, False),
        ({}, {"kink": 0.8}, False),
    ],
)
def test_a_trace_after_another_is_what_it_would_be_alone(first, second, is_quick):
    tracing._latest.clear()
    alone = trace(Numbered(**second))
    trace(Numbered(**first))
    after = trace(Numbered(**second))
    assert isinstance(tracing._latest[0], Retraced) == is_quick
    assert after.constants == alone.constants and after._known is alone._known


def test_programs_are_equal_if_the_numbers_that_they_use_are():
    first, *others = (trace(LongRunRisk(**own)) for own in ({}, {"gamma": 8}, {"kappa_mu": 0.3}))
    assert [first.program(first.drift) == own.program(own.drift) for own in others] == [True, False]
    assert first.program(first.drift) != first.program(first.variances)


@pytest.mark.parametrize("variance", ["gaussian", "sqrt"])
def test_a_few_slopes_give_the_verdict_on_a_tail_that_all_of_them_do(variance, monkeypatch):
    def verdicts():
        domain = {"mu": (-np.inf, np.inf), "sigma": (0, np.inf)}
        models = (LongRunRisk(gamma=g, psi=psi, variance=variance) for g in (0.3, 7, 30, 90) for psi in (0.2, 1, 1.5))
        with quiet_numerics():
            return [tails._Far(trace(model), domain, "sigma", 1, 0).first_infinite() for model in models]

    quick = verdicts()
    monkeypatch.setattr(tails._Far, "_may_have_root", lambda *_: False)
    assert quick == verdicts()
    assert variance == "gaussian" or {None, "v"} == set(quick)


@pytest.mark.parametrize(
    ("models", "options"),
    [
        ([ITheory()], {}),
        ([BrunnermeierSannikov()], {"domain": BOX, "tol": 1e-4}),
        ([LongRunRisk(nu_sigma=nu) for nu in (0.13, 0.01)], {"domain": {"mu": (0, 0.04), "sigma": (0.5, 1.5)}}),
    ],
)
def test_the_quick_bounds_on_stiffness_are_below_it(models, options):
    estimate = result_of(chebeq.solve(models[0], **options)).estimate
    net = between._nets(estimate.best, estimate.reached_region, estimate.domain)[0]
    on_coarse = net.evaluators(estimate.best)[1]
    for system in map(trace, models):
        whole = between._sizes_and_stiffness(system, on_coarse, net)[1].sum(axis=1).min()
        *cheaper, leading = between._least_stiffness(system, on_coarse, net)
        assert leading > 0 and max([leading, *cheaper]) <= whole * (1 + 1e-12)


@pytest.fixture(scope="module", params=[ITheory, Growth])
def on_mesh(request):
    return result_of(chebeq.solve(request.param()))


def test_solutions_on_meshes_are_evaluated_together_as_they_are_alone(on_mesh):
    estimate, program = on_mesh.estimate, on_mesh.system.ready_program
    solutions = [estimate.best, estimate.comparisons.finer, *estimate.comparisons.perturbed]
    s = np.random.default_rng(0).uniform(*estimate.region[0], 50)
    points = Points.scattered(estimate.best.axes, [s])
    for solved, values in zip(solutions, evaluate_all(solutions, program, points), strict=True):
        np.testing.assert_allclose(values, solved.evaluate(program, points), rtol=1e-12, atol=1e-13)


def test_the_same_positions_on_each_segment_have_the_values_of_their_states(on_mesh):
    solved, x, [state] = on_mesh.estimate.best, np.linspace(-0.9, 0.9, 7), on_mesh.system.states
    program = on_mesh.system.program(jet(name, *[state] * order) for name in solved.unknowns for order in range(3))
    s = solved.mesh.on_each(x)
    quick, plain = (solved.on_parts(s, own)(program, slice(None)) for own in (x, None))
    np.testing.assert_allclose(quick, plain, rtol=1e-7, atol=1e-9)


def test_a_refit_keeps_the_function_and_the_free_boundary():
    best, finer = result_of(chebeq.solve(ITheory())).memory.levels
    refitted = finer.problem.approximant(Refit(best.solved, finer.solved)(best.u))
    program = best.problem.system.program(map(jet, refitted.unknowns))
    points = Points.scattered(refitted.axes, [finer.solved.mesh.on_each(np.array([-0.7, 0.4]))])
    assert len(finer.solved.mesh) > len(best.solved.mesh) and refitted.boundaries == best.solved.boundaries
    np.testing.assert_allclose(refitted.evaluate(program, points), best.solved.evaluate(program, points), atol=1e-12)


def test_resampled_vectors_have_the_values_of_their_series():
    first = chebeq.solve(LongRunRisk())
    best, other = result_of(first).memory.levels
    expected = best.solved.evaluate(best.problem.system.program([jet("v")]), other.problem.points)
    np.testing.assert_allclose(warm._resampled([best.u], best.solved, other.solved)[0], expected.ravel(), atol=1e-12)


@pytest.mark.parametrize(("move", "is_reused"), [(1e-12, True), (1e-6, False)])
def test_rounding_is_drawn_at_the_latest_point_only_if_that_is_as_good(move, is_reused):
    level = result_of(chebeq.solve(ITheory())).memory.levels[0]
    line, moved = level.problem, level.u * (1 + move)
    assert isinstance(line, Line)

    def sizes_after(u):
        line.residual(u)
        return np.abs(
            [level.linear.inverse(rows) for rows in line.rounding(level.u, np.random.default_rng(0), 4)]
        ).max()

    with quiet_numerics():
        exact, after = sizes_after(level.u), sizes_after(moved)
    assert (line._latest.key == moved.tobytes()) == is_reused
    assert after == pytest.approx(exact, rel=0.3)


def test_small_systems_are_solved_as_by_least_squares():
    random = np.random.default_rng(0)
    matrices, sides = random.normal(size=(4, 5, 3, 3)), random.normal(size=(4, 5, 3, 2))
    matrices[0, :, 2], matrices[1, 1] = matrices[0, :, 0], 0
    np.testing.assert_allclose(solve_each(matrices, sides), np.linalg.pinv(matrices) @ sides, atol=1e-10)
