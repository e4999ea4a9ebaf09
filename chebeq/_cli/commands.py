"""What each command does. Each returns its exit status."""

from __future__ import annotations

import inspect
import signal
import sys
import textwrap
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager, redirect_stdout
from dataclasses import MISSING
from typing import Any

import chebeq
from chebeq._cli import arguments as parse
from chebeq._cli.models import USER_MODULE, build_model, find_model, installed
from chebeq._files.atomic import atomic_write, checked_target
from chebeq._files.export import EXPORT_SUFFIXES
from chebeq._files.parameters import number, typed
from chebeq._files.table import TABLE_SUFFIXES, Table, as_json
from chebeq._model.model import parameter_fields
from chebeq._model.trace import trace
from chebeq._solve.output import checked_point
from chebeq._solve.printout import as_text, show_point

_FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg")


def check_targets(a: Namespace) -> None:
    """Fail before the work if its results could not be written."""
    exports = EXPORT_SUFFIXES if a.command == "solve" else TABLE_SUFFIXES
    for flag, suffixes in (("plot", _FIGURE_SUFFIXES), ("export", exports), ("save", ())):
        if path := getattr(a, flag, None):
            checked_target(path, suffixes)
    if a.json and getattr(a, "csv", False):
        raise chebeq.InputError("Only one of --json and --csv can be printed. Write the other with --export.")


def _problem(a: Namespace) -> dict[str, Any]:
    return {"domain": parse.ranges(a.domain, "--domain"), "region": parse.ranges(a.region, "--region")}


def _accuracy(a: Namespace) -> dict[str, Any]:
    limit = {"max_memory": 1e9 * number(a.max_memory, "--max-memory")} if a.max_memory else {}
    return {"tol": a.tol and number(a.tol, "--tol"), "grid": parse.grid(a.grid), **limit, **_problem(a)}


def _draw(path: str | None, plot: Callable[[], Any]) -> None:
    if path:
        import matplotlib

        matplotlib.use("agg")
        figure = plot()
        with atomic_write(path) as file:
            figure.savefig(file, format=checked_target(path).suffix[1:].lower(), dpi=130)


def _present(a: Namespace, report: chebeq.Report) -> int:
    print(report.to_json() if a.json else report.table.to_csv() if a.csv else f"{report}\n", end="", flush=True)
    if a.export:
        report.save(a.export)
    _draw(a.plot, report.plot)
    return 0 if report.passed else 1


def solve(a: Namespace) -> int:
    model, asked, places = build_model(a), parse.names(a.outputs), [parse.point(text, "--at") or {} for text in a.at]
    with redirect_stdout(sys.stderr):  # for --verbose
        solution = chebeq.solve(
            model, method=a.method, solver=a.solver, around=parse.point(a.around, "--around"),
            start=chebeq.load(a.start) if a.start else None, verbose=a.verbose, **_accuracy(a),
        )  # fmt: skip
        names, notes = solution._chosen(asked, solution.outputs), solution._missing(asked)
    points = [_values_at(solution, point, names, None if asked else notes) for point in places or [solution._centre()]]
    if a.json:
        facts = ("parameters", "method", "tol", "grid", "domain", "region", "error", "seconds")
        described = {fact: getattr(solution, fact) for fact in (*facts, "free_boundaries", "free_boundary_errors")}
        print(
            as_json(
                {"model": type(model).__name__, "points": points, **described, "notes": [*solution._notes, *notes]}
            ),
            end="",
        )
    elif a.csv:
        rows = [(*p["state"].values(), name, v, p["errors"][name]) for p in points for name, v in p["values"].items()]
        print(Table("", (*solution.domain, "output", "value", "error"), rows).to_csv(), end="")
    else:
        tables = [
            Table(
                f"At {show_point(p['state'])}",
                ("output", "value", "error"),
                zip(p["values"], p["values"].values(), p["errors"].values(), strict=True),
                12,
            )
            for p in points
        ]
        print(as_text(solution, with_outputs=False), *tables, *notes, sep="\n\n")
    if a.save:
        solution.save(a.save)
    if a.export:
        solution.export(a.export, outputs=asked)
    _draw(a.plot, lambda: solution.plot(asked))
    return 0


def _values_at(
    solution: chebeq.Solution, point: dict[str, float], names: list[str], notes: list[str] | None
) -> dict[str, Any]:
    """An output with no value at the point goes into `notes`, or raises if there are none to go into."""
    point, values, errors = checked_point(solution.domain, point), {}, {}
    for name in names:
        try:
            values[name], errors[name] = solution[name](**point), solution[name].error(**point)
        except chebeq.InputError as error:
            if notes is None:
                raise
            notes.append(str(error))
    return {"state": point, "values": values, "errors": errors}


