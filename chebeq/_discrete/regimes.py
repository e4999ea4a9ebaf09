"""Reading off where the constraints of a one-state model bind."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.points import Points
from chebeq._model.program import Array
from chebeq._model.switches import Regime
from chebeq._model.system import System


@dataclass(frozen=True)
class Partition:
    splits: tuple[float, ...]
    regimes: tuple[Regime, ...]

    @classmethod
    def of(cls, solved: Approximant) -> Partition | None:
        """The partition that a solution was split on, if it was."""
        regimes = tuple(piece.regime for piece in solved.pieces if piece.regime is not None)
        return cls(tuple(piece.axes[0].bounds[1] for piece in solved.pieces[:-1]), regimes) if regimes else None

    def boundaries(self, system: System) -> dict[str, tuple[float, ...]]:
        switches = list(zip(self.splits, self.regimes, self.regimes[1:], strict=False))
        return {
            system.equations[name].boundary: tuple(s for s, left, right in switches if name in left ^ right)
            for name in system.constraints
        }


def _pairs(system: System, solved: Approximant, points: Points) -> tuple[Array, Array]:
    """The slacks and the multipliers, with one row for each constraint."""
    equations = [system.equations[name] for name in system.constraints]
    formulas = [e.slack for e in equations if e.slack is not None] + [e.residual for e in equations]
    values = solved.evaluate(system.program(formulas), points)
    return values[: len(equations)], values[len(equations) :]


def from_pattern(system: System, s: Array, binds: Array) -> Partition:
    """Split midway between the points at which a constraint's status differs, one constraint at a time."""
    regime = frozenset(name for name, row in zip(system.constraints, binds, strict=True) if row[0])
    splits, regimes = [], [regime]
    for i in np.flatnonzero(np.any(binds[:, 1:] != binds[:, :-1], axis=0)):
        switching = [name for name, row in zip(system.constraints, binds, strict=True) if row[i] != row[i + 1]]
        for name, split in zip(switching, np.linspace(s[i], s[i + 1], len(switching) + 2)[1:], strict=False):
            regimes.append(regimes[-1] ^ {name})
            splits.append(float(split))
    return Partition(tuple(splits), tuple(regimes))


def corrected(system: System, solved: Approximant, other: Approximant) -> Partition | None:
    """A better partition if a slack or multiplier is negative by more than the two solutions differ."""
    partition = Partition.of(solved)
    if not system.constraints or partition is None:
        return None
    axis = solved.axes[0]
    y = np.concatenate(
        [p.axes[0].from_unit(-np.cos(np.linspace(0, np.pi, 8 * p.shape[0])[1:-1])) for p in solved.pieces]
    )
    points = Points.grid([axis], [y[np.abs(y) < 30] if axis.declared.coordinate != "linear" else y])
    owners = np.searchsorted(partition.splits, points.s[0])
    binds = np.array([[name in regime for regime in partition.regimes] for name in system.constraints])[:, owners]
    own, others = (np.where(binds, *_pairs(system, which, points)[::-1]) for which in (solved, other))
    # The median leaves out the few points between the two solutions' splits, where a multiplier may jump.
    doubt = 4 * np.median(np.abs(own - others), axis=1, keepdims=True) + 1e-11 * np.maximum(1, np.abs(own))
    wrong = own < -(doubt + 2 * np.abs(own - others))
    if not wrong.any():
        return None
    for row, values in zip(wrong, own, strict=True):  # flip the whole of each negative stretch that is surely wrong
        stretch = np.cumsum(np.append(0, np.diff(values < 0)))
        row[:] = np.isin(stretch, stretch[row])
    return from_pattern(system, points.s[0], binds ^ wrong)
