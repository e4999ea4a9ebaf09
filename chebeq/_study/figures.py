"""The figures. Matplotlib loads only when one is drawn."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from chebeq._discrete.axis import HARD, NATURAL, SOFT
from chebeq._errors import InputError, NoSolutionError, unknown_name
from chebeq._files.table import Table
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._solve.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from chebeq._study.stationary import Distribution


def _panels(count: int, width: float = 3.6, height: float = 2.8) -> tuple[Figure, list[Any]]:
    from matplotlib import pyplot

    if count == 0:
        raise InputError("There is nothing to draw. Name at least one output that has a value.")
    columns = min(count, 3 if count in (5, 6, 9) else 2 if count == 4 else 4)
    rows = math.ceil(count / columns)
    size = (max(width * columns, 5), max(height * rows, 3.4))
    figure, grid = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for spare in grid.flat[count:]:
        spare.remove()
    for panel in grid.flat[:count]:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def _label(system: System, name: str) -> str:
    return system.labels.get(name, name.replace("_", " ").replace("$", r"\$"))


def _legend(figure: Figure, panel: Any) -> None:
    handles, labels = panel.get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=min(len(handles), 6), frameon=False)


def _span(solution: Solution, state: str, count: int) -> Array:
    """All of a bounded state but the tips of natural edges, or the region of an unbounded one."""
    axis = (solution._estimate.reference or solution._estimate).best.axes[list(solution.domain).index(state)]
    low, high = solution.region[state] if {SOFT, HARD} & set(axis.ends) else axis.bounds
    insets = [(high - low) / 100 * (end == NATURAL) for end in axis.ends]
    return np.linspace(low + insets[0], high - insets[1], count)


def _frame(panel: Any, values: Array, may_blow_up: bool) -> None:
    """Neither magnify the rounding in a constant, nor let a blow-up at a natural edge flatten the rest."""
    size, (low, high) = max(1, np.abs(values).max()), np.quantile(values, [0.25, 0.75])
    if np.ptp(values) < 1e-7 * size:
        panel.set_ylim(low - 0.01 * size, high + 0.01 * size)
    elif may_blow_up and np.ptp(values) > 20 * (high - low) > 1e-3 * np.ptp(values):
        panel.set_ylim(
            max(values.min(), 2 * low - high) - (high - low) / 10, min(values.max(), 2 * high - low) + (high - low) / 10
        )


def solution_figure(solution: Solution, outputs: Sequence[str] | None, along: str | None) -> Figure:
    system, centre = solution._task.system, solution._centre()
    along = along or next(iter(centre))
    if along not in centre:
        raise unknown_name("state", along, centre)
    names = solution._chosen(outputs, system.featured or solution.outputs[:12])
    figure, panels = _panels(len(names))
    x = _span(solution, along, 600)
    slices: list[tuple[str, dict[str, Any]]] = [("", centre)]
    if other := next((name for name in centre if name != along), None):
        low, high = solution.region[other]
        levels = (low + (centre[other] - low) / 5, centre[other], high - (high - centre[other]) / 5)
        rounded = [float(np.clip(float(f"{level:.2g}"), low, high)) for level in levels]
        slices = [
            (f"{_label(system, other)} = {s:.3g}", centre | {other: s})
            for s in (rounded if len(set(rounded)) == 3 else levels)
        ]
    marks = [("free boundary", ":", s) for places in solution._estimate.best.boundaries.values() for s in places]
    with suppress(NoSolutionError):
        if not other and x[0] < solution.steady_state[along] < x[-1]:
            marks.append(("steady state", "--", solution.steady_state[along]))
    for name, panel in zip(names, panels, strict=True):
        for label, point in slices:
            panel.plot(x, solution[name](**{**point, along: x}), label=label)
        for label, style, s in marks:
            panel.axvline(s, color="0.4", linestyle=style, linewidth=1, label=f"{label} at {s:.4g}")
        _frame(
            panel,
            np.array([line.get_ydata() for line in panel.lines[: len(slices)]]),
            "natural" in system.states[along].edges,
        )
        panel.ticklabel_format(useOffset=False)
        panel.set(title=_label(system, name), xlabel=_label(system, along))
    _legend(figure, panels[0])
    return figure


def loglinear_figure(exact: Solution, linear: Solution, names: Sequence[str]) -> Figure:
    """The error over the first two states, in percent for outputs that stay clear of zero."""
    system, centre = exact._task.system, exact._centre()
    shown = list(centre)[:2]
    figure, panels = _panels(len(names), width=4.2, height=3.1)
    lines = [np.linspace(exact.region[s][0], exact.region[s][1], 61 if len(shown) == 2 else 400) for s in shown]
    grid = centre | dict(zip(shown, np.meshgrid(*lines), strict=True))
    for name, panel in zip(names, panels, strict=True):
        true = exact[name](**grid)
        error, unit = linear[name](**grid) - true, ""
        if np.abs(true).min() > 0.1 * np.abs(true).max() and np.ptp(np.sign(true)) == 0:
            error, unit = 100 * error / np.abs(true), ", %"
        if len(shown) == 1:
            panel.axhline(0, color="0.7", linewidth=0.8)
            panel.plot(lines[0], error)
        else:
            limit = max(np.abs(error).max(), 1e-12)
            figure.colorbar(panel.contourf(*lines, error, levels=12, cmap="RdBu_r", vmin=-limit, vmax=limit))
            panel.set_ylabel(_label(system, shown[1]))
        panel.set(title=f"error in {_label(system, name)}{unit}", xlabel=_label(system, shown[0]))
    figure.suptitle("Log-linear minus global")
    return figure


def marginals_figure(distribution: Distribution, system: System) -> Figure:
    figure, panels = _panels(len(system.states))
    for state, panel in zip(system.states, panels, strict=True):
        low, high = np.clip(distribution.quantile(state, [1e-4, 1 - 1e-4]).value, *distribution._solution.domain[state])
        x = np.linspace(low, high, 400)
        panel.plot(x, distribution.density(**{state: x}).value)
        panel.set(xlabel=_label(system, state), ylabel="density", ylim=(0, None))
    return figure


def _groups(table: Table, *keys: str) -> dict[Any, dict[str, list[Any]]]:
    """The table's columns, split by the values in the key columns."""
    groups: dict[Any, dict[str, list[Any]]] = {}
    for row in table.rows:
        for column, cell in row.items():
            groups.setdefault(tuple(row[key] for key in keys), {}).setdefault(column, []).append(
                np.nan if cell is None else cell
            )
    return groups


