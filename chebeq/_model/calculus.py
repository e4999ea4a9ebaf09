"""Exact derivatives of formulas, by the chain rule."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from chebeq._model.expression import LEAVES, ONE, ZERO, Expr, apply, as_expr, jet, jets_in, walk
from chebeq._model.operations import COMPARISONS, LOGIC

_ROOT_PI = float(np.sqrt(np.pi))

# The derivative of f = operation(x, y) by each argument.
_SLOPES: dict[str, tuple[Callable[..., Any], ...]] = {
    "add": (lambda f, x, y: 1, lambda f, x, y: 1),
    "subtract": (lambda f, x, y: 1, lambda f, x, y: -1),
    "multiply": (lambda f, x, y: y, lambda f, x, y: x),
    "divide": (lambda f, x, y: 1 / y, lambda f, x, y: -f / y),
    "power": (lambda f, x, y: y * x ** (y - 1), lambda f, x, y: f * np.log(x)),
    "hypot": (lambda f, x, y: x / f, lambda f, x, y: y / f),
    "logaddexp": (lambda f, x, y: np.exp(x - f), lambda f, x, y: np.exp(y - f)),
    "negative": (lambda f, x: -1,),
    "absolute": (lambda f, x: np.where(x < 0, -1, 1),),
    "sqrt": (lambda f, x: 0.5 / f,),
    "cbrt": (lambda f, x: 1 / (3 * f * f),),
    "exp": (lambda f, x: f,),
    "expm1": (lambda f, x: np.exp(x),),
    "log": (lambda f, x: 1 / x,),
    "log1p": (lambda f, x: 1 / (1 + x),),
    "sin": (lambda f, x: np.cos(x),),
    "cos": (lambda f, x: -np.sin(x),),
    "tan": (lambda f, x: 1 + f * f,),
    "arcsin": (lambda f, x: (1 - x * x) ** -0.5,),
    "arccos": (lambda f, x: -((1 - x * x) ** -0.5),),
    "arctan": (lambda f, x: 1 / (1 + x * x),),
    "sinh": (lambda f, x: np.cosh(x),),
    "cosh": (lambda f, x: np.sinh(x),),
    "tanh": (lambda f, x: np.cosh(x) ** -2,),
    "arcsinh": (lambda f, x: (x * x + 1) ** -0.5,),
    "arccosh": (lambda f, x: (x * x - 1) ** -0.5,),
    "arctanh": (lambda f, x: 1 / (1 - x * x),),
    "erf": (lambda f, x: 2 / _ROOT_PI * np.exp(-x * x),),
    "erfc": (lambda f, x: -2 / _ROOT_PI * np.exp(-x * x),),
    "ndtr": (lambda f, x: np.exp(-x * x / 2) / (_ROOT_PI * 2**0.5),),
    "expit": (lambda f, x: f * apply("expit", -x),),
    "logit": (lambda f, x: 1 / (x * (1 - x)),),
}

Gradient = dict[Any, Expr]


def branch_condition(term: Expr) -> Expr | None:
    """For a term that selects one of its last two arguments, the condition under which it takes the first."""
    if term.op == "where":
        return term.args[0]
    if term.op in ("maximum", "minimum"):
        return apply("greater_equal" if term.op == "maximum" else "less_equal", *term.args)
    return None


def gradients(formulas: Sequence[Expr], seed: Callable[[Expr], Gradient]) -> list[Gradient]:
    """Each formula's nonzero derivatives, given those of the leaves."""
    known: dict[Expr, Gradient] = {}
    for term in walk(formulas):
        gradient: Gradient = {}
        if term.op in LEAVES:
            gradient = seed(term)
        elif (condition := branch_condition(term)) is not None:
            # Select, and do not multiply by 0 or 1: the branch not taken may be NaN.
            first, second = (known[arg] for arg in term.args[-2:])
            for key in first | second:
                gradient[key] = apply("where", condition, first.get(key, ZERO), second.get(key, ZERO))
        elif term.op not in COMPARISONS + LOGIC:
            for arg, rule in zip(term.args, _SLOPES[term.op], strict=True):
                if known[arg]:
                    slope = as_expr(rule(term, *term.args))
                    for key, inner in known[arg].items():
                        product = inner if slope is ONE else apply("multiply", slope, inner)
                        gradient[key] = apply("add", gradient[key], product) if key in gradient else product
        known[term] = {key: value for key, value in gradient.items() if value is not ZERO}
    return [known[formula] for formula in formulas]


def partials(formulas: Sequence[Expr], by: Sequence[Expr] | None = None) -> list[dict[Expr, Expr]]:
    """Each formula's derivatives by the given leaves, which by default are the unknowns and their derivatives."""
    leaves = set(jets_in(formulas) if by is None else by)
    return gradients(formulas, lambda leaf: {leaf: ONE} if leaf in leaves else {})


def total_derivative(formula: Expr, name: str) -> Expr:
    """The derivative by a state, counting its effect through the unknowns."""

    def seed(leaf: Expr) -> Gradient:
        if leaf.op == "jet":
            return {name: jet(leaf.args[0], *leaf.args[1], name)}
        return {name: ONE} if leaf.op == "state" and leaf.args[0] == name else {}

    return gradients([formula], seed)[0].get(name, ZERO)
