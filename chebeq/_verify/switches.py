"""Checking that every switch is on the branch that the layout gave it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from chebeq._discrete.approximant import Approximant, MeshPiece
from chebeq._discrete.meshing import zones_of
from chebeq._discrete.regimes import margins, partition_from
from chebeq._discrete.windows import largest_nearby
from chebeq._measure.estimate import Estimate
from chebeq._model.program import Array, Program
from chebeq._model.switches import Regime
from chebeq._model.system import System
from chebeq._solve.level import Level, Step
from chebeq._solve.solvers import Start
from chebeq._solve.task import Task

_POSITIONS = -np.cos(np.linspace(0, np.pi, 202)[1:-1])  # on each segment
_VANISHED = 1e-9  # a zone this short beside its place has been squeezed out
_DOUBT = 10.0  # times what the comparisons move a margin by, within which its sign is not known


def with_right_branches(task: Task, level: Level, estimate: Estimate) -> Step | None:
    """A new split of the domain, if a switch's margin has the wrong sign by more than its own error."""
    system, layout, (lower, upper) = task.system, level.layout, estimate.domain[0]
    if not system.switches:
        return None
    if not any(switch.margin.jets for switch in system.switches):  # they can be trusted all the way to the ends
        lower, upper = layout.box[0].bounds
    states, signs, is_wrong = [], [], False
    everywhere = level.solved.mesh.on_each(_POSITIONS)
    are_distinct = (everywhere[1:] > everywhere[:-1]).all()  # next to an edge, rounding may merge some
    everywhere = everywhere if are_distinct else np.unique(everywhere)
    on_parts = level.solved.on_parts(everywhere, _POSITIONS if are_distinct else None)
    for k, piece in enumerate(level.solved.pieces):
        assert isinstance(piece, MeshPiece) and piece.regime is not None
        if piece.axes[0].bounds[1] - piece.axes[0].bounds[0] < _VANISHED * max(map(abs, piece.axes[0].bounds)):
            is_wrong = True
            continue
        start, stop = max(lower, piece.axes[0].bounds[0]), min(upper, piece.axes[0].bounds[1])
        part = slice(everywhere.searchsorted(start, "right"), everywhere.searchsorted(stop))
        s, active = everywhere[part], system.active_switches(piece.regime)
        own = _margins(system, on_parts, piece.regime, part)
        doubt: Array | None = None
        for row, switch in enumerate(system.switches):
            if switch in active:
                sign = 1 if switch.key in piece.regime else -1
                if (wrong := sign * own[row] < 0).any():
                    doubt = _doubt(system, level, estimate, k, s) if doubt is None else doubt
                    # The whole of a stretch with the wrong sign flips, if any of it is surely wrong.
                    stretch = np.cumsum(np.diff(wrong, prepend=False))
                    wrong = np.isin(stretch, stretch[sign * own[row] < -_DOUBT * doubt[row]])
                own[row] = np.where(wrong, own[row], sign * np.maximum(np.abs(own[row]), 1e-300))
                is_wrong |= bool(wrong.any())
        states.append(s)
        signs.append(own)
    if not is_wrong:
        return None
    partition = partition_from(system, np.concatenate(states), np.concatenate(signs, axis=1), apart=0.5)
    pairs = zip(layout.places, pairwise(layout.zones), strict=True)
    partition = partition.with_places(place for place, (left, right) in pairs if left.regime == right.regime)
    task.report(f"  switches at {', '.join(f'{place:.6g}' for place in partition.places) or 'no place'}")
    return Step(replace(layout, zones=zones_of(layout.segments, partition)), Start(level.solved))


def _doubt(system: System, level: Level, estimate: Estimate, zone: int, s: Array) -> Array:
    """How far the comparisons move each margin near these states."""
    others, regime = estimate.comparisons, level.layout.zones[zone].regime
    own, *compared = (
        _margins(system, Approximant((solved.pieces[zone],), whole=solved).on_parts(s), regime, slice(None))
        for solved in (level.solved, others.finer, *others.perturbed, *others.truncated)
        if solved
    )
    return largest_nearby(np.abs(own - np.array(compared)).sum(axis=0), len(_POSITIONS) // 4)


def _margins(system: System, on_parts: Callable[[Program, slice], Array], regime: Regime, part: slice) -> Array:
    return margins(system, lambda formulas: on_parts(system.program(formulas), part), regime)
