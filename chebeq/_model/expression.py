"""Formulas that record the numpy operations done on them.

A model's `equations` runs once, on formulas in place of arrays. The record is then evaluated on any grid,
differentiated exactly, and saved without the model's code.
"""

from __future__ import annotations

import numbers
import threading
import weakref
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from contextvars import ContextVar
from functools import lru_cache, partial
from typing import Any, NoReturn

import numpy as np

from chebeq._errors import InputError
from chebeq._model.operations import COMPARISONS, INEQUALITIES, LOGIC, OPERATIONS, REWRITES, SLOPES
from chebeq._model.silence import silently
from chebeq._names import as_in_code

# "constant" holds (value,), "state" (name,), and "jet" (unknown, the sorted states it is differentiated by).
# "impulse" holds (formula, states). It is the delta function in that derivative of a formula that may jump.
# "parameter" holds (index,), and stands for that one of its system's `constants`.
# "function" holds a jet's arguments and the states' names. It is that jet as a whole, which "at" evaluates elsewhere.
# "phase" holds nothing, and tells the chains' values.
LEAVES = frozenset(["constant", "parameter", "state", "jet", "impulse", "function", "phase"])

SPACE: ContextVar[Any] = ContextVar("space", default=None)  # the `Space` of the model that is being traced

CACHE_SIZE = 1024  # results kept of each kind of work on formulas. A model needs about fifty

# Drifts carry a derivative by time. Tracing reads off its coefficient, for pseudo-time steps, and then drops it.
TIME = "@time"


_NO_JETS: frozenset[tuple[str, tuple[str, ...]]] = frozenset()


class _Entry(weakref.ref["Expr"]):
    __slots__ = ("key",)
    key: tuple[str, tuple[Any, ...]]


# Equal formulas are one object, so shared terms are evaluated and differentiated once. A WeakValueDictionary would do,
# but is slow enough to show in every point of a sweep.
_interned: dict[tuple[str, tuple[Any, ...]], _Entry] = {}
_interning = threading.RLock()  # sweeps may trace models in several threads, and a formula may die while it is held


def _forget(entry: _Entry, interned: dict[Any, _Entry] = _interned, lock: Any = _interning) -> None:
    """The defaults keep this working while the interpreter clears the module at exit."""
    with lock:
        if interned.get(entry.key) is entry:
            del interned[entry.key]


def _operator(op: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Expr, other: Any) -> Any:
        if type(other) is float and other == other:  # the usual number, which needs no checks
            other = node("constant", other)
        elif type(other) is not Expr:
            if isinstance(other, np.ndarray) and other.ndim:
                return _by_item(partial(apply, op), (other, self) if reflected else (self, other))
            other = as_expr(other)
        return _binary(op, other, self) if reflected else _binary(op, self, other)

    return method


def _unary(op: str) -> Callable[[Expr], Expr]:
    return lambda self: apply(op, self)


def _by_item(function: Callable[..., Any], args: Sequence[Any]) -> Any:
    """A function of formulas, taken over vectors such as those of loadings."""
    vectors = [np.array(arg, dtype=object) if isinstance(arg, Expr) else arg for arg in args]
    return np.frompyfunc(function, len(args), 1)(*vectors)


def _refuse(what: str) -> NoReturn:
    raise InputError(
        f"The equations use {what} on a state or an unknown, and chebeq cannot differentiate that. Write the term with "
        "arithmetic and pointwise numpy functions such as np.exp, np.log, np.sqrt, np.maximum and np.where. "
        "For scipy.stats.norm.cdf use scipy.special.ndtr, and for a scipy spline use chebeq.tabulated(spline, x)."
    )


