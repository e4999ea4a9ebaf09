"""Work on formulas is shared between models of one structure, and never carries one model's numbers to another."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest

import chebeq
from chebeq._discrete.noise import Noise
from chebeq._model import expression
from chebeq._model.encoding import decode_system, encode_system
from chebeq._model.expression import jet, node, state
from chebeq._model.operations import OPERATIONS
from chebeq._model.program import Program
from chebeq._model.routine import Routine
from chebeq._model.structure import order_in, signed_terms
from chebeq._model.trace import trace
from chebeq_models import ITheory, LongRunRisk
from support import assert_covers, brownian, model_of

X = np.linspace(-1, 1, 5)


@dataclass(frozen=True)
class Reverting(chebeq.Model):
    rho: float = 0.05
    kappa: float = 0.3
    flow: float = 0.7

    states = {"x": chebeq.State(-np.inf, np.inf, typical=(-1, 1))}
    unknowns = {"v": chebeq.Unknown()}

    def equations(self, s, u):
        motion = chebeq.Diffusion(x=(-self.kappa * s.x, [0.2]))
        return chebeq.Equations(
            motion, v=self.flow * s.x + motion.drift_of(u.v) - self.rho * u.v, outputs={"paid": self.rho * u.v}
        )

    def value(self, x):
        return self.flow * x / (self.rho + self.kappa)


def traced(residual):
    return trace(model_of(lambda s, u: chebeq.Equations(brownian(), v=residual(s.x, u.v))))


def everywhere(value):
    return lambda leaf: np.float64(value)


def test_other_parameters_give_the_same_formulas_and_their_own_values():
    first, second = trace(Reverting(rho=0.06)), trace(Reverting(rho=0.07))
    assert first.residuals()[0] is second.residuals()[0]
    for _ in range(20):  # past the point where the routine is fused
        for system, rho in (first, 0.06), (second, 0.07):
            equations = system.pointwise(system.residuals())
            assert equations.values(everywhere(1))[0] == pytest.approx(0.7 - 0.3 + 0.02 - rho)
            assert {leaf: slope for _, leaf, slope in equations.partials(everywhere(1))}[jet("v")] == -rho


@pytest.mark.parametrize(
    "changes",
    [{"rho": 0.06}, {"rho": 0.3}, {"rho": 0.7}, {"rho": 1}, {"rho": 2}, {"kappa": 0.05}, {"flow": -0.3}, {"flow": 0}],
)
def test_a_solve_after_another_has_its_own_answer(changes):
    """Among these, numbers coincide with each other, and with those that stay in the formulas."""
    for model in Reverting(), Reverting(**changes), Reverting():
        solution = chebeq.solve(model)
        assert_covers(solution["v"], model.value(X), {"x": X}, 1e-7)
        assert_covers(solution["paid"], model.rho * model.value(X), {"x": X}, 1e-7)


def test_threads_keep_their_own_numbers():
    models = [Reverting(rho=rho) for rho in np.linspace(0.03, 0.09, 8)]
    with ThreadPoolExecutor(4) as pool:
        for model, solution in zip(models, pool.map(chebeq.solve, models), strict=True):
            assert_covers(solution["v"], model.value(X), {"x": X}, 1e-7)


@pytest.mark.parametrize(("model", "name"), [(ITheory, "sigma_tilde"), (LongRunRisk, "gamma")])
def test_a_second_model_differentiates_and_compiles_nothing(model, name, monkeypatch):
    value = getattr(model(), name)
    chebeq.solve(model(**{name: value * 1.001}))
    monkeypatch.setattr(Routine, "__init__", None)
    monkeypatch.setattr(expression, "SLOPES", None)
    chebeq.solve(model(**{name: value * 1.002}))


def test_an_earlier_solve_does_not_change_a_bit():
    first, *_, last = (chebeq.solve(ITheory(psi=0.61))["theta"](eta=np.array([0.1, 0.6])) for _ in range(10))
    np.testing.assert_array_equal(first, last)


def test_what_a_number_decides_is_decided_for_each_model():
    for power, is_signed in (2.5, True), (3, False), (3.5, True):
        assert bool(signed_terms(traced(lambda x, v, p=power: v.d("x") ** p - v))) == is_signed
    for weight, order in (0.3, 2), (0, 0), (0.4, 2):
        assert order_in(traced(lambda x, v, w=weight: w * v.d("x", "x") - v).residuals()[0], "v") == order


def test_a_term_that_cancels_on_one_branch_drops_out():
    system = traced(lambda x, v: (np.maximum(0.3, x) - 0.3) * v.d("x", "x") - v)
    assert order_in(system.residuals(frozenset({"maximum in v"}))[0], "v") == 0


def test_shared_work_may_not_use_a_program():
    system = trace(Reverting())
    with pytest.raises(AssertionError, match="other models"):
        system.remembered("a program", lambda: system.program(system.drift))


def test_a_formula_has_no_value_without_its_system():
    system = trace(Reverting())
    with pytest.raises(IndexError):
        Program(system.drift)(everywhere(1))
    assert Program([system.with_numbers(system.drift[0])])(everywhere(1)) == [-0.3]
    with pytest.raises(chebeq.InputError, match="another solution"):
        traced(lambda x, v: system.drift[0] - v)


def test_files_and_pickles_keep_the_numbers():
    system = trace(Reverting(kappa=0.4))
    data = encode_system(system)
    assert {op for op, *_ in data["terms"]} <= {"constant", "state", "jet", *OPERATIONS}
    for other in decode_system(data), pickle.loads(pickle.dumps(system)):
        assert other.program(other.drift)(everywhere(1)) == [-0.4]
    output = pickle.loads(pickle.dumps(chebeq.solve(Reverting(kappa=0.4))))["paid"]
    assert output(x=1) == pytest.approx(0.05 * 0.7 / 0.45)


def test_fused_code_gives_the_same_bits_and_leaves_its_inputs_alone():
    x, y = state("x"), state("y")
    shared = x * 3 + 1
    routine = Routine([shared, (shared * x - y) / (y * y + 1) * x, -((x * y) ** 2) + (y + 1) * 3, x])
    given = {x: np.linspace(1, 2, 3)[:, None], y: np.linspace(3, 4, 5)[None]}
    leaves = [given[leaf].copy() for leaf in routine.leaves]
    first, *_, last = (routine.run(routine.fixed_values((), True), leaves, None) for _ in range(20))
    assert routine._fused[False] and all(map(np.array_equal, first, last))
    assert all(np.array_equal(own, given[leaf]) for own, leaf in zip(leaves, routine.leaves, strict=True))


def test_no_name_reaches_the_fused_code():
    program = Program([state("1/0") + jet("):\n 1/0", "x")])
    assert [program(everywhere(1)) for _ in range(20)][-1] == [2]
    with pytest.raises(KeyError):
        Routine([node("print", state("x"))])._compiled(is_noisy=False)


def test_a_start_from_equations_on_another_scale_is_not_taken_for_converged():
    def model(scale, flow):
        return model_of(lambda s, u: chebeq.Equations(brownian(), v=scale * (flow + brownian().drift_of(u.v) - u.v)))

    solution = chebeq.solve(model(1e-7, 0.7 + 1e-7), start=chebeq.solve(model(3, 0.7)))
    assert_covers(solution["v"], 0.7 + 1e-7, {"x": 0.5}, 1e-8)


@pytest.mark.parametrize("where", ["everywhere", "on one side"])
def test_nor_is_it_with_two_states(where):
    def exact(x, y, change):
        return np.sin(x) + 0.3 * y + change * ((1 - x) / 2) ** 8

    def model(scale, change):
        def equations(s, u):
            motion = chebeq.Diffusion(x=(-0.3 * s.x, [0.1, 0]), y=(-0.3 * s.y, [0, 0.1]))
            kept = 0 if where == "everywhere" else 0.5 + 0.5 * np.tanh(20 * (s.x - 0.5))
            gap = u.v - exact(s.x, s.y, change)
            return chebeq.Equations(motion, v=(scale + 3 * kept) * (motion.drift_of(gap) - 0.05 * gap))

        return model_of(equations, dict.fromkeys("xy", chebeq.State(-np.inf, np.inf, typical=(-0.3, 0.3))))

    start = chebeq.solve(model(3 if where == "everywhere" else 0.7, 1e-9))
    solution, x = chebeq.solve(model(1e-7, 1e-7), start=start), 0.3 * X
    assert_covers(solution["v"], exact(x, 0.1, 1e-7), {"x": x, "y": 0.1}, 1e-8)


def test_nor_is_one_whose_edge_was_on_another_scale():
    def model(scale, level):
        def equations(s, u):
            motion = chebeq.Diffusion(x=(0, [0.3, 0]), y=(0, [0, 0.3]))
            edge = chebeq.Edge("x", "lower", v=scale * (u.v - level))
            return chebeq.Equations(motion, v=motion.drift_of(u.v) - 0.045 * u.v, edges=[edge])

        return model_of(equations, dict.fromkeys("xy", chebeq.State(0, 1)))

    solution = chebeq.solve(model(1e-7, 0.7 + 1e-6), start=chebeq.solve(model(3, 0.7)))
    assert_covers(solution["v"], (0.7 + 1e-6) * np.cosh(0.5) / np.cosh(1), {"x": 0.5, "y": 0.5}, 1e-8)


def test_points_of_a_sweep_agree_with_cold_solves():
    values = list(np.linspace(0.3, 0.316, 9))
    table = chebeq.sweep(ITheory(), {"sigma_tilde": values}, outputs=["theta"], at={"eta": 0.3}).table
    for k in 1, 5, 8:
        cold = chebeq.solve(ITheory(sigma_tilde=values[k]), tol=1e-11)
        assert abs(table["theta"][k] - cold["theta"](eta=0.3)) < table["theta_error"][k] + cold["theta"].error(eta=0.3)
        gap = abs(table["chi_boundary"][k] - cold.free_boundaries["chi"])
        assert gap < table["chi_boundary_error"][k] + cold.free_boundary_errors["chi"]


def test_a_formula_that_nothing_holds_is_forgotten():
    key = ("state", ("held by nothing",))
    formula = node(key[0], *key[1])
    assert node(key[0], *key[1]) is formula
    del formula
    assert key not in expression._interned


def test_fused_code_draws_the_same_noise():
    x = state("x")
    routine, leaves = Routine([(x * 3 + 1) * x - np.exp(x) / 7]), [np.linspace(1, 2, 6).reshape(2, 3)]
    fixed = routine.fixed_values((), True)
    first, *_, last = (routine.run(fixed, leaves, Noise(np.random.default_rng(0))) for _ in range(20))
    assert routine._fused[True] and np.array_equal(first, last)
    assert not np.array_equal(last, routine.run(fixed, leaves, None))


def test_one_state_alone_gets_the_value_that_it_has_among_others():
    theta, etas = chebeq.solve(ITheory())["theta"], [0, 1e-12, 1e-4, 0.3, 0.7, 0.999, 1]
    assert [theta(eta=eta) for eta in etas] == pytest.approx(theta(eta=etas), rel=1e-14)
