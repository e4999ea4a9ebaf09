"""Kondor and Vayanos (2019): arbitrageurs insure hedgers, so liquidity and risk premia move with their wealth w.

An arbitrageur with wealth w has the utility q w^(1 − γ) / (1 − γ). The parameters are illustrative.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import chebeq


@dataclass(frozen=True)
class KondorVayanos(chebeq.Model):
    gamma: float = chebeq.parameter(2.0, "arbitrageurs' relative risk aversion", above=0)
    alpha: float = chebeq.parameter(2.0, "hedgers' absolute risk aversion", above=0)
    sigma: float = chebeq.parameter(0.15, "volatility of the hedgers' endowment", above=0)
    r: float = 0.02
    rho: float = 0.04

    states = {"w": chebeq.State(0, np.inf, typical=(0.05, 4))}
    unknowns = {"q": chebeq.Unknown(guess=1000.0, positive=True)}

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        gamma, w = self.gamma, s.w
        aversion = gamma / w - u.q.d("w") / u.q  # it counts their wish to hedge against their own losses
        position = self.alpha / (self.alpha + aversion)  # their share of the hedgers' risk
        sharpe, consumption = aversion * position * self.sigma, u.q ** (-1 / gamma)
        vol = position * self.sigma / w
        growth = self.r + sharpe * vol - consumption
        motion = chebeq.Diffusion(w=(growth * w, [vol * w]))
        certain = growth - gamma * vol**2 / 2 + vol * motion.loadings_of(u.q)[0] / u.q
        hjb = consumption - self.rho + motion.drift_of(u.q) / u.q + (1 - gamma) * certain
        return chebeq.Equations(motion, q=hjb, outputs={"position": position, "sharpe": sharpe})


if __name__ == "__main__":
    print(chebeq.solve(KondorVayanos()))
