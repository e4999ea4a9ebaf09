"""The drift that a disturbance follows once the controls respond to it.

A control that maximizes an equation does not move it, by the envelope theorem. One that clears a market does: it passes
a value's slope on to a price, and so back to the value. That can turn the drift around.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from chebeq._discrete.nodal import NodalProblem
from chebeq._discrete.stacks import solve_each
from chebeq._model.program import Array


def responding_drifts(problem: NodalProblem) -> dict[int, list[Array]]:
    """For each flow, its drift along each axis. A control is an algebraic unknown whose equation has a flow's slope."""
    flows, names = problem.flows, problem.names
    slopes = {(row, *leaf.args): slope for row, leaf, slope in problem.flow_partials if leaf.op == "jet"}
    terms = [(flow.name, (axis.name,)) for flow in flows.values() for axis in problem.box]
    controls = [k for k in range(len(names)) if k not in flows and any((k, *term) in slopes for term in terms)]
    if not controls:
        return {k: flow.drift for k, flow in flows.items()}

    def block(rows: list[int], columns: Sequence[tuple[str, tuple[str, ...]]]) -> Array:
        entries = np.empty((*problem.grid, len(rows), len(columns)))
        for i, j in np.ndindex(len(rows), len(columns)):
            entries[..., i, j] = slopes.get((rows[i], *columns[j]), 0)
        return np.where(np.isfinite(entries), entries, 0)

    levels = [(names[k], ()) for k in controls]
    feedback = block(list(flows), levels) @ solve_each(block(controls, levels), block(controls, terms))
    return {
        k: [b - flow.sign * feedback[..., i, i * len(problem.box) + j] for j, b in enumerate(flow.drift)]
        for i, (k, flow) in enumerate(flows.items())
    }
