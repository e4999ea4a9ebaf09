"""Running a model's equations once, and checking what they state."""

from __future__ import annotations

import traceback
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from chebeq._errors import ChebeqError, InputError, unknown_name
from chebeq._model.constants import Constants
from chebeq._model.diffusion import Diffusion
from chebeq._model.equations import Constraint, Edge, Equations
from chebeq._model.expression import ZERO, Expr, apply, as_expr, elsewhere, elsewhere_in, jet, jets_in, state, walk
from chebeq._model.horizons import with_placed_conditions
from chebeq._model.jumps import Event
from chebeq._model.model import Model, check_parameters, parameter_values
from chebeq._model.operations import COMPARISONS
from chebeq._model.phases import by_phase
from chebeq._model.retrace import OtherShape, Retraced
from chebeq._model.silence import silently
from chebeq._model.space import Move, Space
from chebeq._model.switches import tests_of_slack
from chebeq._model.system import (
    Equation,
    FreeEdge,
    Side,
    System,
    claim_equation,
    complementarity,
    impulses_of,
    mass_of,
    steady,
)
from chebeq._model.variables import SIDES, Chain, Names, Scalar, State, Unknown
from chebeq._names import as_in_code, as_known, by_known_name, known_name

_KEYWORDS = ("outputs", "edges", "discount", "warn_if", "free", "guess")
_SLIVER = 1e-12  # relative to an edge, how far rounding may carry a jump beyond it
# The latest model's formulas stay alive, so that the next finds those that its parameters have not changed.
_latest = deque[Constants](maxlen=1)


def trace(model: Model) -> System:
    if not isinstance(model, Model):
        hint = f" Add the parentheses: {model.__name__}()." if isinstance(model, type) else ""
        raise InputError(f"Expected an instance of a chebeq.Model subclass, not {model!r}.{hint}")
    check_parameters(model)
    try:
        with silently():
            return _system(model)
    except ChebeqError:
        raise
    except (ArithmeticError, AttributeError, LookupError, NameError, TypeError, ValueError) as error:
        raise _failure_in_model(model, error) from error


def _failure_in_model(model: Model, error: Exception) -> InputError:
    if isinstance(error.__cause__, InputError):  # numpy wraps errors raised while it converts to an array
        return error.__cause__
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if Path(frame.filename).parent != Path(__file__).parent] or frames
    frame = next((frame for frame in reversed(own) if frame.filename == own[0].filename), own[0])
    hint = ""
    if "Expr" in str(error):
        hint = (
            " States and unknowns are pointwise formulas: they take arithmetic, numpy's pointwise functions and "
            '.d("state"), but have no shape, items or array methods.'
        )
    return InputError(
        f"{type(model).__name__} failed at {Path(frame.filename).name}, line {frame.lineno} ({frame.line}): "
        f"{type(error).__name__}: {error}.{hint}"
    )


def _declared(model: Model, attribute: str, kind: type, other: type) -> dict[str, Any]:
    given = getattr(model, attribute) if hasattr(type(model), attribute) or attribute in vars(model) else None
    if (
        not isinstance(given, Mapping)
        or not given
        or not all(isinstance(item, (kind, other)) for item in given.values())
    ):
        raise InputError(f'{type(model).__name__} needs {attribute} = {{"name": chebeq.{kind.__name__}(...), ...}}.')
    for name in given:
        if not isinstance(name, str) or not name.isidentifier() or name.startswith("_") or name in _KEYWORDS:
            raise InputError(f"{name!r} cannot name one of the {attribute}. Use a plain Python name, not {_KEYWORDS}.")
    return by_known_name(kind.__name__.lower(), given, [as_in_code(name) for name in given])


def _one_each(kind: str, what: str, given: Iterable[str], declared: Mapping[str, Any]) -> None:
    for name in given:
        if name not in declared:
            raise InputError(
                f"There is {what} for {name!r}, which is not declared. {unknown_name(kind, name, declared)}"
            )
    if missing := [name for name in declared if name not in given]:
        raise InputError(f"Each {kind} needs {what}, but there is none for {', '.join(missing)}. Add {missing[0]}=...")


