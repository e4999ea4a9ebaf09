"""The figures of the studies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from chebeq._files.table import Table
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._show.figures import add_legend, drawable, label_of, new_figure, solution_figure
from chebeq._solve.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKED = 12  # a line through fewer points than this shows them, since it is only a guess in between


def loglinear_figure(exact: Result, linear: Result, names: Sequence[str]) -> Figure:
    """The error over the first two states, in percent for outputs that stay clear of zero."""
    system, centre = exact.system, exact.centre()
    shown = list(centre)[:2]
    figure, panels = new_figure(len(names), width=4.2, height=3.1)
    lines = [np.linspace(exact.region[s][0], exact.region[s][1], 61 if len(shown) == 2 else 400) for s in shown]
    grid = centre | dict(zip(shown, np.meshgrid(*lines), strict=True))
    for name, panel in zip(names, panels, strict=True):
        true = exact.output(name)(**grid)
        error, unit = linear.output(name)(**grid) - true, ""
        if np.abs(true).min() > 0.1 * np.abs(true).max() and np.ptp(np.sign(true)) == 0:
            error, unit = 100 * error / np.abs(true), ", %"
        if len(shown) == 1:
            panel.axhline(0, color="0.7", linewidth=0.8)
            panel.plot(lines[0], error)
        else:
            limit = max(np.abs(error).max(), 1e-12)
            figure.colorbar(panel.contourf(*lines, error, levels=12, cmap="RdBu_r", vmin=-limit, vmax=limit))
            panel.set_ylabel(label_of(system, shown[1]))
        panel.set(title=f"error in {label_of(system, name)}{unit}", xlabel=label_of(system, shown[0]))
    figure.suptitle("Log-linear minus global")
    return figure


def global_figure(exact: Result, names: Sequence[str]) -> Figure:
    figure = solution_figure(exact, names, None)
    figure.suptitle("The global solution, with no log-linear one to compare")
    return figure


def marginals_figure(densities: Mapping[str, tuple[Array, Array]], system: System) -> Figure:
    figure, panels = new_figure(len(densities))
    for (state, curve), panel in zip(densities.items(), panels, strict=True):
        panel.plot(*curve)
        panel.set(xlabel=label_of(system, state), ylabel="density", ylim=(0, None))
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
    figure, panels = new_figure(len(groups))
    for ((name,), own), panel in zip(groups.items(), panels, strict=True):
        panel.plot(own["horizon"], own["response"], label="global")
        panel.plot(own["horizon"], own["log-linear"], "--", label="log-linear")
        panel.set(title=label_of(system, name), xlabel="horizon")
    figure.suptitle(drawable(table.title))
    add_legend(figure, panels[0])
    return figure


def elasticity_figure(table: Table) -> Figure:
    kinds = [kind for kind in ("exposure", "price") if None not in table[kind]]
    figure, panels = new_figure(len(kinds))
    for kind, panel in zip(kinds, panels, strict=True):
        panel.axhline(0, color="0.7", linewidth=0.8)
        for (shock,), own in _groups(table, "shock").items():
            rows = zip(own["horizon"], own[kind], own[f"{kind} error"], strict=True)
            horizon, value, error = np.transpose(sorted(rows))
            [line] = panel.plot(horizon, value, ".-" if len(horizon) < _MARKED else "-", label=f"shock {shock}")
            panel.fill_between(horizon, value - error, value + error, color=line.get_color(), alpha=0.2, linewidth=0)
        panel.set(title=f"shock-{kind} elasticity", xlabel="horizon")
    figure.suptitle(drawable(table.title))
    add_legend(figure, panels[0])
    return figure


def sweep_figure(table: Table, parameters: Sequence[str], names: Mapping[str, str], system: System) -> Figure:
    """`names` gives the output that each column to draw holds."""
    figure, panels = new_figure(len(names))
    groups = _groups(table, *parameters[1:])
    for (column, name), panel in zip(names.items(), panels, strict=True):
        for others, own in groups.items():
            label = ", ".join(
                f"{label_of(system, p)} = {drawable(str(value))}"
                for p, value in zip(parameters[1:], others, strict=True)
            )
            x, y = _ticks(own[parameters[0]]), [np.nan if isinstance(cell, str) else cell for cell in own[column]]
            panel.plot(x, y, ".-", label=label)
        if failed := _ticks([row[parameters[0]] for row in table.rows if row["status"] == "failed"]):
            panel.plot(
                failed,
                [0.03] * len(failed),
                "x",
                color="firebrick",
                transform=panel.get_xaxis_transform(),
                label="failed",
            )
        panel.set(title=label_of(system, name), xlabel=label_of(system, parameters[0]))
    add_legend(figure, panels[0])
    return figure


def _ticks(values: Sequence[Any]) -> list[Any]:
    return [drawable(value) if isinstance(value, str) else value for value in values]


def agreement_figure(table: Table) -> Figure:
    names = list(dict.fromkeys(table["output"]))
    figure, [panel] = new_figure(1, width=7, height=1.5 + 0.2 * len(names))
    for ((pair,), own), marker in zip(_groups(table, "methods").items(), "osD^v<>ph*xo+.|", strict=False):
        ratio = np.maximum(np.divide(own["difference"], own["error bars"]), 1e-4)
        panel.plot(ratio, [names.index(name) for name in own["output"]], marker, fillstyle="none", label=pair)
    panel.axvline(1, color="firebrick", label="limit of agreement")
    panel.set(xscale="log", xlabel="largest difference / sum of the error bars", ylim=(len(names) - 0.5, -0.5))
    panel.set_yticks(range(len(names)), _ticks(names))
    add_legend(figure, panel)
    return figure


def coefficient_sizes(result: Result, unknown: str, axis: int) -> Array:
    """The largest coefficient of each degree along one axis."""
    best = result.estimate.best
    if best.layout.is_patched:
        blocks = (
            best.pieces[0]
            .coefficients[unknown]
            .reshape([m for n, own in zip(best.layout.nodes, best.grid, strict=True) for m in (n // own, own)])
        )
        return np.abs(blocks).max(axis=tuple(k for k in range(blocks.ndim) if k != 2 * axis + 1))
    series = np.abs(np.concatenate([piece.coefficients[unknown].reshape(-1, *best.grid) for piece in best.pieces]))
    if best.layout.zones:  # each segment has its own scale
        series = series / np.maximum(1, series.max(axis=1, keepdims=True))
    return series.max(axis=tuple(k for k in range(series.ndim) if k != axis + 1))


def convergence_figure(tables: Mapping[str, Table], reference: Result) -> Figure:
    system = reference.system
    figure, panels = new_figure(4 + ("walls" in tables), width=4.2, height=3.3)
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
            np.maximum(sizes, 1e-18), "o+x"[k % 3], color="0.2", markersize=3, label=f"in {label_of(system, state)}"
        )
    panels[3].set(xlabel="degree", ylabel="largest Chebyshev coefficient")
    panels[3].legend(frameon=False)
    for own in _groups(tables["walls"]).values() if "walls" in tables else ():
        panels[4].semilogy(own["distance"], np.maximum(own["difference"], 1e-17), "k.-", label="change at the centre")
        panels[4].semilogy(own["distance"], own["error bar"], "k:", label="its error bar")
        panels[4].set(xlabel="walls' distance from the region, relative", ylabel="effect of the walls")
        panels[4].legend(frameon=False)
    figure.suptitle(f"{system.name}: {tables['grids'].title[0].lower()}{tables['grids'].title[1:]}")
    add_legend(figure, panels[0])
    return figure


def calibration_figure(
    parameters: Mapping[str, Sequence[float]], targets: Mapping[str, tuple[Sequence[float], float]], system: System
) -> Figure:
    """Each target's fit and each parameter, by the steps of the search."""
    figure, panels = new_figure(len(targets) + len(parameters))
    for (name, (fits, target)), panel in zip(targets.items(), panels, strict=False):
        panel.plot(fits, "o-", label="fit")
        panel.axhline(target, color="0.4", linestyle="--", label="target")
        panel.set_title(label_of(system, name))
    for (name, values), panel in zip(parameters.items(), panels[len(targets) :], strict=True):
        panel.plot(values, "o-", color="C1")
        panel.set_title(label_of(system, name))
    for panel in panels:
        panel.set_xlabel("step")
        panel.xaxis.get_major_locator().set_params(integer=True)
    add_legend(figure, panels[0])
    return figure
