"""How often the two-agent model solves from a cold start: python benchmarks/robustness.py [box|true|limited] [draws]

"box" and "true" are its reference box and its true state space. "limited" is the latter with no short sales.
"""

import argparse
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import chebeq
from chebeq_models import BrunnermeierSannikov

OPTIONS: dict[str, dict[str, Any]] = {
    "box": {"tol": 1e-7, "domain": {"eta": (0.05, 0.95), "sigma": (0.05, 0.2)}},
    "true": {"tol": 1e-7},
    "limited": {"tol": 1e-5},
}
RANGES = {"gamma": (1, 10), "zeta": (0.5, 2), "rho": (0.03, 0.06)}


class Attempt(NamedTuple):
    verdict: str
    seconds: float  # of processor time
    has_mild_tail: bool  # whether γ(γ − 1)ς² < κ² for both agents
    message: str


def draw(seed: int, where: str = "true") -> dict[str, Any]:
    rng = np.random.default_rng([2025 if where == "limited" else 2021, seed])
    by_agent = {f"{name}_{agent}": rng.uniform(*ends) for name, ends in RANGES.items() for agent in "ih"}
    parameters = by_agent | {"varsigma": rng.uniform(0.05, 0.15)}
    return parameters | ({"short_sales": False, "a_h": rng.uniform(0.05, 0.095)} if where == "limited" else {})


def attempt(where: str, seed: int) -> Attempt:
    model, began, verdict, message = BrunnermeierSannikov(**draw(seed, where)), time.process_time(), "solved", ""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            chebeq.solve(model, **OPTIONS[where])
        if any("thin layer" in str(warning.message) for warning in caught):
            verdict = "solved but for a layer"
    except chebeq.ChebeqError as error:
        verdict, message = type(error).__name__, str(error)
    gamma = max(model.gamma_i, model.gamma_h)
    is_mild = gamma * (gamma - 1) * model.varsigma**2 < model.kappa**2
    return Attempt(verdict, time.process_time() - began, is_mild, message)


def summary(results: list[Attempt]) -> str:
    seconds = [result.seconds for result in results] or [0.0]
    return (
        f"{dict(Counter(result.verdict for result in results))} of {len(results)}. Seconds: "
        f"median {np.median(seconds):.2f}, 90% {np.quantile(seconds, 0.9):.1f}, most {max(seconds):.1f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("where", choices=OPTIONS, nargs="?", default="box")
    parser.add_argument("draws", type=int, nargs="?", default=200)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    results = []
    with ProcessPoolExecutor(arguments.workers) as pool:
        for seed, result in enumerate(pool.map(partial(attempt, arguments.where), range(arguments.draws))):
            results.append(result)
            if result.message:
                print(f"draw {seed}, {result.seconds:.1f} s: {result.message}", flush=True)
    print("Mild tails:", summary([result for result in results if result.has_mild_tail]))
    print("The others:", summary([result for result in results if not result.has_mild_tail]))
