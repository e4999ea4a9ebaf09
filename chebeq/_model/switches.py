"""Switches: the places in the equations where a formula changes from one branch to another.

Every `maximum`, `minimum`, `clip`, `abs`, `where` and `Constraint` comes down to inequalities. A regime says which
of them hold, and within one regime the equations are smooth.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from chebeq._model.expression import LEAVES, ZERO, Expr, Term, apply, as_expr, branch_condition, walk
from chebeq._model.operations import INEQUALITIES

Regime = frozenset[str]  # the keys of the switches that are on. A constraint is on where it binds


@dataclass(frozen=True, eq=False)
class Switch:
    key: str  # a constraint's unknown, or else the same as the name
    name: str  # in `free_boundaries`
    inequality: Expr
    declared: bool  # whether it is a `Constraint`

    @cached_property
    def margin(self) -> Expr:
        """Positive where the switch is on, negative where it is off, and zero where it flips."""
        left, right = self.inequality.args
        return left - right if self.inequality.op.startswith("greater") else right - left

    def continuous_side(self, below: Regime) -> int:
        """A margin may jump at its switch. It runs to zero on the side that takes the branch with the derivatives."""
        first, second = (max((len(by) for _, by in arg.jets), default=-1) for arg in self.inequality.args)
        takes_first = not self.declared and first > second
        return int((self.key in below) != takes_first)


def inequality_of(term: Expr) -> Expr | None:
    """The inequality that a term tests by itself, if any."""
    if term.op in INEQUALITIES:
        return term
    if term.op == "absolute":
        return apply("less", term.args[0], 0)
    return branch_condition(term) if term.op in ("maximum", "minimum") else None


def inequalities_in(formulas: Iterable[Expr]) -> list[Expr]:
    found = (inequality_of(term) for term in walk(formulas))
    return list(dict.fromkeys(inequality for inequality in found if inequality is not None))


def tests_of_slack(slack: Expr, multiplier: Expr) -> dict[Expr, Expr]:
    """Each way to ask whether a constraint binds, as the constraint's own inequality.

    Where it binds, the slack is zero only to within rounding, so a comparison with zero would come out at random.
    """
    if not slack.jets:
        return {}
    binds, tests = apply("less_equal", slack, multiplier), dict[Expr, Expr]()
    for more, less in [(slack, ZERO), *[slack.args] * (slack.op == "subtract")]:
        tests |= dict.fromkeys([more <= less, less >= more, more == less, less == more], binds)
        tests |= dict.fromkeys([more > less, less < more, more != less, less != more], ~binds)
    return tests


def find_switches(formulas: Mapping[str, Sequence[Expr]], constraints: Mapping[str, str]) -> tuple[Switch, ...]:
    """The switches in each unknown's formulas, which start with its residual. `constraints` gives boundaries' names."""
    switches: dict[Expr, Switch] = {}
    for unknown, (residual, *others) in formulas.items():
        terms = walk([residual, *others])
        if unknown in constraints and (own := inequalities_in([residual])):
            switches[own[-1]] = Switch(unknown, constraints[unknown], own[-1], declared=True)
        counts = Counter[str]()
        # A maximum lends its name to the bare inequality in its derivative, so it comes first.
        for term in sorted(terms, key=lambda term: term.op in INEQUALITIES):
            if (inequality := inequality_of(term)) is not None and inequality not in switches:
                word = "where" if term.op in INEQUALITIES else term.op.replace("absolute", "abs")
                counts[word] += 1
                name = f"{word} in {unknown}" if counts[word] == 1 else f"{word} {counts[word]} in {unknown}"
                switches[inequality] = Switch(name, name, inequality, declared=False)
    return tuple(switches.values())


def taking(formulas: Iterable[Expr], choices: Mapping[Expr, Term]) -> list[Expr]:
    """The formulas with these inequalities taken as true (1) or false (0), whatever their arguments say."""
    formulas, new = list(formulas), dict[Expr, Expr]()
    for term in walk(formulas):
        if term.op in LEAVES:
            new[term] = term
            continue
        args, inequality = [new[arg] for arg in term.args], inequality_of(term)
        if inequality is None or inequality not in choices:
            unchanged = all(old is arg for old, arg in zip(term.args, args, strict=True))
            new[term] = term if unchanged else apply(term.op, *args)
        elif term is inequality:
            new[term] = as_expr(choices[inequality])
        else:
            branches = (-args[0], args[0]) if term.op == "absolute" else args
            new[term] = apply("where", choices[inequality], *branches)
    return [new[formula] for formula in formulas]


def deciding(formulas: Iterable[Expr], choices: Mapping[Expr, bool]) -> set[Expr]:
    """The inequalities that matter to the formulas, which leaves out those inside a branch that is not taken."""
    found, seen, pending = set[Expr](), set[Expr](), list(formulas)
    while pending:
        term = pending.pop()
        if term in seen or term.op in LEAVES:
            continue
        seen.add(term)
        inequality, args = inequality_of(term), list(term.args)
        if inequality is not None:
            found.add(inequality)
            if term.op != "absolute":
                args = [] if term is inequality else [args[not choices[inequality]]]
        elif term.op == "where" and (test := taking(args[:1], choices)[0]).op == "constant":
            args = [args[0], args[1 if test.args[0] else 2]]
        pending += args
    return found