def response_figure(table: Table, system: System) -> Figure:
    groups = _groups(table, "output")
    figure, panels = _panels(len(groups))
    for ((name,), own), panel in zip(groups.items(), panels, strict=True):
        panel.plot(own["horizon"], own["response"], label="global")
        panel.plot(own["horizon"], own["log-linear"], "--", label="log-linear")
        panel.set(title=_label(system, name), xlabel="horizon")
    figure.suptitle(table.title)
    _legend(figure, panels[0])
    return figure


def sweep_figure(table: Table, parameters: Sequence[str], names: Sequence[str], system: System) -> Figure:
    figure, panels = _panels(len(names))
    for name, panel in zip(names, panels, strict=True):
        for others, own in _groups(table, *parameters[1:]).items():
            label = ", ".join(f"{_label(system, p)} = {value}" for p, value in zip(parameters[1:], others, strict=True))
            x, y = own[parameters[0]], [np.nan if isinstance(cell, str) else cell for cell in own[name]]
            panel.plot(x, y, ".-", label=label)
        if failed := [row[parameters[0]] for row in table.rows if row["status"] == "failed"]:
            panel.plot(
                failed,
                [0.03] * len(failed),
                "x",
                color="firebrick",
                transform=panel.get_xaxis_transform(),
                label="failed",
            )
        panel.set(title=_label(system, name), xlabel=_label(system, parameters[0]))
    _legend(figure, panels[0])
    return figure


def agreement_figure(table: Table) -> Figure:
    names = list(dict.fromkeys(table["output"]))
    figure, [panel] = _panels(1, width=7, height=1.5 + 0.2 * len(names))
    for ((pair,), own), marker in zip(_groups(table, "methods").items(), "osD^v<>ph*xo+.|", strict=False):
        ratio = np.maximum(np.divide(own["difference"], own["error bars"]), 1e-4)
        panel.plot(ratio, [names.index(name) for name in own["output"]], marker, fillstyle="none", label=pair)
    panel.axvline(1, color="firebrick", label="limit of agreement")
    panel.set(xscale="log", xlabel="largest difference / sum of the error bars", ylim=(len(names) - 0.5, -0.5))
    panel.set_yticks(range(len(names)), names)
    _legend(figure, panel)
    return figure


def coefficient_sizes(solution: Solution, unknown: str, axis: int) -> Array:
    """The largest coefficient of each degree along one axis."""
    series = np.abs([piece.coefficients[unknown] for piece in solution._estimate.best.pieces])
    return series.max(axis=tuple(k for k in range(series.ndim) if k != axis + 1))


def convergence_figure(tables: Mapping[str, Table], reference: Solution) -> Figure:
    system = reference._task.system
    figure, panels = _panels(4 + ("walls" in tables), width=4.2, height=3.3)
    for panel, x, y in zip(
        panels, ("nodes", "seconds", "nodes"), ("error", "error", "residual between nodes"), strict=False
    ):
        for (method,), own in _groups(tables["grids"], "method").items():
            panel.loglog(own[x], np.maximum(own[y], 1e-17), ".-", label=method)
        panel.set(xlabel=x, ylabel=y)
        panel.tick_params(which="minor", labelbottom=False)
    for k, state in enumerate(system.states):
        sizes = np.max([coefficient_sizes(reference, unknown, k) for unknown in system.equations], axis=0)
        panels[3].semilogy(
            np.maximum(sizes, 1e-18), "o+x"[k % 3], color="0.2", markersize=3, label=f"in {_label(system, state)}"
        )
    panels[3].set(xlabel="degree", ylabel="largest Chebyshev coefficient")
    panels[3].legend(frameon=False)
    for own in _groups(tables["walls"]).values() if "walls" in tables else ():
        panels[4].semilogy(own["distance"], np.maximum(own["difference"], 1e-17), "k.-", label="change at the centre")
        panels[4].semilogy(own["distance"], own["error bar"], "k:", label="its error bar")
        panels[4].set(xlabel="walls' distance from the region, relative", ylabel="effect of the walls")
        panels[4].legend(frameon=False)
    figure.suptitle(f"{system.name}: {tables['grids'].title[0].lower()}{tables['grids'].title[1:]}")
    _legend(figure, panels[0])
    return figure
