"""Saying why a solve fell short, in the model's terms."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from chebeq._discrete.box import artificial_walls
from chebeq._measure.estimate import Estimate
from chebeq._measure.source import Cause
from chebeq._model.expression import jet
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
    notes = []
    if estimate.missed:
        notes.append(f"{_missed(estimate)} So it has no error bars. Use a finer grid, or leave the grid out.")
    elif task.grid and estimate.spread(system.program(map(jet, system.equations))).worst().max() > 1:
        notes.append(
            f"{show_grid(task.grid)} nodes do not resolve {system.name}, so its error bars are rough. Use more."
        )
    notes += _blurs(task, estimate)
    if system.warn_if:
        points = estimate.best.sample_grid(estimate.domain)
        tests = estimate.best.evaluate(system.program(system.warn_if.values()), points) > 0
        notes += [
            f"In {system.name}, {message}, within {points.extent(list(system.states), where)}."
            for message, where in zip(system.warn_if, tests, strict=True)
            if where.any()
        ]
    return notes


def _blurs(task: Task, estimate: Estimate) -> Iterator[str]:
    system, best, curves = task.system, estimate.best, estimate.best.pieces[0].curves
    for blur in estimate.comparisons.blurs:
        tol = task.tol or sum(estimate.errors(system.ready_program))
        points, share = blur.above(tol, best, system.ready_program, estimate.reached_region)
        if curves and share:
            name, place = curves.switches(system)[blur.curve].name, points.extent(list(system.states), True)
            yield (
                f"In {system.name}, the boundary {name} is a thin layer and no sharp kink, within {place}. The grid "
                f"does not resolve it, so the error bars next to it are above {tol:.1g}, in {share:.2%} of the region."
            )


def _missed(estimate: Estimate) -> str:
    grid = show_grid(estimate.best.grid)
    return f"{grid} nodes do not resolve the equations, {estimate.missed}."


def no_solution(task: Task, runaway: Runaway) -> str:
    equation = task.system.equations[runaway.unknown]
    fate = "grows" if runaway.direction > 0 else "falls"
    fate += " to zero" if equation.positive and runaway.direction < 0 else " without bound"
    advice = equation.runaway or "Check that discounting outweighs growth, and the signs in its equation."
    if runaway.unknown in task.system.priced:
        return advice
    return f"{task.system.name} has no finite solution at these parameters: {runaway.unknown} {fate}. {advice}"


def too_coarse(task: Task) -> str:
    return (
        f"{task.system.name} has a solution, but is so close to having none that the error of this grid makes it "
        "explode. Use the default method, with no grid."
    )


def shortfall(task: Task, outcome: Outcome) -> str:
    if (escape := outcome.escape) is None:
        return _shortfall(task, outcome)
    return (
        f"{_shortfall(task, outcome)} The equation for {escape.unknown} has a root near the region, but not the right "
        f"one, since its drift would carry {escape.state} to about {escape.place:.3g}. A domain can rule that out."
    )


def _shortfall(task: Task, outcome: Outcome) -> str:
    system, estimate = task.system, outcome.estimate
    if estimate is None:
        return f"{system.name} could not be solved: {_why_unsolved(task, outcome)}{_limit(task, outcome)}"
    if estimate.missed:
        return (
            f"{system.name} has no reliable error bar: {_missed(estimate)} Use the default method if this is another. "
            f"Or widen any narrow feature there, or confine the states to a domain around it.{BEST_SO_FAR}"
        )
    if outcome.cause is Cause.BLUR:
        return f"{' '.join(_blurs(task, estimate))} Leave that stretch out of the region, or raise tol.{BEST_SO_FAR}"
    error, spread = sum(estimate.errors(system.ready_program)), estimate.spread(system.ready_program)
    if task.tol is None or error <= task.tol:
        verdict = f"has no reliable error bar: the error seems to be {error:.1e}, but may be more"
    else:
        verdict = f"missed tol={task.tol:g}: the best error is {_rounded_up(error)}"
    worst = int(np.argmax(spread.worst()))
    place = spread.points.describe(
        list(system.states), np.argmax(((spread.resolution + spread.walls) / spread.size)[worst])
    )
    where = (
        f"{[own for name in system.ready_outputs for own in system.space.labels(name)][worst]} at {place}"
        if spread.worst().max() > error / 10
        else "a free boundary"
    )
    return (
        f"{system.name} {verdict}, on {show_grid(estimate.best.grid)} nodes, and is largest for {where}. "
        f"{_why_short(task, outcome, estimate, error)}{_limit(task, outcome)}{BEST_SO_FAR}"
    )


def _limit(task: Task, outcome: Outcome) -> str:
    if outcome.stopped_by == "max_memory":
        return f" A finer grid would exceed max_memory={task.max_memory:.3g}, which you can raise."
    if outcome.stopped_by or outcome.cause is Cause.WORK:
        return f" The solve stopped at its limit on work, max_work={task.max_work:g}, which you can raise."
    return ""


def _rounded_up(error: float) -> str:
    """To two digits, so that an error just above the tolerance is not shown as equal to it."""
    unit = 10.0 ** (np.floor(np.log10(error)) - 1) if np.isfinite(error) else 1.0
    return f"{np.ceil(error / unit) * unit:.1e}"


def _why_unsolved(task: Task, outcome: Outcome) -> str:
    failure = outcome.failure
    if isinstance(failure, Singular):
        return (
            f"{failure}. The equations for {', '.join(failure.unknowns)} do not pin the unknowns down. Look for "
            "one that repeats another, a missing discount term or edge condition, or a guess with zero slope."
        )
    if outcome.was_solved:
        why = "the limit on work was reached" if outcome.cause is Cause.WORK else failure
        return (
            "it had a solution on the first grids, but not on those that measure its error"
            f"{f' ({why})' if why else ''}. Raise tol, keep the region clear of any edge where an output is rough, or "
            "pass the solution by method='fd' as start=."
        )
    reason = (
        "the limit on work was reached before any way of starting converged" if outcome.cause is Cause.WORK else failure
    )
    if task.solver != "auto":
        return f"{reason}. Try solver='auto'."
    return (
        f"{reason or 'the switches did not settle on one pattern'}. Give the unknowns guesses with the right signs, "
        "slopes and curvatures, pass a solution at nearby parameters as start=, or confine the states with a domain."
    )


def _why_short(task: Task, outcome: Outcome, estimate: Estimate, error: float) -> str:
    resolution, walls = estimate.errors(task.system.ready_program)
    reason = "the limit on work was reached" if outcome.cause is Cause.WORK else outcome.failure
    if artificial_walls(estimate.best.axes) and (outcome.cause is Cause.ENDS or (reason and walls > resolution)):
        return (
            "The artificial ends still matter, and the model could not be solved with them far enough out"
            f"{f' ({reason})' if reason else ''}. Raise tol, or look for a value that is close to infinite because "
            "growth nearly outweighs discounting. A domain would make a box the problem, whose answer may be quite "
            "different."
        )
    if error > 1 and estimate.best.layout.zones and not task.grid:
        return (
            "Not one digit holds. Look for a value that is infinite there, or one that the equations leave open for "
            "want of a discount term or an edge condition."
        )
    if reason:
        return f"A finer grid could not be solved ({reason}). Ask for tol={_round_up(error):g} or more."
    if task.grid:
        return "Use a finer grid, or leave the grid out so that tol picks it."
    if not estimate.best.layout.zones and not task.method.is_upwind and (kink := _kink(task, estimate, error)):
        return kink
    if outcome.cause is Cause.ROUNDING:
        return f"The error has stopped falling at the level of rounding. Ask for tol={_round_up(error):g} or more."
    if task.method.order:
        return (
            f"method={task.method.name!r} converges at order {task.method.order:g} only. Raise tol, or use 'chebyshev'."
        )
    if estimate.best.layout.zones:
        return (
            "The series converge too slowly there. An output may have a pole or an infinite slope at that point. "
            f"Leave it out of the region, or ask for tol={_round_up(error):g} or more."
        )
    return (
        "The series converge too slowly there. Outputs are rough next to a state constraint, in a corner and at a "
        f"pole. Keep the region clear of that point, or ask for tol={_round_up(error):g} or more."
    )


def _round_up(error: float) -> float:
    return float(10.0 ** np.ceil(np.log10(error)))


def _kink(task: Task, estimate: Estimate, error: float) -> str:
    """Find a switch that flips inside the domain, along a line that the grid does not follow."""
    system, points, curves = task.system, estimate.best.sample_grid(estimate.domain), estimate.best.pieces[0].curves
    followed = curves.switches(system) if curves and np.isinf(curves.followed).all() else []
    for switch in (switch for switch in system.switches if switch not in followed):
        taken = estimate.best.evaluate(system.program([switch.inequality]), points)[0]
        if 0 < taken.mean() < 1:
            flips = sum(np.diff(taken, axis=k, prepend=taken.take([0], k)) != 0 for k in range(taken.ndim))
            places = np.flatnonzero(flips)
            subject = f"constraint {switch.name!r}" if switch.declared else switch.name
            return (
                f"The {subject} has a kink near {points.describe(list(system.states), places[len(places) // 2])}. "
                "Only method='chebyshev' or 'spline' splits one state at a kink. With two, only 'chebyshev' follows "
                "one, along a curve that is a graph over either state. "
                f"Smooth it, or ask for tol={_round_up(error):g} or more."
            )
    return ""
