"""What a saved file's header must look like, checked before anything is built from it.

To add a field, add its rule to the table for its object, in `IfPresent` if older files lack it. What must hold between
fields goes in the function below that table. Keys without a rule are ignored.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from chebeq import _limits
from chebeq._discrete.axis import EDGE, HARD, JOIN, NATURAL, SOFT, WALL, coordinate
from chebeq._discrete.fan import Fan
from chebeq._discrete.mesh import LINEAR, LOG, ROOT
from chebeq._discrete.method import METHODS
from chebeq._files.rules import IfPresent, Named, OrNull, Value, check, number, one_of, require, whole
from chebeq._model.encoding import decode_state
from chebeq._model.operations import COMPARISONS, OPERATIONS, SLOPES
from chebeq._model.variables import COORDINATES
from chebeq._solve.solvers import SOLVERS

Data = dict[str, Any]
Shape = tuple[int, ...]
FAILURES = ("no solution", "no convergence")

_NUMBER, _POSITIVE = number(), number(least=math.ulp(0))
_ANY_NUMBER = Value("a number", lambda value: value in ("inf", "-inf", "nan") or _NUMBER.holds(value))
_ANYTHING = Value("anything", lambda value: True)
_RANGE = Value(
    "two finite numbers in increasing order",
    lambda ends: isinstance(ends, list) and len(ends) == 2 and all(map(_NUMBER.holds, ends)) and ends[0] < ends[1],
)
_STATE = {
    "range": (_ANY_NUMBER, _ANY_NUMBER),
    "typical": OrNull(_RANGE),
    "coordinate": one_of(COORDINATES),
    "edges": (one_of([None, "reflecting", "natural"]),) * 2,
}
_ARITIES = {name: len(slopes) for name, slopes in SLOPES.items()} | {"where": 3, "logical_not": 1}
_ARITIES |= dict.fromkeys([*COMPARISONS, "logical_and", "logical_or", "maximum", "minimum"], 2)
_HIGHEST_SPLINE_DEGREE = 15  # the methods use 3 and 5
_FEWEST_SAMPLES = 14  # along each state, as `Approximant.sample_grid` takes them


def check_header(header: Data, shape_of: Callable[[str], Shape], subject: str) -> list[str]:
    """Returns the names of the arrays that it uses. Raises `Malformed`, or an `InputError` beyond a limit."""
    _check_model(header.get("model"), subject)
    model = header["model"]
    states, claims = model["states"], model["claims"]
    settings = {
        "method": one_of(METHODS),
        "tol": OrNull(_POSITIVE),
        "grid": OrNull((whole(1, _limits.SAVED_COEFFICIENTS.most),) * len(states)),
        "domain": Named((_ANY_NUMBER, _ANY_NUMBER)),
        "region": (_RANGE,) * len(states),
        "solver": one_of(SOLVERS),
        "time_step": OrNull(_NUMBER),
        "expansion": OrNull(dict.fromkeys(states, _NUMBER)),
    }
    priced = {"names": [one_of(claims)], "failure": IfPresent(one_of(FAILURES)), "reason": IfPresent(str)}
    check(header, {"settings": settings, "seconds": number(least=0), "warnings": [str], "claims": [priced]}, "header")
    for name, ends in header["settings"]["domain"].items():
        require(name in states and float(ends[0]) < float(ends[1]), "settings.domain", "is not a range of a state")
    estimates = _Estimates(model, shape_of, subject)
    estimates.check(header.get("estimate"), list(model["equations"]), "estimate")
    for index, claim in enumerate(header["claims"]):
        if "failure" in claim:
            require("reason" in claim, f"claims[{index}].reason", "is missing")
        else:
            estimates.check(claim.get("estimate"), [*model["equations"], *claim["names"]], f"claims[{index}].estimate")
    return list(estimates.shapes)


def _check_model(model: Any, subject: str) -> None:
    names = {"states": Named(_STATE), "equations": Named({}), "claims": Named({}), "outputs": Named(_ANYTHING)}
    check(model, names | {"terms": Value("a list", lambda terms: isinstance(terms, list))}, "model")
    states, unknowns = model["states"], [*model["equations"], *model["claims"]]
    require(states and model["equations"] and model["outputs"], "model", "lacks states, equations or outputs")
    require(len(set(unknowns)) == len(unknowns), "model.claims", "repeats an unknown")
    check(model, {"chains": IfPresent(Named([_NUMBER]))}, "model")
    chains = model.get("chains", {})
    phases = math.prod(map(len, chains.values()))
    require(0 < phases <= len(model["equations"]), "model.chains", "do not fit the equations")
    are_distinct = all(len(set(values)) == len(values) and name not in states for name, values in chains.items())
    require(are_distinct, "model.chains", "repeat a value or a state")
    _check_terms(model["terms"], list(states), unknowns, subject)
    term, output, side = (
        whole(0, len(model["terms"]) - 1),
        one_of(model["outputs"]),
        (whole(0, len(states) - 1), whole(0, 1)),
    )
    equation = {
        "residual": term,
        "mass": term,
        "guess": term,
        "slack": OrNull(term),
        "impulses": IfPresent([(term, term, [one_of(states)])]),
        "positive": bool,
        "runaway": str,
        "boundary": str,
    }
    event = {
        "rate": term,
        "discount": term,
        "targets": (term,) * len(states),
        "phases": (whole(0, phases - 1),) * phases,
        "source": Value("a jump's number or a chain", lambda source: type(source) is int or source in list(chains)),
        "column": whole(0, phases - 1),
    }
    rules = {
        "name": str,
        "parameters": Named(_ANYTHING),
        "equations": Named(equation),
        "claims": Named(equation),
        "priced": [one_of(model["equations"])],
        "drift": (term,) * len(states),
        "loadings": ([term],) * len(states),
        "outputs": Named(term),
        "conditions": [(side, Named(term))],
        "free_edges": [(side, term, _NUMBER)],
        "rate": OrNull(term),
        "prices_of_risk": [term],
        "warn_if": Named(term),
        "labels": Named(_ANYTHING),
        "featured": [output],
        "moments": [output],
        "events": IfPresent([event]),
        "scalars": IfPresent([one_of(model["equations"])]),
    }
    check(model, rules, "model")
    cash_flow = {"growth": term, "loadings": [term], "jumps": (term,) * len(model.get("events", ()))}
    check(model, {"cash_flows": IfPresent(Named(cash_flow))}, "model")
    require(len(set(map(len, model["loadings"]))) == 1, "model.loadings", "differ in length")
    check([list(edge) for _, edge in model["conditions"]], [[one_of(unknowns)]], "model.conditions")


def _check_terms(terms: list[Any], states: list[str], unknowns: list[str], subject: str) -> None:
    """Each term is a leaf, or an operation on as many earlier terms as it takes."""
    _limits.SAVED_TERMS.check(len(terms), subject)
    state, jets = one_of(states), 0
    leaves = {"constant": (str, _ANY_NUMBER), "state": (str, state), "jet": (str, one_of(unknowns), [state])}
    leaves |= {
        "phase": (str,),
        "function": (*leaves["jet"], Value("all states or none", lambda own: own in ([], states))),
    }
    for index, term in enumerate(terms):
        where = f"model.terms[{index}]"
        require(isinstance(term, list) and term and isinstance(term[0], str), where, "names no operation")
        operation, *arguments = term
        if operation in leaves:
            check(term, leaves[operation], where)
        else:
            require(operation in OPERATIONS, where, "has an unknown operation")
            arities = (1, 1 + len(states)) if operation == "at" else (_ARITIES[operation],)
            require(len(arguments) in arities, where, f"gives {operation} the wrong number of arguments")
            require(all(type(k) is int and 0 <= k < index for k in arguments), where, "refers to no earlier term")
            for place, k in enumerate(arguments):
                is_function = terms[k][0] == "function"
                require(is_function == (operation == "at" and place == 0), where, "misuses a function")
                require(not is_function or len(terms[k][3]) == len(arguments) - 1, where, "misses a state")
        if operation in ("jet", "function"):
            jets += 1
            _limits.SAVED_ORDER.check(len(term[2]), subject)
    _limits.SAVED_TERM_JETS.check(len(terms) * jets, subject)


def _approximant_rules(states: Sequence[str], unknowns: Sequence[str]) -> Data:
    axis = {
        "state": _STATE,
        "bounds": _RANGE,
        "ends": (one_of([EDGE, NATURAL, WALL, SOFT, HARD, JOIN]),) * 2,
        "cluster": (number(least=0),) * 2,
        "margin": number(least=math.ulp(0), most=1e30),
        "focus": IfPresent(OrNull((_NUMBER, Value("a width", lambda width: width == "inf" or _POSITIVE.holds(width))))),
        "bare": IfPresent((bool, bool)),
        "trusted": IfPresent((whole(0, _limits.SAVED_COEFFICIENTS.most),) * 2),
        "breaks": IfPresent([_NUMBER]),
    }
    piece = {
        "axes": tuple({"name": one_of([name]), **axis} for name in states),
        "spline": OrNull((whole(1, _HIGHEST_SPLINE_DEGREE), number(0, 1))),
        "series": dict.fromkeys(unknowns, str),
        "binding": OrNull([str]),
        "mesh": IfPresent({"breaks": [_NUMBER], "powers": [one_of([LINEAR, ROOT, LOG])], "anchors": [_NUMBER]}),
        "curves": IfPresent(
            {
                "across": whole(0, 1),
                "breaks": [_NUMBER],
                "regimes": [[str]],
                "followed": [(_ANY_NUMBER,) * 2],
                "places": str,
                "fan": OrNull((_NUMBER,) * 3),
            }
        ),
        "by_slope": IfPresent([one_of(unknowns)]),
    }
    end = {"anchor": _NUMBER, "powers": Named(_ANY_NUMBER), "held": [str], "singular": bool, "undefined": bool}
    return {"pieces": [piece], "boundaries": Named([_NUMBER]), "ends": IfPresent([end])}


def _estimate_rules(states: Sequence[str], unknowns: Sequence[str]) -> Data:
    solved = _approximant_rules(states, unknowns)
    return {
        "best": solved,
        "coarser": [solved],
        "finer": OrNull(solved),
        "truncated": [solved],
        "perturbed": [solved],
        "blurs": IfPresent([{"curve": whole(0, sys.maxsize), "table": str, "side": whole(-1, 1)}]),
        "reference": OrNull({"reference": one_of([None])}),
        "domain": [_RANGE],
        "region": (_RANGE,) * len(states),
        "safety": number(least=1),  # less would narrow the bar below the differences behind it
        "carry": number(0, 1),
        "local": bool,
        "missed": str,
    }


class _Estimates:
    """Checks a file's estimates against its model and its arrays, and counts what they would cost."""

    def __init__(self, model: Data, shape_of: Callable[[str], Shape], subject: str) -> None:
        self._model, self._shape_of, self._subject = model, shape_of, subject
        self.shapes: dict[str, Shape] = {}
        self._coefficients = 0

    def check(self, data: Any, unknowns: Sequence[str], where: str) -> None:
        states = list(self._model["states"])
        check(data, _estimate_rules(states, unknowns), where)
        require(len(data["domain"]) in (0, len(states)), f"{where}.domain", "does not fit the states")
        if data["reference"]:
            self.check(data["reference"], unknowns, f"{where}.reference")
        else:
            require(data["coarser"] or data["finer"] or data["missed"], where, "has no other grid to compare with")
        solved = {"best": data["best"]} | ({"finer": data["finer"]} if data["finer"] else {})
        for kind in ("coarser", "truncated", "perturbed"):
            solved |= {f"{kind}[{index}]": own for index, own in enumerate(data[kind])}
        sizes = [self._check_approximant(own, unknowns, f"{where}.{kind}") for kind, own in solved.items()]
        for blur in data.get("blurs", ()):
            curves, rows = data["best"]["pieces"][0].get("curves"), self._take(blur["table"])[:-1]
            has_curve = curves and blur["curve"] < len(curves["breaks"])
            require(has_curve and rows == (4,), f"{where}.blurs", "do not fit")
        # An error bar evaluates every output of each of these between the nodes of the best one.
        samples = [max(2 * max(nodes), _FEWEST_SAMPLES) for nodes in zip(*(nodes for nodes, _ in sizes), strict=True)]
        work = math.prod(samples) * len(self._model["outputs"]), max(samples) * max(width for _, width in sizes)
        _limits.SAVED_SAMPLES.check(max(work), self._subject)

    def _check_approximant(self, data: Data, unknowns: Sequence[str], where: str) -> tuple[list[int], int]:
        """Its nodes along each state, and the most coefficients that one point takes along any."""
        pieces = data["pieces"]
        require(pieces, f"{where}.pieces", "is empty")
        require(len(data.get("ends", ())) in (0, 2), f"{where}.ends", "should be none or two")
        require(len({"mesh" in piece for piece in pieces}) == 1, f"{where}.pieces", "are of different kinds")
        require(len(pieces) == 1 or len(pieces[0]["axes"]) == 1, f"{where}.pieces", "are several, with several states")
        for left, right in pairwise(piece["axes"][0]["bounds"] for piece in pieces):
            require(left[1] == right[0], f"{where}.pieces", "do not meet")
        sizes = [self._check_piece(piece, unknowns, f"{where}.pieces[{k}]") for k, piece in enumerate(pieces)]
        return [sum(along) for along in zip(*(nodes for nodes, _ in sizes), strict=True)], max(w for _, w in sizes)

    def _check_piece(self, piece: Data, unknowns: Sequence[str], where: str) -> tuple[Shape, int]:
        for axis in piece["axes"]:
            nested = (self._model["states"][axis["name"]]["range"], axis["state"]["range"], axis["bounds"])
            for outer, inner in pairwise([float(end) for end in ends] for ends in nested):
                require(outer[0] <= inner[0] and inner[1] <= outer[1], f"{where}.axes", "leave a state's range")
        require(len(piece["series"]) == len(unknowns), f"{where}.series", "has an unknown that the model lacks")
        shapes = {self._take(name) for name in piece["series"].values()}
        shape = shapes.pop()
        require(
            not shapes and len(shape) == len(piece["axes"]) + ("mesh" in piece), where, "has series of the wrong shape"
        )
        require(min(shape[-len(piece["axes"]) :]) > 1, where, "has a series with one coefficient")
        if "curves" in piece or any(axis.get("breaks") for axis in piece["axes"]):
            self._check_patches(piece, shape, where)
        if piece["spline"] and "mesh" not in piece:
            return shape, piece["spline"][0] + 1
        width = max(shape[-len(piece["axes"]) :])
        _limits.SAVED_SERIES_LENGTH.check(width, self._subject)
        if "mesh" not in piece:
            return shape, width
        require(len(piece["axes"]) == 1 and "by_slope" in piece, where, "cannot have a mesh")
        _check_mesh(piece["mesh"], shape[0], f"{where}.mesh")
        return (shape[0] * shape[1],), width

    def _check_patches(self, piece: Data, shape: Shape, where: str) -> None:
        require(len(shape) > 1 and "mesh" not in piece and not piece["spline"], where, "cannot have patches")
        for axis, n in zip(piece["axes"], shape, strict=True):
            breaks, ends = axis.get("breaks", []), coordinate(decode_state(axis["state"]), axis["bounds"])
            require(
                all(a < b for a, b in pairwise([ends[0], *breaks, ends[1]])),
                f"{where}.axes",
                "have breaks out of order",
            )
            require(
                n % (len(breaks) + 1) == 0 and n > 2 * len(breaks) + 2, where, "has series that do not fit its breaks"
            )
        if curves := piece.get("curves"):
            count, across = len(curves["breaks"]), curves["across"]
            is_whole = len(shape) == 2 and 0 < count == len(curves["followed"]) == len(curves["regimes"]) - 1
            require(
                is_whole and self._take(curves["places"]) == (count, shape[1 - across]), f"{where}.curves", "do not fit"
            )
            own = [y for y in piece["axes"][across].get("breaks", []) if y in curves["breaks"]]
            require(own == curves["breaks"], f"{where}.curves", "are not among the breaks")
            spreads = Fan(*curves["fan"]).spread(np.array(piece["axes"][across]["bounds"])) if curves["fan"] else 1
            require(bool(np.all(spreads > 0)), f"{where}.curves", "have lines that cross")

    def _take(self, name: str) -> Shape:
        require(name not in self.shapes, name, "is used twice")
        self.shapes[name] = self._shape_of(name)
        self._coefficients += math.prod(self.shapes[name])
        _limits.SAVED_COEFFICIENTS.check(self._coefficients, self._subject)
        return self.shapes[name]


def _check_mesh(mesh: Data, segments: int, where: str) -> None:
    lengths = {len(mesh["breaks"]) - 1, len(mesh["powers"]), len(mesh["anchors"])}
    require(lengths == {segments}, where, "and its series differ in length")
    breaks, anchors = (np.array(mesh[key], dtype=float) for key in ("breaks", "anchors"))
    require((breaks[:-1] <= breaks[1:]).all(), f"{where}.breaks", "do not increase")
    inside = (breaks[:-1] < anchors) & (anchors < breaks[1:]) & (np.array(mesh["powers"]) != LINEAR)
    require(not inside.any(), f"{where}.anchors", "lie inside their segments")
