"""He and Krishnamurthy (2013): households invest through specialists, who can raise only so much equity.

The state x is the specialists' share of wealth. Households have log utility, and the specialists' Euler equation
prices the one risky asset, at F times its dividend D. The parameters are illustrative.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import chebeq


@dataclass(frozen=True)
class HeKrishnamurthy(chebeq.Model):
    m: float = chebeq.parameter(4.0, "outside equity for each unit of a specialist's own", above=0)
    lam: float = chebeq.parameter(0.6, "share of households' wealth that stays in debt", at_least=0, below=1)
    g: float = chebeq.parameter(0.02, "growth of dividends")
    sigma: float = chebeq.parameter(0.09, "their volatility", above=0)
    rho: float = chebeq.parameter(0.04, "everyone's impatience", above=0)
    gamma: float = chebeq.parameter(2.0, "specialists' risk aversion", above=0)
    labor: float = chebeq.parameter(1.84, "labor income over dividends", at_least=0)

    states = {"x": chebeq.State(0, 1, typical=(0.02, 0.9))}
    # Specialists' consumption over their wealth. If it stays finite as x goes to 0, so that they then consume nothing,
    # the paper's boundary condition holds.
    unknowns = {"rate": chebeq.Unknown(guess=0.04, positive=True)}

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        x, gamma, sigma = s.x, self.gamma, self.sigma
        F = (1 + self.labor) / (x * u.rate + (1 - x) * self.rho)  # the goods market clears
        c = u.rate * x * F  # specialists' consumption, over dividends
        equity = x + np.minimum(self.m * x, (1 - self.lam) * (1 - x))  # of intermediaries, over all wealth
        exposure = x / equity - x  # of x to the asset's return
        sigma_R = sigma / (1 - exposure * F.d("x") / F)
        premium = gamma * (sigma + exposure * sigma_R * c.d("x") / c) * sigma_R
        motion = chebeq.Diffusion(x=(exposure * (premium - sigma_R**2) + (x - c) / F, [exposure * sigma_R]))

        # The price times marginal utility is D^(1 − γ) times this, and is expected to fall by the dividend.
        worth = F * c**-gamma
        growth = (1 - gamma) * (self.g - gamma * sigma**2 / 2 + sigma * motion.loadings_of(worth)[0] / worth)
        euler = 1 / F - self.rho + growth + motion.drift_of(worth) / worth
        return chebeq.Equations(motion, rate=euler, outputs={"F": F, "premium": premium, "leverage": 1 / equity})


if __name__ == "__main__":
    print(chebeq.solve(HeKrishnamurthy()))