def _system(model: Model) -> System:
    declared, unknowns = _declared(model, "states", State, Chain), _declared(model, "unknowns", Unknown, Scalar)
    states = {name: own for name, own in declared.items() if isinstance(own, State)}
    if not states:
        raise InputError(f"{type(model).__name__} has only chains, and chebeq needs at least one continuous State.")
    space = Space(tuple(states), {name: own.values for name, own in declared.items() if name not in states})
    s = Names("state", space.formulas())
    levels = {name: _level(name, unknown, space) for name, unknown in unknowns.items()}
    with space.in_use():
        stated = model.equations(s, Names("unknown", levels))
    if not isinstance(stated, Equations) or not isinstance(stated._motion, Diffusion):
        raise InputError(
            "equations must return chebeq.Equations(motion, name=residual), with a chebeq.Diffusion first."
        )
    _one_each("state", "a law of motion", stated._motion._names, declared)
    residuals = {as_in_code(name): residual for name, residual in stated._residuals.items()}
    _one_each("unknown", "an equation", residuals, unknowns)
    if stated._discount and (clash := set(stated._discount._pricing_equations) & set(unknowns)):
        raise InputError(f"{clash.pop()!r} names both a claim and an unknown. Rename one of them.")
    build = partial(_built, model, stated, states, unknowns, residuals, levels, s, space)
    system = with_placed_conditions(_with_constants(build, Constants(_tests_of_slacks(residuals, space))))
    system.remembered(("checked", system.featured, system.moments), lambda: _check(system))
    return system


def _with_constants(build: Callable[[Constants], System], fresh: Constants) -> System:
    """The latest model's shapes are tried first. A term that is restated has another shape than it shows."""
    for earlier in [own for own in list(_latest) if own.is_plain and fresh.is_plain]:
        with suppress(OtherShape):
            system = build(retraced := Retraced(earlier))
            _latest.append(retraced)
            return system
    system = build(fresh)
    _latest.append(fresh)
    return system


def _built(
    model: Model,
    stated: Equations,
    states: dict[str, State],
    unknowns: dict[str, Any],
    residuals: dict[str, Any],
    levels: dict[str, Expr],
    s: Names,
    space: Space,
    constants: Constants,
) -> System:
    motion, discount = stated._motion, stated._discount
    claims = discount._pricing_equations if discount else {}

    def final(term: Any, what: str = "") -> Expr:
        if not space.chains:
            return steady(constants.taken_out(as_expr(term, what)))
        return by_phase([steady(constants.taken_out(own)) for own in space.each(as_expr(term, what))])

    def final_event(event: Event, ratio: Expr) -> Event:
        move = Move(tuple(map(final, event.move.targets)), event.move.phases)
        return replace(event, rate=final(event.rate), move=move, discount=final(ratio))

    outputs = {name: final(f, f"The output {name}") for name, f in stated._outputs.items()}
    outputs |= {name: level for name, level in levels.items() if as_known(name, outputs) not in outputs}
    conditions, free_edges = _edges(stated._edges, states, unknowns, space, constants)
    equations: dict[str, Equation] = {}
    for name, unknown in unknowns.items():
        if isinstance(unknown, Scalar):
            equations[name] = _scalar_equation(name, unknown, residuals[name], space, constants)
        else:
            equations |= _equations(name, unknown, residuals[name], s, space, constants)
    ratios = (
        discount._ratios if discount and discount._motion is motion else [event.discount for event in motion._events]
    )
    if discount and discount._motion is not motion and (motion._events or discount._motion._events):
        raise InputError("With jumps or chains, the discount factor needs the same Diffusion as Equations.")
    return System(
        name=type(model).__name__,
        parameters=parameter_values(model),
        states=states,
        equations=equations,
        drift=tuple(final(motion._drift[name]) for name in states),
        loadings=tuple(tuple(map(final, motion._loadings[name])) for name in states),
        outputs=outputs,
        conditions=conditions,
        free_edges=free_edges,
        rate=final(discount._rate) if discount else None,
        prices_of_risk=tuple(map(final, discount._prices)) if discount else (),
        claims={
            label: claim_equation(label, constants.taken_out(own))
            for name, residual in claims.items()
            for label, own in zip(space.labels(name), space.each(residual), strict=True)
        },
        cash_flows={name: flow.mapped(final) for name, flow in discount._cash_flows.items()} if discount else {},
        warn_if={
            text: _in_any_phase(final(test, f"The condition for {text!r}"), space)
            for text, test in stated._warn_if.items()
        },
        chains=dict(space.chains),
        events=tuple(map(final_event, motion._events, ratios)),
        scalars=tuple(name for name, unknown in unknowns.items() if isinstance(unknown, Scalar)),
        faults={text: final(test) for text, test in (motion._faults | _exits(motion._events, states)).items()},
        labels=dict(model.labels),
        featured=tuple(as_known(name, outputs) for name in model.featured),
        moments=tuple(as_known(name, outputs) for name in model.moments),
        constants=constants.values(),
    )


def _parts(name: str, stated: Constraint, space: Space) -> list[tuple[Expr, Expr]]:
    """A constraint's slack and multiplier in each phase."""
    slacks = space.each(as_expr(stated.slack, f"The slack of {name}"))
    return list(zip(slacks, space.each(as_expr(stated.multiplier, f"The multiplier of {name}")), strict=True))


