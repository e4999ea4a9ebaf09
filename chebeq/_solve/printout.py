"""How a solution shows itself in a terminal and a notebook."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from chebeq._model.variables import Interval
from chebeq._solve.task import show_grid

if TYPE_CHECKING:
    from chebeq._solve.solution import Solution


def show_point(point: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in point.items())


def _ranges(ranges: Mapping[str, Interval]) -> str:
    return ", ".join(f"{name} in [{low:.4g}, {high:.4g}]" for name, (low, high) in ranges.items())


def summary(solution: Solution) -> list[tuple[str, str]]:
    pieces, (resolution, walls) = len(solution._estimate.best.pieces), solution._errors
    rows = [("grid", f"{show_grid(solution.grid)} nodes" + (f" on each of {pieces} pieces" if pieces > 1 else ""))]
    error = f"{solution.error:.1e} in the region (resolution {resolution:.1e}, walls {walls:.1e})"
    if solution._task.expansion:
        rows = [("around", show_point(solution._task.expansion))]
        error = f"{solution.error:.1e} in the region, against the global solution"
    rows += [("domain", _ranges(solution.domain)), ("region", _ranges(solution.region)), ("error", error)]
    for name, places in solution.free_boundaries.items():
        found = zip(np.atleast_1d(places), np.atleast_1d(solution.free_boundary_errors[name]), strict=True)
        text = ", ".join(f"{place:.12g} ± {error:.1e}" for place, error in found)
        rows.append(("boundary", f"{name}: {text or 'none inside the domain'}"))
    return [*rows, ("time", f"{solution.seconds:.2f} s"), *(("warning", note) for note in solution._notes)]


def heading(solution: Solution) -> str:
    return f"{solution._task.system.name} solved by {solution.method}"


def as_text(solution: Solution, with_outputs: bool = True) -> str:
    rows = summary(solution) + [("outputs", ", ".join(solution.outputs))] * with_outputs
    lines = (textwrap.fill(text, 100, initial_indent=f"  {key:<10}", subsequent_indent=" " * 12) for key, text in rows)
    return "\n".join([heading(solution), *lines])


def as_html(solution: Solution) -> str:
    rows = [*summary(solution), ("outputs", ", ".join(solution.outputs))]
    cells = "".join(
        f"<tr><th>{key}</th><td style='text-align:left'>{html.escape(text)}</td></tr>" for key, text in rows
    )
    return f"<table><caption>{html.escape(heading(solution))}</caption>{cells}</table>"
