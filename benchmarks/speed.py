"""The speed targets, in units of one plain upwind solve timed in the same run: python benchmarks/speed.py"""

import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np

import chebeq
from chebeq._api import make_task
from chebeq._discrete.layout import Layout
from chebeq._solve.level import solve_level
from chebeq._solve.quiet import quiet_numerics
from chebeq._solve.solvers import Start
from chebeq._solve.start import starting_box
from chebeq_models import BrunnermeierSannikov, ITheory, LongRunRisk

RISK_BOX = {"mu": (-0.082, 0.118), "sigma": (0.05, 2.2)}
AGENTS_BOX = {"eta": (0.05, 0.95), "sigma": (0.05, 0.2)}
MEAN, CENTRE = {"mu": 0.018, "sigma": 1.0}, {"eta": 0.5, "sigma": 0.1}
GAMMAS = np.linspace(7, 9, 21)


def unit() -> None:
    """Newton's method on the upwind scheme, from the model's guess, with no error estimate."""
    task = make_task(LongRunRisk(), method="fd", domain=RISK_BOX)
    with quiet_numerics():
        solve_level(task, Layout(starting_box(task), (100, 100)), Start())


def job(model: chebeq.Model, output: str, at: dict[str, float], **options: object) -> Callable[[], object]:
    def run() -> object:
        found = chebeq.solve(model, **options)[output]  # type: ignore[arg-type]
        return found(**at), found.error(**at)

    return run


def medians(jobs: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The jobs take turns, so that a change in the machine's speed hits them alike."""
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, run in jobs.items():
            began = time.perf_counter()
            run()
            seconds[name].append(time.perf_counter() - began)
    return {name: float(np.median(times[1:])) for name, times in seconds.items()}


def targets() -> chebeq.Table:
    cases = {
        "the unit": (unit, None),
        "by2004 in the reference box": (job(LongRunRisk(), "G", MEAN, domain=RISK_BOX), 1),
        "by2004 on its true state space": (job(LongRunRisk(), "G", MEAN), 2),
        "I Theory": (job(ITheory(), "theta", {"eta": 0.3}), 2),
        "two agents in the reference box": (job(BrunnermeierSannikov(), "q", CENTRE, domain=AGENTS_BOX), 5),
        "two agents on their true state space": (job(BrunnermeierSannikov(), "q", CENTRE), None),
        "by2004 at tol=1e-10": (job(LongRunRisk(), "G", MEAN, tol=1e-10), None),
    }
    seconds = medians({name: run for name, (run, _) in cases.items()}, 11)
    rows = [(name, seconds[name], seconds[name] / seconds["the unit"], most) for name, (_, most) in cases.items()]
    return chebeq.Table("Cold solves", ("problem", "seconds", "units", "target"), rows, digits=2)


def peak_megabytes(nodes: int) -> float:
    """The growth of a fresh process's peak memory over a tiny solve's. It reads /proc, so it needs Linux."""
    script = (
        "import re, chebeq, chebeq_models\n"
        f"for n in (8, {nodes}):\n"
        f"    chebeq.solve(chebeq_models.LongRunRisk(), domain={RISK_BOX}, grid=n)\n"
        r"    print(re.search(r'VmHWM:\s*(\d+)', open('/proc/self/status').read())[1])"
    )
    before, after = map(float, subprocess.check_output([sys.executable, "-c", script]).split())
    return (after - before) / 1000


def scaling() -> chebeq.Table:
    sizes = (81, 256)
    seconds = medians({str(n): job(LongRunRisk(), "G", MEAN, domain=RISK_BOX, grid=n) for n in sizes}, 5)
    small, large = ((n * n, seconds[str(n)], peak_megabytes(n)) for n in sizes)
    rows = [("81 × 81", *small), ("256 × 256", *large), ("ratio", *np.divide(large, small))]
    return chebeq.Table("Ten times the nodes", ("grid", "nodes", "seconds", "megabytes"), rows, digits=3)


def reuse() -> chebeq.Table:
    solution, rng = chebeq.solve(LongRunRisk()), np.random.default_rng(0)
    at = {name: rng.uniform(*ends, 1_000_000) for name, ends in solution.region.items()}
    cold = [job(LongRunRisk(gamma=gamma), "G", MEAN) for gamma in GAMMAS]
    jobs: dict[str, Callable[[], object]] = {
        "G": lambda: solution["G"](**at),
        "r": lambda: solution["r"](**at),
        "cold": lambda: [run() for run in cold],
        "first": cold[0],
        "sweep": lambda: chebeq.sweep(LongRunRisk(), {"gamma": list(GAMMAS)}, outputs=["G"], at=MEAN),
    }
    seconds = medians(jobs, 5)
    warm, each = (seconds["sweep"] - seconds["first"]) / (len(GAMMAS) - 1), seconds["cold"] / len(GAMMAS)
    rows = [
        ("a million scattered values of G", seconds["G"], None),
        ("a million scattered values of r", seconds["r"], None),
        ("a cold point of a sweep over gamma", each, 1.0),
        ("a warm point", warm, warm / each),
    ]
    return chebeq.Table("Evaluations and sweeps", ("job", "seconds", "share of a cold point"), rows, digits=2)


if __name__ == "__main__":
    for measure in (targets, scaling, reuse):
        print(measure(), end="\n\n", flush=True)
