"""Automatic derivatives and Itô's lemma, against differences and hand calculation."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import chebeq
from chebeq._model.calculus import partials, quick_partials
from chebeq._model.expression import jet, state, walk
from chebeq._model.operations import COMPARISONS, LOGIC, OPERATIONS
from chebeq._model.program import Program
from chebeq._model.system import steady

X = state("x")
BINARY = ("add", "subtract", "multiply", "divide", "power", "maximum", "minimum", "hypot", "logaddexp")
FUNCTIONS = {name: f for name, f in OPERATIONS.items() if name not in (*BINARY, *COMPARISONS, *LOGIC, "where", "at")}
FUNCTIONS |= {name: lambda x, f=OPERATIONS[name]: f(x + 0.2, 1.3 - x * x) for name in BINARY}
FUNCTIONS |= {
    "arccosh": lambda x: np.arccosh(1 + x),
    "abs of a negative": lambda x: abs(x - 2) ** 1.7,
    "where": lambda x: np.where((x > 0.4321) & ~np.greater(x, 2), x**3, np.sin(x)),
    "clip": lambda x: np.clip(3 * x, 0.777, 2.222),
    "interp": lambda x: np.interp(x, [0, 0.4321, 2], [1, 3, 2]),
    "rewritten": lambda x: np.square(x) + np.log10(x) + np.exp2(x) + np.reciprocal(x) + np.polyval([1, 2, 3], x),
}


def at(formula, x):
    return Program([formula])(lambda _: np.float64(x))[0]


@pytest.mark.parametrize("name", FUNCTIONS)
@given(x=st.sampled_from([0.11, 0.37, 0.52, 0.83]))
def test_each_operation_has_its_value_and_two_derivatives(name, x):
    f, h = FUNCTIONS[name], 1e-4
    assert at(f(X), x) == pytest.approx(f(x), rel=1e-14)
    assert at(f(X).d("x"), x) == pytest.approx((f(x + h) - f(x - h)) / (2 * h), rel=1e-5, abs=1e-7)
    assert at(f(X).d("x", "x"), x) == pytest.approx((f(x + h) - 2 * f(x) + f(x - h)) / h**2, rel=1e-4, abs=1e-5)


@given(x=st.floats(0.1, 5), power=st.floats(-3, 3))
def test_real_powers(x, power):
    assert at((X**power).d("x"), x) == pytest.approx(power * x ** (power - 1), rel=1e-12, abs=1e-300)


def test_the_branch_not_taken_may_be_nan():
    assert at(np.where(X > 0, np.sqrt(X), 2 * X).d("x"), -1.0) == 2


@pytest.mark.parametrize("name", FUNCTIONS)
def test_quick_partials_are_the_same_in_fewer_terms(name):
    v, w = jet("v"), jet("w")
    inner = FUNCTIONS[name](v * w + X * v.d("x") / 9)
    formula = np.exp(inner * w) * np.where(X > 1, np.sqrt(-v), inner - v) / (2 + X)
    [plain], [quick] = partials([formula]), quick_partials([formula])
    assert [leaf.args for leaf in quick] == [leaf.args for leaf in plain]
    assert len(walk(quick.values())) < len(walk(plain.values()))
    for leaf in plain:
        assert at(quick[leaf], 0.6) == pytest.approx(at(plain[leaf], 0.6), rel=1e-13)


def test_expm1_keeps_its_digits():
    assert at(np.expm1(1e-14 * X) / 1e-14, 3.0) == pytest.approx(3.0, rel=1e-13)


@pytest.mark.parametrize(
    "operation",
    [np.floor, np.sign, np.cumsum, np.mean, special.gamma, math.exp, float, round, lambda x: x // 2,
     lambda x: max(x, 0), lambda x: 1 if x > 0 else 0],
)  # fmt: skip
def test_what_cannot_be_differentiated_is_refused(operation):
    with pytest.raises(chebeq.InputError, match="cannot differentiate"):
        operation(jet("v"))


def test_ito_lemma_for_a_product_of_correlated_geometric_motions():
    y = state("y")
    motion = chebeq.Diffusion(x=(0.1 * X, [0.2 * X, 0]), y=(0.03 * y, [0.1 * y, 0.3 * y]))
    f = X**2 * y
    assert at(steady(motion.drift_of(f)) / f, 1.7) == pytest.approx(2 * 0.1 + 0.2**2 + 0.03 + 2 * 0.2 * 0.1)
    assert [at(loading / f, 1.7) for loading in motion.loadings_of(f)] == pytest.approx([0.5, 0.3])