def converge(a: Namespace) -> int:
    grids = [parse.grid(text) for text in parse.names(a.grids) or ()]
    chosen: dict[str, Any] = {"methods": parse.names(a.methods), "outputs": parse.names(a.outputs)}
    return _present(a, chebeq.converge(build_model(a), grids=grids, progress=True, **chosen, **_problem(a)))


def crosscheck(a: Namespace) -> int:
    parts = [text.partition(":") for text in parse.names(a.methods) or ()]
    methods = {name: {"grid": parse.grid(grid or None)} for name, _, grid in parts} or None
    return _present(
        a,
        chebeq.crosscheck(
            build_model(a), methods=methods, outputs=parse.names(a.outputs), progress=True, **_problem(a)
        ),
    )


def loglinear(a: Namespace) -> int:
    around = parse.point(a.around, "--around")
    return _present(
        a, chebeq.compare_loglinear(build_model(a), outputs=parse.names(a.outputs), around=around, **_accuracy(a))
    )


def sweep(a: Namespace) -> int:
    model, values = build_model(a), dict[str, list[Any]]()
    for given, texts in parse.swept(a.vary).items():
        for text in texts:
            [(name, value)] = typed(type(model), [(given, text)], "--vary").items()
            values.setdefault(name, []).append(value)
    try:
        with _executor(a) as executor:
            report = chebeq.sweep(
                model, values, outputs=parse.names(a.outputs), at=parse.point(a.at, "--at"), executor=executor,
                path=a.export, progress=True, method=a.method, **_accuracy(a),
            )  # fmt: skip
    except KeyboardInterrupt as interrupt:
        if finished := getattr(interrupt, "report", None):
            a.plot = None
            _present(a, finished)
        raise
    _present(a, report)
    return 0 if "ok" in report.table["status"] else 1


def _start_worker(model: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the main process answers Ctrl-C
    find_model(model)


@contextmanager
def _executor(a: Namespace) -> Iterator[Executor | None]:
    if a.workers < 1:
        raise chebeq.InputError(f"--workers must be at least 1, not {a.workers}.")
    if a.dask:
        try:
            import cloudpickle
            from distributed import Client

            client = Client(a.dask, timeout=10)
        except ImportError:
            raise chebeq.InputError(
                "--dask needs Dask. Install chebeq with its extra: pip install '.[dask]'."
            ) from None
        except (OSError, ValueError) as error:
            raise chebeq.InputError(f"Cannot reach a Dask scheduler at {a.dask}: {error}") from None
        if USER_MODULE in sys.modules:  # the workers cannot import the user's file
            cloudpickle.register_pickle_by_value(sys.modules[USER_MODULE])
        with client:
            yield client.get_executor(pure=False)
    elif a.workers > 1:
        with ProcessPoolExecutor(a.workers, initializer=_start_worker, initargs=(a.model,)) as pool:
            yield pool
    else:
        yield None


def models(a: Namespace) -> int:
    listing = {
        name: _described(model) for name, model in ({a.model: find_model(a.model)} if a.model else installed()).items()
    }
    if a.json:
        print(as_json(listing), end="")
        return 0
    for name, facts in listing.items():
        lists = [f"{key}: {', '.join(facts[key])}" for key in ("states", "calibrations", "outputs") if facts[key]]
        rows = [(parameter, *own.values()) for parameter, own in facts["parameters"].items()]
        print(
            f"{name} ({facts['class']})",
            *(
                textwrap.fill(text, 100, initial_indent="  ", subsequent_indent="    ")
                for text in (facts["about"], *lists)
            ),
            sep="\n",
        )
        print(textwrap.indent(str(Table("", ("parameter", "default", "meaning"), rows)), "  "), end="\n\n")
    return 0


def _described(model: type[chebeq.Model]) -> dict[str, Any]:
    fields = parameter_fields(model)
    defaults = {name: None if field.default is MISSING else field.default for name, field in fields.items()}
    system = None if None in defaults.values() else trace(model())
    return {
        "class": model.__name__,
        "about": " ".join((inspect.getdoc(model) or "").split()),
        "states": list(system.states if system else ()),
        "calibrations": list(model.calibrations),
        "outputs": list(system.outputs if system else ()),
        "parameters": {
            name: {"default": defaults[name], "meaning": f.metadata.get("meaning", "")} for name, f in fields.items()
        },
    }
