"""The ways to solve one discrete problem, and the order in which "auto" tries them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.collocation import Collocation
from chebeq._discrete.curved import Curved
from chebeq._discrete.differences import UpwindDifferences
from chebeq._discrete.layout import Layout
from chebeq._discrete.nodal import NodalProblem
from chebeq._discrete.patchwork import Patchwork
from chebeq._discrete.problem import Breakdown, Effort, Problem
from chebeq._errors import InputError
from chebeq._model.program import Array
from chebeq._model.silence import silently
from chebeq._model.structure import is_scale_free
from chebeq._model.system import System
from chebeq._solve.newton import FULL, Accuracy, Runaway, converged_newton
from chebeq._solve.pseudo_time import pseudo_time
from chebeq._solve.relaxation import relaxed
from chebeq._solve.roots import MATRIX_FREE, WITH_JACOBIAN, scipy_root
from chebeq._solve.task import Task
from chebeq._solve.time_stepping import explicit_steps, method_of_lines

_STARTERS = ("continuation", "pseudo-time", "lines", "explicit")  # for a crude start. A mesh starts from the survey
SOLVERS = ("auto", "newton", *_STARTERS, *WITH_JACOBIAN, *MATRIX_FREE)
_ROOT_LIMIT = 200  # the number of values up to which MINPACK's dense factorizations are quick
_ROUGH = Accuracy(1e-3)  # for a survey, whose own error is larger
Builder = Callable[[System], Problem]
Attempt = Callable[[], Array]


@dataclass(frozen=True)
class Start:
    """How to go about one discrete solve."""

    near: Approximant | None = None  # a nearby solution, or else the model's guess is the start
    may_be_crude: bool = False  # whether to go on to the slow ways if Newton's method fails
    is_first: bool = False  # whether this is the first solve by the task's own method
    like: Problem | None = None  # the same grid solved at nearby parameters, whose preconditioner may serve
    accuracy: Accuracy = FULL
    vector: Array | None = None  # on this very layout, which then serves in place of `near`


def solve_discrete(task: Task, layout: Layout, start: Start) -> tuple[Problem, Array]:
    build = partial(task.method.discretize, layout=layout)
    problem = build(task.system)
    if start.like:
        problem.borrow(start.like)
    return problem, _first_success(task, problem, _attempts(task, build, problem, start, bool(layout.zones)))


def rough_root(task: Task, build: Builder, problem: Problem, u: Array, is_hurried: bool = False) -> Array:
    """For a survey, time steps come first, since they lead to the root that the economics picks.

    In a hurry only the quick march is tried, as the other ways may use up all the work.
    """
    named = _named(task, build, problem, u, _ROUGH)
    if task.solver != "auto":
        return _first_success(task, problem, [named.get(task.solver, named["newton"])])
    attempts: list[Attempt] = [named["relaxed"]] * (len(task.system.states) > 1)
    if is_hurried:
        return _first_success(task, problem, attempts + [partial(_settled, problem, u)] * all(task.system.differential))
    attempts += [
        partial(_with_branches_settled, task, problem, named["pseudo-time"]),
        named["newton"],
        named["policy"],
    ]
    return _first_success(task, problem, attempts + [named["continuation"]] * _has_easy_case(task))


def _with_branches_settled(task: Task, problem: Problem, attempt: Attempt) -> Array:
    """Where a switch flips can be far off though the values are close, so policy iteration goes on if it can."""
    u = attempt()
    try:
        return _settled(problem, u) if task.system.switches else u
    except Breakdown:
        return u


def _settled(problem: Problem, u: Array) -> Array:
    return converged_newton(problem, u, accuracy=Accuracy(1e-10), undamped=True)


def _first_success(task: Task, problem: Problem, attempts: Iterable[Attempt]) -> Array:
    effort, problem.effort = task.effort or Effort(), task.effort
    failure = Breakdown()
    with silently():
        for attempt in attempts:
            try:
                wasted = effort.spent
                u = attempt()
                effort.spent, problem.effort = wasted, None
                return u
            except Breakdown as error:
                task.report(f"    {error}")
                failure = failure if isinstance(failure, Runaway) else error
    raise failure


def _has_easy_case(task: Task) -> bool:
    return bool(task.model and task.model.easy_case())


def _named(task: Task, build: Builder, problem: Problem, u: Array, accuracy: Accuracy) -> dict[str, Attempt]:
    positive = frozenset(name for name, equation in task.system.equations.items() if equation.positive)
    return {
        "newton": partial(converged_newton, problem, u, problem.most_steps, accuracy),
        "policy": partial(converged_newton, problem, u, accuracy=accuracy, undamped=True),
        "pseudo-time": partial(pseudo_time, problem, u, positive, accuracy),
        "relaxed": partial(_relaxed, problem, u, positive, accuracy),
        "continuation": partial(_continuation, task, build, problem),
        "lines": partial(method_of_lines, problem, u),
        "explicit": partial(explicit_steps, problem, u, task.time_step),
    }


def _attempts(task: Task, build: Builder, problem: Problem, start: Start, is_mesh: bool) -> Iterator[Attempt]:
    u = problem.start(start.near) if start.vector is None else start.vector
    if start.near is None:
        problem.choose_rows(u)
        problem.check_start(u)
    named = _named(task, build, problem, u, start.accuracy)
    if task.solver != "auto":
        has_started = is_mesh or (task.solver == "continuation" and not start.may_be_crude)
        name = "newton" if task.solver in _STARTERS and has_started else task.solver
        yield named.get(name, partial(scipy_root, problem, u, name))
        return
    if start.may_be_crude and isinstance(problem, Curved):  # a curve that is far off would lead Newton's method astray
        yield named["relaxed"]
    minpack = [partial(scipy_root, problem, u, evaluations=60)] * (start.is_first and u.size <= _ROOT_LIMIT)
    yield from [] if is_mesh else minpack
    # Undamped steps suit upwind differences with switches or controls, and damping would only slow them.
    is_stopping = type(problem) is Patchwork and len(task.system.equations) == 1 and task.system.constraints
    ways = ["newton", "policy"] if task.method.is_upwind or is_stopping else ["newton"]
    has_policy = task.system.switches or any(is_scale_free(task.system, name) for name in task.system.equations)
    yield from (named[way] for way in (ways[::-1] if has_policy else ways))
    if (
        type(problem) in (Collocation, Patchwork)
        and start.near
        and (level := _level_beyond(problem, start.near)) is not None
    ):
        yield partial(converged_newton, problem, level, accuracy=start.accuracy)
    if is_mesh:  # a survey is so good a start that MINPACK is seldom needed
        yield from minpack
        return
    if start.may_be_crude:
        if len(task.system.states) > 1 and isinstance(problem, NodalProblem) and not isinstance(problem, Curved):
            yield named["relaxed"]
        if isinstance(problem, Patchwork):
            return
        yield named["pseudo-time"]
        if start.near is not None:
            yield from _attempts(task, build, problem, Start(may_be_crude=True), is_mesh)
        elif _has_easy_case(task):
            yield named["continuation"]


def _level_beyond(problem: Problem, near: Approximant) -> Array | None:
    """A start that stays level beyond a solution's box, if the grid goes there.

    Keeping the slopes is closer, but it can carry a control past a pole of its equation.
    """
    assert isinstance(problem, NodalProblem)
    lines = zip(problem.points.y, (axis.y_bounds for axis in near.axes), strict=True)
    if all(low <= y.min() and y.max() <= high for y, (low, high) in lines) or set(problem.names) - set(near.unknowns):
        return None
    return near.kept_level(problem.names, problem.points).ravel()


def _relaxed(problem: Problem, u: Array, positive: frozenset[str], accuracy: Accuracy) -> Array:
    """Curves stay where they are until the rest has settled."""
    assert isinstance(problem, NodalProblem)
    with problem.frozen() if isinstance(problem, Curved) else nullcontext():
        u = relaxed(problem, u, positive)
    if accuracy is _ROUGH:
        return u
    is_upwind = isinstance(problem, UpwindDifferences)
    return converged_newton(problem, u, problem.most_steps, accuracy, is_upwind and bool(problem.system.switches))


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
    u, share, step = converged_newton(easy, easy.start(None)), 0.0, 0.5
    for _ in range(30):
        target = min(share + step, 1.0)
        try:
            u = converged_newton(problem if target == 1 else part_way(target), u, steps=12)
        except Breakdown:
            step /= 4
            if step < 0.005:
                break
            continue
        if target == 1:
            return u
        share, step = target, 1.5 * step
    raise Breakdown(f"continuation from the easy case stopped {share:.0%} of the way")
