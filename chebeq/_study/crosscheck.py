"""One problem by several methods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from chebeq._api import Ranges, make_task, solve
from chebeq._discrete.method import METHODS, by_dimension
from chebeq._errors import ConvergenceError, InputError
from chebeq._files.table import Table
from chebeq._model.model import Model
from chebeq._solution import result_of
from chebeq._solve.diagnosis import BEST_SO_FAR
from chebeq._study import figures
from chebeq._study.report import Report, with_progress


def crosscheck(
    model: Model,
    *,
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    outputs: Sequence[str] | None = None,
    domain: Ranges | None = None,
    region: Ranges | None = None,
    progress: bool = False,
) -> Report:
    """Say for each output and pair of methods whether they agree within their error bars, all over the region.

    `methods` may map each name to its own options for `solve`, such as {"chebyshev": {}, "fd": {"grid": 200}}.
    By default they are chebyshev, spline and, if it suits the model, fd.
    A row shows the point where the difference is largest relative to the two bars' sum.
    """
    if methods is None:
        system = make_task(model, domain=domain).system
        methods = [name for name in ("chebyshev", "spline", "fd") if METHODS[name].suits(system)]
    options = {name: dict(methods[name]) if isinstance(methods, Mapping) else {} for name in methods}
    if len(options) < 2 or isinstance(methods, str):
        raise InputError("A cross-check needs a list of at least two different methods, such as chebyshev and fd.")
    for name, own in options.items():
        own |= {"method": name, "domain": domain, "region": region}
        make_task(model, **own)  # bad input fails before any long solve
    solutions, failures = {}, {}
    for name in with_progress(options, progress, "solving"):
        try:
            solutions[name] = result_of(solve(model, **options[name]))
        except ConvergenceError as error:
            failures[name] = f"The method {name} failed. {str(error).removesuffix(BEST_SO_FAR)}"
    if len(solutions) < 2:
        raise ConvergenceError(" ".join(failures.values()))
    first = next(iter(solutions.values()))
    grid = first.region_grid(by_dimension((101, 15, 7), len(first.domain)))
    names, rows = first.chosen(outputs, first.outputs), []
    for name in with_progress(names, progress, "comparing"):
        found = {method: (s.output(name)(**grid), s.output(name).error(**grid)) for method, s in solutions.items()}
        rows += _compared(name, found)
    for name, places in first.estimate.best.boundaries.items():
        found = {m: (s.free_boundaries[name], s.free_boundary_errors[name]) for m, s in solutions.items()}
        rows += _compared(f"boundary of {name}", found) if places else []
    table = Table("Agreement within the error bars", ("output", "methods", "difference", "error bars", "agree"), rows)
    failing = list(dict.fromkeys(row["output"] for row in table.rows if not row["agree"]))
    verdict = (
        f"The methods disagree on {', '.join(failing)}."
        if failing
        else f"The methods {', '.join(solutions)} agree on every output."
    )
    return Report(
        {"agreement": table},
        partial(figures.agreement_figure, table),
        [*first.missing(outputs), *failures.values(), verdict],
        not (failing or failures),
    )


def _compared(name: str, found: Mapping[str, tuple[Any, Any]]) -> list[tuple[Any, ...]]:
    rows = []
    for (a, (value_a, error_a)), (b, (value_b, error_b)) in combinations(found.items(), 2):
        if np.shape(value_a) != np.shape(value_b):  # different numbers of free boundaries
            rows.append((name, f"{a}, {b}", None, None, False))
            continue
        difference, bars = np.ravel(np.abs(np.subtract(value_a, value_b))), np.ravel(np.add(error_a, error_b))
        worst = np.argmax(difference / bars)
        rows.append((name, f"{a}, {b}", difference[worst], bars[worst], bool(difference[worst] <= bars[worst])))
    return rows
