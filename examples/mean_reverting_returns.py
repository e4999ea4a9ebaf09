"""Wachter (2002): consumption and a portfolio when the Sharpe ratio x reverts to a mean, here with no last date.

The ratio falls when the stock rises, so the stock hedges it. The value of wealth W is H^γ W^(1 − γ) / (1 − γ), where H
is wealth over consumption. The parameters are illustrative.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import chebeq


@dataclass(frozen=True)
class MeanRevertingReturns(chebeq.Model):
    gamma: float = chebeq.parameter(4.0, "relative risk aversion", above=0)
    rho: float = 0.06
    r: float = 0.02
    sigma: float = chebeq.parameter(0.15, "volatility of the stock", above=0)
    mean: float = chebeq.parameter(0.3, "mean of the Sharpe ratio")
    kappa: float = chebeq.parameter(0.25, "its mean reversion", above=0)
    sigma_x: float = chebeq.parameter(0.07, "its volatility", above=0)

    states = {"x": chebeq.State(-np.inf, np.inf, typical=(0, 0.6))}
    unknowns = {"H": chebeq.Unknown(guess=25.0, positive=True)}

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        gamma, scale = self.gamma, u.H**self.gamma
        motion = chebeq.Diffusion(x=(self.kappa * (self.mean - s.x), [-self.sigma_x]))
        hedge = motion.loadings_of(u.H)[0] / u.H
        risk = s.x / gamma + hedge  # the volatility of wealth, by its first-order condition
        certain = self.r + risk * s.x - gamma * risk**2 / 2 + gamma * risk * hedge
        hjb = gamma / u.H - self.rho + (1 - gamma) * certain + motion.drift_of(scale) / scale
        return chebeq.Equations(
            motion, H=hjb, outputs={"stock_share": risk / self.sigma, "hedging_demand": hedge / self.sigma}
        )


if __name__ == "__main__":
    print(chebeq.solve(MeanRevertingReturns()))
