"""Linearizing formulas in the unknowns."""

from collections.abc import Container, Mapping, Sequence
from functools import lru_cache

from chebeq._model.expression import (
    CACHE_SIZE,
    LEAVES,
    ONE,
    ZERO,
    Expr,
    Gradient,
    apply,
    as_expr,
    branch_condition,
    elsewhere_in,
    gradients,
    jets_in,
    walk,
)
from chebeq._model.operations import COMPARISONS, LOGIC, SLOPES

_SLOPES_TIMES_DIVISOR = (lambda f, x, y: 1, lambda f, x, y: -f)
_Signed = tuple[int, Expr]  # 1 or −1, and the formula that it multiplies


def partials(formulas: Sequence[Expr], by: Sequence[Expr] | None = None) -> list[dict[Expr, Expr]]:
    """Each formula's derivatives by the given leaves, which by default are the unknowns and their derivatives."""
    return [dict(own) for own in _partials(tuple(formulas), None if by is None else tuple(by))]


def quick_partials(formulas: Sequence[Expr], by: Sequence[Expr] | None = None) -> list[dict[Expr, Expr]]:
    """`partials` for evaluating only. From the formulas down, the chain rule mostly needs a quarter fewer terms."""
    upward = partials(formulas, by)
    if elsewhere_in(formulas):
        return upward
    found = _downward(formulas, {leaf for own in upward for leaf in own})
    downward = [{leaf: new.get(leaf, ZERO) for leaf in old} for old, new in zip(upward, found, strict=True)]
    return min(upward, downward, key=lambda rows: len(walk(slope for own in rows for slope in own.values())))


def _downward(formulas: Sequence[Expr], leaves: Container[Expr]) -> list[Gradient]:
    """A sweep stops at each switch, which selects its branch's gradient, since the other may be NaN."""
    stops: dict[Expr, Gradient] = {}
    for term in walk(formulas):
        if term in leaves:
            stops[term] = {term: ONE}
        elif term.op in LEAVES or term.op in COMPARISONS + LOGIC or all(stops.get(arg) == {} for arg in term.args):
            stops[term] = {}
        elif (condition := branch_condition(term)) is not None:
            first, second = (_swept(arg, stops) for arg in term.args[-2:])
            stops[term] = {
                leaf: apply("where", condition, first.get(leaf, ZERO), second.get(leaf, ZERO))
                for leaf in first | second
            }
    return [_swept(formula, stops) for formula in formulas]


def _swept(formula: Expr, stops: Mapping[Expr, Gradient]) -> Gradient:
    """The gradient of a formula, from those of the terms at which the sweep stops."""
    weights, gradient = {formula: (1, ONE)}, dict[Expr, _Signed]()
    for term in reversed(walk([formula], stops)):
        (sign, weight), rules = weights.pop(term), SLOPES[term.op]
        if term.op == "divide":  # both slopes hold 1/y, which is applied once
            weight, rules = weight / term.args[1], _SLOPES_TIMES_DIVISOR
        for arg, rule in zip(term.args, rules, strict=True):
            if stops.get(arg) != {}:
                weights[arg] = _plus(weights.get(arg), sign, as_expr(rule(term, *term.args)), weight)
    for term, (sign, weight) in weights.items():
        for leaf, slope in stops[term].items():
            gradient[leaf] = _plus(gradient.get(leaf), sign, slope, weight)
    return {leaf: slope if sign > 0 else -slope for leaf, (sign, slope) in gradient.items()}


def _plus(total: _Signed | None, sign: int, slope: Expr, weight: Expr) -> _Signed:
    """Add sign × slope × weight. Signs are kept apart, since most of them cancel or make a sum a difference."""
    if slope.op == "negative" or (slope.op == "constant" and slope.args[0] < 0):
        sign, slope = -sign, slope.args[0] if slope.op == "negative" else -slope
    product = slope * weight
    if total is None:
        return sign, product
    if total[0] == sign:
        return sign, total[1] + product
    return 1, product - total[1] if sign > 0 else total[1] - product


def all_partials(formula: Expr) -> dict[Expr, Expr]:
    """The derivatives by the jets, both here and elsewhere."""
    return partials([formula], _variables(formula))[0]


@lru_cache(CACHE_SIZE)
def _variables(formula: Expr) -> tuple[Expr, ...]:
    return *jets_in([formula]), *elsewhere_in([formula])


@lru_cache(CACHE_SIZE)
def partials_elsewhere(formulas: tuple[Expr, ...]) -> list[tuple[int, Expr, Expr]]:
    """(formula's index, value elsewhere, derivative by that value)."""
    found = partials(formulas, elsewhere_in(formulas))
    return [(row, term, slope) for row, gradient in enumerate(found) for term, slope in gradient.items()]


@lru_cache(CACHE_SIZE)
def _partials(formulas: tuple[Expr, ...], by: tuple[Expr, ...] | None) -> list[dict[Expr, Expr]]:
    leaves = set(jets_in(formulas) if by is None else by)
    return gradients(formulas, lambda leaf: {leaf: ONE} if leaf in leaves else {})
