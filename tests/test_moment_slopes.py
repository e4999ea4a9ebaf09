"""Derivatives of stationary moments by parameters, against those of closed forms."""

from dataclasses import replace

import numpy as np
import pytest

import chebeq
from calibration_models import Geometric, Pair, Payout, Reverting, Steered, Switched
from support import assert_bounded


def exact_slope(model, parameter, closed_form):
    """By differences of the sixth order, which give about twelve digits."""
    value, step = getattr(model, parameter), 1e-3
    f = [closed_form(replace(model, **{parameter: value + k * step})) for k in range(-3, 4)]
    return np.dot([-1, 9, -45, 0, 45, -9, 1], f) / (60 * step)


@pytest.mark.parametrize(
    ("model", "moment", "parameter", "closed_form", "within"),
    [
        (Reverting(), "std(x)", "kappa", lambda m: m.spread, 1e-7),
        (Reverting(), "mean(v)", "rho", lambda m: m.value(m.level), 1e-4),
        (Steered(), "std(x)", "cost", lambda m: m.spread, 1e-7),
        (Payout(), "mean(w)", "sigma", lambda m: m.mean, 1e-6),
        (Switched(), "mean(x)", "threshold", lambda m: m.mean, 1e-4),
        (Geometric(), "std(x)", "sigma", lambda m: m.spread, 1e-5),
        (Pair(), "corr(x, y)", "pull", lambda m: m.exact["corr(x, y)"], 1e-4),
        (Pair(), "std(v)", "kappa", lambda m: m.exact["std(v)"], 1e-4),
    ],
    ids=["state", "unknown", "control", "free edge", "moving kink", "power tail", "correlation", "two states"],
)
def test_a_moments_slope(model, moment, parameter, closed_form, within):
    found = chebeq.sensitivity(chebeq.solve(model), moment, parameter)
    assert_bounded(found, exact_slope(model, parameter, closed_form), within)


@pytest.mark.parametrize(
    ("model", "moment", "parameter", "message"),
    [
        (Reverting(), "std(rate)", "rho", "rate does not vary"),
        (Reverting(), "corr(x)", "rho", "wrong number of names"),
        (Reverting(), "mean(y)", "rho", "no state or output"),
        (Pair(), "mean(up)", "pull", "Compare the moments at two nearby values"),
    ],
)
def test_a_slope_that_cannot_be_had(model, moment, parameter, message):
    with pytest.raises(chebeq.InputError, match=message):
        chebeq.sensitivity(chebeq.solve(model), moment, parameter)
