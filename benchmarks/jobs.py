"""What the speed benchmark times. It uses only the public API, so that the release can run it too."""

import itertools
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import chebeq
from chebeq_models import BrunnermeierSannikov, ITheory, LongRunRisk

Job = Callable[[], float]  # does the work, and returns its seconds

RISK_BOX = {"mu": (-0.082, 0.118), "sigma": (0.05, 2.2)}
AGENTS_BOX = {"eta": (0.05, 0.95), "sigma": (0.05, 0.2)}
MEAN, CENTRE, ETA = {"mu": 0.018, "sigma": 1.0}, {"eta": 0.5, "sigma": 0.1}, {"eta": 0.3}
TOL = 1e-10
_NUDGE = 1e-5  # by which a parameter grows from one model to the next, so that no solve repeats another
_SWEEP_POINTS = 21
_models_made = itertools.count()

bky2007 = partial(LongRunRisk.from_calibration, "bky2007")


def seconds_of(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def nudged(make: Callable[..., chebeq.Model], parameter: str) -> chebeq.Model:
    return make(**{parameter: getattr(make(), parameter) * (1 + _NUDGE * next(_models_made))})


def value_and_error(solution: chebeq.Solution, output: str, at: dict[str, float]) -> tuple[float, float]:
    return solution[output](**at), solution[output].error(**at)


def cold(make: Callable[..., chebeq.Model], parameter: str, output: str, at: dict[str, float], **options: Any) -> float:
    model = nudged(make, parameter)
    return seconds_of(lambda: value_and_error(chebeq.solve(model, **options), output, at))


def sweep_point(
    model: chebeq.Model, parameter: str, ends: tuple[float, float], output: str, at: dict[str, float]
) -> float:
    """The mean over all points but the first, which is a cold solve."""
    values = (np.linspace(*ends, _SWEEP_POINTS) * (1 + _NUDGE * next(_models_made))).tolist()
    first, whole = (
        seconds_of(partial(chebeq.sweep, model, {parameter: own}, outputs=[output], at=at))
        for own in (values[:1], values)
    )
    return (whole - first) / (_SWEEP_POINTS - 1)


def after_solving(study: Callable[[chebeq.Solution], object]) -> float:
    return seconds_of(partial(study, chebeq.solve(nudged(bky2007, "gamma"))))


COLD: dict[str, Job] = {
    "by2004, true state space": partial(cold, LongRunRisk, "gamma", "G", MEAN, tol=TOL),
    "by2004, reference box": partial(cold, LongRunRisk, "gamma", "G", MEAN, tol=TOL, domain=RISK_BOX),
    "bky2007": partial(cold, bky2007, "gamma", "G", MEAN, tol=TOL),
    "I Theory": partial(cold, ITheory, "sigma_tilde", "theta", ETA, tol=TOL),
    "two agents, true state space": partial(cold, BrunnermeierSannikov, "gamma_h", "q", CENTRE, tol=TOL),
    "two agents, reference box": partial(
        cold, BrunnermeierSannikov, "gamma_h", "q", CENTRE, tol=TOL, domain=AGENTS_BOX
    ),
}
SWEEPS: dict[str, Job] = {
    "a point of a sweep over by2004's gamma": partial(sweep_point, LongRunRisk(), "gamma", (7, 9), "G", MEAN),
    "the same for the I Theory's sigma_tilde": partial(
        sweep_point, ITheory(), "sigma_tilde", (0.3, 0.34), "theta", ETA
    ),
}
STUDIES: dict[str, Job] = {
    "the dividend claim": partial(after_solving, lambda solution: value_and_error(solution, "pd", MEAN)),
    "stationary, with a mean": partial(after_solving, lambda solution: chebeq.stationary(solution).mean("r")),
    "compare_loglinear": lambda: seconds_of(partial(chebeq.compare_loglinear, nudged(bky2007, "gamma"))),
}
