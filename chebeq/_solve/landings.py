"""Before a solve: the points that the region draws values from, which the solution must cover."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from chebeq._discrete.box import full_domain
from chebeq._discrete.points import along
from chebeq._model.expression import elsewhere_in
from chebeq._solve.task import Task

_SAMPLES = 17  # along each state


def with_landings(task: Task) -> Task:
    """Points that depend on the solution are left for the error bar to find."""
    system, cover = task.system, dict(task.cover)
    if not system.looks_elsewhere:
        return task
    lines = (along(k, np.linspace(*ends, _SAMPLES), len(task.region)) for k, ends in enumerate(task.region))
    states, regions = dict(zip(system.states, lines, strict=True)), dict(zip(system.states, task.region, strict=True))
    for term in elsewhere_in([*system.enforced, *system.ready_program.formulas]):
        for (name, (lower, upper)), target in zip(
            full_domain(system, task.domain).items(), term.args[1:], strict=False
        ):
            if not target.jets:
                s = np.ravel(system.program([target])(lambda leaf: states[leaf.args[0]])[0])
                s = np.append(s[(s > lower) & (s < upper)], cover.get(name, regions[name]))
                cover[name] = float(s.min()), float(s.max())
    return replace(task, cover=cover)