def _tests_of_slacks(residuals: Mapping[str, Any], space: Space) -> dict[Expr, Expr]:
    tests: dict[Expr, Expr] = {}
    for name, stated in residuals.items():
        for slack, multiplier in _parts(name, stated, space) if isinstance(stated, Constraint) else ():
            tests |= tests_of_slack(slack, multiplier)
    return tests


def _level(name: str, unknown: Unknown | Scalar, space: Space) -> Expr:
    solved = elsewhere(name, (), (), ()) if isinstance(unknown, Scalar) else space.unknown(name)
    return apply("exp", solved) if unknown.positive else solved


def _in_any_phase(test: Expr, space: Space) -> Expr:
    first, *others = space.each(test)
    for other in others:
        first = first | other
    return first


def _exits(events: list[Event], states: dict[str, State]) -> dict[str, Expr]:
    """For each jump and state that it moves, the condition under which it leaves the state space."""
    return {
        f"{event.name.capitalize()} takes {name} out of its range [{own.lower:g}, {own.upper:g}]": (event.rate > 0)
        & ((target < own.lower - _SLIVER * abs(own.lower)) | (target > own.upper + _SLIVER * abs(own.upper)))
        for event in events
        for (name, own), target in zip(states.items(), event.move.targets, strict=True)
        if target is not state(name)
    }


def _scalar_equation(name: str, scalar: Scalar, stated: Any, space: Space, constants: Constants) -> Equation:
    """The scalar is solved for as a function f, with f − f(one point) + the stated residual = 0 at every point.

    At that point the stated residual must vanish, and so f is constant.
    """
    if isinstance(stated, Constraint):
        stated = complementarity(as_expr(stated.slack), as_expr(stated.multiplier))
    first, *others = map(steady, space.each(as_expr(stated, f"The equation for {name}")))
    terms = walk([first])
    moving = [own for own in space.states if any(term is state(own) or term.op == "jet" for term in terms)]
    if moving or any(other is not first for other in others):
        names = moving or list(space.chains)
        raise InputError(
            f"{name} is a Scalar, but its equation still depends on {' or '.join(names)}. Say where it holds, as in "
            f"(...).at({names[0]}=...)."
        )
    if not first.jets or first.op in COMPARISONS:
        raise InputError(
            f"The equation for {name} must be a residual in the unknowns, and not a value or a comparison."
        )
    residual = jet(name) - elsewhere(name, (), (), ()) + constants.taken_out(first)
    guess = as_expr(float(scalar.positive) if scalar.guess is None else scalar.guess)
    guess = constants.taken_out(apply("log", guess) if scalar.positive else guess)
    return Equation(residual, ZERO, guess, scalar.positive)


def _equations(
    name: str, unknown: Unknown, stated: Any, s: Names, space: Space, constants: Constants
) -> dict[str, Equation]:
    """An unknown's equation in each phase."""
    given = unknown.guess(s) if callable(unknown.guess) else unknown.guess
    guess = as_expr(float(unknown.positive) if given is None else given, f"The guess for {name}")
    if not space.chains:
        return {name: _equation(name, unknown, stated, guess, constants)}
    each: list[Any]
    if isinstance(stated, Constraint):
        parts = zip(_parts(name, stated, space), space.labels(stated.name or name), strict=True)
        each = [Constraint(*pair, name=boundary) for pair, boundary in parts]
    else:
        each = space.each(as_expr(stated, f"The equation for {name}"))
    phases = zip(space.labels(name), each, space.each(guess), strict=True)
    return {label: _equation(label, unknown, own, start, constants) for label, own, start in phases}


def _equation(name: str, unknown: Unknown, stated: Any, guess: Expr, constants: Constants) -> Equation:
    slack, boundary = None, ""
    if isinstance(stated, Constraint):
        slack = steady(constants.taken_out(as_expr(stated.slack, f"The slack of {name}")))
        boundary = stated.name or name
        residual = as_expr(stated.multiplier, f"The multiplier of {name}")
    else:
        residual = as_expr(stated, f"The equation for {name}")
    if residual.op in ("equal", "not_equal"):
        raise InputError(f"The equation for {name} is a comparison. Give its residual: left side minus right side.")
    residual = constants.taken_out(residual)
    return Equation(
        residual=steady(residual),
        mass=mass_of(name, residual) if slack is None else ZERO,
        impulses=impulses_of(residual if slack is None else complementarity(slack, residual)),
        guess=constants.taken_out(apply("log", guess) if unknown.positive else guess),
        positive=unknown.positive,
        runaway=unknown.runaway,
        slack=slack,
        boundary=boundary,
    )


