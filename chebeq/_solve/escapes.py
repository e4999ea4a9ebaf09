"""Solving again on a wider box, when a solution holds only because the states were kept from leaving its own."""

from __future__ import annotations

from dataclasses import replace

from chebeq._discrete.problem import Breakdown
from chebeq._measure.source import Cause
from chebeq._solve.outcome import Outcome
from chebeq._solve.plan import solve_task
from chebeq._solve.task import Task
from chebeq._solve.warm import Memory
from chebeq._verify.beyond import escapes

_MOST_WIDENINGS = 3  # each takes an end up to thirty times as far out


def with_escapes(task: Task, outcome: Outcome, memory: Memory | None) -> tuple[Outcome, Memory | None]:
    """The wrong root would be a start that leads back to itself, so each solve is cold."""
    for widenings in range(_MOST_WIDENINGS + 1):
        if outcome.estimate is None or not (found := escapes(task.system, outcome.estimate)):
            break
        if widenings == _MOST_WIDENINGS:
            failure = Breakdown("the drift leads beyond every artificial end")
            return Outcome(cause=Cause.FAILURE, failure=failure, escape=found[0]), None
        cover = dict(zip(task.system.states, task.region, strict=True)) | task.cover
        for escape in found:
            task.report(f"the drift would carry {escape.state} to {escape.place:.3g}")
            cover[escape.state] = min(escape.place, cover[escape.state][0]), max(escape.place, cover[escape.state][1])
        task = replace(task, cover=cover)
        outcome, memory = solve_task(task, None, None)
        outcome = replace(outcome, escape=found[0])
    return outcome, memory
