"""Brunnermeier and Sannikov (2016), from their handbook chapter: experts sell capital to households in a crisis.

Experts own the share eta of wealth and hold the share psi of capital K. They use it better than households do, but
must keep a part of its risk. Each group's utility is v K^(1 − γ) / (1 − γ). The parameters are illustrative.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import chebeq


@dataclass(frozen=True)
class FireSales(chebeq.Model):
    a_e: float = chebeq.parameter(0.11, "experts' productivity")
    a_h: float = chebeq.parameter(0.03, "households' productivity")
    rho_e: float = chebeq.parameter(0.06, "experts' impatience", above=0)
    rho_h: float = chebeq.parameter(0.05, "households' impatience", above=0)
    gamma: float = chebeq.parameter(2.0, "relative risk aversion, other than 1", above=0)
    chi: float = chebeq.parameter(0.5, "least share of their equity that experts keep", above=0, at_most=1)
    kappa: float = chebeq.parameter(10.0, "cost of adjusting capital", above=0)
    delta: float = chebeq.parameter(0.05, "its depreciation")
    sigma: float = chebeq.parameter(0.1, "its volatility", above=0)

    states = {"eta": chebeq.State(0, 1, typical=(0.02, 0.95))}

    @property
    def unknowns(self) -> dict[str, chebeq.Unknown]:
        """The guess is that capital costs 1, and that everyone consumes a tenth of their wealth."""
        return {
            "v_e": chebeq.Unknown(guess=lambda s: s.eta / (s.eta / 10) ** self.gamma, positive=True),
            "v_h": chebeq.Unknown(guess=lambda s: (1 - s.eta) / ((1 - s.eta) / 10) ** self.gamma, positive=True),
            "q": chebeq.Unknown(guess=1.0, positive=True),
            "psi": chebeq.Unknown(guess=lambda s: np.minimum(3 * s.eta, 1)),
        }

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        eta, q, gamma, sigma = s.eta, u.q, self.gamma, self.sigma
        iota, growth = (q - 1) / self.kappa, np.log(q) / self.kappa - self.delta
        # Consumption over capital. Marginal utility is K^(−γ) times its power −γ.
        c_e, c_h = (eta * q / u.v_e) ** (1 / gamma), ((1 - eta) * q / u.v_h) ** (1 / gamma)

        chi = np.maximum(self.chi, eta)
        excess = chi * u.psi - eta  # the experts' share of risk, beyond their share of wealth
        volatility = sigma / (1 - excess * q.d("eta") / q)
        price_e, price_h = (gamma * (sigma + excess * volatility * c.d("eta") / c) for c in (c_e, c_h))  # of risk
        spread = (price_e - price_h) * volatility
        payout = eta * ((self.a_e - iota) / q + (1 - chi) * spread) - c_e / q
        motion = chebeq.Diffusion(eta=(payout + excess * volatility * (price_e - volatility), [excess * volatility]))

        def hjb(v: Any, c: Any, rho: float) -> Any:
            from_capital = growth - gamma * sigma**2 / 2 + sigma * motion.loadings_of(v)[0] / v
            return (c ** (1 - gamma) + motion.drift_of(v)) / v + (1 - gamma) * from_capital - rho

        return chebeq.Equations(
            motion,
            v_e=hjb(u.v_e, c_e, self.rho_e),
            v_h=hjb(u.v_h, c_h, self.rho_h),
            q=self.a_h + (self.a_e - self.a_h) * u.psi - iota - c_e - c_h,
            psi=chebeq.Constraint(1 - u.psi, (self.a_e - self.a_h) / q - chi * spread, name="crisis"),
            outputs={"volatility": volatility},
        )


if __name__ == "__main__":
    print(chebeq.solve(FireSales()))