def _residual(stated: Any, what: str, constants: Constants) -> Expr:
    residual = as_expr(stated, what)
    if residual.op in COMPARISONS or not residual.jets:
        raise InputError(
            f"{what} must be a residual that is zero there, such as u.v - 1, and not a value or a comparison."
        )
    return steady(constants.taken_out(residual))


def _edges(
    edges: list[Edge], states: dict[str, State], unknowns: dict[str, Any], space: Space, constants: Constants
) -> tuple[dict[Side, dict[str, Expr]], dict[Side, FreeEdge]]:
    conditions: dict[Side, dict[str, Expr]] = {}
    free_edges = {}
    for edge in edges:
        own = known_name("state", edge._state, [*states, *space.chains])
        if own in space.chains:
            raise InputError(
                f"{own} is a chain, which has no edges. Choose by its value in the equation, with np.where."
            )
        declared, side = states[own], (list(states).index(own), edge._side)
        place = f"the {SIDES[edge._side]} edge of {edge._state}"
        if declared.is_open(edge._side) and not edge._free:
            raise InputError(
                f"The condition at {place} is superfluous: that end is infinitely far away in the state's coordinate. "
                "Remove it, or give the state a finite end and a linear coordinate."
            )
        for name, condition in by_known_name("unknown", edge._conditions, unknowns).items():
            what = f"The condition for {name} at {place}"
            if isinstance(unknowns[name], Scalar):
                raise InputError(f"{what} belongs in Equations, since {name} is a Scalar: {name}=(...).at({own}=...).")
            each = space.each(as_expr(condition, what))
            for label, residual in zip(space.labels(name), each, strict=True):
                if residual is ZERO and any(other.jets for other in each):  # no condition in this phase
                    continue
                if label in conditions.setdefault(side, {}):
                    raise InputError(f"{label} has two conditions at {place}. Remove the superfluous one.")
                conditions[side][label] = _residual(residual, what, constants)
        if edge._free:
            condition, guess = edge._free
            if not declared.lower < guess < declared.upper:
                raise InputError(f"The guess for {place}, {guess:g}, must lie inside the state's range.")
            condition, *others = space.each(as_expr(condition, f"The free condition at {place}"))
            if any(other is not condition for other in others):
                raise InputError(
                    f"The free condition at {place} differs between regimes, so each would need an edge of its own. "
                    "State the rule as a Constraint, whose boundary is then solved for in each regime."
                )
            free_edges[side] = FreeEdge(_residual(condition, f"The free condition at {place}", constants), guess)
    return conditions, free_edges


def _jets_anywhere(formulas: list[Expr]) -> list[Expr]:
    return [*jets_in(formulas), *(term.args[0] for term in elsewhere_in(formulas))]


def _check(system: System) -> None:
    residuals = dict(zip(system.equations, system.residuals(), strict=True))
    enforced = system.enforced
    for leaf in _jets_anywhere([*enforced, *system.outputs.values(), *system.drift]):
        if leaf.args[0] not in system.equations | system.claims:
            raise InputError(f"The claim {leaf.args[0]} needs its discount factor: pass discount=... to Equations.")
        for name in leaf.args[1]:
            if name in system.chains:
                raise InputError(f"{name} is a chain, so nothing has a derivative by it. Take a difference, with at.")
            if name not in system.states:
                raise unknown_name("state", name, system.states)
    for leaf in _jets_anywhere(enforced):
        if leaf.args[0] in system.claims:
            raise InputError(f"The equations use the claim {leaf.args[0]}. Declare its price as an unknown instead.")
        if len(leaf.args[1]) > 2:
            raise InputError(
                f"The equations hold a derivative of {leaf.args[0]} of order {len(leaf.args[1])}, and two is the most. "
                "Declare the inner derivative as an unknown of its own."
            )
    used = {leaf.args[0] for leaf in jets_in(residuals.values())}
    for name, residual in residuals.items():
        if name not in used or not jets_in([residual]):
            fault = f"{name} appears in no equation" if name not in used else f"the equation for {name} has no unknown"
            raise InputError(f"The Jacobian is singular: {fault}. Check that equation, and any parameter that is zero.")
    for (index, side), edge in system.conditions.items():
        for name, differential in zip(system.equations, system.differential, strict=True):
            if name in edge and not differential:
                raise InputError(
                    f"The condition for {name} at the {SIDES[side]} edge of {list(system.states)[index]} is "
                    f"superfluous: the equation for {name} holds none of its derivatives. Remove the condition."
                )
    for name in system.featured + system.moments:
        if name not in system.outputs:
            raise unknown_name("output to feature called", name, system.outputs)
