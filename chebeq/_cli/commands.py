"""The commands that solve. Each returns its exit status."""

from __future__ import annotations

import math
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext, redirect_stdout
from typing import Any

import chebeq
from chebeq._cli import arguments as parse
from chebeq._cli.request import Request
from chebeq._cli.workers import executor_for
from chebeq._files.atomic import atomic_write, checked_target
from chebeq._files.export import EXPORT_SUFFIXES
from chebeq._files.table import TABLE_SUFFIXES, Table, as_json, write_text
from chebeq._names import distinct
from chebeq._show.printout import as_text, show_point
from chebeq._solution import result_of
from chebeq._solve.output import checked_point, with_chains
from chebeq._solve.quiet import without_warnings

_CURVE_SAMPLES = 21
_FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg")


def check_targets(a: Namespace) -> None:
    """Fail before the work if its results could not be written."""
    exports = EXPORT_SUFFIXES if a.command == "solve" else TABLE_SUFFIXES
    for flag, suffixes in (("plot", _FIGURE_SUFFIXES), ("export", exports), ("save", ()), ("save_params", (".json",))):
        if path := getattr(a, flag, None):
            checked_target(path, suffixes)
    if a.json and getattr(a, "csv", False):
        raise chebeq.InputError("Only one of --json and --csv can be printed. Write the other with --export.")


def _draw(path: str | None, plot: Callable[[], Any]) -> None:
    if path:
        import matplotlib

        matplotlib.use("agg")
        figure = plot()
        with atomic_write(path) as file:
            figure.savefig(file, format=checked_target(path).suffix[1:].lower(), dpi=130)


def _do_each(*steps: Callable[[], object]) -> None:
    """The work is done by now, so one result that cannot be delivered must not hold back the others."""
    failures = []
    for step in steps:
        try:
            step()
        except chebeq.ChebeqError as error:
            failures.append(error)
    if failures:
        raise failures[0]


def _print(text: str, is_csv: bool) -> None:
    out: Any = sys.stdout
    (out.write_untranslated if is_csv else out.write)(text)
    out.flush()


def _print_report(a: Namespace, report: chebeq.Report) -> None:
    _print(report.to_json() if a.json else report.table.to_csv() if a.csv else f"{report}\n", a.csv)


def _present(a: Namespace, report: chebeq.Report) -> int:
    _do_each(
        lambda: report.save(a.export) if a.export else None,
        lambda: _print_report(a, report),
        lambda: _draw(a.plot, report.plot),
    )
    return 0 if report.passed else 1


def solve(a: Namespace) -> int:
    request, out = Request(a), sys.stdout
    asked, places = request.outputs, [request.point(text, "--at") or {} for text in a.at]
    with redirect_stdout(sys.stderr):  # for --verbose
        solution = chebeq.solve(
            request.model, method=a.method, solver=a.solver, around=request.point(a.around, "--around"),
            start=chebeq.load(a.start) if a.start else None, verbose=a.verbose, **request.accuracy,
        )  # fmt: skip
        _do_each(  # any of these may price a claim, which is another solve
            lambda: solution.save(a.save) if a.save else None,
            lambda: solution.export(a.export, outputs=asked) if a.export else None,
            lambda: _print_solution(a, solution, asked, places, out),
            lambda: _draw(a.plot, lambda: solution.plot(asked, contour=a.contour)),
        )
    return 0


def _print_solution(
    a: Namespace, solution: chebeq.Solution, asked: list[str] | None, places: list[dict[str, float]], out: Any
) -> None:
    result = result_of(solution)
    names, notes = result.chosen(asked, result.outputs), result.missing(asked)
    space = result.system.space
    places = places or [result.centre() | space.values_in(phase) for phase in range(len(space.phases))]
    points = [_values_at(solution, point, names, None if asked else notes) for point in places]
    with redirect_stdout(out):  # tables are laid out for its code page
        _print(_solution_text(a, solution, points, notes), a.csv)


