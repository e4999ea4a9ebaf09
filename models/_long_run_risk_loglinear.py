"""The long-run risk model's log-linear coefficients, in closed form."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

import chebeq

if TYPE_CHECKING:
    from .long_run_risk import LongRunRisk


def coefficient_table(m: LongRunRisk) -> chebeq.Table:
    """The slopes are worked out for v, which is log G over k, so that psi = 1 needs no special case."""
    if m.variance != "gaussian":
        raise chebeq.InputError(
            "The closed form is for variance='gaussian'. Use chebeq.solve(model, method='loglinear')."
        )
    k = 1 - 1 / m.psi

    def slopes(y: Any) -> tuple[Any, Any]:
        a1 = 1 / (y + m.kappa_mu)
        return a1, ((1 - m.gamma) * (a1 * m.nu_mu) ** 2 - m.gamma * m.nu_d**2) / (2 * (y + m.kappa_sigma))

    def level(y: Any) -> Any:
        a1, a2 = slopes(y)
        risk = (1 - m.gamma) * ((m.nu_mu * a1) ** 2 + (m.nu_sigma * a2) ** 2) / 2
        return y - m.rho + k * (m.mu_bar - m.gamma * m.nu_d**2 / 2 + risk)

    def discrete(y: float, period: float) -> tuple[float, float]:
        kappa_1 = 1 / (1 + y * period)
        a1 = period / (1 - kappa_1 * (1 - m.kappa_mu * period))
        variance = m.nu_d**2 + (a1 * kappa_1 * m.nu_mu) ** 2
        return a1, (1 - m.gamma) * variance * period / (2 * (1 - kappa_1 * (1 - m.kappa_sigma * period)))

    trials = np.geomspace(1e-9, 1e3, 500)
    crossings = np.flatnonzero(np.diff(np.sign(level(trials))) > 0)
    if not crossings.size:
        raise chebeq.NoSolutionError(
            "The log-linear G is infinite at these parameters. Raise rho, or move psi toward 1."
        )
    y = scipy.optimize.brentq(
        level, *trials[crossings[-1] : crossings[-1] + 2], xtol=1e-18
    )  # the consumption-wealth ratio
    versions = {
        "closed form": slopes(y),
        "Bansal-Yaron, monthly": discrete(y, 1 / 12),
        "Bansal-Yaron, annual": discrete(y, 1),
    }
    rows = [(name, 1 / y, k * a1, k * a2) for name, (a1, a2) in versions.items()]
    return chebeq.Table("Log-linear coefficients of log G", ("version", "exp(g)", "A1", "A2"), rows, digits=10)
