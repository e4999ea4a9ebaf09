"""A solution's values on a grid, for other programs."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from chebeq._discrete.method import by_dimension
from chebeq._errors import InputError, unknown_name
from chebeq._files.atomic import AnyPath, atomic_write, checked_target
from chebeq._files.table import Table
from chebeq._model.encoding import plain
from chebeq._solve.result import Result

EXPORT_SUFFIXES = (".csv", ".mat")


def export(result: Result, path: AnyPath, outputs: Sequence[str] | None, at: Mapping[str, Any] | None) -> None:
    suffix = checked_target(path, EXPORT_SUFFIXES).suffix.lower()
    count = by_dimension((201, 41, 11), len(result.region))
    lines = {name: np.linspace(low, high, count) for name, (low, high) in result.region.items()}
    for name, values in (at or {}).items():
        if name not in lines:
            raise unknown_name("state", name, lines)
        lines[name] = np.ravel(values)
    states = dict(zip(lines, np.meshgrid(*lines.values(), indexing="ij"), strict=True))
    names = [name for name in result.chosen(outputs, result.outputs) if name not in states]
    values = {name: result.output(name)(**states) for name in names}
    errors = {name: result.output(name).error(**states) for name in names}
    if suffix == ".mat":
        _write_matlab(
            path, {"states": states, "values": values, "errors": errors, "parameters": result.system.parameters}
        )
        return
    columns = [*states.items()]
    for name in names:
        columns += [(name, values[name]), (f"{name}_error", errors[name])]
    rows = np.column_stack([array.ravel() for _, array in columns]).tolist()
    Table("", [name for name, _ in columns], rows).save(path)


def _write_matlab(path: AnyPath, groups: Mapping[str, Mapping[str, Any]]) -> None:
    """Four structs, with arrays laid out as Matlab's ndgrid does."""
    from scipy.io import savemat

    def value(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            return item
        return float(item) if isinstance(item, int | float) else str(plain(item))

    structs = {group: {_matlab_name(k): value(v) for k, v in fields.items()} for group, fields in groups.items()}
    for group, fields in groups.items():
        if len(structs[group]) < len(fields):
            raise InputError(f"Two of {', '.join(fields)} get the same name in Matlab. Rename one, or export to .csv.")
    with atomic_write(path) as file:
        savemat(file, structs, long_field_names=True, do_compression=True, oned_as="column")


def _matlab_name(name: str) -> str:
    return re.sub(r"^(?![A-Za-z])", "x", re.sub(r"[^A-Za-z0-9_]", "_", name))[:63]
