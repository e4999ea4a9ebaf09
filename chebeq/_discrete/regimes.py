"""Reading off where the switches of a one-state model flip."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from chebeq._model.expression import Expr
from chebeq._model.program import Array
from chebeq._model.switches import Regime
from chebeq._model.system import System

_TIE = 1e-11  # a margin this small beside the two things that it compares favours neither


@dataclass(frozen=True)
class Partition:
    places: tuple[float, ...]
    regimes: tuple[Regime, ...]  # one more than the places

    def without_slivers(self, nodes: Array) -> Partition:
        """A zone of a node or two inside another may be the grid's own doing. If it is real, it shows again later."""
        places, regimes, k = list(self.places), list(self.regimes), 1
        while k < len(places):
            if regimes[k - 1] == regimes[k + 1] and np.ptp(np.searchsorted(nodes, places[k - 1 : k + 1])) <= 2:
                del places[k - 1 : k + 1], regimes[k : k + 2]
            else:
                k += 1
        return Partition(tuple(places), tuple(regimes))

    def with_places(self, more: Iterable[float]) -> Partition:
        """With further cuts, at which no switch flips."""
        places = sorted({*self.places, *more})
        regimes = [self.regimes[k] for k in np.searchsorted(self.places, places)]
        return Partition(tuple(places), (*regimes, self.regimes[-1]))

    def boundaries(self, system: System) -> dict[str, tuple[float, ...]]:
        """Where each declared constraint starts or stops binding."""
        flips = list(zip(self.places, self.regimes, self.regimes[1:], strict=False))
        return {
            switch.name: tuple(s for s, left, right in flips if switch.key in left ^ right)
            for switch in system.switches
            if switch.declared
        }


def margins(system: System, evaluate: Callable[[list[Expr]], Array], regime: Regime | None = None) -> Array:
    """One row for each switch, positive where it is on, and zero where that cannot be told."""
    formulas = [f for switch in system.switches for f in (switch.margin, *switch.inequality.args)]
    values = evaluate(formulas if regime is None else system.in_regime(formulas, regime))
    margin, size = values[::3], np.abs(values[1::3]) + np.abs(values[2::3])
    return np.where(np.isnan(margin) | (np.abs(margin) < _TIE * size), 0, margin)


def partition_from(system: System, s: Array, margin: Array, apart: float) -> Partition:
    """Split where the margins at the states s change sign. Flips less than `apart` cells apart count as one."""
    flips, on = [], set[str]()
    for switch, own in zip(system.switches, margin, strict=True):
        told = np.flatnonzero(own)
        # With nothing to tell, a tie goes the way that the inequality itself takes it.
        if own[told[0]] > 0 if told.size else switch.inequality.op.endswith("equal"):
            on.add(switch.key)
        for i in np.flatnonzero(np.diff(own[told] > 0)):
            before, after = own[told[i : i + 2]]
            # A constraint's slack and multiplier are in different units, so their sizes say nothing.
            share = before / (before - after) if np.isfinite(before - after) and not switch.declared else 0.5
            flips.append((told[i] + share * (told[i + 1] - told[i]), switch.key))

    def regime() -> Regime:
        return frozenset(switch.key for switch in system.active_switches(frozenset(on))) & on

    indices, regimes = list[float](), [regime()]
    for index, key in sorted(flips):
        on ^= {key}
        if regime() == regimes[-1]:
            continue
        if indices and index - indices[-1] < apart and key not in regimes[-2] ^ regimes[-1]:
            regimes[-1] = regime()
        else:
            indices.append(index)
            regimes.append(regime())
    return Partition(tuple(map(float, np.interp(indices, np.arange(len(s)), s))), tuple(regimes))
