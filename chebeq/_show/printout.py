"""How a solution shows itself in a terminal and a notebook."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterator, Mapping

import numpy as np

from chebeq._model.variables import Interval
from chebeq._names import family_of
from chebeq._solve.result import Result
from chebeq._solve.task import show_grid
from chebeq._spelling import printable


def show_point(point: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in point.items())


def _ranges(ranges: Mapping[str, Interval]) -> str:
    return ", ".join(f"{name} in [{low:.4g}, {high:.4g}]" for name, (low, high) in ranges.items())


def _reflections(result: Result) -> Iterator[str]:
    for (state, place), labels in result.reflections.items():
        names = dict.fromkeys(family_of(label) for label in labels)
        yield f"{state} = {place:.4g} reflects: zero slope imposed on {', '.join(names)}"


def summary(result: Result) -> list[tuple[str, str]]:
    best, (resolution, walls) = result.estimate.best, result.errors
    patches = tuple(len(axis.breaks) + 1 for axis in best.axes)
    pieces = len(best.layout.segments or best.pieces)
    parts = (
        f" on each of {pieces} pieces"
        if pieces > 1
        else f" on each of {show_grid(patches)} patches" * (max(patches) > 1)
    )
    rows = [("grid", f"{show_grid(result.grid)} nodes{parts}")]
    error = f"{result.error:.1e} in the region (resolution {resolution:.1e}, walls {walls:.1e})"
    if result.task.expansion:
        rows = [("around", show_point(result.task.expansion))]
        error = f"{result.error:.1e} in the region, against the global solution"
    rows += [("domain", _ranges(result.domain)), ("region", _ranges(result.region)), ("error", error)]
    rows += [("edge", text) for text in _reflections(result)]
    for name, values in result.system.chains.items():
        rows.append(("chain", f"{name} in {{{', '.join(f'{value:.6g}' for value in values)}}}"))
    rows += [("scalar", f"{name} = {value:.12g} ± {error:.1e}") for name, (value, error) in result.scalars.items()]
    for name, given, places, errors in result.curve_samples(3):
        first, second = result.domain
        texts = [
            f"{first} = {a:.9g} ± {e:.1e} at {second} = {b:.4g}" for a, b, e in zip(places, given, errors, strict=True)
        ]
        rows.append(("boundary", f"{name}: {', '.join(texts) or 'a curve'}"))
    for name, places in result.free_boundaries.items():
        if result.curves.get(name):
            continue
        found = zip(np.atleast_1d(places), np.atleast_1d(result.free_boundary_errors[name]), strict=True)
        text = ", ".join(f"{place:.12g} ± {error:.1e}" for place, error in found)
        rows.append(("boundary", f"{name}: {text or 'none inside the domain'}"))
    return [*rows, ("time", f"{result.seconds:.2f} s"), *(("warning", note) for note in result.notes)]


def heading(result: Result) -> str:
    return f"{result.system.name} solved by {result.method}"


def as_text(result: Result, with_outputs: bool = True) -> str:
    rows = summary(result) + [("outputs", ", ".join(result.outputs))] * with_outputs
    lines = (textwrap.fill(text, 100, initial_indent=f"  {key:<10}", subsequent_indent=" " * 12) for key, text in rows)
    return printable("\n".join([heading(result), *lines]))


def as_html(result: Result) -> str:
    rows = [*summary(result), ("outputs", ", ".join(result.outputs))]
    cells = "".join(
        f"<tr><th>{key}</th><td style='text-align:left'>{html.escape(text)}</td></tr>" for key, text in rows
    )
    return f"<table><caption>{html.escape(heading(result))}</caption>{cells}</table>"
