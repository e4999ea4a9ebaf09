"""Bertola and Caballero (1994): capital cannot be sold, so a firm invests only when marginal q reaches its price.

The state is the marginal profit of capital. The parameters are illustrative.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import chebeq


@dataclass(frozen=True)
class IrreversibleInvestment(chebeq.Model):
    r: float = chebeq.parameter(0.12, "interest plus depreciation", above=0)
    mu: float = chebeq.parameter(0.03, "growth of marginal profit while the firm does not invest")
    sigma: float = chebeq.parameter(0.2, "its volatility", above=0)
    price: float = chebeq.parameter(10.0, "of a unit of capital", above=0)

    states = {"profit": chebeq.State(0, np.inf, typical=(0.2, 4))}
    unknowns = {"q": chebeq.Unknown()}

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        motion = chebeq.Diffusion(profit=(self.mu * s.profit, [self.sigma * s.profit]))
        excess_return = s.profit + motion.drift_of(u.q) - self.r * u.q
        return chebeq.Equations(motion, q=chebeq.Constraint(self.price - u.q, excess_return, name="invest"))


if __name__ == "__main__":
    print(chebeq.solve(IrreversibleInvestment()))
