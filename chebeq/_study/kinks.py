"""Whether the motion or an output may have a kink or a jump, and with one state, where."""

from __future__ import annotations

from dataclasses import replace
from operator import is_not

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._model.expression import Expr, branch_condition, state, walk
from chebeq._model.operations import COMPARISONS
from chebeq._model.program import Array
from chebeq._study.dynamics import Dynamics
from chebeq._study.ruler import Ruler

_SAMPLES = 1000  # over the whole range, and as many again over the typical one
_SECTIONS, _ZOOMS = 256, 6  # these narrow a sample's width down to rounding
_MOST_FLIPS = 24  # a condition that changes more often than this is taken for noise
_BESIDE = 1e-12  # a switch this close to a break of the solution is that break


def with_kinks(cuts: Array, dynamics: Dynamics, solved: Approximant, ruler: Ruler, apart: float) -> Array:
    """The cuts, and between the first and the last the solution's breaks and the formulas' switches.

    No two are closer than `apart`. The ends come first, then the breaks, the switches and the other cuts.
    """
    lower, upper = cuts[0], cuts[-1]
    breaks = ruler.position(np.array(solved.breaks if dynamics.needs_solution else ()))
    breaks = breaks[(breaks > lower) & (breaks < upper)]
    kept = [lower, upper]
    for z in (*breaks, *_switches(dynamics, solved, ruler, lower, upper, breaks), *cuts[1:-1]):
        if np.abs(np.subtract(kept, z)).min() > apart:
            kept.append(z)
    return np.sort(kept)


def before_jumps(dynamics: Dynamics) -> Dynamics:
    """The dynamics, asked also for its formulas after each jump, so that their kinks show where jumps start from."""
    moves = [e.move for e in dynamics.events if any(map(is_not, dynamics.targets(e), map(state, dynamics.states)))]
    after = [dynamics.system.space.after(formula, move) for move in moves for formula in dynamics.formulas]
    return replace(dynamics, formulas=(*dynamics.formulas, *after)) if after else dynamics


def may_jump(dynamics: Dynamics) -> bool:
    """Whether the motion or the formulas branch, or hold unknowns whose equations do."""
    return bool(_conditions(dynamics) or (dynamics.needs_solution and dynamics.system.switches))


def motion_may_jump(dynamics: Dynamics) -> bool:
    return may_jump(replace(dynamics, formulas=()))


def _conditions(dynamics: Dynamics) -> list[Expr]:
    """The conditions on which the motion or the formulas branch."""
    formulas = [*dynamics.motion_terms, *dynamics.formulas]
    terms = walk(own for formula in formulas for own in dynamics.system.space.each(formula))
    return list(dict.fromkeys(found for term in terms if (found := _condition(term)) is not None))


def _condition(term: Expr) -> Expr | None:
    if term.op == "absolute":
        return term.args[0] < 0
    return term if term.op in COMPARISONS else branch_condition(term)


def _switches(
    dynamics: Dynamics, solved: Approximant, ruler: Ruler, lower: float, upper: float, breaks: Array
) -> Array:
    conditions = _conditions(dynamics)
    if not conditions:
        return np.array([])

    def flips(z: Array) -> Array:
        holds = dynamics.raw_values(conditions, solved, [ruler.state(z.ravel())]).reshape(-1, *z.shape) != 0
        return holds[..., 1:] != holds[..., :-1]

    typical = np.clip(ruler.position(np.linspace(*ruler.span.typical, _SAMPLES)), lower, upper)
    z = np.unique(np.concatenate([np.linspace(lower, upper, _SAMPLES), typical, breaks - _BESIDE, breaks + _BESIDE]))
    changes = flips(z) & (np.diff(z) > 3 * _BESIDE)
    which, place = np.nonzero(changes & (changes.sum(axis=1, keepdims=True) <= _MOST_FLIPS))
    left, right, rows = z[place], z[place + 1], np.arange(len(place))
    for _ in range(_ZOOMS if len(place) else 0):
        z = np.linspace(left, right, _SECTIONS + 1, axis=1)
        place = flips(z)[which, rows].argmax(axis=1)
        left, right = z[rows, place], z[rows, place + 1]
    return right
