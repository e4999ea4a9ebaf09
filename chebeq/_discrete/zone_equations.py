"""The model's equations at the sites of a mesh, with each zone's switches on that zone's branches."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from chebeq._discrete.layout import Layout
from chebeq._discrete.noise import Noise
from chebeq._discrete.slots import Slots
from chebeq._model.calculus import partials
from chebeq._model.expression import Expr, apply, jet
from chebeq._model.program import Array, Inputs, Pointwise, with_functions
from chebeq._model.switches import Regime
from chebeq._model.system import System

Elsewhere = Callable[..., Array] | None  # gives a "function" leaf at any states, if the equations hold one
_BATCH = 600  # sites. On fewer, a numpy call costs the same however long its arrays are


class _Batch(NamedTuple):
    """Neighbouring zones have most terms in common, so one program evaluates all of their equations on them all."""

    equations: Pointwise
    sites: slice
    targets: list[tuple[int, slice, slice]]  # for each formula: its equation, and its zone on the mesh and the batch


def _per_unit(system: System, regime: Regime) -> list[Expr]:
    """An equation in levels for an unknown in logs is divided by that level, which Newton's method would chase."""
    residuals = []
    for (name, equation), residual in zip(system.equations.items(), system.residuals(regime), strict=True):
        level = apply("exp", jet(name))
        # That shows in the rate of change, which is then its own derivative by the logarithm.
        is_in_levels = equation.positive and partials([equation.mass], [jet(name)])[0].get(jet(name)) is equation.mass
        residuals.append(residual / level if is_in_levels else residual)
    return residuals


class ZoneEquations:
    """They are evaluated at the segments' ends too, which is quicker than leaving those out."""

    def __init__(self, system: System, layout: Layout, slots: Slots) -> None:
        self._system, self._slots, groups = system, slots, list[list[tuple[Regime, slice]]]()
        for zone, sites in zip(layout.zones, slots.sites, strict=True):
            if not groups or sites.stop - groups[-1][0][1].start > _BATCH:
                groups.append([])
            groups[-1].append((zone.regime, sites))
        self._batches = [self._batch(group) for group in groups]

    def _batch(self, zones: list[tuple[Regime, slice]]) -> _Batch:
        system, first, formulas, targets = self._system, zones[0][1].start, list[Expr](), []
        for regime, sites in zones:
            formulas += self.formulas(regime)
            targets += [
                (k, sites, slice(sites.start - first, sites.stop - first)) for k in range(len(system.equations))
            ]
        return _Batch(system.pointwise(formulas, bool(self._slots.moving)), slice(first, zones[-1][1].stop), targets)

    def formulas(self, regime: Regime) -> list[Expr]:
        return self._system.remembered(("per unit", regime), partial(_per_unit, self._system, regime))

    def inputs(self, z: Array, sites: slice, elsewhere: Elsewhere) -> Inputs:
        def local(leaf: Expr) -> Array:
            return z[self._slots.kind_of(leaf), ..., sites]

        return with_functions(local, elsewhere) if elsewhere else local

    def values(self, z: Array, elsewhere: Elsewhere, noise: Noise | None = None) -> Array:
        """By equation and site, with any axis of draws between, as in the slots."""
        values = np.empty((len(self._system.equations), *z.shape[1:]))
        for equations, whole, targets in self._batches:
            found = equations.values(self.inputs(z, whole, elsewhere), noise)
            for (k, sites, part), own in zip(targets, found, strict=True):
                values[k, ..., sites] = _part_of(own, part)
        return values

    def slopes(self, z: Array, elsewhere: Elsewhere) -> Array:
        """By equation, kind of slot and site."""
        slopes = np.zeros((len(self._system.equations), *z.shape))
        for equations, whole, targets in self._batches:
            for formula, leaf, own in equations.partials(self.inputs(z, whole, elsewhere)):
                k, sites, part = targets[formula]
                slopes[k, self._slots.kind_of(leaf), sites] = _part_of(own, part)
        return slopes

    def masses(self, z: Array, elsewhere: Elsewhere) -> list[Any]:
        """By equation, at all sites."""
        masses = self._system.program(equation.mass for equation in self._system.equations.values())
        return masses(self.inputs(z, slice(None), elsewhere))


def _part_of(values: Any, sites: slice) -> Any:
    return values[..., sites] if values.ndim else values
