"""Reading the coefficients of a linear pricing equation, which may switch between phases and jump."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from chebeq._model.calculus import all_partials
from chebeq._model.expression import ZERO, Expr, jet
from chebeq._model.program import Array, Inputs, with_functions
from chebeq._model.system import System
from chebeq._names import family_of


@dataclass(frozen=True, eq=False)
class Reading:
    """Along one state: a u″ + b u′ + Σ weight × u(phase, target) + flow. One of those levels is the point's own."""

    a: Array
    b: Array
    levels: list[tuple[Array, int, Array]]  # (weight, phase, target)
    flow: Array
    slack: Array
    mass: Array

    @property
    def c(self) -> Array:
        """The coefficient on a constant."""
        return np.sum([weight for weight, _, _ in self.levels], axis=0)


def linear_unknowns(system: System) -> list[list[str]]:
    """Each unknown whose equations are linear and hold no other, by its names in the phases. The states move alone."""
    if any(f.jets for f in (*system.drift, *system.variances)):
        return []
    families: dict[str, list[str]] = {}
    for name in system.equations:
        families.setdefault(family_of(name), []).append(name)
    return [own for own in families.values() if all(_is_linear(system, name, own) for name in own)]


def _slopes(system: System, name: str) -> dict[Expr, Expr]:
    return system.remembered(("slopes of", name), lambda: all_partials(system.equations[name].residual))


def _is_linear(system: System, name: str, family: list[str]) -> bool:
    equation = system.equations[name]
    if name in system.scalars or any(other not in family for other, _ in equation.residual.jets):
        return False
    slopes = _slopes(system, name)
    if any(leaf.op == "at" and (leaf.args[0].args[1] or any(t.jets for t in leaf.args[1:])) for leaf in slopes):
        return False
    if equation.positive:
        return jet(name) in slopes and _scales_with_level(system, name)
    return not any(slope.jets for slope in slopes.values())


def _constant(point: Mapping[str, Any], level: Any) -> Inputs:
    def value(leaf: Expr, *_: Any) -> Any:
        return point[leaf.args[0]] if leaf.op == "state" else level * (not leaf.args[1])

    return with_functions(value, value)


def _scales_with_level(system: System, name: str) -> bool:
    """In logs, a linear equation's slopes are all in proportion to the level."""
    middle = {state: np.mean(own.typical or (own.lower, own.upper)) for state, own in system.states.items()}
    levels = np.log([1.0, 2.0])
    slopes = system.program(_slopes(system, name).values())(_constant(middle, levels))
    pairs = np.array([slope + 0 * levels for slope in slopes])
    return bool(np.allclose(pairs[:, 1], 2 * pairs[:, 0], rtol=1e-9, atol=0))


def reading_of(system: System, name: str, state: str, point: Mapping[str, Any]) -> Reading:
    """`point` has an array for this state, and a number for each of the others."""
    equation, slopes, s = system.equations[name], _slopes(system, name), point[state]
    levels = [leaf for leaf in slopes if leaf.op == "at" or not leaf.args[1]]
    far = [leaf for leaf in levels if leaf.op == "at"]
    formulas = [slopes.get(jet(name, *[state] * order), ZERO) for order in (2, 1)]
    formulas += [equation.residual, ZERO if equation.slack is None else equation.slack, equation.mass]
    formulas += [*map(slopes.__getitem__, levels), *(leaf.args[1 + list(system.states).index(state)] for leaf in far)]
    values = system.program(formulas)(_constant(point, np.float64(0)))
    a, b, flow, slack, mass, *rest = (value + np.zeros_like(s) for value in values)
    targets = dict(zip(far, rest[len(levels) :], strict=True))
    phases = (system.phase_of((leaf.args[0] if leaf in targets else leaf).args[0]) for leaf in levels)
    found = [(weight, phase, targets.get(leaf, s)) for weight, phase, leaf in zip(rest, phases, levels, strict=False)]
    # An unknown in logs was read at the level 1, and not 0.
    return Reading(a, b, found or [(0 * s, 0, s)], flow - sum(rest[: len(levels)]) * equation.positive, slack, mass)
