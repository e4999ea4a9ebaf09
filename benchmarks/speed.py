"""The speed targets, in units of one plain upwind solve timed in the same run: python benchmarks/speed.py

It needs Linux, and a clone with the project's history.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np
from jobs import COLD, MEAN, RISK_BOX, STUDIES, SWEEPS, Job, cold, seconds_of
from release import release

import chebeq
from chebeq._api import make_task
from chebeq._discrete.layout import Layout
from chebeq._solve.level import solve_level
from chebeq._solve.quiet import quiet_numerics
from chebeq._solve.solvers import Start
from chebeq._solve.start import starting_box
from chebeq_models import LongRunRisk

TARGETS = dict(zip(COLD | SWEEPS, (0.3, 1, 0.8, 0.4, 4, 1.3, 0.06, 0.12), strict=True))
UNIT, TODAY = "the unit, by the release", "the same solve today"
_BYTECODE = tempfile.TemporaryDirectory()


def unit() -> None:
    """Newton's method on the upwind scheme, from the model's guess, with no error estimate."""
    task = make_task(LongRunRisk(), method="fd", domain=RISK_BOX)
    with quiet_numerics():
        solve_level(task, Layout(starting_box(task), (100, 100)), Start())


def medians(jobs: Mapping[str, Job], rounds: int) -> dict[str, float]:
    """The jobs take turns, so that a change in the machine's speed hits them alike. The first turn does not count."""
    seconds = [[run() for run in jobs.values()] for _ in range(rounds + 1)]
    return dict(zip(jobs, np.median(seconds[1:], axis=0).tolist(), strict=True))


def in_fresh_process(script: str) -> float:
    """The number that a script prints. It may keep its bytecode, as an installed package does."""
    settings = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": _BYTECODE.name}
    return float(subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parent, env=settings))


def targets(released: Callable[[str], float]) -> chebeq.Table:
    seconds = medians({UNIT: partial(released, "unit"), TODAY: partial(seconds_of, unit)} | COLD | SWEEPS, 21)
    rows = [(name, own, own / seconds[UNIT], TARGETS.get(name), own / seconds[TODAY]) for name, own in seconds.items()]
    return chebeq.Table("Solves", ("job", "seconds", "units", "target", "over today's upwind solve"), rows, digits=2)


def first_solves(released: Callable[[str], float]) -> chebeq.Table:
    jobs = {name: partial(in_fresh_process, f"import jobs; print(jobs.COLD[{name!r}]())") for name in COLD}
    seconds = medians({UNIT: partial(released, "unit")} | jobs, 5)
    rows = [(name, seconds[name], seconds[name] / seconds[UNIT]) for name in COLD]
    return chebeq.Table("The first solve in a fresh process", ("job", "seconds", "units"), rows, digits=2)


def imports() -> chebeq.Table:
    script = "import time; began = time.perf_counter(); import {}; print(time.perf_counter() - began)"
    names = ("scipy.sparse.linalg", "chebeq")
    seconds = medians({name: partial(in_fresh_process, script.format(name)) for name in names}, 11)
    rows = [(name, own, own / seconds[names[0]]) for name, own in seconds.items()]
    return chebeq.Table("Imports", ("module", "seconds", "ratio"), rows, digits=3)


def studies(released: Callable[[str], float]) -> chebeq.Table:
    rows = []
    for name, job in STUDIES.items():
        now, then = medians({"now": job, "then": partial(released, name)}, 3).values()
        rows.append((name, now, then, then / now))
    return chebeq.Table("Studies of bky2007", ("job", "seconds", "the release's", "times faster"), rows, digits=2)


def peak_megabytes(nodes: int) -> float:
    """The growth of a fresh process's peak memory over a tiny solve's."""
    return in_fresh_process(
        "import re, chebeq, chebeq_models\n"
        "def peak(n):\n"
        f"    chebeq.solve(chebeq_models.LongRunRisk(), domain={RISK_BOX}, grid=n)\n"
        r"    return int(re.search(r'VmHWM:\s*(\d+)', open('/proc/self/status').read())[1]) / 1000"
        f"\ntiny = peak(8); print(peak({nodes}) - tiny)"
    )


def scaling() -> chebeq.Table:
    sizes = (81, 256)
    jobs = {str(n): partial(cold, LongRunRisk, "gamma", "G", MEAN, domain=RISK_BOX, grid=n) for n in sizes}
    seconds = medians(jobs, 5)
    small, large = ((n * n, seconds[str(n)], peak_megabytes(n)) for n in sizes)
    rows = [("81 × 81", *small), ("256 × 256", *large), ("ratio", *np.divide(large, small))]
    return chebeq.Table("Ten times the nodes", ("grid", "nodes", "seconds", "megabytes"), rows, digits=3)


def evaluations() -> chebeq.Table:
    solution, rng = chebeq.solve(LongRunRisk()), np.random.default_rng(0)
    at = {name: rng.uniform(*ends, 1_000_000) for name, ends in solution.region.items()}
    seconds = medians({name: partial(seconds_of, partial(solution[name], **at)) for name in ("G", "r")}, 5)
    return chebeq.Table("A million scattered values", ("output", "seconds"), list(seconds.items()), digits=2)


if __name__ == "__main__":
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # cores may differ in speed, and the release must share one
    with release() as worker:
        for against_release in (targets, first_solves, studies):
            print(against_release(worker), end="\n\n", flush=True)
    for measure in (imports, scaling, evaluations):
        print(measure(), end="\n\n", flush=True)
