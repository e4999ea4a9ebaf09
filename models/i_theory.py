"""Brunnermeier and Sannikov's I Theory of money, as in Andrey Alexandrov's slides for Princeton's ECO529."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

import chebeq
from chebeq import parameter


@dataclass(frozen=True)
class ITheory(chebeq.Model):
    """Intermediaries, with wealth share eta, diversify risk. theta is the share of wealth held as money.

    The default parameters are illustrative. They are not a calibration.
    """

    rho: float = parameter(0.03, "rate of time preference", above=0)
    mu_b: float = parameter(0.01, "growth of money, net of the interest on it")
    sigma_a: float = parameter(0.1, "aggregate risk of technology a", at_least=0)
    sigma_b: float = parameter(0.3, "aggregate risk of technology b", at_least=0)
    sigma_tilde: float = parameter(0.3, "idiosyncratic risk", above=0)
    varphi: float = parameter(2 / 3, "share of idiosyncratic risk left after diversifying", above=0, at_most=1)
    psi: float = parameter(0.6, "share of capital in technology b", above=0, at_most=1)
    chi_bar: float = parameter(0.5, "cap on the intermediaries' share of risk", above=0, below=1)
    a: float = parameter(0.15, "productivity", above=0)
    kappa_p: float = parameter(2.0, "adjustment cost of investment", above=0)

    states = {"eta": chebeq.State(0, 1, typical=(0.01, 0.99))}
    featured = ("theta", "chi", "drift_eta", "vol_eta", "q_k", "q_b")
    moments = ("theta", "chi", "q_k", "q_b", "iota")
    labels = {
        "eta": r"$\eta$", "theta": r"$\vartheta$", "chi": r"$\chi$", "q_k": "$q^K$", "q_b": "$q^B$",
        "drift_eta": r"drift $\eta\,\mu^\eta$", "vol_eta": r"volatility $\eta\,\sigma^\eta$",
        "mu_eta": r"$\mu^\eta$", "sigma_eta": r"$\sigma^\eta$", "multiplier": r"$\lambda$", "iota": r"$\iota$",
    }  # fmt: skip

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.chi_bar >= self.psi:
            raise chebeq.InputError(
                f"chi_bar ({self.chi_bar:g}) must be below psi ({self.psi:g}): only technology b's risk can be shared."
            )

    @property
    def unknowns(self) -> dict[str, chebeq.Unknown]:
        """A positive theta rules out the equilibrium without money. exposure is chi/eta."""
        return {
            "theta": chebeq.Unknown(guess=0.5, positive=True, runaway=_NO_MONEY),
            "exposure": chebeq.Unknown(guess=1.0),
        }

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        eta, theta, chi = s.eta, u.theta, s.eta * u.exposure
        risk = (1 - self.psi) * (self.sigma_b - self.sigma_a)
        elasticity = eta * np.log(theta).d("eta")
        sigma_eta = (1 - theta) * u.exposure * risk / (1 + (u.exposure - 1) * elasticity)
        sigma_rest = -eta * sigma_eta / (1 - eta)  # of the households' share, 1 − eta
        sigma_theta = elasticity * sigma_eta
        tilde_eta = (1 - theta) * u.exposure * self.varphi * self.sigma_tilde
        tilde_rest = (1 - theta) * (1 - chi) / (1 - eta) * self.sigma_tilde
        variance, variance_rest = sigma_eta**2 + tilde_eta**2, sigma_rest**2 + tilde_rest**2

        mu_eta = (1 - eta) * (variance - variance_rest) - sigma_eta * sigma_theta
        motion = chebeq.Diffusion(eta=(eta * mu_eta, [eta * sigma_eta]))
        money = eta * variance + (1 - eta) * variance_rest - self.rho - self.mu_b + motion.drift_of(theta) / theta
        multiplier = (
            -(sigma_eta - sigma_rest) * (risk - sigma_theta / (1 - theta))
            - (self.varphi * tilde_eta - tilde_rest) * self.sigma_tilde
        )

        q = (1 + self.kappa_p * self.a) / (1 - theta + self.kappa_p * self.rho)
        outputs = {
            "theta": theta, "chi": chi, "multiplier": multiplier, "mu_eta": mu_eta, "sigma_eta": sigma_eta,
            "drift_eta": eta * mu_eta, "vol_eta": eta * sigma_eta, "sigma_theta": sigma_theta,
            "sigma_tilde_i": tilde_eta, "sigma_tilde_h": tilde_rest,
            "q_k": (1 - theta) * q, "q_b": theta * q, "iota": ((1 - theta) * q - 1) / self.kappa_p,
        }  # fmt: skip
        cap = chebeq.Constraint(slack=self.chi_bar - chi, multiplier=multiplier, name="chi")
        return chebeq.Equations(motion, theta=money, exposure=cap, outputs=outputs)

    def check_domain(self, domain: Mapping[str, tuple[float, float]]) -> None:
        if self.rho + self.mu_b <= 0:
            raise chebeq.NoSolutionError(
                "With rho + mu_b ≤ 0, money returns too much to have a finite value. Raise mu_b."
            )


_NO_MONEY = (
    "There is no monetary equilibrium: idiosyncratic risk is too small for money to be worth holding. "
    "Raise sigma_tilde, or lower rho or mu_b."
)
