"""Formulas flattened into numpy calls. A routine holds none of a model's numbers, so that many models can share it."""

from __future__ import annotations

import operator
from collections.abc import Callable, Container, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from chebeq._model.expression import CACHE_SIZE, LEAVES, TWO, Expr, walk
from chebeq._model.operations import OPERATIONS

_INPUTS = ("state", "jet", "function")
_KEPT_MODELS = 8
_RUNS_BEFORE_FUSING = 8  # compiling costs as much as a few dozen runs save, so a routine must first show that it recurs
# Python's operators are ten times quicker than numpy's functions on numpy's scalars, and give the same bits.
_SYMBOLS = {"add": "{} + {}", "subtract": "{} - {}", "multiply": "{} * {}", "divide": "{} / {}", "negative": "-{}"}
_IN_PLACE = {
    "add": "{} += {}",
    "subtract": "{} -= {}",
    "multiply": "{} *= {}",
    "divide": "{} /= {}",
}  # a quarter quicker
_FUNCTIONS: dict[str, Callable[..., Any]] = OPERATIONS | {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
}


class _Step(NamedTuple):
    op: str
    result: int
    args: tuple[int, ...]
    is_in_place: bool  # whether the first argument's array can take the result


def _spans(terms: Sequence[Expr], fixed: Container[Expr]) -> dict[Expr, frozenset[Expr]]:
    """The inputs that each term draws on. Terms with the same inputs have the same shape."""
    spans: dict[Expr, frozenset[Expr]] = {}
    for term in terms:
        if term in fixed or term.op in LEAVES:
            spans[term] = frozenset(() if term in fixed else [term])
        else:
            spans[term] = frozenset().union(*map(spans.__getitem__, term.args))
    return spans


@lru_cache(_KEPT_MODELS)
def _converted(constants: tuple[float, ...]) -> tuple[list[Any], list[Any]]:
    """As numpy's scalars, and as arrays, which numpy would otherwise make of them at every use with an array."""
    scalars = list(map(np.float64, constants))
    return scalars, list(map(np.asarray, scalars))


class Routine:
    """Values sit in numbered registers: first the terms that are the same at every point, then the leaves."""

    def __init__(self, formulas: Sequence[Expr]) -> None:
        terms = walk(formulas)
        parameters = [term for term in terms if term.op == "parameter"]
        numbers = [term for term in terms if term.op in LEAVES and term.op not in (*_INPUTS, "parameter")]
        fixed = {term: i for i, term in enumerate([*parameters, *numbers])}
        self.parameters = [term.args[0] for term in parameters]
        # An impulse is zero wherever it can be evaluated.
        self._numbers = [np.float64(term.args[0] if term.op == "constant" else 0) for term in numbers]
        self._number_arrays = list(map(np.asarray, self._numbers))
        self._derived = []
        for term in terms:
            if term.op not in LEAVES and all(arg in fixed for arg in term.args):
                self._derived.append((_FUNCTIONS[term.op], [fixed[arg] for arg in term.args]))
                fixed[term] = len(fixed)
        self.leaves = [term for term in terms if term.op in _INPUTS]
        self.looks_elsewhere = any(leaf.op == "function" for leaf in self.leaves)
        register = fixed | {leaf: i for i, leaf in enumerate(self.leaves, len(fixed))}
        varying = [term for term in terms if term not in register]
        last_use = {arg: term for term in varying for arg in term.args}
        kept, free = {*formulas, *fixed}, list[int]()
        self._steps, self._size = list[_Step](), len(register)
        spans = _spans(terms, fixed)
        for term in varying:
            op, args = term.op, term.args
            if op == "power" and args[1] is TWO:
                op, args = "multiply", (args[0], args[0])
            # A register is used again once its value has served, which frees that array.
            served = [arg for arg in dict.fromkeys(term.args) if last_use[arg] is term and arg not in kept]
            spare = {arg for arg in served if arg.op in _SYMBOLS and spans[arg] == spans[term]}
            if op in ("add", "multiply") and args[1] in spare:
                args = args[::-1]
            free += [register[arg] for arg in served]
            if not free:
                free.append(self._size)
                self._size += 1
            # What gives a value elsewhere may keep the points that it was asked for.
            is_in_place = op in _IN_PLACE and args[0] in spare and not self.looks_elsewhere
            register[term] = free.pop(free.index(register[args[0]]) if is_in_place else -1)
            self._steps.append(_Step(op, register[term], tuple(register[arg] for arg in args), is_in_place))
        self._results = [register[formula] for formula in formulas]
        self._fixed_results = [fixed[formula] for formula in formulas if formula in fixed]
        self._given = len(fixed) + len(self.leaves)
        self._runs = [0, 0]  # without noise and with it
        self._fused: list[Callable[..., list[Any]] | None] = [None, None]

    def fixed_values(self, constants: Sequence[float], on_arrays: bool) -> list[Any]:
        """The terms that are the same at every point."""
        scalars, as_arrays = _converted(tuple(constants))
        values = [*map(scalars.__getitem__, self.parameters), *self._numbers]
        for function, args in self._derived:
            values.append(function(*map(values.__getitem__, args)))
        if not on_arrays:
            return values
        arrays = [*map(as_arrays.__getitem__, self.parameters), *self._number_arrays]
        arrays += map(np.asarray, values[len(arrays) :])
        for i in self._fixed_results:
            arrays[i] = values[i]
        return arrays

    def run(self, fixed: list[Any], leaves: list[Any], noise: Callable[[Any], Any] | None) -> list[Any]:
        is_noisy = noise is not None
        if (fused := self._fused[is_noisy]) is None:
            self._runs[is_noisy] += 1
            if self._runs[is_noisy] > _RUNS_BEFORE_FUSING:
                fused = self._fused[is_noisy] = self._compiled(is_noisy)
        if fused is not None:
            return fused(noise, *fixed, *leaves)
        values = fixed + leaves + [None] * (self._size - len(fixed) - len(leaves))
        for op, result, args, _ in self._steps:
            function = _FUNCTIONS[op]
            value = (
                function(values[args[0]], values[args[1]]) if len(args) == 2 else function(*[values[i] for i in args])
            )
            values[result] = noise(value) if noise else value
        return [values[i] for i in self._results]

    def _compiled(self, is_noisy: bool) -> Callable[..., list[Any]]:
        """The steps as one Python function.

        Its text is made of register numbers and keys of `OPERATIONS` alone, so a saved file can put no code in it.
        """

        def names(registers: Sequence[int]) -> list[str]:
            return [f"r{i:d}" for i in registers]

        calls = {op: _SYMBOLS.get(op) for op in OPERATIONS}
        lines = [f"def fused(noise, {', '.join(names(range(self._given)))}):"]
        for op, result, args, is_in_place in self._steps:
            call = calls[op] or f"{op}({', '.join(['{}'] * len(args))})"
            if is_noisy:
                line = f"r{result:d} = noise({call})"
            else:
                line = _IN_PLACE[op] if is_in_place else f"r{result:d} = {call}"
            lines.append(" " + line.format(*names(args)))
        lines.append(f" return [{', '.join(names(self._results))}]")
        scope: dict[str, Any] = {"__builtins__": {}, **OPERATIONS}
        exec(compile("\n".join(lines), "<formulas>", "exec"), scope)
        return scope["fused"]


@lru_cache(CACHE_SIZE)
def routine_for(formulas: tuple[Expr, ...]) -> Routine:
    return Routine(formulas)