class Expr:
    """A pointwise function of the states and the unknowns. It acts like an array in numpy arithmetic."""

    __slots__ = ("__weakref__", "args", "jets", "may_jump", "op")
    op: str
    args: tuple[Any, ...]
    jets: frozenset[tuple[str, tuple[str, ...]]]  # the arguments of the jets that it holds
    may_jump: bool  # whether it holds an inequality

    def d(self, *states: str) -> Expr:
        """The derivative by each of the named states in turn, as in `u.v.d("x", "x")`."""
        result = self
        for name in states:
            if not isinstance(name, str):
                raise InputError('Name the state to differentiate by in quotes, as in u.v.d("x") or u.v.d("x", "x").')
            result = total_derivative(result, as_in_code(name))
        return result

    def at(self, /, *unnamed: NoReturn, **states: Expr | float) -> Expr:
        """The formula at other values of the named states, which may be formulas too, as in `u.v.at(x=s.x / 2)`."""
        if unnamed or (space := SPACE.get()) is None:
            raise InputError("at takes the states by name, as in u.v.at(x=0.5), and works only inside a model.")
        return space.after(self, space.move(states))

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __and__, __rand__ = _operator("logical_and"), _operator("logical_and", True)
    __or__, __ror__ = _operator("logical_or"), _operator("logical_or", True)
    __neg__, __abs__, __invert__ = _unary("negative"), _unary("absolute"), _unary("logical_not")
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")
    __hash__ = object.__hash__

    def __pos__(self) -> Expr:
        return self

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        if method != "__call__":
            _refuse(f"np.{ufunc.__name__}.{method}")
        if any(isinstance(arg, np.ndarray) and arg.ndim for arg in args):
            return _by_item(lambda *items: self.__array_function__(ufunc, (), tuple(map(as_expr, items)), {}), args)
        return self.__array_function__(ufunc, (), args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Mapping[str, Any]) -> Expr:
        name = function.__name__
        if name == "interp":
            return as_expr(REWRITES[name](*args, **options))
        if options or (name not in OPERATIONS and name not in REWRITES) or (name == "where" and len(args) != 3):
            _refuse(f"np.{name}" + (f" with {', '.join(options)}=" if options else ""))
        return apply(name, *args) if name in OPERATIONS else as_expr(REWRITES[name](*args))

    def __bool__(self) -> NoReturn:
        _refuse("Python's if, and, or, min or max")

    def __float__(self) -> NoReturn:
        _refuse("float(), the math module or a function that needs plain numbers")

    def __floordiv__(self, other: Any = None) -> NoReturn:
        _refuse("rounding or a remainder")

    __rfloordiv__ = __mod__ = __rmod__ = __round__ = __floordiv__

    def __reduce__(self) -> tuple[Any, ...]:
        return node, (self.op, *self.args)

    def __repr__(self) -> str:
        return f"<{self.op} {self.args}>" if self.op in LEAVES else f"<formula: {self.op}>"


Term = Expr | float


def node(op: str, *args: Any) -> Expr:
    """The one formula with this operation and these arguments."""
    key = op, args
    if (entry := _interned.get(key)) is not None and (found := entry()) is not None:
        return found
    new = Expr()
    new.op, new.args = op, args
    if op in LEAVES:
        new.jets, new.may_jump = frozenset([args]) if op == "jet" else _NO_JETS, False
        if op == "function":  # it depends on the unknown, but makes no equation a differential one
            new.jets = frozenset([(args[0], ())])
    else:
        jets, may_jump = _NO_JETS, op in INEQUALITIES
        for arg in args:
            if not arg.jets <= jets:
                jets = jets | arg.jets if jets else arg.jets
            may_jump = may_jump or arg.may_jump
        new.jets, new.may_jump = jets, may_jump
    entry = _Entry(new, _forget)
    entry.key = key
    with _interning:
        if (first := _interned.setdefault(key, entry)) is not entry:
            if (found := first()) is not None:
                return found  # another thread was first
            _interned[key] = entry
    return new


@lru_cache(CACHE_SIZE)
def state(name: str) -> Expr:
    return node("state", name)


@lru_cache(CACHE_SIZE)
def jet(unknown: str, *by: str) -> Expr:
    """An unknown, as it is solved for (in logs if positive), or one of its derivatives."""
    return node("jet", unknown, tuple(sorted(by)))


def elsewhere(unknown: str, by: Sequence[str], states: tuple[str, ...], targets: Sequence[Expr]) -> Expr:
    """A jet at the point where the states take these values. With no states, it is a scalar, and any point will do."""
    return node("at", node("function", unknown, tuple(sorted(by)), states), *targets)


def elsewhere_in(formulas: Iterable[Expr]) -> list[Expr]:
    return [term for term in walk(formulas) if term.op == "at"]


def renamed(term: Expr, suffix: str) -> Expr:
    """A jet, here or elsewhere, of the unknown whose name has this added."""
    if term.op == "at":
        return node("at", renamed(term.args[0], suffix), *term.args[1:])
    return node(term.op, term.args[0] + suffix, *term.args[1:])


def as_expr(value: Any, what: str = "A term of the equations") -> Expr:
    if isinstance(value, Expr):
        return value
    if isinstance(value, (float, int, numbers.Real)):
        return node("constant", float(value)) if value == value else _NAN
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        return as_expr(value.item(), what)
    if isinstance(value, np.ndarray | list | tuple):
        raise InputError(
            f"{what} has the wrong shape: it holds {len(value)} values where one is needed. The equations are "
            "pointwise, so build each from the states, the unknowns and plain numbers, and sum vectors of loadings."
        )
    raise InputError(f"{what} must be a real number or a formula in the states and unknowns, not {value!r}.")


ZERO, ONE, TWO, _MINUS_ONE, _NAN = (node("constant", value) for value in (0.0, 1.0, 2.0, -1.0, float("nan")))


