"""Brunnermeier and Sannikov (2014) with log utility."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

import chebeq
from chebeq import parameter


@dataclass(frozen=True)
class BrunnermeierSannikovLog(chebeq.Model):
    """Experts, with wealth share eta, hold a share psi ≤ 1 of capital, and use it better than households do."""

    rho: float = parameter(0.06, "experts' rate of time preference", above=0)
    rho_h: float = parameter(0.05, "households' rate of time preference", above=0)
    a: float = parameter(0.11, "experts' productivity", above=0)
    a_h: float = parameter(0.07, "households' productivity", above=0)
    sigma: float = parameter(0.1, "volatility of capital", above=0)
    kappa: float = parameter(2.0, "adjustment cost of investment", above=0)

    states = {"eta": chebeq.State(0, 1, typical=(0.01, 0.99))}
    featured = ("q", "psi", "leverage", "sigma_q", "drift_eta", "vol_eta")
    labels = {
        "eta": r"$\eta$", "q": "$q$", "psi": r"$\psi$", "leverage": r"leverage $\psi/\eta$", "sigma_q": r"$\sigma^q$",
        "drift_eta": r"drift $\eta\,\mu^\eta$", "vol_eta": r"volatility $\eta\,\sigma^\eta$",
    }  # fmt: skip

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.a_h > self.a:
            raise chebeq.InputError(f"a_h ({self.a_h:g}) must be at most a ({self.a:g}): experts are the better users.")

    @property
    def unknowns(self) -> dict[str, chebeq.Unknown]:
        """Leverage is psi/eta."""
        return {"q": chebeq.Unknown(guess=1.0, positive=True), "leverage": chebeq.Unknown(guess=1.0)}

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        eta, q, psi = s.eta, u.q, s.eta * u.leverage
        iota = (q**2 - 1) / (2 * self.kappa)
        goods = (self.rho * eta + self.rho_h * (1 - eta)) * q - (psi * self.a + (1 - psi) * self.a_h - iota)

        damping = 1 - (psi - eta) * np.log(q).d("eta")
        sigma_r, spread = self.sigma / damping, (u.leverage - 1) / (1 - eta)  # spread = psi/eta − (1 − psi)/(1 − eta)
        advantage = (self.a - self.a_h) / q - spread * sigma_r**2

        sigma_eta = (u.leverage - 1) * sigma_r
        mu_eta = sigma_eta**2 + (self.a - iota) / q - self.rho
        motion = chebeq.Diffusion(eta=(eta * mu_eta, [eta * sigma_eta]))
        outputs = {
            "q": q, "psi": psi, "iota": iota, "sigma_q": sigma_r - self.sigma, "multiplier": advantage,
            "mu_eta": mu_eta, "sigma_eta": sigma_eta, "drift_eta": eta * mu_eta, "vol_eta": eta * sigma_eta,
        }  # fmt: skip
        cap = chebeq.Constraint(slack=1 - psi, multiplier=advantage, name="psi")
        return chebeq.Equations(motion, q=goods, leverage=cap, outputs=outputs)
