"""Saying why a solve fell short, in the model's terms."""

from __future__ import annotations

import numpy as np

from chebeq._discrete.box import artificial_walls
from chebeq._model.expression import Expr, branch_condition, jet, walk
from chebeq._solve.estimate import Estimate
from chebeq._solve.newton import Runaway
from chebeq._solve.outcome import Outcome
from chebeq._solve.singular import Singular
from chebeq._solve.task import Task, show_grid

BEST_SO_FAR = " The exception's .solution holds that solution."


def broken_assumptions(task: Task, estimate: Estimate) -> list[str]:
    """The model's own warnings that apply, each with where."""
    system = task.system
    if estimate.reference:
        return []
    if task.grid and estimate.spread(system.program(map(jet, system.equations))).worst().max() > 1:
        return [f"{show_grid(task.grid)} nodes do not resolve {system.name}, so its error bars are rough. Use more."]
    if not system.warn_if:
        return []
    points = estimate.best.sample_grid(estimate.domain)
    tests = estimate.best.evaluate(system.program(system.warn_if.values()), points) > 0
    return [
        f"In {system.name}, {message}, within {points.extent(list(system.states), where)}."
        for message, where in zip(system.warn_if, tests, strict=True)
        if where.any()
    ]


def no_solution(task: Task, runaway: Runaway) -> str:
    equation = task.system.equations[runaway.unknown]
    fate = "grows" if runaway.direction > 0 else "falls"
    fate += " to zero" if equation.positive and runaway.direction < 0 else " without bound"
    advice = equation.runaway or "Check that discounting outweighs growth, and the signs in its equation."
    if runaway.unknown in task.system.priced:
        return advice
    return f"{task.system.name} has no finite solution at these parameters: {runaway.unknown} {fate}. {advice}"


def shortfall(task: Task, outcome: Outcome) -> str:
    system, estimate = task.system, outcome.estimate
    if estimate is None:
        return f"{system.name} could not be solved: {_cause(task, outcome)}"
    spread = estimate.spread(system.ready_program)
    errors = (spread.resolution + spread.walls) / spread.size
    worst = int(np.argmax(spread.worst()))
    place = spread.points.describe(list(system.states), np.argmax(errors[worst]))
    missed = f"missed tol={task.tol:g}" if task.tol else "has no reliable error bar"
    return (
        f"{system.name} {missed}: the best error is {outcome.error:.1e}, on {show_grid(estimate.best.grid)} "
        f"nodes, and is largest for {list(system.ready_outputs)[worst]} at {place}. {_cause(task, outcome)}"
        + BEST_SO_FAR
    )


def _cause(task: Task, outcome: Outcome) -> str:
    estimate, failure = outcome.estimate, outcome.failure
    if outcome.shortfall == "breakdown" and estimate is None:
        if isinstance(failure, Singular):
            return (
                f"{failure}. The equations for {', '.join(failure.unknowns)} do not pin the unknowns down. Look for "
                "one that repeats another, a missing discount term or edge condition, or a guess with zero slope."
            )
        if task.solver != "auto":
            return f"{failure}. Try solver='auto'."
        return (
            f"{failure}. There may be no solution at these parameters. Otherwise give the unknowns better guesses, "
            "pass a solution at nearby parameters as start=, or confine the states with a domain."
        )
    if outcome.shortfall == "breakdown" and estimate and not artificial_walls(estimate.best.axes):
        return f"A finer grid could not be solved ({failure}). Raise tol."
    if outcome.shortfall in ("walls", "breakdown"):
        return (
            "The artificial walls still matter, and the model could not be solved with them far enough out"
            f"{f' ({failure})' if failure else ''}. It may have no solution on its whole state space. "
            "Restate the model in a state whose far tail is shorter, or raise tol. A domain would make a box the "
            "problem, whose answer may be quite different."
        )
    assert estimate is not None
    if task.grid:
        return "Use a finer grid, or leave the grid out so that tol picks it."
    if task.method.splits and (kink := _kink(task, estimate)):
        return kink
    if outcome.shortfall == "rounding":
        return (
            f"The error has stopped falling at the level of rounding. Ask for tol={_round_up(outcome.error):g} or more."
        )
    if task.method.order:
        return (
            f"method={task.method.name!r} converges at order {task.method.order:g} only. Raise tol, or use 'chebyshev'."
        )
    return (
        "The series converge too slowly. The usual causes are a power law at an edge (use a log or logit coordinate), "
        "a thin layer at a wall (move it, or keep the box clear of where its diffusion vanishes), "
        "and a kink (declare it with chebeq.Constraint)."
    )


def _round_up(error: float) -> float:
    return float(10.0 ** np.ceil(np.log10(error)))


def _kink(task: Task, estimate: Estimate) -> str:
    """Find a maximum, minimum, where or abs that changes branch inside the domain."""
    system, points = task.system, estimate.best.sample_grid(estimate.domain)
    for name, equation in system.equations.items():
        for term in walk([equation.residual]):
            condition: Expr | None = term.args[0] < 0 if term.op == "absolute" else branch_condition(term)
            if condition is None:
                continue
            taken = estimate.best.evaluate(system.program([condition]), points)[0]
            if 0 < taken.mean() < 1:
                switches = sum(np.diff(taken, axis=k, prepend=taken.take([0], k)) != 0 for k in range(taken.ndim))
                return (
                    f"The equation for {name} has an undeclared kink: np.{term.op} changes branch near "
                    f"{points.describe(list(system.states), np.flatnonzero(switches)[0])}. Declare it with "
                    "chebeq.Constraint if there is one state, or else smooth it or raise tol."
                )
    return ""
