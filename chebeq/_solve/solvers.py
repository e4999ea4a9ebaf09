"""The ways to solve one discrete problem, and the order in which "auto" tries them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import HARD
from chebeq._discrete.problem import Breakdown, Effort, Problem
from chebeq._errors import InputError
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._solve.newton import FULL, Accuracy, Runaway, pseudo_time, settled_newton
from chebeq._solve.roots import MATRIX_FREE, WITH_JACOBIAN, scipy_root
from chebeq._solve.task import Task
from chebeq._solve.time_stepping import explicit_steps, method_of_lines

SOLVERS = ("auto", "newton", "continuation", "pseudo-time", "lines", "explicit", *WITH_JACOBIAN, *MATRIX_FREE)
_ROOT_LIMIT = 200  # the number of values up to which MINPACK's dense factorizations are quick
Builder = Callable[[System], Problem]


@dataclass(frozen=True)
class Start:
    """How to go about one discrete solve."""

    near: Approximant | None = None  # a nearby solution
    patient: bool = False  # whether to fall back on the slow ways, and on the model's guess
    like: Problem | None = None  # the same grid solved at nearby parameters, whose preconditioner may serve
    accuracy: Accuracy = FULL


def solve_discrete(task: Task, build: Builder, start: Start) -> tuple[Problem, Array]:
    problem = build(task.system)
    if start.like:
        problem.borrow(start.like)
    effort, problem.effort = task.effort or Effort(), task.effort
    failure = Breakdown()
    with np.errstate(all="ignore"):
        for attempt in _attempts(task, build, problem, start):
            try:
                wasted = effort.spent
                u = attempt()
                effort.spent, problem.effort = wasted, None
                return problem, u
            except Breakdown as error:
                task.report(f"    {error}")
                failure = failure if isinstance(failure, Runaway) else error
    raise failure


def _attempts(task: Task, build: Builder, problem: Problem, start: Start) -> Iterator[Callable[[], Array]]:
    u = problem.start(start.near)
    if start.near is None:
        problem.settle(u)
        problem.check_start(u)
    positive = frozenset(name for name, equation in task.system.equations.items() if equation.positive)
    named: dict[str, Callable[[], Array]] = {
        "newton": partial(settled_newton, problem, u, accuracy=start.accuracy),
        "pseudo-time": partial(pseudo_time, problem, u, positive),
        "continuation": partial(_continuation, task, build, problem),
        "lines": partial(method_of_lines, problem, u),
        "explicit": partial(explicit_steps, problem, u, task.time_step),
    }
    if task.solver != "auto":
        refining = task.solver == "continuation" and not start.patient
        yield named.get("newton" if refining else task.solver, partial(scipy_root, problem, u, task.solver))
        return
    if start.near is None and u.size <= _ROOT_LIMIT:
        yield partial(scipy_root, problem, u, evaluations=60)
    yield named["newton"]
    if (task.system.constraints and start.patient) or task.method.wall == HARD:
        yield partial(settled_newton, problem, u, undamped=True)
    if start.patient and start.near is not None:
        yield from _attempts(task, build, problem, Start(patient=True))
    elif start.patient:
        yield named["pseudo-time"]
        if task.model and task.model.easy_case():
            yield named["continuation"]


def _continuation(task: Task, build: Builder, problem: Problem) -> Array:
    """Walk the parameters from the model's easy case to the wanted ones, halving the steps that fail."""
    easy_case = task.model.easy_case() if task.model else {}
    if not easy_case:
        raise InputError(f"Continuation needs a place to start. Give {task.system.name} an easy_case method.")

    def part_way(share: float) -> Problem:
        wanted = task.system.parameters
        nearby = build(task.at(**{name: easy + share * (wanted[name] - easy) for name, easy in easy_case.items()}))
        nearby.effort = problem.effort
        return nearby

    easy = part_way(0.0)
    u, share, step = settled_newton(easy, easy.start(None)), 0.0, 0.5
    for _ in range(30):
        target = min(share + step, 1.0)
        try:
            u = settled_newton(problem if target == 1 else part_way(target), u, steps=12)
        except Breakdown:
            step /= 4
            if step < 0.005:
                break
            continue
        if target == 1:
            return u
        share, step = target, 1.5 * step
    raise Breakdown(f"continuation from the easy case stopped {share:.0%} of the way")
