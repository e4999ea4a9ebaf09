"""How long a calibration takes, and how far log-linearization biases it: python benchmarks/calibration.py"""

import time
from dataclasses import replace

import numpy as np

import chebeq
from chebeq_models import LongRunRisk

FREE = ["gamma", "psi", "rho"]
TARGET_SECONDS = 3


def own_moments(model: LongRunRisk) -> dict[str, float]:
    law = chebeq.stationary(chebeq.solve(model))
    return {
        "mean(r)": law.mean("r").value,
        "std(r)": law.std("r").value,
        "mean(equity_premium)": law.mean("equity_premium").value,
    }


def speed(rounds: int = 5) -> chebeq.Table:
    """Each round starts a little elsewhere, so that no solve is repeated."""
    truth, seconds, worst = LongRunRisk(), [], 0.0
    targets = own_moments(truth)
    for k in range(rounds):
        began = time.process_time()
        fit = chebeq.calibrate(replace(truth, gamma=6 + k / 100, psi=1.3, rho=0.03), FREE, targets)
        seconds.append(time.process_time() - began)
        assert fit.passed
        worst = max(worst, *(abs(value - getattr(truth, name)) / bar for name, (value, bar) in fit.parameters.items()))
    columns = ("first, CPU seconds", "median", "target", "largest true error over its bar")
    row = (seconds[0], float(np.median(seconds)), TARGET_SECONDS, worst)
    return chebeq.Table("Three parameters of by2004", columns, [row], digits=2)


def bias(calibration: str) -> chebeq.Table:
    truth = LongRunRisk.from_calibration(calibration)
    targets, began = own_moments(truth), time.process_time()
    fit = chebeq.calibrate(truth, FREE, targets, method="loglinear")
    title = f"The log-linear fit to the moments of {calibration}, in {time.process_time() - began:.1f} CPU seconds"
    rows = [
        (name, getattr(truth, name), value, error, 100 * (value / getattr(truth, name) - 1))
        for name, (value, error) in fit.parameters.items()
    ]
    return chebeq.Table(title, ("parameter", "true", "log-linear", "error", "bias, %"), rows, digits=4)


if __name__ == "__main__":
    print(speed(), bias("by2004"), bias("bky2007"), sep="\n\n")
