"""The figure of a solution, and what all figures share. Matplotlib loads only when one is drawn."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from chebeq._discrete.axis import HARD, NATURAL, SOFT
from chebeq._errors import InputError, NoSolutionError
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._names import ByName, known_name
from chebeq._show.pyplot_figures import open_figure
from chebeq._solve.boundary import Boundary
from chebeq._solve.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAP_POINTS = 160
_MAP_DIGITS = 4  # of a map's range, beyond which no colour could show a difference


def new_figure(count: int, width: float = 3.6, height: float = 2.8) -> tuple[Figure, list[Any]]:
    if count == 0:
        raise InputError("There is nothing to draw. Name at least one output that has a value.")
    columns = min(count, 3 if count in (5, 6, 9) else 2 if count == 4 else 4)
    rows = math.ceil(count / columns)
    size = (max(width * columns, 5), max(height * rows, 3.4))
    figure = open_figure(size)
    grid = figure.subplots(rows, columns, squeeze=False)
    for spare in grid.flat[count:]:
        spare.remove()
    for panel in grid.flat[:count]:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def label_of(system: System, name: str) -> str:
    label = ByName(system.labels).get(name)
    return _literal(name.replace("_", " ")) if label is None else drawable(str(label))


def drawable(text: str) -> str:
    """Matplotlib knows only part of TeX, and would fail as late as the drawing. What it rejects is shown as typed."""
    from matplotlib import rcParams
    from matplotlib.cbook import is_math_text
    from matplotlib.mathtext import MathTextParser

    if "$" not in text or rcParams["text.usetex"]:
        return text
    lines = text.split("\n")
    try:
        for line in filter(is_math_text, lines):
            MathTextParser("path").parse(line)
    except (ValueError, RecursionError):
        return _literal(text)
    return "\n".join(line if is_math_text(line) else _literal(line) for line in lines)


def _literal(text: str) -> str:
    return text.replace(r"\$", "$").replace("$", r"\$")


def add_legend(figure: Figure, panel: Any) -> None:
    handles, labels = panel.get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=min(len(handles), 6), frameon=False)


def _span(result: Result, state: str, count: int) -> Array:
    """All of a bounded state but the tips of natural edges, or the region of an unbounded one."""
    axis = (result.estimate.reference or result.estimate).best.axes[list(result.domain).index(state)]
    low, high = result.region[state] if {SOFT, HARD} & set(axis.ends) else axis.bounds
    insets = [(high - low) / 100 * (end == NATURAL) for end in axis.ends]
    return np.linspace(low + insets[0], high - insets[1], count)


def _is_spike(values: Array) -> bool:
    """Whether a few points make most of the range, and not a whole zone beyond a jump."""
    return bool(np.ptp(np.quantile(values, [0.1, 0.9])) < np.ptp(values) / 4)


def _frame(panel: Any, values: Array, may_blow_up: bool) -> None:
    """Neither magnify the rounding in a constant, nor let a blow-up at a natural edge flatten the rest."""
    size, (low, high) = max(1, np.abs(values).max()), np.quantile(values, [0.25, 0.75])
    if np.ptp(values) < 1e-7 * size:
        panel.set_ylim(low - 0.01 * size, high + 0.01 * size)
    elif may_blow_up and np.ptp(values) > 20 * (high - low) > 1e-3 * np.ptp(values) and _is_spike(values):
        panel.set_ylim(
            max(values.min(), 2 * low - high) - (high - low) / 10, min(values.max(), 2 * high - low) + (high - low) / 10
        )


def _continuous(result: Result, along: str | None) -> str:
    return known_name(
        "continuous state" if result.system.chains else "state", along or next(iter(result.domain)), result.domain
    )


def _drawn(result: Result, outputs: Sequence[str] | None) -> list[str]:
    functions = [name for name in result.outputs if name not in result.system.scalars]
    return result.chosen(outputs, result.system.featured or functions[:12])


def _regimes(system: System) -> list[tuple[str, dict[str, float]]]:
    """Each phase's label, and the chains' values in it."""
    phases = map(system.space.values_in, range(len(system.space.phases)))
    return [(", ".join(f"{label_of(system, name)} = {s:.4g}" for name, s in own.items()), own) for own in phases]


def solution_figure(result: Result, outputs: Sequence[str] | None, along: str | None) -> Figure:
    system, centre = result.system, result.centre()
    along, names = _continuous(result, along), _drawn(result, outputs)
    figure, panels = new_figure(len(names))
    x = _span(result, along, 600)
    slices: list[tuple[str, dict[str, Any]]] = [("", centre)]
    other = next((name for name in centre if name != along), None)
    if system.chains:
        slices = [(label, centre | values) for label, values in _regimes(system)]
    elif other:
        low, high = result.region[other]
        levels = (low + (centre[other] - low) / 5, centre[other], high - (high - centre[other]) / 5)
        rounded = [float(np.clip(float(f"{level:.2g}"), low, high)) for level in levels]
        slices = [
            (f"{label_of(system, other)} = {s:.3g}", centre | {other: s})
            for s in (rounded if len(set(rounded)) == 3 else levels)
        ]
    marks = [("free boundary", ":", s) for places in result.estimate.best.boundaries.values() for s in places]
    with suppress(NoSolutionError):
        if not other and x[0] < result.steady_state[0][along] < x[-1]:
            marks.append(("steady state", "--", result.steady_state[0][along]))
    for name, panel in zip(names, panels, strict=True):
        for label, point in slices:
            panel.plot(x, result.output(name)(**{**point, along: x}), label=label)
            for place in (s for s in _crossings(result, along, point) if x[0] <= s <= x[-1]):
                colour, is_first = (
                    panel.lines[-1].get_color(),
                    "free boundary" not in panel.get_legend_handles_labels()[1],
                )
                height = np.interp(place, x, panel.lines[-1].get_ydata())
                panel.scatter(place, height, 18, "white", edgecolors=colour, zorder=3, label="free boundary" * is_first)
        for label, style, s in marks:
            panel.axvline(s, color="0.4", linestyle=style, linewidth=1, label=f"{label} at {s:.4g}")
        _frame(
            panel,
            np.array([line.get_ydata() for line in panel.lines[: len(slices)]]),
            "natural" in system.states[along].edges,
        )
        panel.ticklabel_format(useOffset=False)
        panel.set(title=label_of(system, name), xlabel=label_of(system, along))
    add_legend(figure, panels[0])
    return figure


def _crossings(result: Result, along: str, point: dict[str, float]) -> list[float]:
    """Where the curves cross one line of the figure."""
    given = int(along == next(iter(result.domain)))
    curves = [curve for own in result.curves.values() for curve in own]
    return [float(curve.traced(given, np.array([list(point.values())[given]]))[0]) for curve in curves]


def contour_figure(result: Result, outputs: Sequence[str] | None, along: str | None) -> Figure:
    system, centre = result.system, result.centre()
    if len(system.states) < 2:
        raise InputError(f"A contour map needs two states, and {system.name} has one. Leave contour out.")
    along = _continuous(result, along)
    other = next(name for name in centre if name != along)
    maps = [(name, *regime) for name in _drawn(result, outputs) for regime in _regimes(system)]
    figure, panels = new_figure(len(maps), width=4.0, height=3.0)
    x, y = (_span(result, state, _MAP_POINTS) for state in (along, other))
    lines = [
        own for curves in result.curves.values() for curve in curves for own in _traces(result, curve, along, x, y)
    ]
    for (name, regime, chains), panel in zip(maps, panels, strict=True):
        values = result.output(name)(**centre | chains | {along: x[None], other: y[:, None]})
        values = _without_noise(values)
        low, high = np.quantile(values, [0.005, 0.995])  # a blow-up at an edge must not take all the colours
        room = 0.01 * max(1, abs(high)) * (high - low < 1e-7 * max(1, abs(high)))
        levels = _round_levels(low - room, high + room)
        filled = panel.contourf(x, y, np.clip(values, levels[0], levels[-1]), levels)
        figure.colorbar(filled, ax=panel).formatter.set_useOffset(False)  # type: ignore[attr-defined]
        for k, line in enumerate(lines):
            panel.plot(*line, color="crimson", linewidth=1.5, label="free boundary" * (k == 0))
        title = label_of(system, name) + f" at {regime}" * bool(regime)
        panel.set(title=title, xlabel=label_of(system, along), ylabel=label_of(system, other))
        panel.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    add_legend(figure, panels[0])
    return figure


def _without_noise(values: Array) -> Array:
    """A plateau at a round level, as where a constraint binds, would otherwise flicker between two colours."""
    spread = np.ptp(np.quantile(values, [0.005, 0.995]))
    return np.round(values, _MAP_DIGITS - int(np.floor(np.log10(spread)))) if spread > 0 else values


def _round_levels(low: float, high: float) -> Array:
    from matplotlib.ticker import MaxNLocator

    return np.array(MaxNLocator(12).tick_values(low, high))


def _traces(result: Result, curve: Boundary, along: str, x: Array, y: Array) -> list[tuple[Array, Array]]:
    """A curve as a function of each state, since it may be a graph over only one, or over neither all the way."""
    first = list(result.domain).index(along)
    return [(x, curve.traced(first, x)), (curve.traced(1 - first, y), y)]
