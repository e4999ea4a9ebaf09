"""From a task to a solution, or to the error that says why there is none."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from chebeq._discrete.method import METHODS, by_dimension
from chebeq._discrete.problem import Breakdown, Effort, Exhausted
from chebeq._errors import ChebeqWarning, ConvergenceError, InputError, NoSolutionError
from chebeq._solve import diagnosis, warm
from chebeq._solve.estimate import Estimate
from chebeq._solve.level import solve_level
from chebeq._solve.loglinear import expand
from chebeq._solve.newton import Runaway
from chebeq._solve.outcome import Outcome
from chebeq._solve.refine import Refinement, starting_box
from chebeq._solve.solution import Solution
from chebeq._solve.solvers import Start
from chebeq._solve.task import Task


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def quiet_numerics() -> Iterator[None]:
    """Silence numpy, since results are checked for NaN, and keep BLAS threads from fighting over small matrices."""
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield


def run(task: Task, start: Solution | None = None, began: float | None = None) -> Solution:
    began = began or time.perf_counter()
    with quiet_numerics():
        outcome = _outcome(task, start)
        if outcome.shortfall and isinstance(outcome.failure, Runaway):
            outcome = _second_opinion(task, outcome.failure)
        if task.expansion is not None and outcome.estimate:
            best, point = expand(task.system, outcome.estimate, task.expansion or None)
            task = replace(task, expansion=dict(zip(task.system.states, map(float, point), strict=True)))
            outcome = Outcome(Estimate(best, (), task.region, 1.0, reference=outcome.estimate))
        if outcome.estimate is None:
            raise ConvergenceError(diagnosis.shortfall(task, outcome))
        notes = diagnosis.broken_assumptions(task, outcome.estimate)
        solution = Solution(task, outcome.estimate, time.perf_counter() - began, notes, outcome.trail)
        for note in notes:
            warnings.warn(note, ChebeqWarning, stacklevel=3)
        if outcome.shortfall:
            raise ConvergenceError(diagnosis.shortfall(task, outcome), solution)
    return solution


def _second_opinion(task: Task, runaway: Runaway) -> Outcome:
    """A grid that resolves nothing can run away by itself. A fine monotone one does so only if the model does."""
    rough, dimensions = replace(task, method=METHODS["fd"], solver="auto", effort=Effort()), len(task.region)
    solved = None
    if rough.method.suits(task.system):
        with suppress(Breakdown, Exhausted, InputError):
            grid = (by_dimension((800, 40, 10), dimensions),) * dimensions
            solved = solve_level(rough, starting_box(rough), grid, Start(patient=True)).solved
    if solved is None:
        raise NoSolutionError(diagnosis.no_solution(task, runaway))
    outcome = Refinement(task).run(solved, grid=(by_dimension((80, 30, 10), dimensions),) * dimensions)
    failure = Breakdown("these grids diverge, though fine upwind differences find a solution")
    return replace(outcome, failure=failure) if isinstance(outcome.failure, Runaway) else outcome


def _outcome(task: Task, start: Solution | None) -> Outcome:
    if start is None:
        return Refinement(task).run()
    previous = start._estimate.reference or start._estimate
    box = warm.reusable_box(task, previous)
    if box and (outcome := warm.repeat(task, previous, start._trail)):
        return outcome
    if task.system.priced:
        box = previous.best.axes  # a claim must cover the domain of the solution that prices it
    box = box and tuple(replace(axis, cluster=(0.0, 0.0)) for axis in box)
    outcome = Refinement(task).run(previous.best, box)
    # A start is a hint, so a bad one must not lose a solution that a cold start finds.
    return Refinement(task).run() if outcome.estimate is None and not task.system.priced else outcome
