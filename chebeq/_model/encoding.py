"""A traced model as JSON-ready data. The keys are part of the saved format, so they must not change."""

from __future__ import annotations

import copyreg
import math
from typing import Any

import numpy as np

from chebeq._model.expression import Expr, as_expr, jet, node, state, walk
from chebeq._model.jumps import Event
from chebeq._model.operations import OPERATIONS
from chebeq._model.phases import PHASE
from chebeq._model.pricing import CashFlow
from chebeq._model.space import Move
from chebeq._model.system import Equation, FreeEdge, Impulse, System
from chebeq._model.variables import State


def plain(value: Any) -> Any:
    """A value as strict JSON holds it. Infinities become text, which `float` reads back."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    is_json = value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
    return value if is_json else repr(value)


def pair(ends: Any) -> tuple[float, float]:
    lower, upper = map(float, ends)
    return lower, upper


def encode_state(declared: State) -> dict[str, Any]:
    return {
        "range": (declared.lower, declared.upper),
        "typical": declared.typical,
        "coordinate": declared.coordinate,
        "edges": declared.edges,
    }


def decode_state(data: dict[str, Any]) -> State:
    typical, (lower, upper) = data["typical"] and pair(data["typical"]), data["edges"]
    return State(*pair(data["range"]), typical=typical, coordinate=data["coordinate"], edges=(lower, upper))


def encode_system(system: System, for_pickle: bool = False) -> dict[str, Any]:
    """Formulas appear as indices into "terms", each of which is an operation and its arguments.

    A file has the constants written in. A pickle keeps them apart, as the formulas that are pickled beside it do.
    """
    index: dict[Expr, int] = {}
    terms: list[list[Any]] = []

    def ref(formula: Expr | None) -> int | None:
        for term in walk([] if formula is None or formula in index else [formula]):
            if term not in index:
                index[term] = len(terms)
                if term.op == "parameter" and not for_pickle:
                    terms.append(["constant", system.constants[term.args[0]]])
                else:
                    terms.append([term.op, *(index[arg] if isinstance(arg, Expr) else arg for arg in term.args)])
        return None if formula is None else index[formula]

    def refs(formulas: dict[str, Expr]) -> dict[str, int | None]:
        return {name: ref(formula) for name, formula in formulas.items()}

    def equation(e: Equation) -> dict[str, Any]:
        formulas = {"residual": ref(e.residual), "mass": ref(e.mass), "guess": ref(e.guess), "slack": ref(e.slack)}
        impulses = [[ref(impulse.weight), ref(impulse.formula), impulse.by] for impulse in e.impulses]
        return formulas | {"impulses": impulses, "positive": e.positive, "runaway": e.runaway, "boundary": e.boundary}

    def event(e: Event) -> dict[str, Any]:
        formulas = {"rate": ref(e.rate), "discount": ref(e.discount), "targets": list(map(ref, e.move.targets))}
        return formulas | {"phases": e.move.phases, "source": e.source, "column": e.column}

    def cash_flow(c: CashFlow) -> dict[str, Any]:
        return {"growth": ref(c.growth), "loadings": list(map(ref, c.loadings)), "jumps": list(map(ref, c.jumps))}

    data = {
        "name": system.name,
        "parameters": system.parameters,
        "states": {name: encode_state(declared) for name, declared in system.states.items()},
        "equations": {name: equation(e) for name, e in system.equations.items()},
        "claims": {name: equation(e) for name, e in system.claims.items()},
        "priced": system.priced,
        "drift": list(map(ref, system.drift)),
        "loadings": [list(map(ref, row)) for row in system.loadings],
        "outputs": refs(system.outputs),
        "conditions": [[side, refs(edge)] for side, edge in system.conditions.items()],
        "free_edges": [[side, ref(edge.condition), edge.guess] for side, edge in system.free_edges.items()],
        "rate": ref(system.rate),
        "prices_of_risk": list(map(ref, system.prices_of_risk)),
        "warn_if": refs(system.warn_if),
        "labels": system.labels,
        "featured": system.featured,
        "moments": system.moments,
        "chains": system.chains,
        "events": list(map(event, system.events)),
        "scalars": system.scalars,
        "cash_flows": {name: cash_flow(c) for name, c in system.cash_flows.items()},
    }
    return plain(data | {"terms": terms})


def decode_system(data: dict[str, Any], constants: tuple[float, ...] = ()) -> System:
    terms: list[Expr] = []
    for op, *args in data["terms"]:
        if op in OPERATIONS:
            terms.append(node(op, *(terms[arg] for arg in args)))
        elif op == "parameter" and constants:
            terms.append(node(op, *args))
        else:
            leaves: dict[str, Any] = {
                "constant": lambda v: as_expr(float(v)),
                "state": state,
                "jet": lambda u, by: jet(u, *by),
                "function": lambda u, by, states: node("function", u, tuple(sorted(by)), tuple(states)),
                "phase": lambda: PHASE,
            }
            terms.append(leaves[op](*args))

    def formulas(refs: dict[str, int]) -> dict[str, Expr]:
        return {name: terms[ref] for name, ref in refs.items()}

    def equation(e: dict[str, Any]) -> Equation:
        slack = None if e["slack"] is None else terms[e["slack"]]
        residual, mass, guess = (terms[e[key]] for key in ("residual", "mass", "guess"))
        impulses = tuple(Impulse(terms[w], terms[f], tuple(by)) for w, f, by in e.get("impulses", ()))  # from version 2
        return Equation(residual, mass, guess, e["positive"], e["runaway"], slack, e["boundary"], impulses)

    def event(e: dict[str, Any]) -> Event:
        move = Move(tuple(terms[ref] for ref in e["targets"]), tuple(e["phases"]))
        return Event(terms[e["rate"]], move, e["source"], e["column"], terms[e["discount"]])

    def cash_flow(c: dict[str, Any]) -> CashFlow:
        loadings, jumps = (tuple(terms[ref] for ref in c[key]) for key in ("loadings", "jumps"))
        return CashFlow(terms[c["growth"]], loadings, jumps)

    return System(
        name=data["name"],
        parameters=data["parameters"],
        states={name: decode_state(declared) for name, declared in data["states"].items()},
        equations={name: equation(e) for name, e in data["equations"].items()},
        claims={name: equation(e) for name, e in data["claims"].items()},
        priced=tuple(data["priced"]),
        drift=tuple(terms[ref] for ref in data["drift"]),
        loadings=tuple(tuple(terms[ref] for ref in row) for row in data["loadings"]),
        outputs=formulas(data["outputs"]),
        conditions={(k, side): formulas(edge) for (k, side), edge in data["conditions"]},
        free_edges={(k, side): FreeEdge(terms[ref], guess) for (k, side), ref, guess in data["free_edges"]},
        rate=None if data["rate"] is None else terms[data["rate"]],
        prices_of_risk=tuple(terms[ref] for ref in data["prices_of_risk"]),
        warn_if=formulas(data["warn_if"]),
        labels=data["labels"],
        featured=tuple(data["featured"]),
        moments=tuple(data["moments"]),
        constants=constants,
        chains={name: tuple(map(float, values)) for name, values in data.get("chains", {}).items()},
        events=tuple(map(event, data.get("events", ()))),
        scalars=tuple(data.get("scalars", ())),
        cash_flows={name: cash_flow(c) for name, c in data.get("cash_flows", {}).items()},
    )


# This form is flat, where pickle would recurse through the formulas and overflow the stack.
copyreg.pickle(System, lambda system: (decode_system, (encode_system(system, for_pickle=True), system.constants)))
