"""How often the two-agent model solves from a cold start: python benchmarks/robustness.py [box|true] [draws]"""

import argparse
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import chebeq
from chebeq_models import BrunnermeierSannikov

DOMAINS = {"box": {"eta": (0.05, 0.95), "sigma": (0.05, 0.2)}, "true": None}
RANGES = {"gamma": (1, 10), "zeta": (0.5, 2), "rho": (0.03, 0.06)}


def draw(seed: int) -> dict[str, float]:
    rng = np.random.default_rng([2021, seed])
    by_agent = {f"{name}_{agent}": rng.uniform(*ends) for name, ends in RANGES.items() for agent in "ih"}
    return by_agent | {"varsigma": rng.uniform(0.05, 0.15)}


def attempt(seed: int, where: str) -> tuple[str, float, str]:
    warnings.simplefilter("ignore", chebeq.ChebeqWarning)
    began = time.perf_counter()
    try:
        chebeq.solve(BrunnermeierSannikov(**draw(seed)), tol=1e-7, domain=DOMAINS[where])
    except chebeq.ChebeqError as error:
        return type(error).__name__, time.perf_counter() - began, str(error)
    return "solved", time.perf_counter() - began, ""


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("where", choices=DOMAINS, nargs="?", default="box")
    parser.add_argument("draws", type=int, nargs="?", default=200)
    arguments = parser.parse_args()
    results = []
    with ProcessPoolExecutor() as pool:
        for seed, result in enumerate(pool.map(attempt, range(arguments.draws), [arguments.where] * arguments.draws)):
            results.append(result)
            if result[0] != "solved":
                print(f"draw {seed}, {result[1]:.1f} s: {result[2]}", flush=True)
    seconds = [result[1] for result in results]
    print(dict(Counter(result[0] for result in results)), f"of {len(results)} draws")
    print(f"seconds: median {np.median(seconds):.2f}, 90% {np.quantile(seconds, 0.9):.2f}, most {max(seconds):.1f}")