def _solution_text(a: Namespace, solution: chebeq.Solution, points: list[dict[str, Any]], notes: list[str]) -> str:
    result = result_of(solution)
    if a.json:
        facts = ("parameters", "method", "tol", "grid", "domain", "region", "error", "seconds")
        described = {fact: getattr(solution, fact) for fact in (*facts, "free_boundaries", "free_boundary_errors")}
        for name, given, places, errors in result.curve_samples(_CURVE_SAMPLES):
            sampled = {"free_boundaries": places, "free_boundary_errors": errors}
            for fact, values in sampled.items():
                earlier = described[fact][name] if isinstance(described[fact][name], list) else []
                described[fact][name] = [
                    *earlier,
                    dict(zip(solution.domain, (values.tolist(), given.tolist()), strict=True)),
                ]
        if result.scalars:
            described["scalars"] = {name: {"value": v, "error": e} for name, (v, e) in result.scalars.items()}
        described["notes"] = [*result.notes, *notes]
        return as_json({"model": result.system.name, "points": points, **described})
    if a.csv:
        rows = [(*p["state"].values(), name, v, p["errors"][name]) for p in points for name, v in p["values"].items()]
        columns = distinct(["output", "value", "error", *solution.domain, *result.system.chains])
        return Table("", (*columns[3:], *columns[:3]), rows).to_csv()
    return "\n\n".join([as_text(result, with_outputs=False), *(str(_point_table(p)) for p in points), *notes]) + "\n"


def _point_table(point: dict[str, Any]) -> Table:
    rows = [(name, value, point["errors"][name]) for name, value in point["values"].items()]
    return Table(f"At {show_point(point['state'])}", ("output", "value", "error"), rows, digits=12)


def _values_at(
    solution: chebeq.Solution, point: dict[str, float], names: list[str], notes: list[str] | None
) -> dict[str, Any]:
    """An output with no value at the point goes into `notes`, or raises if there are none to go into."""
    system = result_of(solution).system
    point, values, errors = checked_point(with_chains(system, solution.domain), point), {}, {}
    for name in system.chains:
        system.space.positions(name, point[name])  # a wrong value is an error, and not a note
    for name in names:
        try:
            values[name], errors[name] = solution[name](**point), solution[name].error(**point)
        except chebeq.InputError as error:
            if notes is None:
                raise
            notes.append(str(error))
    return {"state": point, "values": values, "errors": errors}


def converge(a: Namespace) -> int:
    request, grids = Request(a), [parse.grid(text) for text in parse.names(a.grids) or ()]
    chosen: dict[str, Any] = {"methods": parse.names(a.methods), "outputs": request.outputs, **request.problem}
    return _present(a, chebeq.converge(request.model, grids=grids, progress=True, **chosen))


def crosscheck(a: Namespace) -> int:
    request, parts = Request(a), [text.partition(":") for text in parse.names(a.methods) or ()]
    methods = {name: {"grid": parse.grid(grid or None)} for name, _, grid in parts} or None
    chosen: dict[str, Any] = {"methods": methods, "outputs": request.outputs, **request.problem}
    return _present(a, chebeq.crosscheck(request.model, progress=True, **chosen))


def loglinear(a: Namespace) -> int:
    request = Request(a)
    chosen: dict[str, Any] = {"outputs": request.outputs, "around": request.point(a.around, "--around")}
    report = chebeq.compare_loglinear(request.model, **chosen, **request.accuracy)
    if a.csv and None in report.table["log-linear"]:  # a CSV has no room for the reason
        print(*(f"chebeq: {note}" for note in report.notes), sep="\n", file=sys.stderr)
    return _present(a, report)


def calibrate(a: Namespace) -> int:
    request = Request(a)
    free, (targets, weights) = request.free, request.targets
    with nullcontext() if a.csv or a.json else without_warnings(chebeq.ChebeqWarning):  # the printout has them
        fit = chebeq.calibrate(
            request.model, free, targets, weights=weights, progress=True, method=a.method,
            around=request.point(a.around, "--around"), **request.accuracy,
        )  # fmt: skip
    # A list or a function cannot be set from a file, so it must still be at its default.
    plain = {name: value for name, value in fit.solution.parameters.items() if isinstance(value, str | int | float)}
    _do_each(lambda: write_text(a.save_params, as_json(plain)) if a.save_params else None, lambda: _present(a, fit))
    return 0 if fit.passed else 1


def sweep(a: Namespace) -> int:
    request = Request(a)
    values = request.swept
    try:
        with executor_for(a, math.prod(map(len, values.values()))) as executor:
            report = chebeq.sweep(
                request.model, values, outputs=request.outputs, at=request.point(a.at, "--at"), executor=executor,
                path=a.export, progress=True, resume=a.resume, method=a.method, **request.accuracy,
            )  # fmt: skip
    except (KeyboardInterrupt, chebeq.InputError) as error:
        if finished := getattr(error, "report", None):
            _print_report(a, finished)
        raise
    _print_report(a, report)
    statuses = report.table["status"]
    for note in report.notes:
        print(f"chebeq: {note}", file=sys.stderr)
    if failed := statuses.count("failed"):
        print(f"chebeq: warning: {failed} of {len(statuses)} points failed. Their rows say why.", file=sys.stderr)
    _draw(a.plot, report.plot)
    return 0 if "ok" in statuses and "not run" not in statuses else 1
