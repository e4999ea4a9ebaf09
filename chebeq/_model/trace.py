"""Running a model's equations once, and checking what they state."""

from __future__ import annotations

import traceback
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from chebeq._errors import ChebeqError, InputError, unknown_name
from chebeq._model.constants import Constants
from chebeq._model.diffusion import Diffusion
from chebeq._model.equations import Constraint, Edge, Equations
from chebeq._model.expression import ZERO, Expr, apply, as_expr, jet, jets_in, state
from chebeq._model.model import Model, check_parameters, parameter_values
from chebeq._model.operations import COMPARISONS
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
from chebeq._model.variables import SIDES, Names, State, Unknown
from chebeq._names import as_in_code, as_known, by_known_name, known_name

_KEYWORDS = ("outputs", "edges", "discount", "warn_if", "free", "guess")


def trace(model: Model) -> System:
    if not isinstance(model, Model):
        hint = f" Add the parentheses: {model.__name__}()." if isinstance(model, type) else ""
        raise InputError(f"Expected an instance of a chebeq.Model subclass, not {model!r}.{hint}")
    check_parameters(model)
    try:
        with np.errstate(all="ignore"):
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


def _declared(model: Model, attribute: str, kind: type) -> dict[str, Any]:
    given = getattr(model, attribute) if hasattr(type(model), attribute) or attribute in vars(model) else None
    if not isinstance(given, Mapping) or not given or not all(isinstance(item, kind) for item in given.values()):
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
    states, unknowns = _declared(model, "states", State), _declared(model, "unknowns", Unknown)
    s = Names("state", {name: state(name) for name in states})
    levels = {name: apply("exp", jet(name)) if unknown.positive else jet(name) for name, unknown in unknowns.items()}
    stated = model.equations(s, Names("unknown", levels))
    if not isinstance(stated, Equations) or not isinstance(stated._motion, Diffusion):
        raise InputError(
            "equations must return chebeq.Equations(motion, name=residual), with a chebeq.Diffusion first."
        )
    motion, discount = stated._motion, stated._discount
    _one_each("state", "a law of motion", motion._drift, states)
    residuals = {as_in_code(name): residual for name, residual in stated._residuals.items()}
    _one_each("unknown", "an equation", residuals, unknowns)
    claims = discount._pricing_equations if discount else {}
    if clash := set(claims) & set(unknowns):
        raise InputError(f"{clash.pop()!r} names both a claim and an unknown. Rename one of them.")
    constants = Constants()

    def final(term: Any, what: str = "") -> Expr:
        return steady(constants.taken_out(as_expr(term, what)))

    outputs = {name: final(f, f"The output {name}") for name, f in stated._outputs.items()}
    outputs |= {name: level for name, level in levels.items() if as_known(name, outputs) not in outputs}
    conditions, free_edges = _edges(stated._edges, states, unknowns, constants)
    system = System(
        name=type(model).__name__,
        parameters=parameter_values(model),
        states=states,
        equations={name: _equation(name, unknowns[name], residuals[name], s, constants) for name in unknowns},
        drift=tuple(final(motion._drift[name]) for name in states),
        loadings=tuple(tuple(map(final, motion._loadings[name])) for name in states),
        outputs=outputs,
        conditions=conditions,
        free_edges=free_edges,
        rate=final(discount._rate) if discount else None,
        prices_of_risk=tuple(map(final, discount._prices)) if discount else (),
        claims={name: claim_equation(name, constants.taken_out(residual)) for name, residual in claims.items()},
        warn_if={text: final(test, f"The condition for {text!r}") for text, test in stated._warn_if.items()},
        labels=dict(model.labels),
        featured=tuple(as_known(name, outputs) for name in model.featured),
        moments=tuple(as_known(name, outputs) for name in model.moments),
        constants=tuple(constants.values),
    )
    system.remembered(("checked", system.featured, system.moments), lambda: _check(system))
    return system


def _equation(name: str, unknown: Unknown, stated: Any, s: Names, constants: Constants) -> Equation:
    given = unknown.guess(s) if callable(unknown.guess) else unknown.guess
    guess = as_expr(float(unknown.positive) if given is None else given, f"The guess for {name}")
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
    edges: list[Edge], states: dict[str, State], unknowns: dict[str, Unknown], constants: Constants
) -> tuple[dict[Side, dict[str, Expr]], dict[Side, FreeEdge]]:
    conditions: dict[Side, dict[str, Expr]] = {}
    free_edges = {}
    for edge in edges:
        own = known_name("state", edge._state, states)
        declared, side = states[own], (list(states).index(own), edge._side)
        place = f"the {SIDES[edge._side]} edge of {edge._state}"
        if declared.is_open(edge._side) and not edge._free:
            raise InputError(
                f"The condition at {place} is superfluous: that end is infinitely far away in the state's coordinate. "
                "Remove it, or give the state a finite end and a linear coordinate."
            )
        for name, condition in by_known_name("unknown", edge._conditions, unknowns).items():
            if name in conditions.setdefault(side, {}):
                raise InputError(f"{name} has two conditions at {place}. Remove the superfluous one.")
            conditions[side][name] = _residual(condition, f"The condition for {name} at {place}", constants)
        if edge._free:
            condition, guess = edge._free
            if not declared.lower < guess < declared.upper:
                raise InputError(f"The guess for {place}, {guess:g}, must lie inside the state's range.")
            free_edges[side] = FreeEdge(_residual(condition, f"The free condition at {place}", constants), guess)
    return conditions, free_edges


def _check(system: System) -> None:
    residuals = dict(zip(system.equations, system.residuals(), strict=True))
    enforced = [*residuals.values(), *(edge.condition for edge in system.free_edges.values())]
    enforced += [condition for edge in system.conditions.values() for condition in edge.values()]
    for leaf in jets_in([*enforced, *system.outputs.values(), *system.drift]):
        if leaf.args[0] not in system.equations | system.claims:
            raise InputError(f"The claim {leaf.args[0]} needs its discount factor: pass discount=... to Equations.")
        for name in leaf.args[1]:
            if name not in system.states:
                raise unknown_name("state", name, system.states)
    for leaf in jets_in(enforced):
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
