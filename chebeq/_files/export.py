"""A solution's values on a grid, for other programs."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from chebeq import _limits
from chebeq._discrete.method import by_dimension
from chebeq._errors import InputError, shortened
from chebeq._files.atomic import AnyPath, atomic_write, checked_target
from chebeq._files.table import csv_lines
from chebeq._model.encoding import plain
from chebeq._model.program import Array
from chebeq._names import by_known_name, distinct
from chebeq._solve.result import Result
from chebeq._spelling import in_ascii

EXPORT_SUFFIXES = (".csv", ".mat")
_CHUNK = 50_000  # points at a time, since an error bar needs far more memory than its result
_MATLAB_NAME_LENGTH = 63


def export(result: Result, path: AnyPath, outputs: Sequence[str] | None, at: Mapping[str, Any] | None) -> None:
    suffix = checked_target(path, EXPORT_SUFFIXES).suffix.lower()
    lines = _lines(result, at, 1 if isinstance(outputs, str) else len(result.outputs if outputs is None else outputs))
    chosen = dict.fromkeys(result.chosen(outputs, result.outputs))
    states = result.system.space.formulas()
    names = [name for name in chosen if result.system.outputs[name] is not states.get(name)]  # a state has its column
    (_write_matlab if suffix == ".mat" else _write_csv)(path, result, lines, names)


def _lines(result: Result, at: Mapping[str, Any] | None, outputs: int) -> dict[str, Array]:
    """Each state's points. They are counted before any are copied."""
    if at is not None and not isinstance(at, Mapping):
        raise InputError(f"at must map each state's name to its points, not {shortened(repr(at))}.")
    count = by_dimension((201, 41, 11), len(result.region))
    given = {name: np.linspace(low, high, count) for name, (low, high) in result.region.items()}
    given |= {name: np.array(values) for name, values in result.system.chains.items()}
    given |= by_known_name("state", at or {}, given)
    try:
        sizes = [len(points) if isinstance(points, range) else int(np.size(points)) for points in given.values()]
    except (ValueError, OverflowError) as error:
        raise InputError(f"at must give each state a list of numbers: {error}") from None
    subject = f"An export of {' × '.join(f'{size:,}' for size in sizes)} points, with values and errors,"
    _limits.EXPORT_NUMBERS.check(math.prod(sizes) * (len(sizes) + 2 * outputs), subject)
    return {name: np.ravel(points) for name, points in given.items()}


def _chunks(result: Result, lines: Mapping[str, Array], names: Sequence[str]) -> Iterator[Array]:
    """Rows of the states, and then each output's value and error. The last state runs fastest."""
    shape, outputs = [len(line) for line in lines.values()], [result.output(name) for name in names]
    for first in range(0, math.prod(shape), _CHUNK):
        places = np.unravel_index(np.arange(first, min(first + _CHUNK, math.prod(shape))), shape)
        states = {name: line[place] for (name, line), place in zip(lines.items(), places, strict=True)}
        found = [column for output in outputs for column in (output(**states), output.error(**states))]
        yield np.column_stack([*states.values(), *found])


def _write_csv(path: AnyPath, result: Result, lines: Mapping[str, Array], names: Sequence[str]) -> None:
    columns = distinct([*lines, *names, *(f"{name}_error" for name in names)])
    pairs = zip(columns[len(lines) :], columns[len(lines) + len(names) :], strict=False)
    with atomic_write(path) as file:
        file.write(csv_lines([[*lines, *(column for pair in pairs for column in pair)]]).encode())
        for rows in _chunks(result, lines, names):
            file.write(csv_lines(rows.tolist()).encode())


def _write_matlab(path: AnyPath, result: Result, lines: Mapping[str, Array], names: Sequence[str]) -> None:
    """Four structs, with arrays laid out as Matlab's ndgrid does."""
    from scipy.io import savemat

    def value(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            return item
        return float(item) if isinstance(item, int | float) else str(plain(item))

    shape = [len(line) for line in lines.values()]
    columns = np.empty((len(lines) + 2 * len(names), math.prod(shape)))
    for k, rows in enumerate(_chunks(result, lines, names)):
        columns[:, k * _CHUNK : (k + 1) * _CHUNK] = rows.T
    arrays, parameters = [column.reshape(shape) for column in columns], result.system.parameters
    structs = {
        "states": _struct(list(lines), arrays[: len(lines)]),
        "values": _struct(names, arrays[len(lines) :: 2]),
        "errors": _struct(names, arrays[len(lines) + 1 :: 2]),
        "parameters": _struct(list(parameters), list(map(value, parameters.values()))),
    }
    with atomic_write(path) as file:
        savemat(file, structs, long_field_names=True, do_compression=True, oned_as="column")


def _struct(names: Sequence[str], values: Sequence[Any]) -> dict[str, Any]:
    """The values under names that Matlab allows. A name that it allows already stays as it is."""
    spelt = {name: re.sub(r"^(?![A-Za-z])", "x", re.sub(r"[^A-Za-z0-9_]", "_", in_ascii(name))) for name in names}
    order = sorted(names, key=lambda name: spelt[name] != name)
    fields = dict(zip(order, distinct([spelt[name] for name in order], _MATLAB_NAME_LENGTH), strict=True))
    return {fields[name]: value for name, value in zip(names, values, strict=True)}
