"""Dixit (1989): sunk costs of entry and exit leave a band of prices in which a firm stays as it is.

Each of the firm's two values is the other's obstacle. The parameters are illustrative.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import chebeq


@dataclass(frozen=True)
class EntryAndExit(chebeq.Model):
    rho: float = 0.05
    mu: float = chebeq.parameter(0.01, "growth of the price")
    sigma: float = chebeq.parameter(0.2, "its volatility", above=0)
    cost: float = chebeq.parameter(1.0, "flow cost of operating", above=0)
    entry_cost: float = chebeq.parameter(4.0, "sunk cost of entry", above=0)
    exit_cost: float = chebeq.parameter(1.0, "sunk cost of exit", at_least=0)

    states = {"price": chebeq.State(0, np.inf, typical=(0.3, 2.2))}
    unknowns = {"idle": chebeq.Unknown(), "active": chebeq.Unknown()}

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        motion = chebeq.Diffusion(price=(self.mu * s.price, [self.sigma * s.price]))
        waiting = self.rho * u.idle - motion.drift_of(u.idle)
        operating = self.rho * u.active - motion.drift_of(u.active) - (s.price - self.cost)
        return chebeq.Equations(
            motion,
            idle=chebeq.Constraint(u.idle - (u.active - self.entry_cost), waiting, name="entry"),
            active=chebeq.Constraint(u.active - (u.idle - self.exit_cost), operating, name="exit"),
            outputs={"gain_from_entry": u.active - u.idle},
        )


if __name__ == "__main__":
    print(chebeq.solve(EntryAndExit()))
