"""The operations that a formula may hold. Saved solutions refer to them by these names."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from chebeq._model.tables import interpolated

INEQUALITIES = ("less", "less_equal", "greater", "greater_equal")
COMPARISONS = (*INEQUALITIES, "equal", "not_equal")
LOGIC = ("logical_and", "logical_or", "logical_not")

_NUMPY = (
    "add", "subtract", "multiply", "divide", "negative", "power", "sqrt", "cbrt", "exp", "expm1", "log", "log1p",
    "sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh",
    "absolute", "maximum", "minimum", "hypot", "logaddexp",
)  # fmt: skip
_SPECIAL = ("erf", "erfc", "ndtr", "expit", "logit")
_YES, _NO = np.float64(1), np.float64(0)
# On numbers, Python's operators are many times quicker than numpy's functions.
_TESTS = dict(
    zip(COMPARISONS, (operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne), strict=True)
)


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    """Conditions count as 0 or 1, so that they add and negate like any other term."""

    def as_number(*args: Any) -> Any:
        holds = test(*args)
        return holds * 1.0 if isinstance(holds, np.ndarray) else _YES if holds else _NO

    return as_number


def _where(condition: Any, first: Any, second: Any) -> Any:
    """numpy's would make an array of three numbers, and so slow down all that follows."""
    if type(condition) is type(first) is type(second) is np.float64:
        return first if condition else second
    return np.where(condition, first, second)


def _special(name: str) -> Callable[..., Any]:
    """scipy loads its special functions when one is first used."""
    return lambda x: getattr(scipy.special, name)(x)


OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _NUMPY},
    **{name: _special(name) for name in _SPECIAL},
    **{name: _as_number(_TESTS.get(name) or getattr(np, name)) for name in COMPARISONS + LOGIC},
    "where": _where,
    "at": lambda function, *states: function(*states),
}

# Other numpy functions, spelt with the operations above.
REWRITES: dict[str, Callable[..., Any]] = {
    "positive": lambda x: x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "float_power": lambda x, y: x**y,
    "fabs": abs,
    "fmax": lambda x, y: np.where(x != x, y, np.where(y != y, x, np.maximum(x, y))),  # these two pass over a NaN
    "fmin": lambda x, y: np.where(x != x, y, np.where(y != y, x, np.minimum(x, y))),
    "exp2": lambda x: 2.0**x,
    "log2": lambda x: np.log(x) / np.log(2),
    "log10": lambda x: np.log(x) / np.log(10),
    "clip": lambda x, lower, upper: np.minimum(
        x if lower is None else np.maximum(x, lower), np.inf if upper is None else upper
    ),
    "zeros_like": lambda x: 0 * x,
    "ones_like": lambda x: 0 * x + 1,
    "full_like": lambda x, value: 0 * x + value,
    "interp": interpolated,
    "polyval": lambda coefficients, x: sum(c * x**k for k, c in enumerate(reversed(coefficients))),
}

_ROOT_PI = float(np.sqrt(np.pi))

# The derivative of f = operation(x, y) by each argument.
SLOPES: dict[str, tuple[Callable[..., Any], ...]] = {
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
    "expit": (lambda f, x: f * scipy.special.expit(-x),),
    "logit": (lambda f, x: 1 / (x * (1 - x)),),
}
