"""The loop that improves a solution until its error bar meets the tolerance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from chebeq._discrete.problem import Breakdown, Exhausted
from chebeq._measure.estimate import Estimate
from chebeq._measure.source import Cause, Source, measure
from chebeq._solve.level import Level, Step, take
from chebeq._solve.outcome import Outcome
from chebeq._solve.task import Task
from chebeq._verify.checks import layout_correction, verified

_MOST_REPAIRS, _MOST_ROUNDS = 150, 60


def refine(task: Task, level: Level, sources: Sequence[Source]) -> Outcome:
    """Measure, verify, and shrink the largest source of error, until none is too large."""
    best, cause, failure = Outcome(), Cause.SLOW, None
    try:
        for _ in range(_MOST_ROUNDS):
            level = repaired(task, level, sources)
            try:
                estimate = measure(task, level, sources)
            except Breakdown:
                if (step := next(filter(None, (source.recover(level) for source in sources)), None)) is None:
                    raise
                level = take(task, step)
                continue
            step, culprit = layout_correction(task, level, estimate), _culprit(sources, estimate)
            if step is None and not culprit.insists(estimate) and _meets_tol(task, estimate):
                estimate, step = verified(task, level, estimate)
                if step is None and _meets_tol(task, estimate):
                    return Outcome(estimate, level=level)
                best, cause = Outcome(estimate), Cause.SLOW
            elif step is None:
                if best.estimate is None or _error(task, estimate) < _error(task, best.estimate):
                    best = Outcome(estimate, level=level)
                step, cause = culprit.improve(level, estimate), culprit.cause
                step = step or _by_another(task, level, estimate, [own for own in sources if own is not culprit])
            if step is None:
                break
            level = take(task, step)
    except Breakdown as error:
        task.report(f"  {error}")
        cause, failure = Cause.FAILURE, error
    except Exhausted:
        cause = Cause.WORK
        if best.estimate is None and level.layout.is_patched:
            best = _last_look(task, level, sources)
    stopped_by = task.effort.stopped_by if task.effort else ""
    return Outcome(_best_effort(replace(task, effort=None), best), cause, failure, stopped_by, was_solved=True)


def _last_look(task: Task, level: Level, sources: Sequence[Source]) -> Outcome:
    """The work ran out before any level was measured. The latest is worth a bar, which costs less than it did."""
    assert task.effort
    task.effort.spent = task.effort.total = 0.0
    try:
        return Outcome(measure(task, level, sources), level=level)
    except (Breakdown, Exhausted):
        return Outcome()


def _error(task: Task, estimate: Estimate) -> float:
    return sum(estimate.errors(task.system.ready_program))


def _meets_tol(task: Task, estimate: Estimate) -> bool:
    return task.tol is None or _error(task, estimate) <= task.tol


def _best_effort(task: Task, best: Outcome) -> Estimate | None:
    """A solution that falls short is handed out too, so it passes the same checks, or else is withheld."""
    if best.estimate is None or best.level is None:
        return best.estimate
    try:
        return verified(task, best.level, best.estimate)[0]
    except Breakdown:
        return None


def repaired(task: Task, level: Level, sources: Sequence[Source]) -> Level:
    """Take the steps that are plainly needed. One that fails leaves its flaw to be measured, if it can be."""
    willing = list(sources)
    for _ in range(_MOST_REPAIRS):
        for source in willing:
            if (step := source.repair(level)) is not None:
                break
        else:
            break
        try:
            level = take(task, step)
        except Exhausted:
            break  # the next solve will say so again, and this level is not lost
        except Breakdown:
            if source.holds_back():
                continue
            if not (level.layout.zones or level.layout.is_patched) and len(level.coarser) < 2:
                raise
            willing.remove(source)
    return level


def _by_another(task: Task, level: Level, estimate: Estimate, others: Sequence[Source]) -> Step | None:
    """The largest error can shrink no more, but a smaller one may be enough to make up the difference."""
    excess = _error(task, estimate) - (task.tol or np.inf)
    steps = (source.improve(level, estimate) for source in others if 0 < excess < source.size(estimate))
    return next(filter(None, steps), None)


def _culprit(sources: Sequence[Source], estimate: Estimate) -> Source:
    return max(sources, key=lambda source: (source.insists(estimate), source.size(estimate)))
