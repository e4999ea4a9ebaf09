"""Huggett's (1993) saver, in continuous time as in Achdou, Han, Lasry, Lions and Moll (2022).

Income y switches between two values, and assets a cannot fall below a limit, which is the state's own edge. The
interest rate is given. The parameters are illustrative.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import chebeq


@dataclass(frozen=True)
class Huggett(chebeq.Model):
    r: float = 0.03
    rho: float = 0.04
    gamma: float = chebeq.parameter(2.0, "relative risk aversion, other than 1", above=0)
    limit: float = chebeq.parameter(0.0, "lowest assets allowed", at_most=0)
    low: float = chebeq.parameter(0.5, "low income", above=0)
    high: float = chebeq.parameter(1.5, "high income", above=0)
    up: float = chebeq.parameter(0.2, "rate of switching to the high income", above=0)
    down: float = chebeq.parameter(0.2, "rate of switching to the low one", above=0)

    @property
    def states(self) -> dict[str, chebeq.State | chebeq.Chain]:
        return {
            "a": chebeq.State(self.limit, np.inf, typical=(self.limit, 15)),
            "y": chebeq.Chain([self.low, self.high]),
        }

    @property
    def unknowns(self) -> dict[str, chebeq.Unknown]:
        """The guess is to consume one's income for ever."""
        return {"value": chebeq.Unknown(guess=lambda s: self.utility(s.y + self.r * s.a) / self.rho)}

    def utility(self, c: Any) -> Any:
        return c ** (1 - self.gamma) / (1 - self.gamma)

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        c = u.value.d("a") ** (-1 / self.gamma)
        saving = s.y + self.r * s.a - c
        motion = chebeq.Diffusion(a=(saving, []), y=[[-self.up, self.up], [self.down, -self.down]])
        hjb = self.utility(c) + motion.drift_of(u.value) - self.rho * u.value
        return chebeq.Equations(motion, value=hjb, outputs={"c": c, "saving": saving})


if __name__ == "__main__":
    print(chebeq.solve(Huggett()))
