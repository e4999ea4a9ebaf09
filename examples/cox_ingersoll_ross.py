"""Cox, Ingersoll and Ross (1985): a discount bond when the short rate follows a square-root process.

Time is a state with drift 1. The parameters are illustrative.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import chebeq


@dataclass(frozen=True)
class CoxIngersollRoss(chebeq.Model):
    kappa: float = chebeq.parameter(0.25, "mean reversion of the short rate", above=0)
    theta: float = chebeq.parameter(0.04, "its mean", above=0)
    sigma: float = chebeq.parameter(0.08, "its volatility, over its square root", above=0)
    lam: float = chebeq.parameter(-0.05, "market risk parameter, which is negative if bonds earn a premium")
    maturity: float = chebeq.parameter(10.0, "date at which the bond pays 1", above=0)

    unknowns = {"price": chebeq.Unknown(guess=1.0)}

    @property
    def states(self) -> dict[str, chebeq.State]:
        return {"r": chebeq.State(0, np.inf, typical=(0, 0.12)), "t": chebeq.State(0, self.maturity)}

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        motion = chebeq.Diffusion(r=(self.kappa * (self.theta - s.r), [self.sigma * np.sqrt(s.r)]), t=(1, []))
        premium = self.lam * s.r * u.price.d("r") / u.price
        pricing = motion.drift_of(u.price) - (s.r + premium) * u.price
        repayment = chebeq.Edge("t", "upper", price=u.price - 1)
        return chebeq.Equations(motion, price=pricing, edges=repayment, outputs={"premium": premium})


if __name__ == "__main__":
    print(chebeq.solve(CoxIngersollRoss()))