def apply(op: str, *terms: Any) -> Expr:
    """Record an operation, dropping terms that are zero so that the structure of the equations shows."""
    args = [term if type(term) is Expr else as_expr(term) for term in terms]
    if len(args) == 2:
        return _binary(op, *args)
    first, last = args[0], args[-1]
    if first.op == "constant" == last.op and args[len(args) // 2].op == "constant":
        return _folded(op, [arg.args[0] for arg in args])
    if op == "where" and (args[1] is last or first.op == "constant"):
        return args[1] if args[1] is last or first.args[0] else last
    if op == "log" and first.op == "exp":
        return first.args[0]
    return node(op, *args)


def _binary(op: str, first: Expr, last: Expr) -> Expr:
    if first.op == "constant" == last.op:
        return _folded(op, [first.args[0], last.args[0]])
    if last is ZERO:
        if op in ("add", "subtract"):
            return first
        if op in ("multiply", "power"):
            return ZERO if op == "multiply" else ONE
    elif last is ONE and op in ("multiply", "divide", "power"):
        return first
    if first is ZERO and op in ("add", "multiply", "divide"):
        return last if op == "add" else ZERO
    if first is ONE and op == "multiply":
        return last
    if first is last and first.op == "parameter" and op in ("subtract", "divide"):  # as in max(x, k) − k, below k
        return ZERO if op == "subtract" else ONE
    return node(op, first, last)


def _folded(op: str, values: list[float]) -> Expr:
    if op in ("add", "multiply"):  # the usual cases, in which Python's arithmetic raises no error
        return as_expr(values[0] + values[1] if op == "add" else values[0] * values[1])
    with silently():
        return as_expr(OPERATIONS[op](*map(np.float64, values)))


def walk(formulas: Iterable[Expr], known: Container[Expr] = ()) -> list[Expr]:
    """Every term of the formulas once, each after its arguments. It does not enter terms that are `known`."""
    order: dict[Expr, None] = {}
    pending = [formula for formula in formulas if formula not in known][::-1]
    while pending:
        term, count = pending[-1], len(pending)
        if term.op not in LEAVES and term not in order:
            for arg in term.args:
                if arg not in order and arg not in known:
                    pending.append(arg)
        if len(pending) == count:
            order[pending.pop()] = None
    return list(order)


def jets_in(formulas: Iterable[Expr]) -> list[Expr]:
    return [node("jet", *args) for args in sorted(frozenset().union(*(formula.jets for formula in formulas)))]


def substitute(formulas: Iterable[Expr], replacements: Mapping[Expr, Term]) -> list[Expr]:
    formulas = list(formulas)
    new: dict[Expr, Expr] = {}
    for term in walk(formulas):
        if term in replacements:
            new[term] = as_expr(replacements[term])
        elif term.op in LEAVES or all(new[arg] is arg for arg in term.args):
            new[term] = term
        else:
            new[term] = apply(term.op, *(new[arg] for arg in term.args))
    return [new[formula] for formula in formulas]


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
        elif term.op == "at":  # it may be a variable itself, and it moves with its point
            (unknown, by, states), targets = term.args[0].args, term.args[1:]
            gradient = seed(term)
            for name, target in zip(states, targets, strict=True):
                for key, inner in known[target].items():
                    slope = elsewhere(unknown, (*by, name), states, targets)
                    gradient[key] = plus_product(gradient.get(key, ZERO), slope, inner)
        elif (condition := branch_condition(term)) is not None:
            # Select, and do not multiply by 0 or 1: the branch not taken may be NaN.
            first, second = (known[arg] for arg in term.args[-2:])
            for key in first | second:
                gradient[key] = apply("where", condition, first.get(key, ZERO), second.get(key, ZERO))
        elif term.op not in COMPARISONS + LOGIC:
            for arg, rule in zip(term.args, SLOPES[term.op], strict=True):
                if known[arg]:
                    slope = as_expr(rule(term, *term.args))
                    for key, inner in known[arg].items():
                        gradient[key] = plus_product(gradient.get(key, ZERO), slope, inner)
        known[term] = {key: value for key, value in gradient.items() if value is not ZERO}
    return [known[formula] for formula in formulas]


def plus_product(total: Expr, slope: Expr, inner: Expr) -> Expr:
    if slope is _MINUS_ONE and total is not ZERO:
        return apply("subtract", total, inner)
    product = inner if slope is ONE else apply("multiply", slope, inner)
    return product if total is ZERO else apply("add", total, product)


@lru_cache(CACHE_SIZE)
def total_derivative(formula: Expr, name: str) -> Expr:
    """The derivative by a state, counting its effect through the unknowns.

    Where the formula jumps, the derivative holds a delta function. An impulse stands for it, and is zero elsewhere.
    """

    def seed(leaf: Expr) -> Gradient:
        if leaf.op == "jet":
            return {name: jet(leaf.args[0], *leaf.args[1], name)}
        if leaf.op == "impulse" and name != TIME:
            return {name: node("impulse", leaf.args[0], (*leaf.args[1], name))}
        return {name: ONE} if leaf.op == "state" and leaf.args[0] == name else {}

    derivative = gradients([formula], seed)[0].get(name, ZERO)
    if formula.may_jump and name != TIME:
        return derivative + node("impulse", substitute([formula], dict.fromkeys(impulses_in(formula), 0))[0], (name,))
    return derivative


def impulses_in(formula: Expr) -> list[Expr]:
    return [term for term in walk([formula]) if term.op == "impulse"]
