"""Merton (1969): consumption and a portfolio of a stock and a bond, with constant relative risk aversion.

The value is solved for in wealth itself, with no use of its known form. The parameters are illustrative.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import chebeq


@dataclass(frozen=True)
class Merton(chebeq.Model):
    r: float = 0.01
    premium: float = 0.05
    sigma: float = chebeq.parameter(0.25, "volatility of the stock", above=0)
    rho: float = 0.07
    gamma: float = chebeq.parameter(4.0, "relative risk aversion, other than 1", above=0)

    states = {"wealth": chebeq.State(0, np.inf, typical=(0.2, 4))}

    @property
    def unknowns(self) -> dict[str, chebeq.Unknown]:
        return {"value": chebeq.Unknown(guess=lambda s: self.utility(s.wealth))}

    def utility(self, c: Any) -> Any:
        return c ** (1 - self.gamma) / (1 - self.gamma)

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        slope, curvature = u.value.d("wealth"), u.value.d("wealth", "wealth")
        c, stock = slope ** (-1 / self.gamma), -self.premium / self.sigma**2 * slope / curvature
        motion = chebeq.Diffusion(wealth=(self.r * s.wealth + self.premium * stock - c, [self.sigma * stock]))
        hjb = self.utility(c) + motion.drift_of(u.value) - self.rho * u.value
        return chebeq.Equations(motion, value=hjb, outputs={"c": c, "stock": stock})


if __name__ == "__main__":
    print(chebeq.solve(Merton()))
