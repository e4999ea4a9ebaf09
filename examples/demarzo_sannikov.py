"""DeMarzo and Sannikov (2006): the optimal contract with a manager who can divert cash.

The state w is the value promised to the manager, and b is the investors' value. The project ends when w reaches zero,
and the manager is paid at a free edge. The parameters are illustrative.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import chebeq


@dataclass(frozen=True)
class DeMarzoSannikov(chebeq.Model):
    r: float = chebeq.parameter(0.1, "investors' discount rate", above=0)
    gamma: float = chebeq.parameter(0.15, "the manager's, which is higher", above=0)
    mu: float = chebeq.parameter(10.0, "mean cash flow", above=0)
    sigma: float = chebeq.parameter(5.0, "its volatility", above=0)
    lam: float = chebeq.parameter(1.0, "share of diverted cash that the manager enjoys", above=0, at_most=1)
    liquidation: float = chebeq.parameter(25.0, "what investors get when the project ends", at_least=0)

    states = {"w": chebeq.State(0, np.inf, typical=(0, 30))}
    unknowns = {"b": chebeq.Unknown(guess=lambda s: 80 - s.w)}

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        motion = chebeq.Diffusion(w=(self.gamma * s.w, [self.lam * self.sigma]))  # just enough risk to deter theft
        end = chebeq.Edge("w", "lower", b=u.b - self.liquidation)
        pay = chebeq.Edge("w", "upper", b=u.b.d("w") + 1, free=u.b.d("w", "w"), guess=25)
        hjb = self.mu + motion.drift_of(u.b) - self.r * u.b
        return chebeq.Equations(motion, b=hjb, edges=[end, pay], outputs={"total_value": u.b + s.w})


if __name__ == "__main__":
    print(chebeq.solve(DeMarzoSannikov()))
